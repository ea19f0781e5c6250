"""The density of each column's contaminated cells, estimated from the current posterior outlier probabilities."""

import math

import numpy as np

from cellreg.engine import kernels
from cellreg.engine.numerics.arrays import Flags, Floats, Indices

STEP = 0.1  # of the grid, in robust standard deviations
GRID_LIMIT = 12.0
BANDWIDTH = 0.15
WIDE_SCALE = 4.0  # of the Cauchy density that stands for outliers unlike any seen
PRIOR_RATE = 0.002


_GRID = np.arange(-GRID_LIMIT, GRID_LIMIT + STEP / 2, STEP)
PEAK = 1 / (BANDWIDTH * math.sqrt(2 * math.pi))
_KERNEL = PEAK * np.exp(-0.5 * np.minimum(((_GRID[:, None] - _GRID) / BANDWIDTH) ** 2, 200))
_KERNEL_PROFILE = _KERNEL[len(_GRID) // 2][_KERNEL[len(_GRID) // 2] > 1e-25]
_CONSTANTS = np.array([STEP, GRID_LIMIT, WIDE_SCALE, PRIOR_RATE])


def wide_density(z: Floats) -> Floats:
    """The Cauchy density of a standardised outlier that is unlike any seen."""
    return 1 / (math.pi * WIDE_SCALE * (1 + (z / WIDE_SCALE) ** 2))


def grid_places(z: Floats) -> Indices:
    """Where the standardised cells `z` (n, d) lie in a flattened table (d, grid)."""
    places = np.rint((np.fmin(np.fmax(z, -GRID_LIMIT), GRID_LIMIT) + GRID_LIMIT) / STEP).astype(int)
    return places + len(_GRID) * np.arange(z.shape[1])


def kernel_sums(z: Floats, weights: Floats) -> Floats:
    """The sums (d, grid) of a Gaussian kernel about each cell of `z` (n, d), with these `weights`."""
    histogram = np.bincount(grid_places(z).ravel(), weights.ravel(), z.shape[1] * len(_GRID))
    return histogram.reshape(-1, len(_GRID)) @ _KERNEL


def log_odds(z: Floats, outlier_prob: Floats, kept: Flags) -> Floats:
    """The log (n, d) of the density of outliers at each cell's value, times the prior odds of contamination.

    The density mixes a kernel estimate from the column's other outliers with a wide one, so it assumes neither a
    common value nor a common sign. The result is NaN where `z` is.

    Parameters
    ----------
    z : ndarray of shape (n, d)
        The standardised table.
    outlier_prob : ndarray of shape (n, d)
        Each cell's posterior outlier probability.
    kept : ndarray of shape (n,)
        The rows that count.
    """
    if kernels.native:
        return np.log(kernels.native.outlier_odds(z, outlier_prob, kept, _KERNEL_PROFILE, _CONSTANTS))
    counted = ~np.isnan(z) & kept[:, None]
    outlier_prob = np.where(counted, outlier_prob, 0)
    n_outliers = outlier_prob.sum(0)
    total = counted.sum(0) + 1
    local = np.maximum(kernel_sums(z, outlier_prob).take(grid_places(z)) - PEAK * outlier_prob, 0)
    wide = wide_density(z)
    wide_intensity = wide * ((n_outliers + n_outliers.mean()) / 2 + 1e-9)
    proportion = 0.5
    for _ in range(3):  # EM for the wide density's mixing proportion
        proportion = (
            np.nansum(
                outlier_prob * proportion * wide_intensity / (proportion * wide_intensity + (1 - proportion) * local)
            )
            + 1
        ) / (n_outliers.sum() + 2)
    intensity = (1 - proportion) * local + proportion * wide_intensity + PRIOR_RATE * total * wide
    return np.log(intensity / np.maximum(total - n_outliers, total / 2))
