"""Find the design columns that are exact linear combinations of others."""

import numpy as np

from cellreg.engine.arrays import Flags, Floats, ratio, subsample
from cellreg.engine.univariate import median


def collinear_columns(exog: Floats, intercept: bool) -> Flags:
    """Mark the columns of `exog` (n, P) in a dependency on the complete rows; none if those are too few to tell."""
    complete = exog[~np.isnan(exog).any(1)]
    count = exog.shape[1]
    if not count or len(complete) < count + intercept:
        return np.zeros(count, dtype=bool)
    centre = median(complete.T) if intercept else 0
    offset = complete - centre
    typical = median(np.where(offset == 0, np.nan, np.abs(offset)).T)
    columns = np.column_stack([ratio(offset, typical), np.full(len(offset), float(intercept))])
    # Scaling a row keeps every dependency, and stops a far outlier from looking like one.
    columns = ratio(columns, np.abs(columns).max(1, keepdims=True))[:, : count + intercept]
    for rows in (subsample(len(columns), 20 * count + 1000), slice(None)):
        unit = ratio(columns[rows], np.linalg.norm(columns[rows], axis=0))
        values, axes = np.linalg.eigh(unit.T @ unit)
        involved = (np.abs(axes[:count, values < 1e-14 * max(values[-1], 1)]) > 1e-4).any(1)
        if not involved.any():
            break
    return involved
