"""Section 2.2: clean a row of predictors by its robust projection on a separate cellPCA of the predictors."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cellreg.engine.diagnostics.outside import mostly_outlying
from cellreg.engine.estimate import Cleaned
from cellreg.engine.numerics.arrays import Floats, chunks, subsample, transpose, zero_missing
from cellreg.engine.numerics.standardise import Standardiser
from cellreg.engine.numerics.tanh import weight
from cellreg.engine.numerics.univariate import median
from cellreg.engine.robust_pca.cellcov import fit_subspace
from cellreg.engine.robust_pca.cellpca import improve_scores, loss
from cellreg.engine.robust_pca.macropca import Screening, macropca, principal_subspace, screen

SCORE_ROUNDS = 20
MAX_RANK = 8
SCREE_ROWS = 1000  # a longer table's rank is chosen on a subsample
SCREE_SAMPLES = 100
SCREE_LEVEL = 0.99


@dataclass(frozen=True)
class Blend:
    """Standardised rows, and what they should be. All arrays are (n, p)."""

    x: Floats
    expected: Floats
    scales: Floats  # of a good cell about that
    weights: Floats  # 0 where missing

    @property
    def values(self) -> Floats:
        """(12)."""
        return np.where(self.weights == 1, self.x, self.expected + self.weights * zero_missing(self.x - self.expected))


class Blender(Protocol):
    def blend(self, x: Floats) -> Blend: ...


@dataclass(frozen=True)
class Subspace:
    centre: Floats  # (p,)
    loadings: Floats  # (p, k)
    scales: Floats  # (p,) of the residuals

    def blend(self, x: Floats) -> Blend:
        """Project standardised rows `x` (n, p), by scores that minimise the inner sum of (5)."""
        residuals = zero_missing(x - self.centre)[None]
        observed = ~np.isnan(x)
        loadings = self.loadings[None]
        # The first projection ignores cells that are far out on their own.
        weights = weight(x - self.centre)[None]
        scores = np.zeros((len(x), self.loadings.shape[1]))
        for _ in range(SCORE_ROUNDS if scores.size else 0):
            scores += improve_scores(residuals, weights, loadings, 2)[0]
            weights = weight(residuals / self.scales) * observed
        expected = self.centre + scores @ self.loadings.T
        return Blend(x, expected, np.broadcast_to(self.scales, x.shape), weight((x - expected) / self.scales))


@dataclass(frozen=True)
class BlendCleaner:
    """(12) in the data's units."""

    standardiser: Standardiser  # of the variables, given the discrete columns
    blender: Blender

    def residuals(self, variables: Floats, discrete: Floats) -> tuple[Floats, Floats]:
        """The expected values (n, m) of the `variables` (n, m), and their standardised residuals."""
        blend = self.blender.blend(self.standardiser.apply(variables, discrete))
        expected = self.standardiser.baseline(discrete) + self.standardiser.scale * blend.expected
        return expected, (blend.x - blend.expected) / blend.scales

    def clean(self, variables: Floats, discrete: Floats) -> Cleaned:
        z = self.standardiser.apply(variables, discrete)
        scale = self.standardiser.scale
        blend = self.blender.blend(z)
        # An observed cell whose baseline is unknown, for a missing value in the discrete columns, is kept.
        weights = np.where(np.isnan(z) & ~np.isnan(variables), 1, blend.weights)
        values = np.where(weights == 1, variables, self.standardiser.baseline(discrete) + scale * blend.values)
        outside = mostly_outlying(weights == 0, ~np.isnan(variables))
        return Cleaned(values=values, deviations=(1 - weights) * scale * blend.scales, outside=outside)


def fit_subspace_cleaner(screening: Screening, rank: int) -> Subspace:
    """The separate cellPCA of the screened predictors."""
    pca = fit_subspace(screening.data, macropca(screening, rank), rank, exact=True)
    return Subspace(centre=pca.centre[0], loadings=pca.loadings[0], scales=pca.cell_scales[0])


def cleaning_rank(x: Floats) -> int:
    """The rank of that cellPCA, for standardised predictors `x` (n, p), by the authors' scree test.

    A component is added for as long as it lowers the loss (5) by more than it would in Gaussian noise.
    """
    x = x[subsample(len(x), SCREE_ROWS)]
    max_rank = min(min(x.shape) // 3, MAX_RANK)
    screening = screen(x)
    previous = loss((x - median(x.T))[None])[0]
    for rank, threshold in enumerate(_noise_gains(len(x), x.shape[1], max_rank), start=1):
        pca = fit_subspace(x, macropca(screening, rank), rank, exact=True)
        current = loss(np.where(np.isnan(x), np.nan, pca.residuals))[0]
        if previous - current < threshold:
            return rank - 1
        previous = current
    return max_rank


def _noise_gains(n: int, p: int, max_rank: int) -> Floats:
    """By how much (max_rank,) each principal component lowers the loss in nearly all tables of Gaussian noise."""
    rng = np.random.default_rng(0)
    losses = []
    for part in chunks(SCREE_SAMPLES, n * p):
        noise = rng.standard_normal((part.stop - part.start, n, p))
        centre, axes = principal_subspace(noise, max_rank)
        noise -= centre[:, None]
        leading = [axes[..., :rank] for rank in range(max_rank + 1)]
        losses.append([loss(noise - noise @ each @ transpose(each)) for each in leading])
    return np.quantile(-np.diff(np.hstack(losses), axis=0), SCREE_LEVEL, axis=1)
