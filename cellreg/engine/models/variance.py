"""The variance function s of (2): how the errors' scale follows the fitted value, the groups and the other columns."""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from cellreg.engine.models.constants import PLENTY, ROWS_PER_LEVEL, SENSITIVITY, SOFTENING, VARIANCE_TEST_LEVEL, WIDEST
from cellreg.engine.numerics.arrays import Flags, Floats, eigh, ratio, row_dot, transpose, weighted_grams
from cellreg.engine.numerics.distributions import f_quantile, f_tail, normal_cdf, normal_quantile

KNOTS = np.linspace(-2.4, 2.4, 13)  # normal scores of the fitted value
# The proportion of rows nearest to each knot. The standard library spares `import cellreg` from loading SciPy.
KNOT_MASSES = np.diff([NormalDist().cdf(edge) for edge in (-9, *(KNOTS[1:] - 0.2), 9)])
KNOT_TIE = 0.01  # of the inner knots' range: knots so near count as tied, so that a group's scale is not split by noise
MIN_TREND_ROWS = 2 * PLENTY  # in fewer, a few outliers cannot be told from a larger scale
ROWS_PER_DF = 2  # in the F test, since log absolute errors are skewed
MAX_GROUPS = 10  # chosen: of fitted values, enough for a curve with two bends
MIN_GROUP_ROWS = 8  # chosen: so that a group's variance is roughly known
BEYOND_SAMPLING = 2  # chosen: an F statistic that ten groups about a straight line pass in about 1% of the tables


@dataclass(frozen=True)
class VarianceFunction:
    """The log scale is piecewise linear in the fitted value, plus a trend in a bounded function of each column."""

    index: Floats  # (P, q) the slopes of those fitted values. They stay as they were, so a group stays on its knot
    knots: Floats  # (q, K)
    heights: Floats  # (q, K) log scales there
    centre: Floats  # (P,)
    widths: Floats  # (P,)
    slopes: Floats  # (P, q)
    pvalues: Floats  # (q,) the least among the tests of constant variance

    def at(self, exog: Floats) -> Floats:
        """The relative scales (n, q) of rows with this complete design (n, P)."""
        logs = _interpolate(exog @ self.index, self.knots, self.heights)
        if self.slopes.any():
            logs += _bounded(exog, self.centre, self.widths) @ self.slopes
        return np.exp(np.clip(logs, -WIDEST, WIDEST))

    def damped(self, previous: "VarianceFunction", step_size: float) -> "VarianceFunction":
        """That proportion of the way from the `previous` one to this. Their knots lie at the same ranks."""
        heights = step_size * self.heights + (1 - step_size) * previous.heights
        slopes = step_size * self.slopes + (1 - step_size) * previous.slopes
        return replace(self, heights=heights, slopes=slopes)


def constant_variance(size: int, q: int) -> VarianceFunction:
    """The same scale in every row of a design with `size` columns."""
    return VarianceFunction(
        index=np.zeros((size, q)),
        knots=np.zeros((q, 1)),
        heights=np.zeros((q, 1)),
        centre=np.zeros(size),
        widths=np.ones(size),
        slopes=np.zeros((size, q)),
        pvalues=np.ones(q),
    )


def _interpolate(fitted: Floats, knots: Floats, heights: Floats) -> Floats:
    return np.column_stack([np.interp(*each) for each in zip(fitted.T, knots, heights, strict=True)])


def _bounded(exog: Floats, centre: Floats, widths: Floats) -> Floats:
    return np.nan_to_num(np.tanh(ratio(exog - centre, 2 * widths)))


def _knot_scores(knots: Floats) -> Floats:
    """The normal scores (q, K) of the `knots`' ranks. Knots that are tied, or nearly so, get their mean rank."""
    tolerance = KNOT_TIE * np.ptp(knots[:, 2:-2], axis=1)[:, None, None]
    signs = np.tanh(ratio(knots[..., None] - knots[:, None], tolerance))
    return normal_quantile((1 + signs) @ KNOT_MASSES / 2)


def fit_variance_function(
    exog: Floats, discrete: Flags, index: Floats, scales: Floats, errors: Floats, weights: Floats
) -> VarianceFunction:
    """One update of s in (2): regress the log scales on the fitted value, then on the discrete and on all columns.

    Parameters
    ----------
    exog : ndarray of shape (n, P)
        The complete design, of which `discrete` (P,) marks the discrete columns.
    index : ndarray of shape (P, q)
        The slopes that give the fitted values.
    scales, errors, weights : ndarray of shape (n, q)
        The present relative scales, the errors standardised by them, and how far each error counts.
    """
    n, size = exog.shape
    fitted = exog @ index
    centre = np.median(exog, axis=0)
    widths = np.abs(exog - centre).mean(0)
    knots = np.quantile(fitted, normal_cdf(KNOTS), axis=0).T
    scores = _knot_scores(knots)
    knot_features = np.stack([scores, np.abs(scores)], axis=2)
    features = np.stack([_interpolate(fitted, knots, each).T for each in knot_features.transpose(2, 0, 1)], axis=2)

    sizes, noise = log_sizes(errors, weights)
    sizes = sizes + np.log(scales)
    trend, pvalues = clear_trend(features, sizes, weights, noise)
    logs = np.einsum("jna,aj->nj", features, trend)
    slopes = np.zeros(index.shape)
    for tested, rows_per_column in (discrete, ROWS_PER_LEVEL), (np.full(size, not discrete.all()), PLENTY):
        if 0 < rows_per_column * tested.sum() <= n:
            columns = _bounded(exog[:, tested], centre[tested], widths[tested])
            column_slopes, column_pvalues = clear_trend(columns, sizes - logs, weights, noise)
            slopes[tested] += column_slopes
            logs = logs + columns @ column_slopes
            pvalues = np.minimum(pvalues, column_pvalues)
    mean_logs = (ratio(weights, weights.sum(0)) * logs).sum(0)
    heights = np.einsum("jka,aj->jk", knot_features, trend) - mean_logs[:, None]
    return VarianceFunction(
        index=index, knots=knots, heights=heights, centre=centre, widths=widths, slopes=slopes, pvalues=pvalues
    )


def lack_of_fit(fitted: Floats, errors: Floats, counted: Flags) -> Floats:
    """The mean square (q,) of the part of the `errors` that is a curve in the `fitted` values; all are (n, q).

    The `counted` cells fall into groups of like fitted values, as in a test for lack of fit. A group's mean counts by
    how far its square exceeds what sampling would give.
    """
    out = np.zeros(errors.shape[1])
    for j, rows in enumerate(map(np.flatnonzero, counted.T)):
        n_groups = min(MAX_GROUPS, len(rows) // MIN_GROUP_ROWS)
        if n_groups < 3:  # a line fits two groups
            continue
        values = errors[rows, j]
        ends = np.quantile(fitted[rows, j], np.arange(1, n_groups) / n_groups)
        # The margin keeps equal fitted values together, whatever their rounding.
        groups = np.searchsorted(ends + 1e-9 * (ends[-1] - ends[0]), fitted[rows, j])
        counts = np.maximum(np.bincount(groups), 1)
        means = np.bincount(groups, values) / counts
        sampling = np.bincount(groups, (values - means[groups]) ** 2) / np.maximum(counts * (counts - 1), 1)
        out[j] = max(counts @ (means**2 - BEYOND_SAMPLING * sampling) / len(rows), 0)
    return out


def log_sizes(errors: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each standardised error's (n, q) estimate of its log scale, but for a constant; and their variances (q,)."""
    sizes = np.log(np.abs(errors) + SOFTENING) / SENSITIVITY
    weights = ratio(weights, weights.sum(0))
    return sizes, np.maximum((weights * (sizes - (weights * sizes).sum(0)) ** 2).sum(0), 1e-12)


def clear_trend(features: Floats, sizes: Floats, weights: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """A ridge regression of log scales, shrunk to 0 unless its F test is significant.

    Parameters
    ----------
    features : ndarray of shape (n, f) or (q, n, f)
    sizes, weights : ndarray of shape (n, q)
        The estimates of the log scales, and their weights.
    noise : ndarray of shape (q,)
        The variances of those estimates.

    Returns
    -------
    slopes : ndarray of shape (f, q)
    pvalues : ndarray of shape (q,)
    """
    totals = np.maximum(weights.sum(0), 1e-12)
    centred = sizes - (weights * sizes).sum(0) / totals
    sums = (weights.T[:, None] @ features)[:, 0]
    crosses = ((weights * centred).T[:, None] @ features)[:, 0]
    if features.ndim == 2:
        grams = weighted_grams(features, weights.T)
    else:
        grams = transpose(features * weights.T[..., None]) @ features
    values, axes = eigh(grams - sums[..., None] * sums[:, None] / totals[:, None, None])
    values = values * (values > 1e-6 * totals[:, None])
    values *= totals[:, None] >= MIN_TREND_ROWS
    scores = (crosses[:, None] @ axes)[:, 0] * (values > 0)

    df = np.maximum((values > 0).sum(1), 1)
    residual_df = np.maximum(totals / ROWS_PER_DF - df, 1)
    statistic = np.maximum(row_dot(scores, ratio(scores, values)) / noise, 1e-6)
    ridges = ratio(values.sum(1), statistic)[:, None]  # under a prior as wide as the slopes seem to be
    shrinkage = np.maximum(1 - (df * f_quantile(df, residual_df, VARIANCE_TEST_LEVEL) / statistic) ** 2, 0)
    slopes = np.einsum("jab,jb->aj", axes, ratio(scores, values + ridges)) * shrinkage
    return slopes, f_tail(df, residual_df, statistic / df)
