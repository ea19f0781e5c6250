"""(10): each response's good errors, with their skew and their long tails, beside its bad cells."""

import math
from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import LENGTH_PRIOR, RATE_ROWS, SKEW_PRIOR, TAIL_STEPS
from cellreg.engine.numerics.arrays import Floats, stable_inverse, transpose
from cellreg.engine.numerics.distributions import CELL_CUTOFF, logistic


@dataclass(frozen=True)
class ScaledCells:
    """Three views (n, q) of each response cell, in units of its row's error scale."""

    errors: Floats
    slipped: Floats  # the errors, were each value a tenth of what it is
    wide: Floats  # the log density of a stray


@dataclass(frozen=True)
class Tails:
    """Johnson's SU: skew + asinh(length * (error - centre) / scale) / length is standard normal."""

    parameters: Floats  # (4, q) centre, log scale, skew and log length
    rates: Floats  # (q,) of bad cells

    def scores(self, errors: Floats) -> Floats:
        """The normal scores of `errors` (n, q)."""
        centre, log_scale, skew, log_length = self.parameters
        return skew + np.arcsinh((errors - centre) * np.exp(log_length - log_scale)) / np.exp(log_length)

    def residuals(self, errors: Floats) -> Floats:
        """The same, but beyond the cutoff they grow in proportion to the distance from the median."""
        centre, log_scale, skew, log_length = self.parameters
        scores, length = self.scores(errors), np.exp(log_length)
        middle, last = (np.sinh((at - skew) * length) / length for at in (0, np.copysign(CELL_CUTOFF, scores)))
        beyond = ((errors - centre) / np.exp(log_scale) - middle) / np.abs(last - middle)
        return np.where(np.abs(scores) > CELL_CUTOFF, CELL_CUTOFF * beyond, scores)

    def log_density(self, errors: Floats) -> Floats:
        centre, log_scale, _, log_length = self.parameters
        stretch = np.log1p(((errors - centre) * np.exp(log_length - log_scale)) ** 2)
        return -(self.scores(errors) ** 2 + stretch + math.log(2 * math.pi)) / 2 - log_scale

    def outlier_prob(self, cells: ScaledCells) -> Floats:
        """The chances (n, q) of being bad. Half of the bad cells are strays, and half have a slipped decimal point."""
        bad = np.logaddexp(cells.wide, self.log_density(cells.slipped) - math.log(10)) - math.log(2)
        return logistic(bad + np.log(self.rates / (1 - self.rates)) - self.log_density(cells.errors))

    def gradients(self, errors: Floats) -> Floats:
        """Of the log density by the parameters; shape (q, 4, n)."""
        centre, log_scale, skew, log_length = self.parameters
        u, z, length = (errors - centre) / np.exp(log_scale), self.scores(errors), np.exp(log_length)
        slope = 1 / np.sqrt(1 + (length * u) ** 2)
        by_u, curvature = (
            -z * slope - u * (length * slope) ** 2,
            -z * (u * slope - z + skew) - (length * u * slope) ** 2,
        )
        return np.array([-by_u / np.exp(log_scale), -u * by_u - 1, -z, curvature]).transpose(2, 0, 1)


def fit_tails(
    cells: ScaledCells, counted: Floats, unverified: Floats, good: Floats, least: Floats, rate: float
) -> Tails:
    """By scoring steps over the `counted` cells (n, q), from those that seem `good`. Only `unverified` ones can be bad.

    No scale falls below `least` (q,), and the share of bad cells leans toward `rate`.
    """
    q, totals = len(least), counted.sum(0)
    first = np.array([np.zeros(q), np.log(np.maximum(least, 0.8)), np.zeros(q), np.full(q, math.log(0.6))])
    tails = Tails(first, np.full(q, 0.02))
    for index in range(TAIL_STEPS):
        rates, now = tails.rates, tails.parameters
        if index > 1:
            bad = unverified * tails.outlier_prob(cells)
            good, rates = counted - bad, np.minimum((bad.sum(0) + rate * RATE_ROWS) / (totals + RATE_ROWS), 0.4)
        gradients = tails.gradients(cells.errors)
        weighted = gradients * good.T[:, None]
        pull, information = weighted.sum(2), weighted @ transpose(gradients)
        pull[:, 2:] -= np.transpose([SKEW_PRIOR * now[2], LENGTH_PRIOR * np.exp(now[3])])
        step = (stable_inverse(information + np.eye(4) * (1 + 1e-3 * totals[:, None, None])) @ pull[..., None])[
            ..., 0
        ].T
        found = now + step / np.maximum(np.abs(step / [np.exp(now[1]), *np.ones((3, q))]).max(0) / 0.7, 1)
        found[1], found[3] = np.maximum(found[1], np.log(least)), np.clip(found[3], -3, 1)
        tails = Tails(found, rates)
        if index > 4 and np.abs(found - now).max() < 2e-3:
            break
    return tails
