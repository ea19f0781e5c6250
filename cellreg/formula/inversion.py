"""From a value of an expression, such as log(x), back to its column."""

import numpy as np
import pandas as pd

from cellreg.formula.factors import Factor

BISECTIONS = 60


def invert(factor: Factor, column: np.ndarray, targets: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Solve f(x) = target for each target, by a search on a grid and then bisection.

    Parameters
    ----------
    factor : Factor
        The function f, an expression of one column.
    column : ndarray, shape (n,)
        The observed values of x.
    targets : ndarray, shape (r,)
    rows : ndarray of int, shape (r,)
        The row of `column` that each target belongs to.

    Returns
    -------
    ndarray, shape (r,)
        Of several solutions, the one nearest to the row's observed value, clipped to the column's first and last
        deciles. Where there is no solution, the point of the grid that comes closest.
    """

    def f(values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return factor.evaluate({factor.numeric[0]: pd.Series(values)}, 1, cleaned=True)[:, 0]

    quantiles = np.quantile(column[np.isfinite(column)], np.linspace(0, 1, 41))
    first_decile, median, last_decile = quantiles[[4, 20, 36]]
    grid = _search_grid(quantiles)
    grid = grid[~np.isnan(f(grid))]
    heights = f(grid)
    errors = heights - targets[:, None]

    # The sign changes across a pole too, as of 1 / x. There f at the midpoint does not lie between f at the ends.
    midpoints = (grid[:-1] + grid[1:]) / 2
    between = f(midpoints)
    monotone = (between >= np.minimum(heights[:-1], heights[1:])) & (between <= np.maximum(heights[:-1], heights[1:]))
    has_root = (np.sign(errors[:, :-1]) != np.sign(errors[:, 1:])) & monotone
    observed = np.clip(np.nan_to_num(column[rows], nan=median), first_decile, last_decile)
    interval = np.where(has_root, np.abs(midpoints - observed[:, None]), np.inf).argmin(axis=1)

    low = grid[interval]
    high = grid[interval + 1]
    sign_at_low = np.sign(f(low) - targets)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        root_is_above = np.sign(f(middle) - targets) == sign_at_low
        low = np.where(root_is_above, middle, low)
        high = np.where(root_is_above, high, middle)
    return np.where(has_root.any(axis=1), low, grid[np.abs(errors).argmin(axis=1)])


def _search_grid(quantiles: np.ndarray) -> np.ndarray:
    """The quantiles, and geometric steps beyond both ends and toward zero, where log(x) and 1 / x change fastest."""
    steps = 4.0 ** np.arange(-4, 9)
    below = quantiles[0] - np.ptp(quantiles) * steps
    above = quantiles[-1] + np.ptp(quantiles) * steps
    toward_zero = quantiles[0] / 4 / steps[4:]
    return np.unique(np.concatenate([quantiles, below, above, toward_zero, [0]]))
