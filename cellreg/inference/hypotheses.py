"""Intervals and tests from bootstrap draws. Every function takes the draws that did not fail, one to a row."""

import numpy as np

from cellreg.engine.numerics.arrays import Floats, ratio, row_dot
from cellreg.engine.numerics.distributions import t_cdf


def percentile_intervals(draws: Floats, alpha: float) -> Floats:
    """Lower and upper ends (m, 2) for `draws` (resamples, m)."""
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T


def simultaneous_intervals(draws: Floats, centre: Floats, alpha: float) -> Floats:
    """Intervals (m, 2) that hold jointly, from the largest standardised deviation of each resample."""
    errors = draws.std(0, ddof=1)
    reach = np.quantile(ratio(np.abs(draws - centre), errors).max(1), 1 - alpha) * errors
    lower, upper = percentile_intervals(draws, alpha).T
    return np.column_stack([np.minimum(centre - reach, lower), np.maximum(centre + reach, upper)])


def smallest_pvalue(resamples: float) -> float:
    """The least two-sided level that this many resamples resolve."""
    return 2 / (resamples + 1)


def percentile_pvalues(draws: Floats, null: Floats | float = 0.0) -> Floats:
    """The alpha (m,) at which each percentile interval just reaches `null`."""
    ordered, count = np.sort(draws - null, axis=0), len(draws)
    below, each = (ordered < 0).sum(0), np.arange(draws.shape[1])
    before, after = ordered[np.maximum(below - 1, 0), each], ordered[np.minimum(below, count - 1), each]
    lowest = np.clip((below - 1 + ratio(-before, after - before, 1)) / (count - 1), 0, 1)
    highest = np.maximum(lowest, ((ordered <= 0).sum(0) - 1) / (count - 1))
    return np.clip(2 * np.minimum(highest, 1 - lowest), smallest_pvalue(count), 1)


def joint_pvalues(draws: Floats, centre: Floats) -> Floats:
    """The alpha (m,) at which each of the `simultaneous_intervals` just reaches 0."""
    errors = draws.std(0, ddof=1)
    largest = ratio(np.abs(draws - centre), errors).max(1)
    beyond = (largest[:, None] >= ratio(np.abs(centre), errors)).sum(0)
    return np.maximum(beyond / len(draws), percentile_pvalues(draws))


def tail_pvalues(draws: Floats, centre: Floats, df: float) -> Floats:
    """`percentile_pvalues`, continued below their floor along Student's t with `df` degrees of freedom."""
    found = percentile_pvalues(draws)
    tails = 2 * t_cdf(df, -ratio(np.abs(centre), draws.std(0, ddof=1)))
    return np.where(found <= smallest_pvalue(len(draws)), tails, found)


def wald(draws: Floats, centre: Floats, null: Floats) -> tuple[float, float]:
    """The Wald statistic for `centre` = `null` (m,), and its p-value among those of the `draws` (resamples, m)."""
    count = len(draws)
    offsets, errors = draws - draws.mean(0), draws.std(0, ddof=1)
    left, lengths, right = np.linalg.svd(ratio(offsets, errors), full_matrices=False)
    real = lengths > 1e-9 * lengths[0]
    statistic = (count - 1) * float(np.sum((right[real] @ ratio(centre - null, errors) / lengths[real]) ** 2))
    # The estimate had no part in the covariance, so each draw is measured as if it had had none.
    leverage = row_dot(left[:, real], left[:, real])
    reference = (count - 1) * leverage / np.maximum(1 - leverage, 1e-12)
    return statistic, float((1 + np.sum(reference >= statistic)) / (count + 1))
