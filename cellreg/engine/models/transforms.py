"""Each column's own shape: a smooth map to normal scores, which is a straight line unless the column clearly bends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellreg.engine.models.constants import (
    BLUNT_END,
    CLEAR_CURVATURE,
    CURVATURES,
    OUTERMOST_SCORE,
    ROWS_BEYOND,
    TIED_PROPORTION,
    TIED_SCORE,
)
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import normal_cdf, normal_quantile
from cellreg.engine.numerics.univariate import commonest, quantiles

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()


@dataclass(frozen=True)
class Transforms:
    """On each side of the centre, a value of score z lies scale * (exp(bend * |z|) - 1) / bend away from it."""

    centre: Floats  # (m,)
    scales: Floats  # (2, m) below and above
    curvatures: Floats  # (2, m)
    limits: Floats  # (2, m) the least and the greatest good value
    heaps: Floats  # (2, m) the ends of a common value, or of a cluster apart; NaN where there is none
    shares: Floats  # (m,) of the good cells that lie there

    @property
    def tied(self) -> Flags:
        return self.shares > 0

    @property
    def clusters(self) -> Floats:
        """The `heaps` that are more than one value."""
        return np.where(self.heaps[0] < self.heaps[1], self.heaps, np.nan)

    def is_tied(self, x: Floats) -> Flags:
        return (self.heaps[0] <= x) & (x <= self.heaps[1])

    @cached_property
    def widths(self) -> Floats:
        """What stands for each standard deviation (m,): a quarter of the way between the scores -2 and 2."""
        return (self.scales * _stretch(2.0, self.curvatures)).sum(0) / 4

    def scores(self, x: Floats) -> tuple[Floats, Floats]:
        """The normal scores of `x` (n, m), and the logarithms of their derivatives."""
        above = x > self.centre
        scale, curvature = (np.where(above, both[1], both[0]) for both in (self.scales, self.curvatures))
        offset = (x - self.centre) / scale
        growth = np.log1p(curvature * np.abs(offset))
        return np.where(curvature > 0, np.sign(offset) * ratio(growth, curvature), offset), -growth - np.log(scale)

    def moments(self, columns: Floats, means: Floats, deviations: Floats) -> tuple[Floats, Floats]:
        """The means and deviations (r,) of cells in these `columns` (r,) whose scores are normal with those given."""
        z = means + deviations * NODES[:, None]
        at = (z > 0) * len(self.centre) + columns
        offsets = np.copysign(self.scales.take(at) * _stretch(np.minimum(np.abs(z), 100), self.curvatures.take(at)), z)
        low, high = self._reach.take(columns, 1)
        offsets, weights = np.minimum(np.maximum(offsets, low), high), NODE_WEIGHTS[:, None]
        if self.tied.any():
            heap, score, typical = (each.take(columns, -1) for each in self._heap)
            # A heap at one end draws the expected score toward its own, by the chance that the cell lies in it.
            apart = np.abs(score) > 1
            chance = np.where(apart, np.clip(means * ratio(score, score**2), 0, 1), self.shares[columns])
            offsets = np.vstack([np.where(apart, typical, offsets), heap])
            weights = np.vstack([(1 - chance) * weights, chance])
        mean = (offsets * weights).sum(0)
        return self.centre[columns] + mean, np.sqrt(((offsets - mean) ** 2 * weights).sum(0))

    @cached_property
    def _reach(self) -> Floats:
        """The least and the greatest offset (2, m) of a repair."""
        # A bent map is not to be trusted beyond the data, whereas a straight one may carry an exact relation there.
        bent = self.curvatures.any(0) | (self.scales[0] != self.scales[1])
        return np.where(bent, self.limits - self.centre, [[-np.inf], [np.inf]])

    @cached_property
    def _heap(self) -> tuple[Floats, Floats, Floats]:
        """Each heap's offset and score (m,), and the offsets (nodes, m) of the column's other values."""
        middle, side = self.heaps.mean(0), 1 * (NODES > 0)
        typical = self.scales[side] * np.sign(NODES)[:, None] * _stretch(np.abs(NODES)[:, None], self.curvatures[side])
        score = np.clip(zero_missing(self.scores(middle)[0]), -TIED_SCORE, TIED_SCORE)
        return zero_missing(middle - self.centre), score, np.clip(typical, *(self.limits - self.centre))


def _stretch(size: Floats | float, curvature: Floats | float) -> Floats:
    curvature = np.maximum(curvature, 1e-30)  # as good as straight
    return np.expm1(curvature * size) / curvature


def _without_leaps(offsets: Floats, z: Floats) -> Floats:
    """The quantiles' `offsets` (m, 11) at the scores `z`, with a straight end where no bend could reach the last one.

    In a short column only a few rows lie beyond that quantile, so by chance it can fall among the bad cells.
    """
    last, before, inner = z[:, [-1]], z[:, [-2]], offsets[:, [1, -2]]
    steepest = _stretch(last, CURVATURES[-1]) / _stretch(before, CURVATURES[-1])
    leaps = (last < OUTERMOST_SCORE) & (ratio(np.abs(offsets[:, [0, -1]]), np.abs(inner)) > steepest)
    out = offsets.copy()
    out[:, [0, -1]] = np.where(leaps, inner * last / before, offsets[:, [0, -1]])
    return out


def fit_transforms(x: Floats, bad: Flags, clusters: Floats) -> Transforms:
    """From the quantiles of `x` (n, m), without its `bad` cells, its heaps and its `clusters` (2, m)."""
    x = np.where(bad & ~(bad | np.isnan(x)).all(0), np.nan, x)
    value, count = commonest(x.T)
    observed = (x == x).sum(0)
    tied = (count >= np.maximum(TIED_PROPORTION * observed, 3)) & (observed > count)
    heaps = np.where(tied, value, clusters)
    inside = (heaps[0] <= x) & (x <= heaps[1])
    rest, shares = np.where(inside, np.nan, x).T, ratio(1.0 * inside.sum(0), observed)
    n = np.maximum((rest == rest).sum(1), 1)[:, None]
    reach = np.clip(normal_quantile(np.maximum(1 - ROWS_BEYOND / n, 0.5)), 1, OUTERMOST_SCORE)
    z = reach * np.linspace(-1, 1, 11)
    levels = normal_cdf(z)
    found = zero_missing(quantiles(rest, levels))
    centre, limits = found[:, 5], zero_missing(np.array([np.fmin.reduce(x), np.fmax.reduce(x)]))
    offsets = found - centre[:, None]

    smooth = _without_leaps(offsets, z)  # a leap alone is no bend
    slope = (smooth * z).sum(1) / (z * z).sum(1)
    errors = np.sqrt(2 * np.pi * levels * (1 - levels) / n) * np.exp(z * z / 2) * slope[:, None]
    misfit = smooth - smooth.mean(1, keepdims=True) - slope[:, None] * z
    straight = (np.abs(misfit) <= CLEAR_CURVATURE * errors).all(1)

    # In a short column a skew shows best in how near its other end lies, which no bad cell can bring about.
    nearest = ratio(np.abs(limits - centre).min(0), slope)
    straight &= (reach[:, 0] >= OUTERMOST_SCORE) | (normal_cdf(nearest) ** n[:, 0] > BLUNT_END)
    sides = np.array([-offsets[:, 4::-1], offsets[:, 6:]])
    transforms = _stretch(z[:, None, 6:], CURVATURES[:, None])
    # Relative errors, so that an outermost quantile among bad cells cannot bend the whole map.
    logs, weights = (
        np.log(np.maximum(sides, 1e-3 * sides[..., -1:] + 1e-300)[:, :, None] / transforms),
        np.array([1, 3, 4, 4, 3]) / 15,
    )
    sizes = np.exp(logs @ weights)
    best = (np.abs(logs - (logs @ weights)[..., None]) @ weights).argmin(-1)
    scales = np.where(straight, slope, np.take_along_axis(sizes, best[..., None], -1)[..., 0])
    # Ties can leave one side, or both, without any spread.
    least = np.where(slope > 0, scales.max(0) / 20, np.where(limits[1] > limits[0], limits[1] - limits[0], 1))
    return Transforms(
        centre,
        np.maximum(scales, least),
        np.where(straight, 0, CURVATURES[best]),
        limits,
        np.where(shares > 0, heaps, np.nan),
        shares,
    )
