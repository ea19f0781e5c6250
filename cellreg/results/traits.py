"""What kind of fit this is."""

from cellreg.fitted import Fit


def has_rank(fit: Fit) -> bool:
    """Whether the estimate rests on a subspace of the reported rank. Elsewhere the rank only serves the start."""
    return fit.estimator.has_rank


def is_sparse(fit: Fit) -> bool:
    """Whether a coefficient of 0 means that its term was not selected."""
    return fit.estimator.is_sparse


def has_factor_covariance(fit: Fit) -> bool:
    """Whether the errors' covariance is stored as specific standard deviations and factor loadings."""
    return fit.estimate.factor_covariance
