"""From a value of an expression, such as log(x), back to its column."""

import numpy as np
import pandas as pd

from cellreg.formula.factors import Factor

HALVINGS = 60


def invert(factor: Factor, column: np.ndarray, targets: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The values (r,) at which the factor of one `column` (n,) gives `targets` (r,).

    Of several such values, each is the one nearest to what the column has in these `rows` (r,), or to the column's
    bulk if that lies outside it. Where there is none, it is the value that comes closest.
    """

    def at(values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return factor.evaluate({factor.numeric[0]: pd.Series(values)}, 1, cleaned=True)[:, 0]

    known = np.quantile(column[np.isfinite(column)], np.linspace(0, 1, 41))
    steps = 4.0 ** np.arange(-4, 9)
    beyond = [known[0] - np.ptp(known) * steps, known[-1] + np.ptp(known) * steps, known[0] / 4 / steps[4:]]
    grid = np.unique(np.concatenate([known, *beyond, [0]]))
    grid = grid[~np.isnan(at(grid))]
    heights, middles = at(grid), (grid[:-1] + grid[1:]) / 2
    offsets, near = heights - targets[:, None], np.clip(np.nan_to_num(column[rows], nan=known[20]), *known[[4, -5]])
    # The sign changes across a pole too, as of 1 / x.
    steady = (at(middles) >= np.minimum(heights[:-1], heights[1:])) & (
        at(middles) <= np.maximum(heights[:-1], heights[1:])
    )
    crossing = (np.sign(offsets[:, :-1]) != np.sign(offsets[:, 1:])) & steady
    place = np.where(crossing, np.abs(middles - near[:, None]), np.inf).argmin(1)
    low, high = grid[place], grid[place + 1]
    side = np.sign(at(low) - targets)
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        onward = np.sign(at(middle) - targets) == side
        low, high = np.where(onward, middle, low), np.where(onward, high, middle)
    return np.where(crossing.any(1), low, grid[np.abs(offsets).argmin(1)])
