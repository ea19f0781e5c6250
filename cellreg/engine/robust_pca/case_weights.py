"""The tanh function behind the case weights (10), tuned as in the authors' code.

A total deviation averages many cells, so it varies far less than one cell's residual. With the cells' constants
b = 1.5 and c = 4, no row would ever lose much weight.
"""

import math
from functools import cache

import numpy as np

from cellreg.engine.numerics.distributions import normal_cdf
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.tanh import RHO_MAX, Tanh, rho_and_weight

MAX_COLUMNS = 10
LEVELS = (0.7, 0.99)  # the quantiles at which the weight starts to fall, and reaches 0
GRID_STEPS = 2000  # of rho, from 0 to its maximum
QUANTILE_POINTS = 4000


def case_tanh(n_columns: int) -> Tanh:
    """The function for rows of `n_columns` residuals."""
    return _tuned(min(math.ceil(n_columns / 2), MAX_COLUMNS))


@cache
def _tuned(n_cells: int) -> Tanh:
    """Put b and c at quantiles of the total deviation (6) of `n_cells` Gaussian residuals, over its M-scale.

    The authors simulate that distribution. Here it is computed, by convolving the distribution of one cell's rho.
    """
    step = RHO_MAX / GRID_STEPS
    residuals = np.linspace(0, 4, 5 * GRID_STEPS)
    upper_edges = np.interp((np.arange(GRID_STEPS) + 0.5) * step, rho_and_weight(residuals)[0], residuals)
    one_cell = np.diff(2 * normal_cdf(upper_edges) - 1, prepend=0, append=1)
    size = n_cells * GRID_STEPS + 1
    total = np.fft.irfft(np.fft.rfft(one_cell, size) ** n_cells, size)
    cdf = np.append(0, np.cumsum(total))
    deviations = np.sqrt(np.append(0, np.arange(size) + 0.5) * step / n_cells)
    scale = mscale(np.interp((np.arange(QUANTILE_POINTS) + 0.5) / QUANTILE_POINTS, cdf, deviations))
    b, c = np.interp(LEVELS, cdf, deviations) / scale
    return Tanh.optimal(float(b), float(c))
