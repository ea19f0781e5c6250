"""(3) and (4): the prior odds that a cell or a row is contaminated, and the density of contaminated values."""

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

SHIFTS = np.arange(-8, 5.1, 0.5)  # a grid of what a column adds to the log odds of its candidate outliers
SHIFT_DF = 4  # of the t prior of a column's shift, so that one column may differ widely from the others
WINDOW = np.full(17, 1 / 17)  # on the grid of the densities: 0.8 standard deviations to each side
ISOLATED_CELLS = 2  # so few equal outliers are no point mass, and must not confirm one another
GATE_SLOPE = 10  # of the logistic gate on a point mass: nearly a step, yet continuous in the data
BAD_ROW_DF = 2.0  # of a contaminated row's responses, whose tails must be longer than any that the errors can have
UNREMARKABLE = 3  # minus the log of a tail probability of 5%: so many outlying predictors add nothing to a row's odds
VISIBLE = 0.62  # derived: the probability that the wide density puts a cell beyond the candidates' threshold
ROOM = (
    2.0  # tuned: the factor on a positive limit of a shift; frequent outliers may lie nearer than that density has it
)
NEVER = -60.0  # log odds
IMPOSSIBLE = -1e6  # log odds that no residual can outweigh


@dataclass(frozen=True)
class Contamination:
    """The density of the contaminated cells of d columns: a wide component, and point masses."""

    centre: Floats  # (d,)
    scale: Floats  # (d,)
    rates: Floats  # (d,)
    has_point_mass: Flags  # (d,) the columns in which a point mass counts as contamination
    point_masses: Floats  # (d, grid) the density of the contaminated cells, times their rate, where that is sharp

    def within(self, has_point_mass: Flags) -> "Contamination":
        """With point masses only in these columns (d,)."""
        return replace(self, has_point_mass=has_point_mass, point_masses=self.point_masses * has_point_mass[:, None])

    def log_densities(self, values: Floats) -> tuple[Floats, Floats]:
        """The contamination's terms in (3) and (4), at `values` (n, d).

        Returns
        -------
        wide : ndarray of shape (n, d)
            The log of the wide component's density per standard deviation, times its rate.
        point_masses : ndarray of shape (n, d)
            What the point masses add to that logarithm.
        """
        z = np.clip(zero_missing((values - self.centre) / self.scale), -FARTHEST, FARTHEST)
        wide = self.rates * wide_density(z)
        return np.log(wide), np.log1p(self.point_masses.take(grid_places(z)) / wide)


def fit_contamination(
    values: Floats,
    outlier_prob: Floats,
    kept: Flags,
    has_point_mass: Flags,
    scale: Floats | None = None,
    max_rate: Floats | float = 1.0,
) -> Contamination:
    """Estimate the rates and point masses of (3) and (4).

    Parameters
    ----------
    values, outlier_prob : ndarray of shape (n, d)
        The cells, with NaN, and their posterior probabilities of being contaminated.
    kept : ndarray of shape (n,)
        The rows that count.
    has_point_mass : ndarray of shape (d,)
        The columns that may have point masses.
    scale : ndarray of shape (d,), optional
        By default, a robust scale of each column's inliers.
    max_rate : float or ndarray of shape (d,)
        Of the wide component. It does not limit the point masses.
    """
    inliers = np.where(outlier_prob < 0.5, values, np.nan).T
    centre = zero_missing(median(inliers))
    if scale is None:
        scale = positive_scale(inliers - centre[:, None], 1e-100)
    counted = ~np.isnan(values) & kept[:, None]
    counts = np.maximum(counted.sum(0), 1)
    outliers = outlier_prob * counted
    rates = outliers.sum(0) / counts
    pooled_rate = rates.sum() / max(len(rates), 1)
    rates = (rates + pooled_rate) / 2 + PRIOR_RATE

    z = np.clip(zero_missing((values - centre) / scale), -FARTHEST, FARTHEST)
    outlier_density = np.maximum(kernel_sums(z, outliers) - ISOLATED_CELLS * PEAK, 0) / counts[:, None]
    outlier_density[:, [0, -1]] = 0  # all that is beyond the grid lies there
    # A point mass stands out in its column. Else the rows at one end of a curved relation would pass for one.
    density = kernel_sums(z, 1.0 * counted)
    nearby = np.array([np.convolve(each, WINDOW, "same") for each in density]).reshape(density.shape)
    margin = np.minimum(outlier_density / rates[:, None] - SHARP, ratio(density, nearby) - SPIKE)
    gate = logistic(GATE_SLOPE * margin) * has_point_mass[:, None]
    return Contamination(
        centre=centre,
        scale=scale,
        rates=np.minimum(rates, max_rate),
        has_point_mass=has_point_mass,
        point_masses=outlier_density * gate,
    )


@dataclass(frozen=True)
class ShiftedRows:
    """Contaminated rows that lie together, if there are any."""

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


def learn_shifts(prior: Floats, evidence: Floats, candidates: Flags, exposures: Floats | None = None) -> Floats:
    """The posterior mean (m,) of each column's shift in (3).

    The table has a Gaussian shift about 0, and each column a Student t shift about the table's.

    Parameters
    ----------
    prior : ndarray of shape (n, m)
        Each cell's log odds of being contaminated, without a shift.
    evidence : ndarray of shape (n, m)
        The responses' log likelihood ratios in favour of that.
    candidates : ndarray of shape (n, m)
        The cells that count.
    exposures : ndarray of shape (m,), optional
        The expected number of outliers in each column, without a shift. Given those, a shift is also limited by how
        many outliers its column shows, so that it falls in a clean table.
    """
    rows, columns = np.nonzero(candidates)
    shifted = prior[rows, columns, None] + SHIFTS

    def by_column(terms: Floats) -> Floats:
        return np.column_stack([np.bincount(columns, each, candidates.shape[1]) for each in terms.T])

    joint = by_column(np.logaddexp(0, shifted + evidence[rows, columns, None]))
    from_responses = _posterior_shifts(joint - by_column(np.logaddexp(0, shifted)))
    if exposures is None:
        return from_responses
    # The responses also refute the ends of a curve. A high rate of contamination would show in far cells as well.
    from_counts = _posterior_shifts(joint - VISIBLE * exposures[:, None] * np.exp(SHIFTS))
    return np.minimum(from_responses, np.maximum(from_counts, ROOM * from_counts))


def _posterior_shifts(logs: Floats) -> Floats:
    """The posterior means (m,), from each column's log likelihoods (m, g) on the grid of `SHIFTS`."""
    likelihood = np.exp(logs - logs.max(1, keepdims=True))
    column_prior = (1 + ((SHIFTS - SHIFTS[:, None]) / COLUMN_SHIFT_SD) ** 2 / SHIFT_DF) ** (-(SHIFT_DF + 1) / 2)
    column_prior /= column_prior.sum(1, keepdims=True)
    marginal = likelihood @ column_prior.T
    table_logs = np.log(marginal).sum(0) - (SHIFTS / TABLE_SHIFT_SD) ** 2 / 2
    table_posterior = np.exp(table_logs - table_logs.max())
    return ((likelihood * SHIFTS) @ column_prior.T / marginal) @ table_posterior / table_posterior.sum()


def log_bad_rows(y: Floats, likely: Flags, observed: Flags, were_outlying: Flags) -> Floats:
    """The log density (n,) of each row's responses, were it contaminated, times its relative prior odds; see (4).

    Parameters
    ----------
    y : ndarray of shape (n, q)
        Centred and scaled responses, with NaN.
    likely, observed : ndarray of shape (n, m)
        The predictor cells that are probably contaminated, and those that are not missing. Many of the former raise
        the row's odds.
    were_outlying : ndarray of shape (n,)
        The rows that the previous pass classified as contaminated.
    """
    answered = ~np.isnan(y)
    scale = ROW_SCALES[:, None, None]
    cells = t_log_density((zero_missing(y) / scale) ** 2, BAD_ROW_DF) - np.log(scale)
    log_density = np.logaddexp(*(cells * answered).sum(2)) - np.log(len(ROW_SCALES))

    counts = likely.sum(1)
    trials = observed.sum(1)
    rate = np.clip(ratio(counts.sum(), trials.sum()), 2 * BAD_RATE, 0.5)
    surprise = -np.log(binomial_tail(counts, trials, rate) + 1e-300)
    logs = log_density + np.clip(surprise - UNREMARKABLE, 0, MOST_ROW_ODDS)
    # A group of contaminated rows is denser than their wide density allows, and would creep back as heavy tails.
    logs += STICKY * (y.shape[1] - 1) * were_outlying
    return np.where(answered.sum(1) > 1, logs, -np.inf)  # with one response, a contaminated row is only such a cell
