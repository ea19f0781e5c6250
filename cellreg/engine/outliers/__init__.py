"""Residuals, distances and flags, from either estimate."""
