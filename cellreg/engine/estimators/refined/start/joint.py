"""The screening: the cells and rows that are outliers if predictors and responses together are Gaussian.

That model flags too much on real tables, but withstands far more outliers than anything that sees one column at a
time. So it only supplies a first mask.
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

# Chosen: the least shrinkage in each round. A start that knows less of the covariance begins with more.
CELLCOV_SCHEDULE = (0.1, 0.05, 0.03, 0, 0)
FILTER_SCHEDULE = (0.3, 0.15, 0.08, 0.03, 0, 0)
LAST_SCHEDULE = (0, 0)
COMMON_COUNT = 1.3  # chosen: times the lower quartile of the columns' counts of far cells, about their usual count


@dataclass(frozen=True)
class InitialOutliers:
    masked: Flags  # (n, d)
    dropped: Flags  # (n,)
    far: Flags  # (n, d) masked cells that lie far out, in large numbers that nearly all columns share
    shifted_rows: ShiftedRows


def find_initial_outliers(table: Prepared, screening: Screening, rank: int, is_discrete: bool) -> InitialOutliers:
    """Steps 1 and 2 of the start: let cellCov at `rank` and a strict filter compete on the screened rows of `table`.

    If a response `is_discrete`, it puts clean rows into tight groups, so none are then taken for shifted.
    """
    z = screening.data
    fit = cellcov(z, macropca(screening, rank), rank)
    blocks = column_blocks(z)
    votes_to_keep = np.zeros(len(z))
    masked = np.empty(z.shape, dtype=bool)
    shift = None
    for block in blocks:
        part = z[:, block]
        from_cellcov = start_from_root(
            part, fit.mean[0, block], fit.root[0][:, block], fit.pca.cell_weights[0][:, block]
        )
        from_filter = univariate_start(part, True)
        found = [iterate(part, from_cellcov, CELLCOV_SCHEDULE), iterate(part, from_filter, FILTER_SCHEDULE)]
        flagging = iterate(part, _likeliest(part, found), LAST_SCHEDULE)
        masked[:, block] = flagging.cells.masked & ~np.isnan(part)
        votes_to_keep += flagging.kept
        if shift is None and not is_discrete:
            shift = find_shift(z, block, flagging, table.problem.p)

    shifted_rows = ShiftedRows(standardiser=table.standardiser, shift=shift)
    members = shifted_rows.members(table.problem)
    out = InitialOutliers(
        masked=np.zeros(table.z.shape, dtype=bool),
        dropped=members.copy(),
        far=np.zeros(table.z.shape, dtype=bool),
        shifted_rows=replace(shifted_rows, known=(table.problem, members)),
    )
    rows = table.rows()
    out.masked[rows] = masked
    out.dropped[rows] |= votes_to_keep < min(len(blocks) / 2, np.median(votes_to_keep))
    out.far[rows] = _shared_far(np.where(masked & (np.abs(z) > FAR_ALONE), np.abs(z), 0))
    return out


def _likeliest(z: Floats, found: list[Flagging]) -> Flagging:
    """Of the screenings of `z` (n, d) that were `found` from cellCov and from the strict filter."""
    return min(found, key=lambda each: trimmed_loss(z, each))


def _shared_far(sizes: Floats) -> Flags:
    """Of the cells with positive `sizes` (n, d), as many as most columns have. A long tail is one column's own."""
    common = COMMON_COUNT * np.quantile((sizes > 0).sum(0), 0.25)
    ranks = np.argsort(np.argsort(-sizes, axis=0, kind="stable"), axis=0)
    many = common > max(MANY_FAR * len(sizes), MIN_POINT_MASS_CELLS)
    return many & (sizes > 0) & (ranks < common)
