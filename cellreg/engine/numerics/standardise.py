"""Put continuous columns on a common scale, net of the fixed columns' effects."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, ratio, zero_missing
from cellreg.engine.numerics.fixed_effects import FixedBasis, choose_penalties, robust_regression
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.univariate import median

FARTHEST = 1e6  # standardised cells are clipped here, so that no square overflows or swamps a sum
MAX_BASELINE_SD = 0.5  # of a baseline whose fixed columns are missing, over the residual scale


@dataclass(frozen=True)
class Standardiser:
    centre: Floats  # (d,) where the fixed columns are at their means
    scale: Floats  # (d,)
    fixed_means: Floats  # (r,)
    fixed_sds: Floats  # (r,) standard deviations
    effects: Floats  # (r, d)

    def baseline(self, fixed: Floats) -> Floats:
        """What the fixed columns (n, r) suggest for each cell; a missing value counts as their mean."""
        return self.centre + zero_missing(fixed - self.fixed_means) @ self.effects if fixed.shape[1] else self.centre

    def apply(self, values: Floats, fixed: Floats) -> Floats:
        """Standardise `values` (n, d). A cell becomes NaN where missing `fixed` values leave its baseline unknown."""
        with np.errstate(over="ignore"):
            z = (values - self.baseline(fixed)) / self.scale
        missing = np.isnan(fixed)
        if missing.any():
            z[missing @ (self.fixed_sds[:, None] * self.effects / self.scale) ** 2 > MAX_BASELINE_SD**2] = np.nan
        return np.clip(z, -FARTHEST, FARTHEST, out=z)


def fit_standardiser(values: Floats, fixed: Floats, basis: FixedBasis) -> Standardiser:
    """Medians and M-scales of `values` (n, d), after a robust regression on `fixed` (n, r) where there are any."""
    centre = median(values.T)
    scale = positive_scale(values.T - centre[:, None], 1e-300)
    counts = (~np.isnan(fixed)).sum(0)
    means = ratio(zero_missing(fixed).sum(0), counts)
    sds = np.sqrt(ratio((zero_missing(fixed - means) ** 2).sum(0), counts))
    plain = Standardiser(
        centre=centre, scale=scale, fixed_means=means, fixed_sds=sds, effects=np.zeros((len(means), len(centre)))
    )
    if not plain.effects.size:
        return plain

    columns = np.ascontiguousarray(plain.apply(values, fixed).T)
    # Rows with missing fixed columns would blur the effects, so they count only when few others are left.
    complete = np.isnan(fixed).sum(1) == 0
    if complete.sum() >= max(len(complete) / 4, 3 * len(basis.strengths)):
        columns[:, ~complete] = np.nan
    coordinates = robust_regression(basis, columns, choose_penalties(basis, columns), np.ones(columns.shape))
    coefficients = basis.to_coefficients @ coordinates.T * scale
    rest = positive_scale(columns - coordinates @ basis.vectors.T, 1e-7)
    return Standardiser(
        centre=centre + coefficients[0] + means @ coefficients[1:],
        scale=scale * rest,
        fixed_means=means,
        fixed_sds=sds,
        effects=coefficients[1:],
    )


def positive_scale(residuals: Floats, least: float) -> Floats:
    """The M-scale of each row; where most residuals vanish, their mean size."""
    scale = mscale(residuals)
    tied = ~(scale > least)
    scale[tied] = np.maximum(zero_missing(np.abs(residuals[tied])).mean(1), least)
    return scale
