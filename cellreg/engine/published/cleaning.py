"""Section 2.2: clean a row of predictors by its robust projection on a separate cellPCA of the predictors."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cellreg.engine.estimate import Cleaned
from cellreg.engine.numerics.arrays import Floats, subsample, zero_missing
from cellreg.engine.numerics.standardise import Standardiser
from cellreg.engine.numerics.tanh import weight
from cellreg.engine.published.cellcov import fit_subspace
from cellreg.engine.published.cellpca import improve_scores
from cellreg.engine.published.macropca import Screening, macropca, screen

SCORE_ROUNDS = 20
RANKS = (0, 1, 2, 3, 5, 8)
MAX_TRIAL_ROWS, SPOILT_SHARE, SPOILT_SIZE = 1000, 0.05, 6.0


@dataclass(frozen=True)
class Blend:
    """Standardised rows, and what they should be. All arrays are (n, p)."""

    x: Floats
    expected: Floats
    spreads: Floats  # of a good cell about that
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
        observed, loadings = ~np.isnan(x), self.loadings[None]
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

    def clean(self, variables: Floats, discrete: Floats) -> Cleaned:
        z, scale = self.standardiser.apply(variables, discrete), self.standardiser.scale
        blend = self.blender.blend(z)
        # An observed cell that cannot be judged, for a gap in the discrete columns, is kept.
        weights = np.where(np.isnan(z) & ~np.isnan(variables), 1, blend.weights)
        values = np.where(weights == 1, variables, self.standardiser.baseline(discrete) + scale * blend.values)
        return Cleaned(values, (1 - weights) * scale * blend.spreads)


def fit_subspace_cleaner(screening: Screening, rank: int) -> Subspace:
    """The separate cellPCA of the screened predictors."""
    pca = fit_subspace(screening.data, macropca(screening, rank), rank)
    return Subspace(pca.centre[0], pca.loadings[0], pca.cell_scales[0])


def cleaning_rank(x: Floats) -> int:
    """The paper gives none. This one best restores the standardised predictors `x` (n, p) once some are spoilt."""
    x, rng = x[subsample(len(x), MAX_TRIAL_ROWS)], np.random.default_rng(0)
    spoilt = x + SPOILT_SIZE * rng.choice([-1, 1], x.shape) * (rng.random(x.shape) < SPOILT_SHARE)
    screening, ranks = screen(x), [rank for rank in RANKS if rank <= min(x.shape) / 3]
    misses = [fit_subspace_cleaner(screening, rank).blend(spoilt).values - x for rank in ranks]
    return ranks[int(np.argmin([np.minimum(zero_missing(each) ** 2, 4).mean() for each in misses]))]
