"""The values that a 0/1 column or a rating can plausibly hold. Any other, such as 11 for 1, is *wild*.

Such a column has no robust scale, so its cells are not screened like measurements. A wild cell is found from the
column alone, and is then read as missing. docs/formulas.md states the rule.
"""

import math

import numpy as np

from cellreg.formula import ties

MAX_RATING = 10  # larger numbers are years, doses or amounts, which may well go on beyond those that were seen
MAX_WILD = 0.1  # of the cells; more are a group of their own
MIN_GAP = 4  # steps beyond the scale; a nearer value may be the tail of a count
TAIL_CELLS = 10  # the cells at an end of the scale that show how a tail would decay
TAIL_LEVEL = 1e-3  # low, since the tails of real counts are longer than geometric ones
NEW_ROW_RANGES = 3  # how far a new row may extrapolate a scale, as it may a continuous trend
_FARTHEST = 1000  # steps, beyond which the test is not tried

Range = tuple[float, float]


def plausible_range(column: np.ndarray) -> Range | None:
    """The bounds at and beyond which a value of this `column` (n,) is wild; None if it is no 0/1 column or rating."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if not 2 <= len(values) <= ties.MOST_LEVELS:  # a column with more values is screened as a measurement
        return None
    # The scale is the shortest run of values that leaves only wild ones outside.
    for length in range(2, len(values) + 1):
        for start in range(len(values) - length + 1):
            run = slice(start, start + length)
            if counts[run].sum() < (1 - MAX_WILD) * counts.sum() or not _is_scale(values[run]):
                continue
            low = -_upper_bound(-values[run][::-1], counts[run][::-1])
            high = _upper_bound(values[run], counts[run])
            if np.count_nonzero(~is_wild(values, (low, high))) == length:
                return low, high
    return None


def is_wild(values: np.ndarray, bounds: Range) -> np.ndarray:
    """Mark the `values` at or beyond the `bounds`."""
    return (values <= bounds[0]) | (values >= bounds[1])


def range_for_new_rows(column: np.ndarray, bounds: Range, wild: np.ndarray) -> Range:
    """The `bounds` of a training `column` (n,) with these `wild` cells (n,), widened to let new rows extrapolate.

    A value that was wild in training stays so, and one that was kept is kept.
    """
    kept = np.unique(column[~wild & ~np.isnan(column)])
    margin = NEW_ROW_RANGES * (kept[-1] - kept[0])
    found = column[wild]
    low = found[found < kept[0]].max(initial=min(bounds[0], kept[0] - margin))
    high = found[found > kept[-1]].min(initial=max(bounds[1], kept[-1] + margin))
    return float(low), float(high)


def _is_scale(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all() and np.abs(values).max() <= MAX_RATING)


def _upper_bound(values: np.ndarray, counts: np.ndarray) -> float:
    """The least value that is too far above a scale with these ascending `values` and `counts` to be its tail."""
    # The lowest value stays out of the tail, since many counts have an excess of zeros.
    cells_from = counts[::-1].cumsum()[::-1]
    first = max(int(np.count_nonzero(cells_from >= TAIL_CELLS)) - 1, 1)
    step = np.diff(values).min()
    n_cells = int(cells_from[first])
    total_excess = float((values[first:] - values[first]) @ counts[first:] / step)
    gaps = np.arange(max(MIN_GAP, (values[-1] - values[0]) // step + 1), _FARTHEST)
    for gap in gaps:
        excess = (values[-1] - values[first]) / step + gap
        if _geometric_tail(n_cells, total_excess, excess) < TAIL_LEVEL:
            return float(values[-1] + gap * step)
    return float(values[-1] + _FARTHEST * step)


def _geometric_tail(n_cells: int, total_excess: float, excess: float) -> float:
    """A bound on the probability that one of `n_cells` + 1 geometric variables takes so much of their sum.

    The others add up to `total_excess`. Given the sum, all ways to divide it are equally likely, whatever the decay.
    """

    def log_divisions(total: float) -> float:
        return math.lgamma(total + n_cells + 1) - math.lgamma(total + 1)

    return (n_cells + 1) * math.exp(log_divisions(total_excess) - log_divisions(total_excess + excess))
