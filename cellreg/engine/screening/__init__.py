"""Outlying cells and rows of a table under one Gaussian with a full covariance. The estimators start from this."""
