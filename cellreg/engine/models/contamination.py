"""(3) and (4): the odds that a cell or a row is bad, before its responses are asked."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.models.constants import (
    BAD_RATE,
    COLUMN_SHIFT_SD,
    MOST_ROW_ODDS,
    ROW_SCALES,
    SHARP,
    SPIKE,
    STICKY,
    TABLE_SHIFT_SD,
)
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import binomial_tail, logistic
from cellreg.engine.numerics.standardise import FARTHEST, Standardiser, positive_scale
from cellreg.engine.numerics.student import t_log_density
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import Problem
from cellreg.engine.screening.outlier_density import PEAK, PRIOR_RATE, grid_places, kernel_sums, wide_density
from cellreg.engine.screening.shifted import Shift

SHIFTS = np.arange(-8, 5.1, 0.5)  # a grid of what a column adds to the log odds of its suspects
WINDOW = np.full(17, 1 / 17)  # on the grid of the densities: 0.8 deviations to each side
NEVER = -60.0  # log odds
IMPOSSIBLE = -1e6  # log odds that no residual can outweigh


@dataclass(frozen=True)
class Contamination:
    """Where the bad cells of d columns lie: strays are spread wide, and a clump lies close together."""

    centre: Floats  # (d,)
    scale: Floats  # (d,)
    rates: Floats  # (d,)
    has_point_mass: Flags  # (d,) the columns in which a clump counts as bad
    point_masses: Floats  # (d, grid) the density of the bad cells, times their rate, where that is sharp

    def within(self, has_point_mass: Flags) -> "Contamination":
        """With clumps only in these columns (d,)."""
        return replace(self, has_point_mass=has_point_mass, point_masses=self.point_masses * has_point_mass[:, None])

    def log_densities(self, values: Floats) -> tuple[Floats, Floats]:
        """At `values` (n, d): the log of a stray's density per deviation, times its odds; and what a clump adds."""
        z = np.clip(zero_missing((values - self.centre) / self.scale), -FARTHEST, FARTHEST)
        stray = self.rates * wide_density(z)
        return np.log(stray), np.log1p(self.point_masses.take(grid_places(z)) / stray)


def fit_contamination(
    values: Floats, outlier_prob: Floats, kept: Flags, has_point_mass: Flags, scale: Floats | None = None
) -> Contamination:
    """From the `kept` rows of `values` (n, d), whose cells have this `outlier_prob`. Only `has_point_mass` columns have clumps."""
    good = np.where(outlier_prob < 0.5, values, np.nan).T
    centre, counted = zero_missing(median(good)), (values == values) & kept[:, None]
    scale = positive_scale(good - centre[:, None], 1e-100) if scale is None else scale
    bad, counts = outlier_prob * counted, np.maximum(counted.sum(0), 1)
    rates = bad.sum(0) / counts
    rates = (rates + rates.sum() / max(len(rates), 1)) / 2 + PRIOR_RATE
    # A cell or two are no clump, and must not confirm themselves.
    z = np.clip(zero_missing((values - centre) / scale), -FARTHEST, FARTHEST)
    local, every = np.maximum(kernel_sums(z, bad) - 2 * PEAK, 0) / counts[:, None], kernel_sums(z, 1.0 * counted)
    local[:, [0, -1]] = 0  # all that is beyond the grid lies there
    # A clump stands out in its column. Else the rows at one end of a curved relation would pass for one.
    spike = ratio(every, np.array([np.convolve(each, WINDOW, "same") for each in every]).reshape(every.shape))
    sharp = logistic(10 * np.minimum(local / rates[:, None] - SHARP, spike - SPIKE)) * has_point_mass[:, None]
    return Contamination(centre, scale, rates, has_point_mass, local * sharp)


@dataclass(frozen=True)
class ShiftedRows:
    """Bad rows that lie together, if there are any."""

    standardiser: Standardiser  # of the continuous predictors and the responses
    shift: Shift | None
    known: tuple[Problem, Flags] | None = None  # the members among the rows that it was found in

    def members(self, problem: Problem) -> Flags:
        """Shape (n,)."""
        if self.shift is None:
            return np.zeros(len(problem.endog), dtype=bool)
        if self.known is not None and self.known[0] is problem:
            return self.known[1]
        return self.shift.members(self.standardiser.apply(problem.joint(), problem.exog[:, ~problem.continuous]))


def learn_shifts(prior: Floats, evidence: Floats, asked: Flags) -> Floats:
    """The posterior mean (m,) of each column's shift, given the log likelihood ratios `evidence` (n, m) for bad."""
    rows, columns = np.nonzero(asked)
    shifted = prior[rows, columns, None] + SHIFTS
    terms = np.logaddexp(0, shifted + evidence[rows, columns, None]) - np.logaddexp(0, shifted)
    logs = np.column_stack([np.bincount(columns, each, asked.shape[1]) for each in terms.T])
    likelihood = np.exp(logs - logs.max(1, keepdims=True))
    around = (1 + ((SHIFTS - SHIFTS[:, None]) / COLUMN_SHIFT_SD) ** 2 / 4) ** -2.5  # Student's t with 4 df
    around /= around.sum(1, keepdims=True)
    marginal = likelihood @ around.T
    table = np.log(marginal).sum(0) - (SHIFTS / TABLE_SHIFT_SD) ** 2 / 2
    table = np.exp(table - table.max())
    return ((likelihood * SHIFTS) @ around.T / marginal) @ table / table.sum()


def log_bad_rows(y: Floats, likely_bad: Flags, observed: Flags, were_bad: Flags) -> Floats:
    """The log density (n,) of each row's centred responses `y` (n, q), were it bad, times its odds over a usual row's.

    Those are raised by many `likely_bad` (n, m) among its `observed` variables, and for rows that `were_bad` before.
    """
    answered, scale = y == y, ROW_SCALES[:, None, None]
    cells = t_log_density((zero_missing(y) / scale) ** 2, 2.0) - np.log(scale)
    counts, trials = likely_bad.sum(1), observed.sum(1)
    chance = binomial_tail(counts, trials, np.clip(ratio(counts.sum(), trials.sum()), 2 * BAD_RATE, 0.5))
    logs = (
        np.logaddexp(*(cells * answered).sum(2)) - np.log(2) + np.clip(-np.log(chance + 1e-300) - 3, 0, MOST_ROW_ODDS)
    )
    # A cluster of bad rows is denser than their wide density allows, and would creep back as heavy tails.
    logs += STICKY * (y.shape[1] - 1) * were_bad
    return np.where(answered.sum(1) > 1, logs, -np.inf)  # with one response, a bad row is no more than a bad cell
