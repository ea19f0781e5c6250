"""The updates of the errors' distribution (2), and of the odds of an outlying row in (4)."""

from dataclasses import replace

import numpy as np

from cellreg.engine.estimators.refined.equations import Terms
from cellreg.engine.estimators.refined.posterior import Errors, Posterior
from cellreg.engine.models.constants import INVERSE_DFS
from cellreg.engine.models.degrees_of_freedom import posterior_inverse_df, posterior_mean
from cellreg.engine.numerics.arrays import Floats, ratio
from cellreg.engine.numerics.distances import shrunken_correlation
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.numerics.student import t_squared_scale

ROW_ODDS = np.geomspace(0.002, 0.8, 14)  # a grid
LEAST_FREE = 0.05  # chosen: the proportion of the cells that counts as residual degrees of freedom, however few are
MOST_SHRINKING = 1e-3  # chosen: of a scale in one step, so that an exact fit reaches its floor and not 0


def update_scales(fit: Posterior, parts: Terms, errors: Errors, used: Floats, least: Floats) -> Errors:
    """One step for sigma and R; step 8 of the algorithm.

    Parameters
    ----------
    fit, parts, errors
        The posterior and the terms of (6), under these present errors.
    used : ndarray of shape (q,)
        The degrees of freedom that the coefficients take.
    least : ndarray of shape (q,)
        The floors of the scales.
    """
    z = parts.errors / fit.covariances.scales
    observed = (z.T * (fit.shares * fit.tail_weights)) @ z
    # The expected errors have less variance than the errors, by the part that the data leave unknown.
    expected = errors.correlation @ parts.precision @ errors.correlation
    counts = fit.shares @ parts.error_fractions
    free = np.maximum(1 - ratio(used, counts), LEAST_FREE)
    growth = np.sqrt(ratio(np.diag(observed), np.diag(expected) * free, 1))

    correlation = errors.correlation
    if len(correlation) > 1:
        factors = np.maximum(growth * np.sqrt(free), 1e-8)
        cov = correlation + (observed / np.outer(factors, factors) - expected) / fit.shares.sum()
        correlation = shrunken_correlation(cov, max(float((counts * free).mean()), 2))
    scales = np.maximum(errors.scales * np.maximum(growth, MOST_SHRINKING), least)
    return replace(errors, scales=scales, correlation=correlation)


def update_row_odds(fit: Posterior, errors: Errors) -> Errors:
    """The posterior mean of log rho, under a prior that leans toward few outlying rows; step 7."""
    outlier_prob = fit.row_outlier_prob[np.isfinite(fit.log_outlying_row), None]
    likelihoods = 1 - outlier_prob + outlier_prob * ROW_ODDS / errors.row_odds + 1e-300
    log_posterior = (np.log(likelihoods) - np.log1p(ROW_ODDS)).sum(0) - np.log(ROW_ODDS)
    return replace(errors, row_odds=float(np.exp(posterior_mean(np.log(ROW_ODDS), log_posterior))))


def update_df(fit: Posterior, errors: Errors, least: Floats) -> Errors:
    """The posterior mean of 1 / nu, and the scales that go with it, which stay above `least` (q,); step 11."""
    dfs = 1 / INVERSE_DFS[:, None]
    total = max(float(fit.shares @ fit.counts), 1e-9)
    mean_square = max(float(fit.shares * fit.tail_weights @ fit.distances) / total, 1e-12)
    first_guess = mean_square * chi2_quantile(1, 0.5) ** (1 / dfs - 1 / errors.df)
    factors = np.sqrt(t_squared_scale(fit.distances, fit.counts, fit.shares, dfs, first_guess, 1e-12)[:, 0])
    inverse_df = float(posterior_inverse_df(fit.log_likelihoods(dfs[:, 0], factors)))
    # Only the change of the factor is taken over, since the factors ignore the degrees of freedom that B uses.
    after, before = np.interp([inverse_df, 1 / errors.df], INVERSE_DFS, factors)
    return replace(errors, df=1 / inverse_df, scales=np.maximum(errors.scales * after / before, least))
