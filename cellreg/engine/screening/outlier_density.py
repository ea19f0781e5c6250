"""Where each column's bad cells tend to lie, learnt from the cells that look bad so far."""

import math

import numpy as np

from cellreg.engine import kernels
from cellreg.engine.numerics.arrays import Flags, Floats, Indices

STEP, REACH = 0.1, 12.0  # the grid, in robust standard deviations
BANDWIDTH = 0.15
WIDE_SCALE = 4.0  # of the Cauchy density that stands for outliers unlike any seen
PRIOR_RATE = 0.002


_GRID = np.arange(-REACH, REACH + STEP / 2, STEP)
PEAK = 1 / (BANDWIDTH * math.sqrt(2 * math.pi))
_KERNEL = PEAK * np.exp(-0.5 * np.minimum(((_GRID[:, None] - _GRID) / BANDWIDTH) ** 2, 200))
_BELL = _KERNEL[len(_GRID) // 2][_KERNEL[len(_GRID) // 2] > 1e-25]
_CONSTANTS = np.array([STEP, REACH, WIDE_SCALE, PRIOR_RATE])


def wide_density(z: Floats) -> Floats:
    """Of a standardised bad cell that is unlike any seen."""
    return 1 / (math.pi * WIDE_SCALE * (1 + (z / WIDE_SCALE) ** 2))


def grid_places(z: Floats) -> Indices:
    """Where the standardised cells `z` (n, d) lie in a flattened table (d, grid)."""
    places = np.rint((np.fmin(np.fmax(z, -REACH), REACH) + REACH) / STEP).astype(int)
    return places + len(_GRID) * np.arange(z.shape[1])


def kernel_sums(z: Floats, weights: Floats) -> Floats:
    """The sums (d, grid) of a Gaussian kernel about each cell of `z` (n, d), with these `weights`."""
    histogram = np.bincount(grid_places(z).ravel(), weights.ravel(), z.shape[1] * len(_GRID))
    return histogram.reshape(-1, len(_GRID)) @ _KERNEL


def log_odds(z: Floats, outlier_prob: Floats, kept: Flags) -> Floats:
    """The log of (n, d): the density of bad cells at each cell's value, times the odds that a cell is bad.

    `outlier_prob` (n, d) holds each cell's chance of being bad. The density mixes a kernel estimate from the column's
    other bad cells with a wide one, so it assumes neither a common value nor a common sign. NaN where `z` is.
    """
    if kernels.native:
        return np.log(kernels.native.outlier_odds(z, outlier_prob, kept, _BELL, _CONSTANTS))
    counted = ~np.isnan(z) & kept[:, None]
    outlier_prob = np.where(counted, outlier_prob, 0)
    bad, total = outlier_prob.sum(0), counted.sum(0) + 1
    local = np.maximum(kernel_sums(z, outlier_prob).take(grid_places(z)) - PEAK * outlier_prob, 0)
    wide = wide_density(z)
    stray = wide * ((bad + bad.mean()) / 2 + 1e-9)
    share = 0.5
    for _ in range(3):  # EM for the wide density's share of the bad cells
        share = (np.nansum(outlier_prob * share * stray / (share * stray + (1 - share) * local)) + 1) / (bad.sum() + 2)
    intensity = (1 - share) * local + share * stray + PRIOR_RATE * total * wide
    return np.log(intensity / np.maximum(total - bad, total / 2))
