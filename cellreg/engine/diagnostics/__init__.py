"""Residuals, distances and flags, for every estimator."""
