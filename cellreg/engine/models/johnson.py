"""(10): a mixture of each response's clean errors, which may be skewed and long-tailed, and its contaminated cells."""

import math
from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import LENGTH_PRIOR, RATE_ROWS, SKEW_PRIOR, TAIL_STEPS
from cellreg.engine.numerics.arrays import Floats, stable_inverse, transpose
from cellreg.engine.numerics.distributions import CELL_CUTOFF, logistic

# The start is a moderately long-tailed distribution of about unit scale, with few outliers.
FIRST_SCALE = 0.8
FIRST_LENGTH = 0.6
FIRST_RATE = 0.02
FIXED_STEPS = 2  # under the given inliers, since the start is too rough to classify cells
MIN_STEPS = 6  # so that the classification has had time to move before convergence is tested
MAX_RATE = 0.4  # the contaminated cells must stay the minority
MAX_STEP = 0.7  # in any parameter, the centre in scales: the outer product of scores is a poor Hessian far away
DAMPING = 1e-3  # added to the information for each cell, since the length is not identified near a Gaussian
LOG_LENGTH_RANGE = -3, 1  # from as good as Gaussian to tails far longer than a lognormal's
STEP_TOLERANCE = 2e-3  # far below any parameter's standard error


@dataclass(frozen=True)
class ScaledCells:
    """Three views (n, q) of each response cell, in units of its row's error scale."""

    errors: Floats
    slipped: Floats  # the errors, were each value a tenth of what it is
    wide: Floats  # the log density of the contamination's wide component


@dataclass(frozen=True)
class Tails:
    """Johnson's SU: skew + asinh(length * (error - centre) / scale) / length is standard normal."""

    parameters: Floats  # (4, q) centre, log scale, skew and log length
    rates: Floats  # (q,) of contaminated cells

    def scores(self, errors: Floats) -> Floats:
        """The normal scores of `errors` (n, q)."""
        centre, log_scale, skew, log_length = self.parameters
        return skew + np.arcsinh((errors - centre) * np.exp(log_length - log_scale)) / np.exp(log_length)

    def residuals(self, errors: Floats) -> Floats:
        """The same, but beyond the cutoff they grow in proportion to the distance from the median."""
        centre, log_scale, skew, log_length = self.parameters
        scores = self.scores(errors)
        length = np.exp(log_length)
        median = np.sinh(-skew * length) / length
        at_cutoff = np.sinh((np.copysign(CELL_CUTOFF, scores) - skew) * length) / length
        beyond = ((errors - centre) / np.exp(log_scale) - median) / np.abs(at_cutoff - median)
        return np.where(np.abs(scores) > CELL_CUTOFF, CELL_CUTOFF * beyond, scores)

    def log_density(self, errors: Floats) -> Floats:
        """Of clean `errors` (n, q)."""
        centre, log_scale, _, log_length = self.parameters
        stretch = np.log1p(((errors - centre) * np.exp(log_length - log_scale)) ** 2)
        return -(self.scores(errors) ** 2 + stretch + math.log(2 * math.pi)) / 2 - log_scale

    def outlier_prob(self, cells: ScaledCells) -> Floats:
        """The posterior probabilities (n, q) of contamination; equation (10).

        Half of the contaminated cells come from the wide density, and half have a slipped decimal point.
        """
        contaminated = np.logaddexp(cells.wide, self.log_density(cells.slipped) - math.log(10)) - math.log(2)
        return logistic(contaminated + np.log(self.rates / (1 - self.rates)) - self.log_density(cells.errors))

    def gradients(self, errors: Floats) -> Floats:
        """The derivatives (q, 4, n) of the log density at `errors` (n, q) by the parameters."""
        centre, log_scale, skew, log_length = self.parameters
        u = (errors - centre) / np.exp(log_scale)
        z = self.scores(errors)
        length = np.exp(log_length)
        slope = 1 / np.sqrt(1 + (length * u) ** 2)
        by_u = -z * slope - u * (length * slope) ** 2
        by_log_length = -z * (u * slope - z + skew) - (length * u * slope) ** 2
        return np.array([-by_u / np.exp(log_scale), -u * by_u - 1, -z, by_log_length]).transpose(2, 0, 1)


def fit_tails(
    cells: ScaledCells, counted: Floats, unverified: Floats, inliers: Floats, min_scales: Floats, rate: float
) -> Tails:
    """Fit the mixture (10) by EM, with one scoring step in each iteration.

    Parameters
    ----------
    counted, unverified, inliers : ndarray of shape (n, q)
        The weights of the cells that count, of those that can be contaminated, and of those that start as clean.
    min_scales : ndarray of shape (q,)
        No scale falls below these.
    rate : float
        The prior mean of the proportion of contaminated cells.
    """
    q = len(min_scales)
    totals = counted.sum(0)
    log_scales = np.log(np.maximum(min_scales, FIRST_SCALE))
    start = np.array([np.zeros(q), log_scales, np.zeros(q), np.full(q, math.log(FIRST_LENGTH))])
    tails = Tails(parameters=start, rates=np.full(q, FIRST_RATE))
    for n_iter in range(1, TAIL_STEPS + 1):
        rates = tails.rates
        if n_iter > FIXED_STEPS:
            outliers = unverified * tails.outlier_prob(cells)
            inliers = counted - outliers
            rates = np.minimum((outliers.sum(0) + rate * RATE_ROWS) / (totals + RATE_ROWS), MAX_RATE)
        parameters = tails.parameters + _scoring_step(tails, cells.errors, inliers, totals)
        parameters[1] = np.maximum(parameters[1], np.log(min_scales))
        parameters[3] = np.clip(parameters[3], *LOG_LENGTH_RANGE)
        change = np.abs(parameters - tails.parameters).max()
        tails = Tails(parameters=parameters, rates=rates)
        if n_iter >= MIN_STEPS and change < STEP_TOLERANCE:
            break
    return tails


def _scoring_step(tails: Tails, errors: Floats, weights: Floats, totals: Floats) -> Floats:
    """A bounded step (4, q) up the log posterior of `errors` with these `weights` (n, q), of `totals` (q,) cells."""
    _, log_scale, skew, log_length = tails.parameters
    gradients = tails.gradients(errors)
    weighted = gradients * weights.T[:, None]
    score = weighted.sum(2)
    score[:, 2] -= SKEW_PRIOR * skew
    score[:, 3] -= LENGTH_PRIOR * np.exp(log_length)
    information = weighted @ transpose(gradients) + np.eye(4) * (1 + DAMPING * totals[:, None, None])
    step = (stable_inverse(information) @ score[..., None])[..., 0].T
    units = np.vstack([np.exp(log_scale), np.ones((3, len(totals)))])
    return step / np.maximum(np.abs(step / units).max(0) / MAX_STEP, 1)
