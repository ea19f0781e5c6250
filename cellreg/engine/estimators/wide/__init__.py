"""What the many-response fit and the lasso share."""
