"""Two ways to clean predictor rows. Both treat each row on its own, and work on the standardised scale."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, chunks, zero_missing
from cellreg.engine.numerics.conditional import hide_beyond
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.tanh import C, weight, weight_between
from cellreg.engine.published.cellcov import fit_subspace
from cellreg.engine.published.cellpca import improve_scores
from cellreg.engine.published.macropca import Screening, macropca
from cellreg.engine.screening.blocks import MAX_TRAINING_ROWS, flag_blocks
from cellreg.engine.screening.flagging import fold_moments, mean_and_cov, shrink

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

    def clean(self, x: Floats) -> Cleaned:
        """Keep unflagged cells, and move flagged ones toward their expectation, fully from 4 deviations on."""
        expected, spreads = np.empty(x.shape), np.empty(x.shape)
        for block, precision in zip(self.blocks, self.precisions, strict=True):
            mean, widening = self.mean[block], np.sqrt(self.inflation[block])
            for part in chunks(len(x), len(block)):
                z = x[part, block] - mean
                cells = hide_beyond(z, CELL_CUTOFF * widening, precision[None], np.zeros(len(z), dtype=int))
                expected[part, block], spreads[part, block] = cells.expected + mean, np.sqrt(cells.variances) * widening
        return _blend(x, expected, spreads, weight_between(np.abs(x - expected) / spreads, CELL_CUTOFF, C))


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


def fit_conditional_cleaner(x: Floats) -> ConditionalCleaner:
    """Estimate the covariance of standardised predictors `x` (n, p) by EM over their unflagged cells."""
    mean, inflation, blocks, precisions = np.empty(x.shape[1]), np.empty(x.shape[1]), [], []
    for block, z, verdict in flag_blocks(x):
        mean[block], cov = mean_and_cov(fold_moments(z, verdict)[1].sum(0))
        inflation[block] = verdict.inflation
        blocks.append(block)
        precisions.append(np.linalg.inv(shrink(cov, verdict.models.shrinkage)))
    return ConditionalCleaner(mean, inflation, blocks, precisions)


def fill_bad_cells(x: Floats) -> Filled:
    """Replace the bad and missing cells of standardised predictors `x` (n, p), by models that did not see their row.

    A bad cell left in a held-out row makes cross-validation prefer too much shrinkage, so this looks harder than
    a cleaner does.
    """
    if len(x) > MAX_TRAINING_ROWS:
        cleaned = fit_conditional_cleaner(x).clean(x)
        far = cleaned.weights < 0.5
        return Filled(np.where(far, cleaned.expected, x), far * cleaned.spreads**2)
    filled = Filled(x.copy(), np.zeros(x.shape))
    for block, z, verdict in flag_blocks(x, strict=None):
        filled.values[:, block] = np.where(verdict.cells.hidden, verdict.expected, z)
        filled.variances[:, block] = verdict.cells.hidden * verdict.cells.variances * verdict.inflation
    return filled


def fit_subspace_cleaner(screening: Screening, rank: int) -> SubspaceCleaner:
    """The separate cellPCA of the screened predictors."""
    pca = fit_subspace(screening.data, macropca(screening, rank), rank)
    return SubspaceCleaner(pca.centre[0], pca.loadings[0], pca.cell_scales[0])
