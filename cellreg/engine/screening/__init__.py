"""Bad cells and rows of a table under one Gaussian with a full covariance. Both estimators start from this."""
