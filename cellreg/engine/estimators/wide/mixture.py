"""(W1): the probability that a response cell is an outlier, from its error when it is left out."""

import math

import numpy as np

from cellreg.engine.estimators.wide.constants import LEAST_RATE, LIGHTEST_TAILS, MOST_RATE
from cellreg.engine.estimators.wide.tails import estimate_rate, estimate_tails, outlier_log_density
from cellreg.engine.models.constants import BEYOND_LIMIT, SOFTNESS, TAME, TIED_SCORE
from cellreg.engine.models.johnson import ScaledCells, fit_tails
from cellreg.engine.models.levels import find_concentrations
from cellreg.engine.models.responses import ResponseScale
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import logistic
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
    """(W1) under light tails, with three EM steps for the proportion of outliers.

    Parameters
    ----------
    errors : ndarray of shape (n, q)
        Standardised errors of cells that were left out of their fit; NaN where missing.
    df : ndarray of shape (q,)
    unverified : ndarray of shape (n, q)
        The cells that may be outliers.
    rate : float
        The proportion of outliers to start from.

    Returns
    -------
    outlier_prob : ndarray of shape (n, q)
    rate : float
    """
    clean, outlying = log_densities(zero_missing(errors), df, 0.5)
    for _ in range(3):
        outlier_prob = logistic(outlying - clean + math.log(rate / (1 - rate))) * unverified
        rate = float(np.clip(ratio(outlier_prob.sum(), unverified.sum()), LEAST_RATE, MOST_RATE))
    return outlier_prob, rate


def normal_scores(errors: Floats, df: Floats) -> Floats:
    """Of standardised `errors` (n, q) with `df` (q,). Beyond the cutoff they grow in proportion."""
    return np.clip(t_normal_scores(errors, df), -FARTHEST, FARTHEST)


def classify_long_tailed(
    errors: Floats, df: Floats, unverified: Flags, min_scales: Floats, lenders: Flags
) -> tuple[Floats, Floats]:
    """For the typical row: (W1) with the tails of (W7). It gives the outlier probabilities and the normal scores.

    Parameters
    ----------
    errors : ndarray of shape (n, q)
        Standardised errors of cells that were left out of their fit; NaN where missing.
    df : ndarray of shape (q,)
        Their degrees of freedom, were the clean cells Gaussian.
    unverified : ndarray of shape (n, q)
        The cells that may be outliers.
    min_scales : ndarray of shape (q,)
        The least scale of the errors.
    lenders : ndarray of shape (q,)
        The responses whose tails the others may borrow.
    """
    observed = (~np.isnan(errors)).astype(float)
    rate = estimate_rate(errors, observed * lenders)
    tails = estimate_tails(errors, observed, lenders, rate)
    df = np.minimum(tails.df, df)
    scale = np.maximum(tails.scale, min_scales)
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
    errors, outlier_prob : ndarray of shape (n, q)
        The errors in units of `scale`, and their outlier probabilities under symmetric tails.
    unverified : ndarray of shape (n, q)
        The cells that may be outliers.
    rate : float
        The prior proportion of outliers.
    """
    y = problem.endog
    z = zero_missing(scale.apply(y))
    free = ~np.isnan(errors) & (y != scale.limits)
    inliers = free & ((outlier_prob < 0.5) | (scale.is_discrete & (np.abs(z - scale.middle) < TAME)))
    errors = errors - zero_missing(median(np.where(free, errors, np.nan).T))
    size = np.fmax(MAD_FACTOR * median(np.where(free, np.abs(errors), np.nan).T), scale.rounding)
    centre = ratio((z * inliers).sum(0), inliers.sum(0))
    width = np.sqrt(ratio(((z - centre) ** 2 * inliers).sum(0), inliers.sum(0))) + scale.rounding
    # The error that the cell would have, were its recorded value ten times the true one.
    slipped = zero_missing(errors) - 0.9 * (z + scale.centre / scale.scale)
    inward = np.sign((y > scale.limits).sum(0) - (y < scale.limits).sum(0))
    beyond_limit = (y - scale.limits) * inward < 0
    outlying = np.log(wide_density((z - centre) / width) * size / width) + BEYOND_LIMIT * beyond_limit
    cells = ScaledCells(errors=zero_missing(errors) / size, slipped=slipped / size, wide=outlying)
    min_sizes = np.maximum(scale.rounding / size, 0.02)
    candidates = free & unverified
    tails = fit_tails(cells, free.astype(float), candidates.astype(float), inliers.astype(float), min_sizes, rate)
    scores = np.clip(tails.residuals(cells.errors), -FARTHEST, FARTHEST)
    scores = np.where(free, scores, np.clip(scores, -TIED_SCORE, TIED_SCORE))
    probabilities = tails.outlier_prob(cells) * candidates
    # Far values that one level holds are its effect.
    for each in find_concentrations(problem, np.sign(scores) * (probabilities > 0.5)):
        probabilities[each.members(problem) & (scores[:, each.response] * each.side > 0), each.response] = 0
    return probabilities, np.where(np.isnan(errors), np.nan, scores)
