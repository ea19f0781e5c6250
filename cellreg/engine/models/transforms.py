"""g of (1): each column's smooth map to normal scores, which is linear unless the column is clearly not Gaussian."""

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
PER_SIDE = 5  # quantiles that are fitted on each side of the median
# The innermost quantile is noisy in relative terms, and the outermost may lie among contaminated cells.
QUANTILE_WEIGHTS = np.array([1, 3, 4, 4, 3]) / 15
MIN_TIED_CELLS = 3  # two equal values are no point mass, however short the column
MAX_SCALE_RATIO = 20  # between the two sides, since ties can leave one of them without any scale


@dataclass(frozen=True)
class Transforms:
    """On each side, a value of score z lies scale * (exp(curvature * |z|) - 1) / curvature from the centre."""

    centre: Floats  # (m,)
    scales: Floats  # (2, m) below and above
    curvatures: Floats  # (2, m)
    limits: Floats  # (2, m) the least and the greatest inlier
    heaps: Floats  # (2, m) the ends of a point mass, or of a second mode; NaN where there is none
    shares: Floats  # (m,) the proportion of the inliers that lie there

    @property
    def tied(self) -> Flags:
        """The columns (m,) with a point mass or a second mode."""
        return self.shares > 0

    @property
    def clusters(self) -> Floats:
        """The ends (2, m) of the second modes: those `heaps` that are more than one value."""
        return np.where(self.heaps[0] < self.heaps[1], self.heaps, np.nan)

    def is_tied(self, x: Floats) -> Flags:
        """The cells of `x` (n, m) that lie in their column's point mass or second mode."""
        return (self.heaps[0] <= x) & (x <= self.heaps[1])

    @cached_property
    def widths(self) -> Floats:
        """What stands for each standard deviation (m,): a quarter of the way between the scores -2 and 2."""
        return (self.scales * _stretch(2.0, self.curvatures)).sum(0) / 4

    def scores(self, x: Floats) -> tuple[Floats, Floats]:
        """The normal scores g(x) of `x` (n, m), and the logarithms of their derivatives."""
        above = x > self.centre
        scale = np.where(above, self.scales[1], self.scales[0])
        curvature = np.where(above, self.curvatures[1], self.curvatures[0])
        offset = (x - self.centre) / scale
        growth = np.log1p(curvature * np.abs(offset))
        return np.where(curvature > 0, np.sign(offset) * ratio(growth, curvature), offset), -growth - np.log(scale)

    def moments(self, columns: Floats, means: Floats, deviations: Floats) -> tuple[Floats, Floats]:
        """The means and standard deviations (r,) of r cells in the data's units, by Gauss-Hermite quadrature.

        Parameters
        ----------
        columns : ndarray of shape (r,)
            Each cell's column.
        means, deviations : ndarray of shape (r,)
            Of each cell's Gaussian score.
        """
        z = means + deviations * NODES[:, None]
        at = (z > 0) * len(self.centre) + columns
        offsets = np.copysign(self.scales.take(at) * _stretch(np.minimum(np.abs(z), 100), self.curvatures.take(at)), z)
        low, high = self._imputation_range.take(columns, 1)
        offsets = np.minimum(np.maximum(offsets, low), high)
        weights = NODE_WEIGHTS[:, None]
        if self.tied.any():
            tied_offset, tied_score, other_offsets = (each.take(columns, -1) for each in self._point_mass)
            # A point mass at one end draws the expected score toward its own, by the probability of lying in it.
            at_end = np.abs(tied_score) > 1
            tied_prob = np.where(at_end, np.clip(means * ratio(tied_score, tied_score**2), 0, 1), self.shares[columns])
            offsets = np.vstack([np.where(at_end, other_offsets, offsets), tied_offset])
            weights = np.vstack([(1 - tied_prob) * weights, tied_prob])
        mean = (offsets * weights).sum(0)
        return self.centre[columns] + mean, np.sqrt(((offsets - mean) ** 2 * weights).sum(0))

    @cached_property
    def _imputation_range(self) -> Floats:
        """The least and the greatest offset (2, m) of an imputation from the centre."""
        # A curved map is not to be trusted beyond the data, whereas a linear one may carry an exact relation there.
        curved = self.curvatures.any(0) | (self.scales[0] != self.scales[1])
        return np.where(curved, self.limits - self.centre, [[-np.inf], [np.inf]])

    @cached_property
    def _point_mass(self) -> tuple[Floats, Floats, Floats]:
        """Each point mass's offset and score (m,), and the offsets (nodes, m) of the column's other values."""
        middle = self.heaps.mean(0)
        side = (NODES > 0).astype(int)
        others = self.scales[side] * np.sign(NODES)[:, None] * _stretch(np.abs(NODES)[:, None], self.curvatures[side])
        score = np.clip(zero_missing(self.scores(middle)[0]), -TIED_SCORE, TIED_SCORE)
        return zero_missing(middle - self.centre), score, np.clip(others, *(self.limits - self.centre))


def _stretch(size: Floats | float, curvature: Floats | float) -> Floats:
    """The distance from the centre, in scales, of a score of this `size`."""
    curvature = np.maximum(curvature, 1e-30)  # as good as linear
    return np.expm1(curvature * size) / curvature


def _without_leaps(offsets: Floats, z: Floats) -> Floats:
    """The quantiles' `offsets` (m, 11) at the scores `z`, with a linear end where no curvature could fit the last one.

    In a short column only a few rows lie beyond that quantile, so it can happen to fall among the contaminated cells.
    """
    last = z[:, [-1]]
    before = z[:, [-2]]
    outer = offsets[:, [0, -1]]
    inner = offsets[:, [1, -2]]
    steepest = _stretch(last, CURVATURES[-1]) / _stretch(before, CURVATURES[-1])
    leaps = (last < OUTERMOST_SCORE) & (ratio(np.abs(outer), np.abs(inner)) > steepest)
    out = offsets.copy()
    out[:, [0, -1]] = np.where(leaps, inner * last / before, outer)
    return out


def fit_transforms(x: Floats, outlying: Flags, second_modes: Floats) -> Transforms:
    """Estimate g of (1) by matching quantiles.

    Parameters
    ----------
    x, outlying : ndarray of shape (n, m)
        The variables, with NaN, and the cells to leave out.
    second_modes : ndarray of shape (2, m)
        The ends of an interval to leave out, like a point mass; NaN where there is none.
    """
    x = np.where(outlying & ~(outlying | np.isnan(x)).all(0), np.nan, x)
    mode, n_mode = commonest(x.T)
    n_observed = (~np.isnan(x)).sum(0)
    tied = (n_mode >= np.maximum(TIED_PROPORTION * n_observed, MIN_TIED_CELLS)) & (n_observed > n_mode)
    heaps = np.where(tied, mode, second_modes)
    inside = (heaps[0] <= x) & (x <= heaps[1])
    proportions = ratio(1.0 * inside.sum(0), n_observed)
    limits = zero_missing(np.array([np.fmin.reduce(x), np.fmax.reduce(x)]))

    others = np.where(inside, np.nan, x).T
    n = np.maximum((~np.isnan(others)).sum(1), 1)[:, None]
    outermost = np.clip(normal_quantile(np.maximum(1 - ROWS_BEYOND / n, 0.5)), 1, OUTERMOST_SCORE)
    z = outermost * np.linspace(-1, 1, 2 * PER_SIDE + 1)
    found = zero_missing(quantiles(others, normal_cdf(z)))
    centre = found[:, PER_SIDE]
    offsets = found - centre[:, None]

    slope, linear = _fit_line(_without_leaps(offsets, z), z, n)
    # In a short column a skew shows best in how near its other end lies, which no outlier can bring about.
    nearest = ratio(np.abs(limits - centre).min(0), slope)
    linear &= (outermost[:, 0] >= OUTERMOST_SCORE) | (normal_cdf(nearest) ** n[:, 0] > BLUNT_END)
    scales, curvatures = _fit_curves(offsets, z)
    scales = np.where(linear, slope, scales)
    ranges = np.where(limits[1] > limits[0], limits[1] - limits[0], 1)
    min_scales = np.where(slope > 0, scales.max(0) / MAX_SCALE_RATIO, ranges)
    return Transforms(
        centre=centre,
        scales=np.maximum(scales, min_scales),
        curvatures=np.where(linear, 0, curvatures),
        limits=limits,
        heaps=np.where(proportions > 0, heaps, np.nan),
        shares=proportions,
    )


def _fit_line(offsets: Floats, z: Floats, n: Floats) -> tuple[Floats, Flags]:
    """The slopes (m,) of the quantiles' `offsets` on their scores `z` (m, 11), and whether that line fits `n` rows."""
    levels = normal_cdf(z)
    slope = (offsets * z).sum(1) / (z * z).sum(1)
    standard_errors = np.sqrt(2 * np.pi * levels * (1 - levels) / n) * np.exp(z * z / 2) * slope[:, None]
    residuals = offsets - offsets.mean(1, keepdims=True) - slope[:, None] * z
    return slope, (np.abs(residuals) <= CLEAR_CURVATURE * standard_errors).all(1)


def _fit_curves(offsets: Floats, z: Floats) -> tuple[Floats, Floats]:
    """The scales and curvatures (2, m) that best fit the quantiles' `offsets` at the scores `z` (m, 11)."""
    sides = np.array([-offsets[:, PER_SIDE - 1 :: -1], offsets[:, PER_SIDE + 1 :]])
    sides = np.maximum(sides, 1e-3 * sides[..., -1:] + 1e-300)  # ties at the median have no logarithm
    # Relative errors, so that an outermost quantile among contaminated cells cannot distort the whole map.
    logs = np.log(sides[:, :, None] / _stretch(z[:, None, PER_SIDE + 1 :], CURVATURES[:, None]))
    log_scales = logs @ QUANTILE_WEIGHTS
    best = (np.abs(logs - log_scales[..., None]) @ QUANTILE_WEIGHTS).argmin(-1)
    return np.take_along_axis(np.exp(log_scales), best[..., None], -1)[..., 0], CURVATURES[best]
