"""The responses on a common scale, and what their ties call for."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import CLEAR, DISCRETE_STEP, LIMIT_SHARE, NEAR
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.standardise import positive_scale
from cellreg.engine.numerics.univariate import commonest, median, rounding_step

MOST_DEVIATIONS = 1e12  # a response is clipped there
ROUNDING_ERROR = 1e-7  # of a response's spread: no error scale is smaller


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
        return ResponseScale(*(each[columns] for each in vars(self).values()))

    def apply(self, y: Floats) -> Floats:
        return np.clip((y - self.centre) / self.scale, -MOST_DEVIATIONS, MOST_DEVIATIONS)


def scale_responses(y: Floats, exog: Floats, intercept: bool) -> ResponseScale:
    """For the responses `y` (n, q) of the design `exog` (n, P)."""
    centre, step = median(y.T), rounding_step(y.T)
    offsets = y.T - centre[:, None]
    scale = np.maximum(positive_scale(offsets, 1e-300), step / 2)
    value, count = commonest(y.T)
    observed = (y == y).sum(0)
    # The other values give the scale where the commonest is a large part.
    rest = median(np.where(value[:, None] == y.T, np.nan, np.abs(offsets)))
    scale = np.where(count > observed / 4, np.fmax(scale, rest), scale)
    limits = np.full(len(centre), np.nan)
    # An end is taken among the values that are not wild, so that one bad cell cannot hide a floor.
    tame = np.where(np.abs(offsets.T) < 4 * scale, y, np.nan)
    # A heap may be a limit too if only a few strays lie beyond it, and the predictors lead to it.
    contamination = np.minimum((y < value).sum(0), (y > value).sum(0))
    beyond = (contamination < np.minimum(LIMIT_SHARE * observed, count / 3)) & (count >= 2 * LIMIT_SHARE * observed)
    inside = np.where(beyond & (contamination > 0) & (step <= DISCRETE_STEP * scale), value, np.nan)
    for end, near in (inside, 0), (np.fmax.reduce(tame), NEAR), (np.fmin.reduce(tame), NEAR):
        piled = (y == end).sum(0) >= np.maximum(LIMIT_SHARE * observed, 4)
        for j in np.flatnonzero(piled):
            low, middle, high = np.nanquantile(np.where(y[:, j] == end[j], np.nan, y[:, j]), [0.16, 0.5, 0.84])
            if abs(end[j] - middle) < near * (high - low) / 2 or _linked(y[:, j] == end[j], exog):
                limits[j] = end[j]
    counts = (step == 1) & (np.fmin.reduce(tame) == 0)
    least = step / 2 / scale + ROUNDING_ERROR * (1 + 1e-7 * np.abs(centre) / scale)
    is_discrete = ~np.isnan(limits) | counts | (step > DISCRETE_STEP * scale)
    return ResponseScale(centre * intercept, scale, centre / scale * (not intercept), least, least, limits, is_discrete)


def _linked(heap: Flags, exog: Floats) -> bool:
    """Whether some predictor tells the rows of a heap (n,) from the others, as it cannot for stray bad cells."""
    offsets = exog - median(exog.T)
    bounded = zero_missing(np.tanh(ratio(offsets, median(np.where(offsets == 0, np.nan, np.abs(offsets)).T))))
    bounded -= bounded.mean(0)
    return bool((np.abs(ratio(heap @ bounded, np.linalg.norm(bounded, axis=0))) > CLEAR * heap.std()).any())
