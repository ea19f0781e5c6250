"""Gaps in discrete columns. Each is filled by its linear regression on the rest of the design."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import MOST_FILL_COLUMNS
from cellreg.engine.models.gaussian import fit_gaussian, given
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, subsample, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE, correlate_masked
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.numerics.standardise import FARTHEST

ROUNDS = 8  # of EM


@dataclass(frozen=True)
class MissingModel:
    means: Floats  # (P,)
    scales: Floats  # (P,)
    columns: Indices  # (c,) of the joint model; a gap in any other gets its mean
    precision: Floats  # (c, c) of those, standardised

    def fill(self, exog: Floats) -> tuple[Floats, Floats]:
        """The complete design (n, P), and the deviations (n, P) of what was filled in."""
        gaps = np.isnan(exog)
        out, deviations = np.where(gaps, self.means, exog), gaps * self.scales
        if len(rows := np.flatnonzero(gaps[:, self.columns].any(1))):
            at, means, scales = np.ix_(rows, self.columns), self.means[self.columns], self.scales[self.columns]
            cells = given(np.clip((out[at] - means) / scales, -FARTHEST, FARTHEST), gaps[at], self.precision)
            out[at] += gaps[at] * scales * cells.expected
            deviations[at] *= np.sqrt(cells.variances)
        return out, deviations

    def doubt(self, deviations: Floats, axes: Floats) -> Ragged:
        """What independent standard normal variables add to each row, along the design columns' `axes` (P, k)."""
        masked = deviations[:, self.columns] > 0
        rows, places = np.nonzero(masked)
        effects = deviations[rows, self.columns[places], None] * axes[self.columns[places]]
        return correlate_masked(masked, self.precision, Ragged(effects, rows, len(masked)))


def mean_imputation(means: Floats, scales: Floats | None = None) -> MissingModel:
    """Each gap gets its column's mean (P,)."""
    return MissingModel(means, 0 * means if scales is None else scales, np.empty(0, dtype=int), np.empty((0, 0)))


def fit_missing_model(exog: Floats, continuous: Flags, y: Floats) -> MissingModel:
    """From a repaired design (n, P). The standardised responses `y` (n, q) join in, since a gap may depend on them."""
    gaps, counts = np.isnan(exog), (exog == exog).sum(0)
    means = ratio(zero_missing(exog).sum(0), counts)
    scales = np.maximum(np.sqrt(ratio((zero_missing(exog - means) ** 2).sum(0), counts)), 1e-100)
    if continuous.all():
        return mean_imputation(means, scales)
    columns = np.lexsort([continuous, ~gaps.any(0)])[: max(MOST_FILL_COLUMNS, gaps.any(0).sum())]
    y = y[:, subsample(y.shape[1], MOST_FILL_COLUMNS * bool(gaps.any()))]
    z = np.hstack([((exog - means) / scales)[:, columns], np.where(np.abs(y) < FAR_ALONE, y, np.nan)])
    mean, precision, _ = fit_gaussian(z, np.isnan(z), ROUNDS)
    means[columns] += scales[columns] * mean[: len(columns)]
    return MissingModel(means, scales, columns, np.linalg.inv(np.linalg.inv(precision)[: len(columns), : len(columns)]))
