"""The start: the cells and rows that are bad if predictors and responses together are Gaussian.

That model flags too much on real tables, but withstands far more bad cells than anything that sees one column at a
time. So it only supplies suspects, and rows to leave out of the first fit.
"""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.engine.numerics.conditional import FAR_ALONE
from cellreg.engine.published.cellcov import CellCov, cellcov
from cellreg.engine.published.macropca import Screening, macropca
from cellreg.engine.screening.blocks import column_blocks
from cellreg.engine.screening.flagging import Verdict, iterate, start_from_root, trimmed_loss, univariate_start

STRICT_SCHEDULE = (0.3, 0.15, 0.08, 0.03, 0, 0)
CELLCOV_SCHEDULE = (0.1, 0.05, 0.03, 0, 0)
FINAL_SCHEDULE = (0, 0, 0)
MANY_FAR = 0.08  # of a column; fewer far cells cannot bend its shape
LOW_RANK = 3
HANDICAP = 4.0  # tuned on the paper's design: on the high rank's loss, times the rank and the columns per row


@dataclass(frozen=True)
class Start:
    hidden: Flags  # (n, d)
    dropped: Flags  # (n,)
    far: Flags  # (n, d) hidden cells that lie far out, in large numbers that nearly all columns share


def find_start(screening: Screening, rank: int) -> Start:
    """Let cellCov at `rank`, cellCov at a low rank and a strict filter compete on the screened table."""
    z = screening.data
    # A high rank sees bad rows best, but can pass through bad cells.
    fits = [cellcov(z, macropca(screening, each), each) for each in [rank] + [LOW_RANK] * (rank > 2 * LOW_RANK)]
    blocks, votes = column_blocks(z), np.zeros(len(z))
    hidden = np.empty(z.shape, dtype=bool)
    for block in blocks:
        verdict = _contest(z[:, block], fits, block)
        hidden[:, block] = verdict.cells.hidden & ~np.isnan(z[:, block])
        votes += verdict.kept
    sizes = np.where(hidden & (np.abs(z) > FAR_ALONE), np.abs(z), 0)
    common = 1.3 * np.quantile((sizes > 0).sum(0), 0.25)  # a long tail is one column's own
    far = (
        (common > MANY_FAR * len(z))
        & (sizes > 0)
        & (np.argsort(np.argsort(-sizes, axis=0, kind="stable"), axis=0) < common)
    )
    return Start(hidden, votes < min(len(blocks) / 2, np.median(votes)), far)


def _contest(z: Floats, fits: list[CellCov], columns: Indices) -> Verdict:
    starts = [
        start_from_root(z, fit.mean[0, columns], fit.root[0][:, columns], fit.pca.cell_weights[0][:, columns])
        for fit in fits
    ]
    contenders = [iterate(z, start, CELLCOV_SCHEDULE) for start in starts]
    contenders.append(iterate(z, univariate_start(z, strict=True), STRICT_SCHEDULE))
    losses = np.array([trimmed_loss(z, each) for each in contenders])
    if len(fits) > 1:  # a high rank leaves wrong flags that fit one another, the more so with few rows
        losses[0] += HANDICAP * fits[0].pca.scores.shape[-1] * z.shape[1] / len(z)
    return iterate(z, contenders[losses.argmin()], FINAL_SCHEDULE)
