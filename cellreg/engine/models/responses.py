"""The responses on a common scale, and what their ties call for."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import CLEAR, DISCRETE_STEP, LIMIT_SHARE, NEAR
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.standardise import positive_scale
from cellreg.engine.numerics.univariate import commonest, median, rounding_step

MOST_DEVIATIONS = 1e12  # a standardised response is clipped there, so that its square cannot overflow
ROUNDING_ERROR = 1e-7  # of a response's scale: no error scale is smaller, so that an exact fit has no outliers
LARGE_TIE = 0.25  # of the rows at one value, from which that value deflates the median absolute deviation
FAVOURITE = 1 / 3  # of the rows at one value among the others: too many to be contamination
WILD = 4  # in scales; a value beyond is not taken for an end, so that one contaminated cell cannot hide a floor
MIN_LIMIT_CELLS = 4  # fewer ties at an end are common in any rounded column
LIMIT_OVER_BEYOND = 3  # an inner limit holds this many times the cells that lie beyond it


@dataclass(frozen=True)
class ResponseScale:
    centre: Floats  # (q,)
    scale: Floats  # (q,)
    middle: Floats  # (q,) the standardised median, which is not 0 in a model without an intercept
    least: Floats  # (q,) the least error scale, in units of `scale`
    rounding: Floats  # (q,) the part of that which is rounding
    limits: Floats  # (q,) a floor or ceiling at which the values pile up; NaN where there is none
    is_discrete: Flags  # (q,) ratings, counts and those with a limit: their skew is no outlier, so they get the mean

    def take(self, columns: Flags) -> "ResponseScale":
        return ResponseScale(**{name: each[columns] for name, each in vars(self).items()})

    def apply(self, y: Floats) -> Floats:
        """Standardise the responses `y` (n, q)."""
        return np.clip((y - self.centre) / self.scale, -MOST_DEVIATIONS, MOST_DEVIATIONS)


def scale_responses(y: Floats, exog: Floats, intercept: bool) -> ResponseScale:
    """The robust location, scale and limits of the responses `y` (n, q) of the design `exog` (n, P)."""
    centre = median(y.T)
    step = rounding_step(y.T)
    offsets = y.T - centre[:, None]
    scale = np.maximum(positive_scale(offsets, 1e-300), step / 2)
    mode, n_mode = commonest(y.T)
    n_observed = (~np.isnan(y)).sum(0)
    scale_of_others = median(np.where(mode[:, None] == y.T, np.nan, np.abs(offsets)))
    scale = np.where(n_mode > LARGE_TIE * n_observed, np.fmax(scale, scale_of_others), scale)
    is_coarse = step > DISCRETE_STEP * scale

    moderate = np.where(np.abs(offsets.T) < WILD * scale, y, np.nan)
    lowest = np.fmin.reduce(moderate)
    highest = np.fmax.reduce(moderate)
    # The mode may be a limit too if only a few outliers lie beyond it, and the predictors lead to it.
    n_beyond = np.minimum((y < mode).sum(0), (y > mode).sum(0))
    few_beyond = (n_beyond > 0) & (n_beyond < np.minimum(LIMIT_SHARE * n_observed, n_mode / LIMIT_OVER_BEYOND))
    inner = np.where(few_beyond & (n_mode >= 2 * LIMIT_SHARE * n_observed) & ~is_coarse, mode, np.nan)
    limits = np.full(len(centre), np.nan)
    for end, near in (inner, 0), (highest, NEAR), (lowest, NEAR):
        piled = (y == end).sum(0) >= np.maximum(LIMIT_SHARE * n_observed, MIN_LIMIT_CELLS)
        for j in np.flatnonzero(piled):
            at_end = y[:, j] == end[j]
            low, middle, high = np.nanquantile(np.where(at_end, np.nan, y[:, j]), [0.16, 0.5, 0.84])
            if abs(end[j] - middle) < near * (high - low) / 2 or _linked(at_end, exog):
                limits[j] = end[j]

    # The likelihood would collapse onto a value that holds so many rows. Zero, as a least value, is seldom an error.
    favourite = n_mode > np.where((mode == 0) & (lowest == 0), LARGE_TIE, FAVOURITE) * n_observed
    for j in np.flatnonzero(favourite & (n_mode < n_observed)):
        low, middle, high = np.nanquantile(np.where(y[:, j] == mode[j], np.nan, y[:, j]), [0.16, 0.5, 0.84])
        favourite[j] = abs(mode[j] - middle) < WILD * (high - low) / 2
    limits = np.where(favourite & np.isnan(limits) & ((mode == lowest) | (mode == highest)), mode, limits)

    is_count = (step == 1) & (lowest == 0)
    min_scale = step / 2 / scale + ROUNDING_ERROR * (1 + 1e-7 * np.abs(centre) / scale)
    return ResponseScale(
        centre=centre * intercept,
        scale=scale,
        middle=centre / scale * (not intercept),
        least=min_scale,
        rounding=min_scale,
        limits=limits,
        is_discrete=~np.isnan(limits) | favourite | is_count | is_coarse,
    )


def _linked(tied: Flags, exog: Floats) -> bool:
    """Whether some predictor tells the `tied` rows (n,) from the others, as it cannot for random contamination."""
    offsets = exog - median(exog.T)
    scales = median(np.where(offsets == 0, np.nan, np.abs(offsets)).T)
    bounded = zero_missing(np.tanh(ratio(offsets, scales)))
    bounded -= bounded.mean(0)
    return bool((np.abs(ratio(tied @ bounded, np.linalg.norm(bounded, axis=0))) > CLEAR * tied.std()).any())
