"""The parts of the statistical model that several estimators share. They know no estimator."""
