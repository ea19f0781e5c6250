"""This project's estimator: a regression given the predictors, over several readings of each row."""
