"""Intervals and tests from bootstrap draws. Every function takes the draws that did not fail, one to a row."""

import numpy as np

from cellreg.engine.numerics.arrays import Floats, ratio, row_dot
from cellreg.engine.numerics.distributions import t_cdf


def percentile_intervals(draws: Floats, alpha: float) -> Floats:
    """The lower and upper limits (m, 2) for `draws` (resamples, m)."""
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T


def simultaneous_intervals(draws: Floats, estimate: Floats, alpha: float) -> Floats:
    """Intervals (m, 2) that hold jointly, from the largest standardised deviation of each resample."""
    std_errors = draws.std(0, ddof=1)
    maxima = ratio(np.abs(draws - estimate), std_errors).max(1)
    half_width = np.quantile(maxima, 1 - alpha) * std_errors
    lower, upper = percentile_intervals(draws, alpha).T
    return np.column_stack([np.minimum(estimate - half_width, lower), np.maximum(estimate + half_width, upper)])


def smallest_pvalue(resamples: float) -> float:
    """The smallest two-sided level that this many resamples resolve."""
    return 2 / (resamples + 1)


def percentile_pvalues(draws: Floats, null: Floats | float = 0.0) -> Floats:
    """The alpha (m,) at which each percentile interval just reaches `null`."""
    count = len(draws)
    ordered = np.sort(draws - null, axis=0)
    columns = np.arange(draws.shape[1])
    n_below = (ordered < 0).sum(0)
    before = ordered[np.maximum(n_below - 1, 0), columns]
    after = ordered[np.minimum(n_below, count - 1), columns]
    # The quantile levels at which the draws equal `null`. They are a range only where draws tie with it.
    lowest = np.clip((n_below - 1 + ratio(-before, after - before, 1)) / (count - 1), 0, 1)
    highest = np.maximum(lowest, ((ordered <= 0).sum(0) - 1) / (count - 1))
    return np.clip(2 * np.minimum(highest, 1 - lowest), smallest_pvalue(count), 1)


def joint_pvalues(draws: Floats, estimate: Floats) -> Floats:
    """The alpha (m,) at which each of the `simultaneous_intervals` just reaches 0."""
    std_errors = draws.std(0, ddof=1)
    maxima = ratio(np.abs(draws - estimate), std_errors).max(1)
    n_beyond = (maxima[:, None] >= ratio(np.abs(estimate), std_errors)).sum(0)
    return np.maximum(n_beyond / len(draws), percentile_pvalues(draws))


def tail_pvalues(draws: Floats, estimate: Floats, df: float) -> Floats:
    """`percentile_pvalues`, continued below their floor along Student's t with `df` degrees of freedom."""
    pvalues = percentile_pvalues(draws)
    tails = 2 * t_cdf(df, -ratio(np.abs(estimate), draws.std(0, ddof=1)))
    return np.where(pvalues <= smallest_pvalue(len(draws)), tails, pvalues)


def wald(draws: Floats, estimate: Floats, null: Floats) -> tuple[float, float]:
    """The Wald statistic for `estimate` = `null` (m,), and its p-value among those of the `draws` (resamples, m)."""
    count = len(draws)
    std_errors = draws.std(0, ddof=1)
    left, singular_values, right = np.linalg.svd(ratio(draws - draws.mean(0), std_errors), full_matrices=False)
    kept = singular_values > 1e-9 * singular_values[0]
    whitened = right[kept] @ ratio(estimate - null, std_errors) / singular_values[kept]
    statistic = (count - 1) * float(np.sum(whitened**2))
    # The estimate had no part in the covariance, so each draw is measured as if it had been left out of it.
    leverage = row_dot(left[:, kept], left[:, kept])
    reference = (count - 1) * leverage / np.maximum(1 - leverage, 1e-12)
    return statistic, float((1 + np.sum(reference >= statistic)) / (count + 1))
