"""Which numeric columns are constant, or too tied to have a robust scale. No rule depends on origin or units."""

import numpy as np

MOST_LEVELS = 7
_MAX_MODAL_PROPORTION = 0.4
_ROUNDING = 4 * np.finfo(np.float64).eps  # 0.1 + 0.2 is tied with 0.3
_CHUNK_CELLS = 2_000_000


def count_ties(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Count, in the `used` rows of each column of `values`, shape (n, k).

    Returns
    -------
    ndarray, shape (3, k)
        The observed cells, the distinct values, and the cells that hold the commonest value. The last is exact if it
        is over a third of the first, and a lower bound otherwise.
    """
    counts = np.zeros((3, values.shape[1]), dtype=np.intp)
    step = max(1, _CHUNK_CELLS // len(values))
    rows = slice(None) if used.all() else used
    for start in range(0, values.shape[1], step):
        ordered = np.sort(values[rows, start : start + step].T, axis=1)
        observed = np.count_nonzero(~np.isnan(ordered), axis=1)
        distinct = np.count_nonzero(ordered[:, 1:] > ordered[:, :-1], axis=1) + (observed > 0)
        commonest = np.zeros_like(observed)
        for third in (1, 2):  # a run longer than a third covers one of these two places
            value = ordered[np.arange(len(ordered)), third * observed // 3][:, None]
            tolerance = _ROUNDING * np.abs(value)
            run = np.count_nonzero((ordered >= value - tolerance) & (ordered <= value + tolerance), axis=1)
            commonest = np.maximum(commonest, run)
        counts[:, start : start + step] = observed, distinct, commonest
    return counts


def is_discrete(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Mark the columns, shape (k,), in which one value is very common, or a few values each recur."""
    observed, distinct, commonest = count_ties(values, used)
    dominated = (commonest > _MAX_MODAL_PROPORTION * observed) & (commonest > 1)
    return dominated | ((distinct <= MOST_LEVELS) & (observed >= 2 * distinct)) | (distinct <= 1)


def is_constant(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the columns that are constant or empty in the `used` rows, and return each column's largest magnitude."""
    rows = True if used.all() else used[:, None]
    low = np.fmin.reduce(values, axis=0, where=rows, initial=np.inf)
    high = np.fmax.reduce(values, axis=0, where=rows, initial=-np.inf)
    size = np.where(low > high, 0.0, np.maximum(np.abs(low), np.abs(high)))
    return high - low <= _ROUNDING * size, size


def isolated_value(column: np.ndarray) -> float | None:
    """Find a rare value whose distance from the others is over ten times their range, such as 99 in a 1-5 rating."""
    column = column[~np.isnan(column)]
    if len(column) < 3:
        return None
    for sign in (1, -1):
        values, counts = np.unique(sign * column, return_counts=True)
        cumulative = np.cumsum(counts) / len(column)
        # The range is taken from the first decile, so that an outlier at the other end does not widen it.
        ranges = values[:-1] - values[np.searchsorted(cumulative, 0.1)]
        jumps = np.flatnonzero((ranges > 0) & (np.diff(values) > 10 * ranges) & (cumulative[:-1] >= 0.8))
        if len(jumps) and jumps[-1] >= len(values) - 4:  # many values beyond the jump are a tail, not a code
            return float(sign * values[-1])
    return None
