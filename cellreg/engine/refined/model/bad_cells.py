"""How far each column's suspects are to be believed, learnt from what the responses say about them."""

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.screening.outlier_density import PRIOR_RATE, REACH, log_odds, wide_density

SHIFTS = np.arange(-8, 5.1, 0.5)  # added to the log odds that a column's suspect is bad
TABLE_SPREAD, COLUMN_SPREAD = 2.0, 1.5  # of the table's shift about 0, and of a column's about the table's
MOST_ODDS = 4.0  # the predictors alone never settle that a cell is bad: the responses may still confirm it
MOST_EVIDENCE = 12.0
SHARP = 0.8  # the density of a clump, per deviation; a skewed column's tail stays below it, and a point has 2.7


def learn_shifts(prior: Floats, evidence: Floats, asked: Flags) -> Floats:
    """The posterior mean (m,) of each column's shift, given the log likelihood ratios `evidence` (n, m) for bad."""
    rows, columns = np.nonzero(asked)
    shifted = prior[rows, columns, None] + SHIFTS
    terms = np.logaddexp(0, shifted + evidence[rows, columns, None]) - np.logaddexp(0, shifted)
    logs = np.column_stack([np.bincount(columns, each, asked.shape[1]) for each in terms.T])
    likelihood = np.exp(logs - logs.max(1, keepdims=True))
    around = (1 + ((SHIFTS - SHIFTS[:, None]) / COLUMN_SPREAD) ** 2 / 4) ** -2.5
    around /= around.sum(1, keepdims=True)
    marginal = likelihood @ around.T
    table = np.log(marginal).sum(0) - (SHIFTS / TABLE_SPREAD) ** 2 / 2
    table = np.exp(table - table.max())
    return ((likelihood * SHIFTS) @ around.T / marginal) @ table / table.sum()


def bad_densities(new: Floats, z: Floats, badness: Floats, kept: Flags) -> tuple[Floats, Floats]:
    """For standardised cells: the log odds and density of a stray bad cell, and what a clump of bad cells adds.

    They are learnt from the `kept` rows of `z` (n, d), whose cells have this `badness`, and concern the `new` rows.
    """
    counted = (z == z) & kept[:, None]
    rates = ratio((badness * counted).sum(0), counted.sum(0))
    stray = np.log(((rates + rates.mean()) / 2 + PRIOR_RATE) * wide_density(zero_missing(new)))
    if new is not z:
        z, badness, kept = (
            np.vstack([new, z]),
            np.vstack([0 * stray, badness]),
            np.append(np.zeros(len(new), bool), kept),
        )
    excess = zero_missing(log_odds(z, badness, kept)[: len(new)] - stray)
    density = np.exp(excess) * wide_density(zero_missing(new))
    return stray, np.maximum(excess, 0) * logistic(10 * (density - SHARP)) * (np.abs(new) < REACH)
