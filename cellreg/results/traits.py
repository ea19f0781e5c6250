"""What kind of fit this is. No other module of the results or the reports asks which estimator ran."""

from cellreg.fitted import Fit


def has_rank(fit: Fit) -> bool:
    """Whether the estimate rests on a subspace of the reported rank. Elsewhere the rank only serves the start."""
    return fit.estimate.method != "refined"


def is_sparse(fit: Fit) -> bool:
    """Whether a coefficient of 0 means that its term was not selected."""
    return fit.options.penalty != "ridge"


def has_factor_covariance(fit: Fit) -> bool:
    """Whether the errors' covariance is stored as specific standard deviations and factor loadings."""
    return fit.estimate.many
