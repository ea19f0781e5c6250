"""Find the design columns that are exact linear combinations of others."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, row_dot, smallest, subsample
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.univariate import median

EXACT = 1e-7  # of a column's scale
KEPT_PROPORTIONS = (0.9, 0.8, 0.75)
SPARE_ROWS = 6  # beyond those in which any columns would be related


@dataclass(frozen=True)
class Relations:
    """Combinations of the continuous columns that a one and the fixed columns determine, but for some outlying rows."""

    vectors: Floats  # (p, k) in the data's units
    rows: Indices  # some in which they hold

    def free_slopes(self, scales: Floats, units: Floats) -> Floats | None:
        """A basis (p, p - k), orthonormal under the penalty, of the standardised slopes that the data determine.

        Along a relation a robust scatter holds only the traces of outlying cells, whose ratio would pass for a slope.
        """
        count = self.vectors.shape[1]
        if not count:
            return None
        return np.linalg.qr(self.vectors * (scales / units)[:, None], "complete")[0][:, count:] * units[:, None]


def find_relations(x: Floats, fixed: Floats) -> Relations:
    """The exact relations among `x` (n, p), given `fixed` (n, r), that hold in three quarters of the complete rows."""
    p = x.shape[1]
    complete = np.flatnonzero(~np.isnan(x).any(1) & ~np.isnan(fixed).any(1))
    complete = complete[subsample(len(complete), 5 * (p + fixed.shape[1]) + 1000)]
    nothing = Relations(vectors=np.empty((p, 0)), rows=complete)
    if not p or len(complete) < p + SPARE_ROWS:
        return nothing
    offset = x[complete] - median(x[complete].T)
    scale = np.fmax(median(np.where(offset == 0, np.nan, np.abs(offset)).T), 1e-100)
    unit = offset / scale
    usable = np.flatnonzero(np.abs(unit).max(1) < 1e5)
    rows = usable
    found = nothing
    for proportion in (*KEPT_PROPORTIONS, 0):
        if len(rows) < p + SPARE_ROWS:
            break
        vectors = fixed_basis(fixed[complete[rows]]).vectors
        if len(rows) < p + vectors.shape[1] - 1 + SPARE_ROWS:
            break
        rest = unit[rows] - vectors @ (vectors.T @ unit[rows])
        left, lengths, right = np.linalg.svd(rest, full_matrices=False)
        null = lengths < EXACT * np.sqrt(len(rows))
        if null.sum() > found.vectors.shape[1]:
            found = Relations(
                vectors=np.where(np.abs(right[null]) > EXACT, right[null] / scale, 0).T, rows=complete[rows]
            )
        # The few rows that break a relation have its direction to themselves, and so a high leverage.
        count = min(int(np.ceil(proportion * len(usable))), len(rows))
        rows = rows[smallest(row_dot(left[:, ~null], left[:, ~null]), count)] if count else rows
    return found


def collinear_columns(exog: Floats, intercept: bool) -> Flags:
    """Mark the columns of `exog` (n, P) in a dependency on the complete rows; none if those are too few to tell."""
    complete = np.flatnonzero(~np.isnan(exog).any(1))
    count = exog.shape[1]
    if not count or len(complete) < count + intercept:
        return np.zeros(count, dtype=bool)
    # A subsample can show a dependency that the whole lacks, as with a rare level, but cannot conceal one.
    sample = complete[subsample(len(complete), 20 * count + 1000)]
    involved = _dependent(exog[sample], intercept)
    return _dependent(exog[complete], intercept) if involved.any() and len(sample) < len(complete) else involved


def _dependent(complete: Floats, intercept: bool) -> Flags:
    count = complete.shape[1]
    centre = median(complete.T) if intercept else 0
    offset = complete - centre
    scale = median(np.where(offset == 0, np.nan, np.abs(offset)).T)
    columns = np.column_stack([ratio(offset, scale), np.full(len(offset), float(intercept))])
    # Scaling a row keeps every dependency, and stops a far outlier from looking like one.
    columns = ratio(columns, np.abs(columns).max(1, keepdims=True))[:, : count + intercept]
    unit = ratio(columns, np.linalg.norm(columns, axis=0))
    values, axes = np.linalg.eigh(unit.T @ unit)
    return (np.abs(axes[:count, values < 1e-14 * max(values[-1], 1)]) > 1e-4).any(1)
