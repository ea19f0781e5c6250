"""(W2): how noisy each row is, over all of its responses."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.wide.constants import CLEAR_ROW, GROSS_ROW, MIN_ROW_SCALE, NOISY_ROW
from cellreg.engine.models.constants import SENSITIVITY, SOFTENING, VARIANCE_TEST_LEVEL
from cellreg.engine.numerics.arrays import Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import f_quantile


@dataclass(frozen=True)
class RowScales:
    """All are relative, and of shape (n, 1)."""

    own: Floats  # by which a row's cells are classified
    trend: Floats  # the part of that which the design clearly explains, as in a noisy group
    marginal: Floats  # the scale without regard to the design

    @property
    def excess(self) -> Floats:
        return self.own / self.trend

    @property
    def weights(self) -> Floats:
        """Only a clearly noisy row loses weight, and unless it is gross, it must be so whatever its group.

        Otherwise the rows that happen to agree with their group would count the most, and would invent effects.
        """
        scales = np.minimum(self.excess, np.maximum(self.marginal, self.excess**2 / GROSS_ROW))
        return scales ** -np.interp(scales, NOISY_ROW, [0, 2])

    @property
    def variances(self) -> Floats:
        """The factor of (W2) that a row's responses share."""
        return self.trend**2 / self.weights

    def updated(self, errors: Floats, design: Floats) -> "RowScales":
        """One step, from `errors` (n, q) with NaN that are standardised under the present scales."""
        logs = log_scales(errors, np.log(self.own[:, 0]))
        return RowScales(own=np.exp(logs)[:, None], trend=np.exp(_trend(logs, design))[:, None], marginal=self.marginal)


def first_scales(z: Floats) -> RowScales:
    """For responses `z` (n, q) with NaN that are centred and scaled."""
    ones = np.ones((len(z), 1))
    return RowScales(own=ones, trend=ones, marginal=np.exp(log_scales(z, np.zeros(len(z))))[:, None])


def log_scales(errors: Floats, before: Floats) -> Floats:
    """The rows' log scales (n,) of (W2), about their median, shrunk toward 0 as far as noise could explain them.

    Parameters
    ----------
    errors : ndarray of shape (n, q)
        Standardised under the scales `before`; NaN where missing.
    before : ndarray of shape (n,)
        Log scales.
    """
    observed = ~np.isnan(errors)
    counts = observed.sum(1)
    if not counts.any():
        return before
    sizes = zero_missing(np.log(np.abs(errors) + SOFTENING) / SENSITIVITY)
    means = ratio(sizes.sum(1), counts)
    known = counts > 0
    noise = ((sizes - means[:, None]) ** 2 * observed).sum() / counts.sum() / np.maximum(counts, 1e-9)
    logs = np.where(known, before + means - np.median((before + means)[known]), 0)
    between = np.full(len(logs), max(float(np.mean((logs**2 - 1.5 * noise)[known])), 0))
    shrinkage = np.maximum(ratio(between, between + noise), 1 - ratio(CLEAR_ROW**2 * noise, logs**2, 1))
    return np.maximum(logs * shrinkage, np.log(MIN_ROW_SCALE))


def _trend(logs: Floats, design: Floats) -> Floats:
    """The log trend (n,) of (W2): a trimmed regression, shrunk to 0 unless its F test is significant.

    Parameters
    ----------
    logs : ndarray of shape (n,)
        The rows' log scales.
    design : ndarray of shape (n, k)
    """
    inliers = np.ones(len(logs), dtype=bool)
    design = np.column_stack([np.ones(len(logs)), design])
    for _ in range(3):
        used = inliers
        solution, _, rank, _ = np.linalg.lstsq(design[used], logs[used], rcond=1e-8)
        fitted = design @ solution
        sizes = np.abs(logs - fitted)
        inliers = sizes <= max(4 * np.median(sizes), 0.2, sizes.max() / 2)
    residual_df = used.sum() - rank
    explained = np.var(fitted[used])
    if rank < 2 or residual_df < 2 or not explained > 0:
        return np.zeros(len(logs))
    critical = f_quantile(rank - 1, residual_df, VARIANCE_TEST_LEVEL)
    needed = critical * np.mean(sizes[used] ** 2) * (rank - 1) / residual_df
    fitted = np.clip(fitted, logs[used].min(), logs[used].max())
    return (fitted - np.median(fitted)) * max(1 - (needed / explained) ** 2, 0)
