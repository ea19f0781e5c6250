"""Student's t as a model of errors: its density, its scale, and its normal scores."""

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, ratio
from cellreg.engine.numerics.distributions import CELL_CUTOFF, log_gamma, normal_cdf, normal_quantile, t_cdf, t_quantile

SCALE_STEPS = 4  # chosen for speed: every caller starts near the solution


def t_log_density(squares: Floats | float, df: Floats | float, dimensions: Indices | None = None) -> Floats:
    """The log density of a t distribution with unit scale.

    Parameters
    ----------
    squares : ndarray of shape (..., n)
        Squared standardised errors, or squared Mahalanobis distances.
    df : float or ndarray
        Degrees of freedom. They broadcast against `squares`; with `dimensions`, their shape is (..., 1).
    dimensions : ndarray of shape (n,), optional
        How many variables each distance covers; one by default.
    """
    counts = 1 if dimensions is None else np.arange(dimensions.max(initial=0) + 1)
    constant = log_gamma((df + counts) / 2) - log_gamma(df / 2) - counts * np.log(df * np.pi) / 2
    if dimensions is None:
        return constant - (df + 1) / 2 * np.log1p(squares / df)
    # The gamma function is slow, so it is evaluated once for each dimension and not for each row.
    return constant.take(dimensions, -1) - (df + dimensions) / 2 * np.log1p(squares / df)


def t_squared_scale(
    squares: Floats,
    dimensions: Indices | int,
    weights: Floats,
    df: Floats | float,
    start: Floats,
    least: Floats | float,
) -> Floats:
    """EM steps toward the maximum-likelihood squared scale of a t distribution with known degrees of freedom.

    Parameters
    ----------
    squares, dimensions, weights : ndarray of shape (..., n)
        Squared distances, how many variables each covers, and how much each counts.
    df, start, least : ndarray of shape (..., 1)
        The degrees of freedom, the squared scale to start from, and its lower bound.

    Returns
    -------
    ndarray of shape (..., 1)
    """
    found = start
    for _ in range(SCALE_STEPS):
        counted = weights * (df + dimensions) / (df + squares / found)
        total = (counted * dimensions).sum(-1, keepdims=True)
        found = np.maximum(ratio((counted * squares).sum(-1, keepdims=True), total, 1), least)
    return found


def t_normal_scores(errors: Floats, df: Floats | float) -> Floats:
    """The normal quantiles at the t probabilities of standardised `errors` (n, q), with `df` (q,).

    Beyond the cutoff for a flag they grow in proportion to the error, so that a gross one still looks gross.
    """
    sizes = np.abs(errors)
    cutoff = t_quantile(df, normal_cdf(CELL_CUTOFF))
    inner = normal_quantile(t_cdf(df, np.minimum(sizes, cutoff)))
    return np.copysign(inner * np.maximum(sizes / cutoff, 1), errors)
