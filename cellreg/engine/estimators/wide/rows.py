"""(W2): how noisy each row is, over all of its responses."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.wide.constants import CLEAR_ROW, GROSS_ROW, NOISY_ROW, QUIETEST
from cellreg.engine.models.constants import SENSITIVITY, SOFTENING, VARIANCE_TEST_LEVEL
from cellreg.engine.numerics.arrays import Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import f_quantile


@dataclass(frozen=True)
class RowScales:
    """All are relative, and of shape (n, 1)."""

    own: Floats  # by which a row's cells are judged
    trend: Floats  # the part of that which the design clearly explains, as in a noisy group
    marginal: Floats  # the scale without regard to the design

    @property
    def excess(self) -> Floats:
        return self.own / self.trend

    @property
    def weights(self) -> Floats:
        """Only a clearly noisy row loses weight, and unless it is gross, it must be so whatever its group.

        Else the rows that by chance agree with their group would count the most, and part the groups further.
        """
        scales = np.minimum(self.excess, np.maximum(self.marginal, self.excess**2 / GROSS_ROW))
        return scales ** -np.interp(scales, NOISY_ROW, [0, 2])

    @property
    def variances(self) -> Floats:
        """Of the errors, as the tests take them."""
        return self.trend**2 / self.weights

    def updated(self, errors: Floats, design: Floats) -> "RowScales":
        """One step, from `errors` (n, q) with NaN that are standardised under the present scales."""
        logs = log_scales(errors, np.log(self.own[:, 0]))
        return RowScales(np.exp(logs)[:, None], np.exp(_trend(logs, design))[:, None], self.marginal)


def first_scales(z: Floats) -> RowScales:
    """For responses `z` (n, q) with NaN that are centred and scaled."""
    ones = np.ones((len(z), 1))
    return RowScales(ones, ones, np.exp(log_scales(z, np.zeros(len(z))))[:, None])


def log_scales(errors: Floats, before: Floats) -> Floats:
    """Shape (n,), about their median. They shrink to 0 as far as chance could explain them."""
    seen, sizes = errors == errors, zero_missing(np.log(np.abs(errors) + SOFTENING) / SENSITIVITY)
    counts = seen.sum(1)
    if not counts.any():
        return before
    means, known = ratio(sizes.sum(1), counts), counts > 0
    noise = ((sizes - means[:, None]) ** 2 * seen).sum() / counts.sum() / np.maximum(counts, 1e-9)
    logs = np.where(known, before + means - np.median((before + means)[known]), 0)
    between = np.full(len(logs), max(float(np.mean((logs**2 - 1.5 * noise)[known])), 0))
    kept = np.maximum(ratio(between, between + noise), 1 - ratio(CLEAR_ROW**2 * noise, logs**2, 1))
    return np.maximum(logs * kept, np.log(QUIETEST))


def _trend(logs: Floats, design: Floats) -> Floats:
    """The regression of the `logs` (n,) on the design, as far as its F test is clear. Far rows take no part."""
    rows, design = np.ones(len(logs), dtype=bool), np.column_stack([np.ones(len(logs)), design])
    for _ in range(3):
        solution, _, rank, _ = np.linalg.lstsq(design[rows], logs[rows], rcond=1e-8)
        fitted, used = design @ solution, rows
        sizes = np.abs(logs - fitted)
        rows = sizes <= max(4 * np.median(sizes), 0.2, sizes.max() / 2)
    spare, explained = used.sum() - rank, np.var(fitted[used])
    if rank < 2 or spare < 2 or not explained > 0:
        return np.zeros(len(logs))
    needed = f_quantile(rank - 1, spare, VARIANCE_TEST_LEVEL) * np.mean(sizes[used] ** 2) * (rank - 1) / spare
    fitted = np.clip(fitted, logs[used].min(), logs[used].max())
    return (fitted - np.median(fitted)) * max(1 - (needed / explained) ** 2, 0)
