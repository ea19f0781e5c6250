"""The sample that cellBoot resamples: without its far outliers, and with their cells and the gaps filled in."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, symmetric_root
from cellreg.engine.numerics.conditional import condition, hidden_scatter
from cellreg.engine.numerics.distributions import normal_cdf, t_quantile
from cellreg.engine.published.cellmr import CellMR
from cellreg.engine.screening.filling import column_normals
from cellreg.engine.screening.flagging import (
    Verdict,
    fold_moments,
    iterate,
    mean_and_cov,
    shrink,
    start_from_root,
    univariate_start,
)
from cellreg.engine.screening.shifted import find_shift
from cellreg.engine.settings import Settings

SCREENING_SCHEDULE: tuple[float, ...] = (0.1, 0, 0, 0)
SCREENING_ROWS = 10_000  # a longer table is screened in random parts
FAR_CELL = 4.0  # a normal score
SHORT = 50  # rows
ROWS_TO_FILL = 3  # for each column; with fewer the covariance is too rough to fill a cell by
EM_ROUNDS = 6


@dataclass(frozen=True)
class Sample:
    z: Floats  # (n, d) standardised; NaN only where the cells are not filled in
    rows: Indices  # (n,) in the table
    filled: Indices  # (g,) the rows of `z` with cells that were drawn
    mirrored: Floats  # (g, d) those rows with the opposite draws, so that the draws' luck cancels
    widening: Floats | None  # (d, d) T = (I - C K)⁻¹, for what filled cells hide of a resample's change


def take_sample(fit: CellMR, settings: Settings) -> Sample:
    """Drop the rows, and blank the cells, that lie far out under the full covariance.

    FastCellCov's case weights miss a cluster of outliers, and its low rank misses a response that is far off for
    its predictors but ordinary in its column. Around a blank it would rest each covariance on other rows than the next,
    and strong correlations magnify that mismatch several times.
    """
    # FastCellCov would count a row without responses in some covariances and not in others.
    rows = np.arange(len(fit.table.z))[fit.table.rows(answered=settings.screening)]
    table, kept = fit.table.z[rows], np.ones(len(rows), dtype=bool)
    (n, d), mean, root, schedule = table.shape, fit.mean, fit.root, SCREENING_SCHEDULE
    fill, mirror, lost = settings.completed and n >= ROWS_TO_FILL * d, np.empty(table.shape), np.zeros((d, d))
    far = t_quantile(max(n - d, n / 2) / 2, normal_cdf(FAR_CELL))
    parts = np.array_split(np.random.default_rng(0).permutation(n), math.ceil(n / max(SCREENING_ROWS, 100 * d)))
    for part in map(np.sort, parts if settings.screening else ()):
        z = table[part]
        # cellCov of a few rows often closes in on some of them by chance, and the others would stay hidden for ever.
        start = (
            univariate_start(z, False) if n < SHORT else start_from_root(z, mean, root, fit.weights.cells[rows[part]])
        )
        verdict = _screen(z, start, schedule, fit.table.problem.p)
        # The next part starts from this one's covariance, and so needs only one round.
        mean, root = verdict.models.means[0], symmetric_root(np.linalg.inv(verdict.models.precisions[0]))
        schedule = schedule[-1:]
        spreads = np.sqrt(verdict.cells.variances * verdict.inflation)
        z[verdict.cells.hidden & (np.abs(z - verdict.expected) > far * spreads)] = np.nan
        table[part], mirror[part], kept[part] = z, z, verdict.kept & ~np.isnan(z).all(1)
        if fill and np.isnan(z[kept[part]]).any():
            table[part], mirror[part], share = _complete(z, verdict, kept[part])
            lost += share * kept[part].sum()
    table, mirror = table[kept], mirror[kept]
    if not lost.any():
        return Sample(table, rows[kept], rows[:0], table[:0], None)
    filled = np.flatnonzero((table != mirror).any(1))
    return Sample(table, rows[kept], filled, mirror[filled], np.linalg.inv(np.eye(d) - lost / len(table)))


def _screen(z: Floats, start: Verdict, schedule: tuple[float, ...], p: int) -> Verdict:
    verdict = iterate(z, start, schedule)
    if shift := find_shift(z, np.arange(z.shape[1]), verdict, p):
        regular = ~shift.members(z)
        verdict = iterate(z, replace(verdict, kept=verdict.kept & regular), (0,))
        verdict = replace(verdict, kept=verdict.kept & regular)
    return verdict


def _complete(z: Floats, verdict: Verdict, kept: Floats) -> tuple[Floats, Floats, Floats]:
    """`z` (n, d) with each gap drawn given the row's good cells, the same with the opposite draws, and C K (d, d).

    C is the mean conditional covariance of the gaps in the `kept` rows, and K the precision.
    """
    mean, cov = mean_and_cov(fold_moments(z, verdict)[1].sum(0))
    hidden, gaps, one = verdict.cells.hidden | np.isnan(z), np.isnan(z), np.zeros(len(z), dtype=int)
    # The screening's own model is shrunk, which would weaken every relation in the filled cells.
    for _ in range(EM_ROUNDS):
        precision = np.linalg.inv(shrink(cov, 1e-6))[None]
        rows = np.where(hidden, mean + condition(z - mean, hidden, precision, one).expected, z)[kept]
        mean, unseen = rows.mean(0), hidden_scatter(hidden[kept], precision, one[kept])[0][0]
        cov = ((rows - mean).T @ (rows - mean) + unseen) / len(rows)
    precision = np.linalg.inv(shrink(cov, 1e-6))[None]
    centre = mean + condition(z - mean, hidden, precision, one).expected
    # A draw from the model, less what its visible cells foretell, is a draw given those.
    drawn = column_normals(z) @ symmetric_root(cov)
    drawn -= condition(drawn, hidden, precision, one).expected
    lost = hidden_scatter(gaps[kept], precision, one[kept])[0][0] @ precision[0] / kept.sum()
    return np.where(gaps, centre + drawn, z), np.where(gaps, centre - drawn, z), lost
