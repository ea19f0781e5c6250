"""The refinement: flag cells and rows under the full covariance, then estimate it without them. Not in the paper."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, subsample, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE, condition, hidden_scatter
from cellreg.engine.numerics.fixed_point import pack, unpack
from cellreg.engine.numerics.ridge import RidgePath, path_from_cov, path_from_root
from cellreg.engine.published.cellcov import CellCov
from cellreg.engine.refined.em import GappedTable
from cellreg.engine.refined.genuine_tails import iterate_with_tails
from cellreg.engine.screening.blocks import column_blocks
from cellreg.engine.screening.flagging import (
    TAIL_DF,
    USUAL_CUTOFF,
    Verdict,
    first_verdict,
    fold_moments,
    iterate,
    judge,
    mean_and_cov,
    shrink,
    univariate_start,
)
from cellreg.engine.screening.outlier_density import log_odds

STRICT_SCHEDULE = (0.3, 0.15, 0.08, 0.03, 0, 0)
CELLCOV_SCHEDULE = (0.1, 0.05, 0.03, 0, 0)
FINAL_ROUNDS, PART_ROUNDS = 4, 2
MAX_PART_ROWS = 25_000  # a longer table is flagged in random parts
MAX_CONTEST_ROWS = 5000  # the starts compete, and tails are looked for, on this many rows
MOST_HIDDEN = 0.45  # of a column
TRIMMED = 0.75
HANDICAP = 4.0  # on the high-rank start's objective, times its rank and the columns per row
# The E-step shrinks by a multiple of the amount that suits flagging. The multiple grows with the share of hidden
# cells, because filled cells fit their model too well and make that amount too small.
EM_SHRINKAGE, EM_SHRINKAGE_PER_HIDDEN = 0.5, 20.0


@dataclass(frozen=True)
class Refinement:
    hidden: Flags  # (n, d) flagged or missing
    kept: Flags  # (n,)
    moments: Floats  # (d + 1, d) the EM estimate; empty for a wide table
    filled: Floats | None  # (n, d) a wide table, with its hidden cells at their conditional means
    shrinkage: float  # in the E-step
    converged: bool
    reflagging: float  # how much more the estimate varies than it would with the flags held fixed

    def table(self, z: Floats) -> Floats:
        """`z` (n, d) without its flagged cells and dropped rows."""
        return np.where(self.hidden, np.nan, z)[self.kept]

    def predictors(self, z: Floats, p: int) -> Floats:
        """The first p columns of `z`, with the hidden cells filled in from the other predictors alone."""
        mean, cov = unpack(self.moments)
        precision = np.linalg.inv(shrink(cov[:p, :p], max(self.shrinkage, 1e-6)))
        cells = condition(z[:, :p] - mean[:p], self.hidden[:, :p], precision[None], np.zeros(len(z), dtype=int))
        return np.where(cells.hidden, cells.expected + mean[:p], z[:, :p])

    def restricted(self, rows: Indices | slice) -> "Refinement":
        """The flags of some rows only."""
        filled = None if self.filled is None else self.filled[rows]
        return replace(self, hidden=self.hidden[rows], kept=self.kept[rows], filled=filled)

    def path(self, z: Floats, units: Floats, training: Flags | None = None) -> tuple[RidgePath, Floats]:
        """The ridge path of all rows or of each `training` set (batch, n), and the responses' scatter (batch, q, q)."""
        weights = np.ones((1, self.kept.sum())) if training is None else 1.0 * training[:, self.kept]
        p = len(units)
        if self.filled is not None:
            shares = weights / np.maximum(weights.sum(1, keepdims=True), 1)
            mean = shares @ self.filled[self.kept]
            root = (self.filled[self.kept] - mean[:, None]) * np.sqrt(shares)[..., None]
            return path_from_root(mean, root, units), np.swapaxes(root[..., p:], 1, 2) @ root[..., p:]
        moments = self.moments[None]
        if training is not None:
            table = GappedTable(self.table(z), self.shrinkage)
            moments = table.fit(self.moments, weights, 0.02 * z.shape[1] / math.sqrt(len(z)))[0]
        mean, cov = unpack(moments)
        return path_from_cov(mean, cov, units), cov[:, p:, p:]


def refine(z: Floats, p: int, starts: list[CellCov]) -> Refinement:
    """Refine cellCov's fits `starts`, highest rank first, of the standardised `z` (n, d) with p predictors."""
    blocks = column_blocks(z)
    if len(blocks) == 1:
        return _refine_by_em(z, p, starts)
    hidden, filled, votes = np.empty(z.shape, dtype=bool), np.empty(z.shape), np.zeros(len(z))
    for block in blocks:
        for rows, verdict in _flag(z[:, block], int((block < p).sum()), starts, block):
            cells, dropped = np.ix_(rows, block), ~verdict.kept[:, None]
            hidden[cells] = verdict.cells.hidden | dropped
            cleaned = np.where(verdict.cells.hidden, verdict.expected, z[cells])
            filled[cells] = np.where(dropped, verdict.models.means.mean(0), cleaned)
            votes[rows] += verdict.kept
    return Refinement(hidden, votes >= min(len(blocks) / 2, np.median(votes)), np.empty((0, 0)), filled, 0.0, True, 1.0)


def _refine_by_em(z: Floats, p: int, starts: list[CellCov]) -> Refinement:
    hidden, kept, parts = np.empty(z.shape, dtype=bool), np.empty(len(z), dtype=bool), []
    for rows, verdict in _flag(z, p, starts, slice(None)):
        hidden[rows], kept[rows] = verdict.cells.hidden, verdict.kept
        parts.append(
            (fold_moments(z[rows], verdict)[1].sum(0), verdict.models.shrinkage, _reflagging(z[rows], verdict))
        )
    # Flags can feed on themselves until only a tight cluster of a column is left. Outliers are a minority.
    observed = ~np.isnan(z) & kept[:, None]
    collapsed = (hidden & observed).sum(0) > MOST_HIDDEN * observed.sum(0)
    hidden[:, collapsed] &= ~(np.abs(z[:, collapsed]) <= USUAL_CUTOFF)
    sums, flagging_shrinkage, reflagging = (np.mean(each, axis=0) for each in zip(*parts, strict=True))
    multiple = EM_SHRINKAGE + EM_SHRINKAGE_PER_HIDDEN * float(hidden[kept].mean())
    odds = multiple * flagging_shrinkage / (1.001 - flagging_shrinkage)
    shrinkage = float(odds / (1 + odds))
    table = GappedTable(np.where(hidden, np.nan, z)[kept], shrinkage)
    tolerance = 1e-3 * z.shape[1] / math.sqrt(len(z))
    moments, converged = table.fit(pack(*mean_and_cov(sums)), np.ones((1, kept.sum())), tolerance)
    return Refinement(hidden, kept, moments[0], None, shrinkage, bool(converged[0]), float(reflagging))


def cellcov_start(
    z: Floats, fit: CellCov, rows: Indices | slice = slice(None), columns: Indices | slice = slice(None)
) -> Verdict:
    """Judge `z`, these `rows` and `columns` of `fit`'s table, first hiding the cells that it gave little weight."""
    root, hidden = fit.root[0][:, columns], fit.pca.cell_weights[0][rows][:, columns] < 0.2
    first = first_verdict(z, hidden, fit.mean[0, columns], shrink(root.T @ root, 0.05))
    return judge(z, first, first.models)


def _flag(z: Floats, p: int, starts: list[CellCov], columns: Indices | slice) -> Iterator[tuple[Indices, Verdict]]:
    """Sets of rows that together make up `z`, each with its verdict."""
    rows = subsample(len(z), MAX_CONTEST_ROWS)
    sample = z[rows]
    contenders = [iterate(sample, cellcov_start(sample, fit, rows, columns), CELLCOV_SCHEDULE) for fit in starts]
    contenders.append(iterate(sample, univariate_start(sample, strict=True), STRICT_SCHEDULE))
    losses = np.array([_objective(sample, each) for each in contenders])
    if len(starts) > 1:  # a high rank leaves wrong flags that fit one another, the more so with few rows
        losses[0] += HANDICAP * starts[0].pca.scores.shape[-1] * sample.shape[1] / len(sample)
    verdict = contenders[losses.argmin()]
    verdict, tailed = iterate_with_tails(sample, p, verdict, FINAL_ROUNDS)
    if len(sample) == len(z):
        yield np.arange(len(z)), verdict
        return
    mean, cov = mean_and_cov(fold_moments(sample, verdict)[1].sum(0))
    cov = shrink(cov, verdict.models.shrinkage)
    for rows in np.array_split(np.random.default_rng(0).permutation(len(z)), math.ceil(len(z) / MAX_PART_ROWS)):
        part = z[rows]
        first = first_verdict(part, ~(np.abs(part - mean) < FAR_ALONE), mean, cov)
        verdict = judge(part, first, first.models)
        yield rows, iterate_with_tails(part, p, verdict, PART_ROUNDS)[0] if tailed else iterate(part, verdict, (0,))


def _reflagging(z: Floats, verdict: Verdict) -> float:
    """The sandwich factor of a skipped mean: the cells' weight, over that less the weight lost as residuals grow."""
    counted = ~np.isnan(z) & verdict.kept[:, None]
    squares = ((z - verdict.expected) ** 2 / (verdict.cells.variances * verdict.inflation))[counted]
    badness = verdict.badness[counted]
    lost = badness * (1 - badness) * (TAIL_DF + 1) * squares / (TAIL_DF + squares)
    return float(1 / (1 - min(lost.sum() / (1 - badness).sum(), 0.5)))


def _objective(z: Floats, verdict: Verdict) -> float:
    """Minus twice the held-out penalised log-likelihood of the three quarters of the rows that fit best."""
    models, cells, kept = verdict.models, verdict.cells, verdict.kept
    visible = (~cells.hidden).sum(1)
    size = max(float(ratio(cells.distances[kept].sum(), visible[kept].sum(), 1)), 1e-8)
    logdet = -np.linalg.slogdet(models.precisions)[1][models.of_row]
    logdet -= hidden_scatter(cells.hidden, models.precisions, models.of_row)[1]
    flags = np.where(cells.hidden, zero_missing(log_odds(z, verdict.badness, kept)), 0).sum(1)
    all_good = np.log1p(-np.minimum(ratio(verdict.badness[kept].sum(0), kept.sum()), 0.5)).sum()
    losses = cells.distances / size + logdet + visible * math.log(2 * math.pi * size) - 2 * (flags + all_good)
    return float(np.sort(losses)[: math.ceil(TRIMMED * len(z))].sum())
