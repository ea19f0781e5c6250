"""The cells and rows that are bad if predictors and responses together are Gaussian.

That model flags too much on real tables, but withstands far more bad cells than anything that sees one column at a
time. So it only supplies doubts.
"""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.models.constants import MANY_FAR, MIN_POINT_MASS_CELLS
from cellreg.engine.models.contamination import ShiftedRows
from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.numerics.conditional import FAR_ALONE
from cellreg.engine.prepared import Prepared
from cellreg.engine.robust_pca.cellcov import cellcov
from cellreg.engine.robust_pca.macropca import Screening, macropca
from cellreg.engine.screening.blocks import column_blocks
from cellreg.engine.screening.flagging import Flagging, iterate, start_from_root, trimmed_loss, univariate_start
from cellreg.engine.screening.shifted import find_shift

# The least shrinkage in each round. A start that knows less of the covariance begins with more.
SCHEDULES = (0.1, 0.05, 0.03, 0, 0), (0.3, 0.15, 0.08, 0.03, 0, 0)


@dataclass(frozen=True)
class InitialOutliers:
    masked: Flags  # (n, d)
    dropped: Flags  # (n,)
    far: Flags  # (n, d) hidden cells that lie far out, in large numbers that nearly all columns share
    shifted_rows: ShiftedRows


def find_initial_outliers(table: Prepared, screening: Screening, rank: int, is_discrete: bool) -> InitialOutliers:
    """Let cellCov at `rank` and a strict filter compete on the screened rows of `table`.

    A `is_discrete` response puts good rows into tight clusters, so none is then taken for shifted.
    """
    z, fit = screening.data, cellcov(screening.data, macropca(screening, rank), rank)
    blocks, votes = column_blocks(z), np.zeros(len(z))
    masked, shift = np.empty(z.shape, dtype=bool), None
    for block in blocks:
        part, weights = z[:, block], fit.pca.cell_weights[0][:, block]
        starts = start_from_root(part, fit.mean[0, block], fit.root[0][:, block], weights), univariate_start(part, True)
        found = [iterate(part, start, schedule) for start, schedule in zip(starts, SCHEDULES, strict=True)]
        flagging = iterate(part, _likeliest(part, found), (0, 0))
        masked[:, block] = flagging.cells.masked & (part == part)
        votes += flagging.kept
        shift = None if is_discrete else shift or find_shift(z, block, flagging, table.problem.p)
    rows, none = table.rows(), np.zeros(table.z.shape, dtype=bool)
    cluster = ShiftedRows(table.standardiser, shift)
    cluster = replace(cluster, known=(table.problem, cluster.members(table.problem)))
    out = InitialOutliers(none.copy(), none[:, 0].copy(), none.copy(), cluster)
    out.masked[rows], out.dropped[rows] = masked, votes < min(len(blocks) / 2, np.median(votes))
    out.far[rows] = _shared_far(np.where(masked & (np.abs(z) > FAR_ALONE), np.abs(z), 0))
    out.dropped[out.shifted_rows.members(table.problem)] = True
    return out


def _likeliest(z: Floats, found: list[Flagging]) -> Flagging:
    """Of the screenings of `z` (n, d) that were `found` from cellCov and from the strict filter."""
    return min(found, key=lambda each: trimmed_loss(z, each))


def _shared_far(sizes: Floats) -> Flags:
    """Of the cells with positive `sizes` (n, d), as many as most columns have. A long tail is one column's own."""
    common = 1.3 * np.quantile((sizes > 0).sum(0), 0.25)
    places = np.argsort(np.argsort(-sizes, axis=0, kind="stable"), axis=0)
    return (common > max(MANY_FAR * len(sizes), MIN_POINT_MASS_CELLS)) & (sizes > 0) & (places < common)
