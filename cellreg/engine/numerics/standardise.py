"""Put continuous columns on a common scale, net of the fixed columns' effects."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, ratio, zero_missing
from cellreg.engine.numerics.fixed_effects import FixedBasis, choose_penalties, robust_regression
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.univariate import median

FARTHEST = 1e6  # standardised cells are clipped here, so that no square overflows or swamps a sum
MAX_DOUBT = 0.5  # in residual deviations


@dataclass(frozen=True)
class Standardiser:
    centre: Floats  # (d,) where the fixed columns are at their means
    scale: Floats  # (d,)
    fixed_means: Floats  # (r,)
    fixed_sds: Floats  # (r,) standard deviations
    effects: Floats  # (r, d)

    def baseline(self, fixed: Floats) -> Floats:
        """What the fixed columns (n, r) suggest for each cell; a gap in them counts as their mean."""
        return self.centre + zero_missing(fixed - self.fixed_means) @ self.effects if fixed.shape[1] else self.centre

    def apply(self, values: Floats, fixed: Floats) -> Floats:
        """Standardise `values` (n, d). A cell becomes NaN where a gap in `fixed` leaves its baseline in doubt."""
        with np.errstate(over="ignore"):
            z = (values - self.baseline(fixed)) / self.scale
        gaps = np.isnan(fixed)
        if gaps.any():
            z[gaps @ (self.fixed_sds[:, None] * self.effects / self.scale) ** 2 > MAX_DOUBT**2] = np.nan
        return np.clip(z, -FARTHEST, FARTHEST, out=z)


def fit_standardiser(values: Floats, fixed: Floats, basis: FixedBasis) -> Standardiser:
    """Medians and M-scales of `values` (n, d), after a robust regression on `fixed` (n, r) where there are any."""
    centre = median(values.T)
    scale = positive_scale(values.T - centre[:, None], 1e-300)
    counts = (~np.isnan(fixed)).sum(0)
    means = ratio(zero_missing(fixed).sum(0), counts)
    spreads = np.sqrt(ratio((zero_missing(fixed - means) ** 2).sum(0), counts))
    plain = Standardiser(centre, scale, means, spreads, np.zeros((len(means), len(centre))))
    if not plain.effects.size:
        return plain

    columns = np.ascontiguousarray(plain.apply(values, fixed).T)
    # Rows with a gap in the fixed columns would blur the effects, so they count only when few others are left.
    whole = np.isnan(fixed).sum(1) == 0
    if whole.sum() >= max(len(whole) / 4, 3 * len(basis.strengths)):
        columns[:, ~whole] = np.nan
    coordinates = robust_regression(basis, columns, choose_penalties(basis, columns), np.ones(columns.shape))
    coefficients = basis.to_coefficients @ coordinates.T * scale
    rest = positive_scale(columns - coordinates @ basis.vectors.T, 1e-7)
    return Standardiser(
        centre + coefficients[0] + means @ coefficients[1:], scale * rest, means, spreads, coefficients[1:]
    )


def positive_scale(residuals: Floats, least: float) -> Floats:
    """The M-scale of each row; where most residuals vanish, their mean size."""
    scale = mscale(residuals)
    tied = ~(scale > least)
    scale[tied] = np.maximum(zero_missing(np.abs(residuals[tied])).mean(1), least)
    return scale
