"""The log scale s of (2): how the errors' spread follows the fitted value, the groups and the other columns."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.models.constants import PLENTY, ROWS_PER_LEVEL, SENSITIVITY, SOFTENING, VARIANCE_TEST_LEVEL, WIDEST
from cellreg.engine.numerics.arrays import Flags, Floats, eigh, ratio, row_dot, transpose, weighted_grams
from cellreg.engine.numerics.distributions import f_quantile, f_tail, normal_cdf, normal_quantile

KNOTS = np.linspace(-2.4, 2.4, 13)  # normal scores of the fitted value


@dataclass(frozen=True)
class VarianceFunction:
    """A broken line in the fitted value, plus a trend in each flattened column."""

    index: Floats  # (P, q) the slopes of those fitted values. They stay as they were, so a group stays on its knot
    knots: Floats  # (q, K)
    heights: Floats  # (q, K) log scales there
    centre: Floats  # (P,)
    widths: Floats  # (P,)
    slopes: Floats  # (P, q)
    pvalues: Floats  # (q,) the least of the tests' for an even spread

    def at(self, exog: Floats) -> Floats:
        """The relative scales (n, q) of rows with this complete design (n, P)."""
        logs = _broken_lines(exog @ self.index, self.knots, self.heights)
        if self.slopes.any():
            logs += _flatten(exog, self.centre, self.widths) @ self.slopes
        return np.exp(np.clip(logs, -WIDEST, WIDEST))

    def damped(self, previous: "VarianceFunction", step_size: float) -> "VarianceFunction":
        """That share of the way from the `previous` one to this. Their knots lie at the same ranks."""
        heights = step_size * self.heights + (1 - step_size) * previous.heights
        slopes = step_size * self.slopes + (1 - step_size) * previous.slopes
        return replace(self, heights=heights, slopes=slopes)


def constant_variance(size: int, q: int) -> VarianceFunction:
    """The same scale in every row of a design with `size` columns."""
    none = np.zeros((size, q))
    return VarianceFunction(none, np.zeros((q, 1)), np.zeros((q, 1)), np.zeros(size), np.ones(size), none, np.ones(q))


def _broken_lines(fitted: Floats, knots: Floats, heights: Floats) -> Floats:
    return np.column_stack([np.interp(*each) for each in zip(fitted.T, knots, heights, strict=True)])


def _flatten(exog: Floats, centre: Floats, widths: Floats) -> Floats:
    return np.nan_to_num(np.tanh(ratio(exog - centre, 2 * widths)))


def fit_variance_function(
    exog: Floats, discrete: Flags, index: Floats, scales: Floats, errors: Floats, weights: Floats
) -> VarianceFunction:
    """One step from the relative `scales`, given the standardised `errors` and how far each counts; all (n, q)."""
    n, size = exog.shape
    fitted, centre = exog @ index, np.median(exog, axis=0)
    widths, knots = np.abs(exog - centre).mean(0), np.quantile(fitted, normal_cdf(KNOTS), axis=0).T
    # Knots that are tied, or nearly so, share their rank.
    near = np.tanh(ratio(knots[..., None] - knots[:, None], 0.01 * np.ptp(knots[:, 2:-2], axis=1)[:, None, None]))
    scores = normal_quantile((1 + near) @ np.diff(normal_cdf(np.r_[-9, KNOTS[1:] - 0.2, 9])) / 2)
    transforms = np.stack([scores, np.abs(scores)], axis=2)
    line = np.stack([_broken_lines(fitted, knots, each).T for each in transforms.transpose(2, 0, 1)], axis=2)
    sizes, noise = log_sizes(errors, weights)
    sizes, shares = sizes + np.log(scales), ratio(weights, weights.sum(0))
    trend, pvalues = clear_trend(line, sizes, weights, noise)
    logs, slopes = np.einsum("jna,aj->nj", line, trend), np.zeros(index.shape)
    for asked, rows in (discrete, ROWS_PER_LEVEL), (np.full(size, not discrete.all()), PLENTY):
        if 0 < rows * asked.sum() <= n:
            columns = _flatten(exog[:, asked], centre[asked], widths[asked])
            found, more = clear_trend(columns, sizes - logs, weights, noise)
            slopes[asked] += found
            logs, pvalues = logs + columns @ found, np.minimum(pvalues, more)
    heights = np.einsum("jka,aj->jk", transforms, trend) - (shares * logs).sum(0)[:, None]
    return VarianceFunction(index, knots, heights, centre, widths, slopes, pvalues)


def log_sizes(errors: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each standardised error's (n, q) estimate of its log scale, but for a constant; and their variances (q,)."""
    sizes, shares = np.log(np.abs(errors) + SOFTENING) / SENSITIVITY, ratio(weights, weights.sum(0))
    return sizes, np.maximum((shares * (sizes - (shares * sizes).sum(0)) ** 2).sum(0), 1e-12)


def clear_trend(features: Floats, sizes: Floats, weights: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The slopes (f, q) of `sizes` (n, q) on `features` (n, f) or (q, n, f), shrunk to 0 unless they are clear.

    Their tests' p-values (q,) come second. Directions that few rows show are shrunk the most.
    """
    totals = np.maximum(weights.sum(0), 1e-12)
    sums, crosses = (
        (each.T[:, None] @ features)[:, 0] for each in (weights, weights * (sizes - (weights * sizes).sum(0) / totals))
    )
    if features.ndim == 2:
        grams = weighted_grams(features, weights.T)
    else:
        grams = transpose(features * weights.T[..., None]) @ features
    values, axes = eigh(grams - sums[..., None] * sums[:, None] / totals[:, None, None])
    values = values * (values > 1e-6 * totals[:, None])
    values *= totals[:, None] >= 2 * PLENTY  # in fewer rows, a few outliers cannot be told from a wider spread
    pulls, df = (crosses[:, None] @ axes)[:, 0] * (values > 0), np.maximum((values > 0).sum(1), 1)
    statistic = np.maximum(row_dot(pulls, ratio(pulls, values)) / noise, 1e-6)
    ridges = ratio(values.sum(1), statistic)[:, None]  # under a prior as wide as the slopes seem to be
    spare = np.maximum(totals / 2 - df, 1)  # log sizes are skewed, so a row counts as half
    trust = np.maximum(1 - (df * f_quantile(df, spare, VARIANCE_TEST_LEVEL) / statistic) ** 2, 0)
    return np.einsum("jab,jb->aj", axes, ratio(pulls, values + ridges)) * trust, f_tail(df, spare, statistic / df)
