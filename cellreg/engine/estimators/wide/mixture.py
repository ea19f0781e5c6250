"""(W1): the chance that a response cell is bad, from its error when it is left out."""

import math

import numpy as np

from cellreg.engine.estimators.wide.constants import LEAST_RATE, LIGHTEST_TAILS, MOST_RATE
from cellreg.engine.estimators.wide.tails import learn_rate, learn_tails, outlier_log_density
from cellreg.engine.models.constants import BEYOND_LIMIT, SOFTNESS, TAME, TIED_SCORE
from cellreg.engine.models.johnson import ScaledCells, fit_tails
from cellreg.engine.models.levels import find_concentrations
from cellreg.engine.models.responses import ResponseScale
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import (
    logistic,
)
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.numerics.student import t_log_density, t_normal_scores
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.problem import Problem
from cellreg.engine.screening.outlier_density import wide_density


def log_densities(errors: Floats, df: Floats, rate: float, scale: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """The denominator and the numerator of (W1), as logarithms.

    Parameters
    ----------
    errors : ndarray of shape (n, q)
        Standardised errors of cells that were left out of their fit.
    df, scale : ndarray of shape (q,)
        Of the t distribution of the clean cells.
    rate : float
        The proportion of outliers.
    """
    clean = t_log_density((errors / scale) ** 2, np.minimum(df, LIGHTEST_TAILS)) - np.log(scale)
    return math.log1p(-rate) + clean, math.log(rate) + outlier_log_density(errors)


def outlier_probabilities(errors: Floats, df: Floats, unverified: Flags, rate: float) -> tuple[Floats, float]:
    """The chances (n, q) of the `unverified` cells, and the share of bad cells, learnt from `rate` on."""
    good, bad = log_densities(zero_missing(errors), df, 0.5)
    for _ in range(3):
        chances = logistic(bad - good + math.log(rate / (1 - rate))) * unverified
        rate = float(np.clip(ratio(chances.sum(), unverified.sum()), LEAST_RATE, MOST_RATE))
    return chances, rate


def normal_scores(errors: Floats, df: Floats) -> Floats:
    """Of standardised `errors` (n, q) with `df` (q,). Beyond the cutoff they grow in proportion."""
    return np.clip(t_normal_scores(errors, df), -FARTHEST, FARTHEST)


def classify_long_tailed(
    errors: Floats, df: Floats, unverified: Flags, least: Floats, lenders: Flags
) -> tuple[Floats, Floats]:
    """For the typical row: (W1) with the tails of (W7). It gives the outlier probabilities and the normal scores.

    Parameters
    ----------
    errors : ndarray of shape (n, q)
        Standardised errors of cells that were left out of their fit; NaN where missing.
    df : ndarray of shape (q,)
        Their degrees of freedom, were the clean cells Gaussian.
    doubted : ndarray of shape (n, q)
        The cells that may be outliers.
    least : ndarray of shape (q,)
        The least scale of the errors.
    lenders : ndarray of shape (q,)
        The responses whose tails the others may borrow.
    """
    seen = 1.0 * ~np.isnan(errors)
    rate = learn_rate(errors, seen * lenders)
    tails = learn_tails(errors, seen, lenders, rate)
    df = np.minimum(tails.df, df)
    scale = np.maximum(tails.scale, least)
    clean, outlying = log_densities(zero_missing(errors), df, rate, scale)
    return logistic(outlying - clean) * unverified, normal_scores(errors / scale, df)


def ramp(probabilities: Floats) -> Floats:
    """The weight of a cell in a mean, as in (11): 1 unless its outlier probability is appreciable."""
    return np.clip(0.5 + SOFTNESS * (0.5 - probabilities), 0, 1)


def classify_skewed(
    problem: Problem, scale: ResponseScale, errors: Floats, outlier_prob: Floats, unverified: Flags, rate: float
) -> tuple[Floats, Floats]:
    """For a mean: (10) without its term for point masses. It gives the outlier probabilities and the normal scores.

    Parameters
    ----------
    problem : Problem
        With the q responses as given, and the terms in whose levels far values may gather.
    scale : ResponseScale
        Of those responses.
    errors, badness : ndarray of shape (n, q)
        The errors in units of `scale`, and their outlier probabilities under symmetric tails.
    doubted : ndarray of shape (n, q)
        The cells that may be outliers.
    rate : float
        The prior proportion of outliers.
    """
    y = problem.endog
    z, free = zero_missing(scale.apply(y)), (errors == errors) & (y != scale.limits)
    good = free & ((outlier_prob < 0.5) | (scale.is_discrete & (np.abs(z - scale.middle) < TAME)))
    errors = errors - zero_missing(median(np.where(free, errors, np.nan).T))
    size = np.fmax(MAD_FACTOR * median(np.where(free, np.abs(errors), np.nan).T), scale.rounding)
    centre = ratio((z * good).sum(0), good.sum(0))
    width = np.sqrt(ratio(((z - centre) ** 2 * good).sum(0), good.sum(0))) + scale.rounding
    slipped = zero_missing(errors) - 0.9 * (z + scale.centre / scale.scale)
    inward = np.sign((y > scale.limits).sum(0) - (y < scale.limits).sum(0))
    beyond_limit = (y - scale.limits) * inward < 0
    outlying = np.log(wide_density((z - centre) / width) * size / width) + BEYOND_LIMIT * beyond_limit
    cells = ScaledCells(errors=zero_missing(errors) / size, slipped=slipped / size, wide=outlying)
    tails = fit_tails(
        cells, 1.0 * free, 1.0 * (free & unverified), 1.0 * good, np.maximum(scale.rounding / size, 0.02), rate
    )
    scores = np.clip(tails.residuals(cells.errors), -FARTHEST, FARTHEST)
    scores = np.where(free, scores, np.clip(scores, -TIED_SCORE, TIED_SCORE))
    probabilities = tails.outlier_prob(cells) * (free & unverified)
    # Far values that one level holds are its effect.
    for each in find_concentrations(problem, np.sign(scores) * (probabilities > 0.5)):
        probabilities[each.members(problem) & (scores[:, each.response] * each.side > 0), each.response] = 0
    return probabilities, np.where(np.isnan(errors), np.nan, scores)
