"""New values of a discrete column that lie far outside its training range."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimate import Cleaned, Cleaner
from cellreg.engine.numerics.arrays import Flags, Floats

EXTREME = 2.0  # chosen: in training ranges, beyond which a value is reported
UNSEEN = 0.5  # chosen: in training ranges, beyond which a value may not be held against the rest of its row
THIN_END = 0.5  # chosen: the count of an end value over the commonest's, below which a column was not laid out


@dataclass(frozen=True)
class DiscreteRanges:
    """Of r discrete columns."""

    low: Floats  # (r,)
    high: Floats  # (r,)
    measured: Flags  # (r,) the columns that look like rounded measurements, and not like doses or years

    def beyond(self, discrete: Floats) -> Floats:
        """How far each value (n, r) lies outside its training range, in units of that range."""
        width = np.where(self.high > self.low, self.high - self.low, np.inf)
        with np.errstate(over="ignore"):
            return np.maximum(self.low - discrete, discrete - self.high) / width

    def extreme(self, discrete: Floats) -> Flags:
        """The values (n, r) that are far outside. Those of a `measured` column are taken for errors."""
        return self.beyond(discrete) > EXTREME

    def clean(self, cleaner: Cleaner, variables: Floats, discrete: Floats) -> Cleaned:
        """Clean the `variables` (n, m), so that a wrong value in `discrete` (n, r) does not make them look outlying.

        A row with a value outside its range is cleaned both with and without it, and keeps as many cells as it can.
        """
        cleaned = cleaner.clean(variables, discrete)
        unseen = self.beyond(discrete) > UNSEEN
        rows = np.flatnonzero(unseen.any(1))
        if len(rows):
            without = cleaner.clean(variables[rows], np.where(unseen, np.nan, discrete)[rows])
            better = (without.values == variables[rows]).sum(1) > (cleaned.values == variables)[rows].sum(1)
            for name in ("values", "deviations", "outside"):
                getattr(cleaned, name)[rows[better]] = getattr(without, name)[better]
        return cleaned


def discrete_ranges(training: Floats) -> DiscreteRanges:
    """From the `training` values (n, r) with NaN."""
    low = np.fmin.reduce(training)
    high = np.fmax.reduce(training)
    measured = np.zeros(len(low), dtype=bool)
    for j in np.flatnonzero(((low < training) & (training < high)).any(0)):
        counts = np.unique(training[~np.isnan(training[:, j]), j], return_counts=True)[1]
        measured[j] = min(counts[0], counts[-1]) < THIN_END * counts.max()
    return DiscreteRanges(low=low, high=high, measured=measured)
