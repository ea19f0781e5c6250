"""The first regression: a few steps of a Huber fit whose influence redescends far out."""

import numpy as np

from cellreg.engine.estimators.refined.equations import step_matrices
from cellreg.engine.models.constants import LEAST_LEFT
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, weighted_grams, zero_missing
from cellreg.engine.numerics.univariate import MAD_FACTOR, median

STEPS = 5  # chosen for speed: the iteration that follows needs only the right neighbourhood
MARGINAL_CUTOFF = 3  # chosen: in the response's scales, beyond which a cell starts with less weight
CORNER = 1.5  # chosen: Huber's constant, for 96% efficiency
REDESCENDING = 5  # chosen: in error scales, from which a cell's influence falls
MEAN_DEVIATION_FACTOR = 1.25  # derived: a Gaussian's standard deviation over its mean absolute deviation
WINSORISED = 4  # chosen: in the response's scales, the most that one cell adds to that mean


def fit_huber(
    design: Floats, y: Floats, precision: Floats, penalty: Floats, is_discrete: Flags
) -> tuple[Floats, Floats]:
    """Step 5 of the start.

    Parameters
    ----------
    design : ndarray of shape (n, k)
    y, precision : ndarray of shape (n, q)
        The standardised responses, with NaN, and their precision weights.
    penalty : ndarray of shape (k, k)
    is_discrete : ndarray of shape (q,)
        These responses take their scale from the mean absolute residual, since ties can make the median 0.

    Returns
    -------
    solution : ndarray of shape (k, q)
    scales : ndarray of shape (q,)
    """
    observed = ~np.isnan(y)
    robustness = 1 / np.maximum(np.abs(zero_missing(y - median(y.T))), MARGINAL_CUTOFF) ** 2
    for _ in range(STEPS):
        weights = robustness * precision * observed
        weights = ratio(weights, weights.sum(0))
        grams = weighted_grams(design, weights.T)
        inverses = step_matrices(grams, penalty[None])
        solution = np.einsum("jab,bj->aj", inverses, design.T @ (weights * zero_missing(y)))

        sizes = np.abs(y - design @ solution) * np.sqrt(precision)
        from_mean = MEAN_DEVIATION_FACTOR * np.nanmean(np.minimum(sizes, WINSORISED), axis=0)
        scales = np.where(is_discrete, from_mean, MAD_FACTOR * median(sizes.T))
        free = np.maximum(1 - np.einsum("jab,jba->j", inverses, grams) / observed.sum(0), LEAST_LEFT)
        scales = np.maximum(scales / np.sqrt(free), 1e-12)

        z = zero_missing(sizes) / scales
        robustness = 1 / np.maximum(z, CORNER) / np.maximum(z / REDESCENDING, 1)
    return solution, scales
