"""Find the design columns that are exact linear combinations of others."""

import numpy as np

from cellreg.engine.arrays import Flags, Floats, ratio, subsample
from cellreg.engine.univariate import median


def collinear_columns(exog: Floats, intercept: bool) -> Flags:
    """Mark the columns of `exog` (n, P) in a dependency on the complete rows; none if those are too few to tell."""
    complete, count = np.flatnonzero(~np.isnan(exog).any(1)), exog.shape[1]
    if not count or len(complete) < count + intercept:
        return np.zeros(count, dtype=bool)
    # A subsample can show a dependency that the whole lacks, as with a rare level, but cannot hide one.
    sample = complete[subsample(len(complete), 20 * count + 1000)]
    involved = _dependent(exog[sample], intercept)
    return _dependent(exog[complete], intercept) if involved.any() and len(sample) < len(complete) else involved


def _dependent(complete: Floats, intercept: bool) -> Flags:
    count = complete.shape[1]
    centre = median(complete.T) if intercept else 0
    offset = complete - centre
    typical = median(np.where(offset == 0, np.nan, np.abs(offset)).T)
    columns = np.column_stack([ratio(offset, typical), np.full(len(offset), float(intercept))])
    # Scaling a row keeps every dependency, and stops a far outlier from looking like one.
    columns = ratio(columns, np.abs(columns).max(1, keepdims=True))[:, : count + intercept]
    unit = ratio(columns, np.linalg.norm(columns, axis=0))
    values, axes = np.linalg.eigh(unit.T @ unit)
    return (np.abs(axes[:count, values < 1e-14 * max(values[-1], 1)]) > 1e-4).any(1)
