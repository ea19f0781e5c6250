"""Two ways to clean predictor rows. Both treat each row on its own, and work on the standardised scale."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.arrays import Floats, Indices, chunks, subsample, zero_missing
from cellreg.engine.blocks import column_blocks
from cellreg.engine.cellcov import fit_subspace
from cellreg.engine.cellpca import improve_scores
from cellreg.engine.conditional import Conditional, condition, search
from cellreg.engine.distributions import CELL_CUTOFF
from cellreg.engine.flagging import fold_moments, iterate, mean_and_cov, shrink, strict_start
from cellreg.engine.macropca import Screening, macropca
from cellreg.engine.tanh import C, weight, weight_between

MAX_TRAINING_ROWS = 10_000
SHRINKAGE_SCHEDULE = (0.3, 0.1, 0, 0)
SCORE_ROUNDS = 20


@dataclass(frozen=True)
class Cleaned:
    """Rows of predictors, and what a cleaner made of them. All arrays are (n, p)."""

    values: Floats  # complete
    expected: Floats  # what the rest of the row suggests for each cell
    spreads: Floats  # the standard deviation of a good cell about that
    weights: Floats  # the share of the observed value in `values`; 0 where missing


@dataclass(frozen=True)
class Filled:
    """Training rows with each bad or missing cell replaced outright."""

    values: Floats  # (n, p)
    variances: Floats  # (n, p) of the replacements; 0 in the other cells


def _blend(x: Floats, expected: Floats, spreads: Floats, weights: Floats) -> Cleaned:
    return Cleaned(
        np.where(weights == 1, x, expected + weights * zero_missing(x - expected)), expected, spreads, weights
    )


@dataclass(frozen=True)
class ConditionalCleaner:
    """Compares each cell with its mean given the row's other unflagged cells, under the predictors' covariance."""

    mean: Floats  # (p,)
    inflation: Floats  # (p,) of the conditional variances, measured on held-out rows
    blocks: list[Indices]  # groups of columns; one unless the table is wide
    precisions: list[Floats]  # one for each group

    def condition(self, x: Floats, flag: bool = True) -> Conditional:
        """Condition the rows `x` (n, p) on their observed cells, or with `flag` on their unflagged ones."""
        out = Conditional(np.isnan(x), np.empty(x.shape), np.empty(x.shape), np.zeros(len(x)))
        for block, precision in zip(self.blocks, self.precisions, strict=True):
            inflation = self.inflation[block]
            for part in chunks(len(x), len(block)):
                cells = _condition_block(x[part, block] - self.mean[block], precision, inflation, flag)
                out.hidden[part, block] = cells.hidden
                out.expected[part, block] = cells.expected + self.mean[block]
                out.variances[part, block] = cells.variances * inflation
                out.distances[part] += cells.distances
        return out

    def clean(self, x: Floats) -> Cleaned:
        """Keep unflagged cells, and move flagged ones toward their expectation, fully from 4 deviations on."""
        cells = self.condition(x)
        spreads = np.sqrt(cells.variances)
        weights = weight_between(np.abs(x - cells.expected) / spreads, CELL_CUTOFF, C)
        return _blend(x, cells.expected, spreads, weights)


@dataclass(frozen=True)
class SubspaceCleaner:
    """The paper's step: compares each cell with the row's robust projection on a cellPCA subspace."""

    centre: Floats  # (p,)
    loadings: Floats  # (p, k)
    scales: Floats  # (p,) of the residuals

    def clean(self, x: Floats) -> Cleaned:
        """Move each cell toward the projection, by its tanh weight."""
        residuals = zero_missing(x - self.centre)[None]
        observed, loadings = ~np.isnan(x), self.loadings[None]
        # The first projection ignores cells that are far out on their own.
        weights = weight(x - self.centre)[None]
        scores = np.zeros((len(x), self.loadings.shape[1]))
        for _ in range(SCORE_ROUNDS if scores.size else 0):
            scores += improve_scores(residuals, weights, loadings, 2)[0]
            weights = weight(residuals / self.scales) * observed
        expected = self.centre + scores @ self.loadings.T
        return _blend(x, expected, np.broadcast_to(self.scales, x.shape), weight((x - expected) / self.scales))


def fit_conditional_cleaner(x: Floats) -> tuple[ConditionalCleaner, Filled]:
    """Estimate the covariance of standardised predictors `x` (n, p) by EM over their unflagged cells.

    Also returns the rows with their bad and missing cells filled in, by models that did not see them.
    """
    rows = subsample(len(x), MAX_TRAINING_ROWS)
    blocks = column_blocks(x) if x.shape[1] else []
    mean, inflation, precisions = np.empty(x.shape[1]), np.empty(x.shape[1]), []
    filled = Filled(x.copy(), np.zeros(x.shape))
    for block in blocks:
        z = x[rows][:, block]
        verdict = iterate(z, strict_start(z), SHRINKAGE_SCHEDULE)
        mean[block], cov = mean_and_cov(fold_moments(z, verdict)[1].sum(0))
        precisions.append(np.linalg.inv(shrink(cov, verdict.models.shrinkage)))
        inflation[block] = verdict.inflation
        if len(z) == len(x):
            filled.values[:, block] = np.where(verdict.cells.hidden, verdict.expected, z)
            filled.variances[:, block] = verdict.cells.hidden * verdict.cells.variances * verdict.inflation
    cleaner = ConditionalCleaner(mean, inflation, blocks, precisions)
    if len(x) > MAX_TRAINING_ROWS:
        cleaned = cleaner.clean(x)
        far = cleaned.weights < 0.5
        filled = Filled(np.where(far, cleaned.expected, x), far * cleaned.spreads**2)
    return cleaner, filled


def fit_subspace_cleaner(screening: Screening, rank: int) -> SubspaceCleaner:
    """The separate cellPCA of the screened predictors."""
    pca = fit_subspace(screening.data, macropca(screening, rank), rank)
    return SubspaceCleaner(pca.centre[0], pca.loadings[0], pca.cell_scales[0])


def _condition_block(z: Floats, precision: Floats, inflation: Floats, flag: bool) -> Conditional:
    model = np.zeros(len(z), dtype=int)
    # Hiding the cells that are far out on their own first keeps them from casting blame on others.
    cells = condition(z, ~(np.abs(z) <= (C if flag else np.inf)), precision[None], model)
    if not flag:
        return cells
    limit = CELL_CUTOFF**2 * inflation
    return search(
        z, cells, precision[None], model, lambda _, residuals, variances: residuals**2 / variances / limit - 1
    )
