"""(6): the estimating equations of the coefficients; and the updates of the errors' distribution."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.refined.posterior import Errors, Posterior, Rows
from cellreg.engine.models.constants import INVERSE_DFS
from cellreg.engine.models.degrees_of_freedom import posterior_inverse_df, posterior_mean
from cellreg.engine.numerics.arrays import Floats, diagonal, ratio, row_dot, stable_inverse, weighted_grams
from cellreg.engine.numerics.distances import shrunken_correlation
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.numerics.student import t_squared_scale

ROW_ODDS = np.geomspace(0.002, 0.8, 14)  # a grid


@dataclass(frozen=True)
class Terms:
    """Reading r adds design[r] * mean[r, j] and its doubt times spread[:, j] to equation j, times its share."""

    weights: Floats  # (R, q)
    tails: Floats  # (R, 1) the tail weights
    seen: Floats  # (R, q) the derivative of each expected error by its residual
    mean: Floats  # (R, q)
    spread: Floats  # (F, q) for the rows of the doubt
    errors: Floats  # (R, q) expected
    precision: Floats  # (q, q) in units of the errors, summed over the shares


def terms(fit: Posterior, rows: Rows) -> Terms:
    weights, errors = rows.weights.take(fit.rows, 0) * fit.configurations.bound[:, None], fit.errors
    tails, covariances = fit.tail_weights[:, None], fit.covariances
    seen, pulled, precision = covariances.shares(fit.shares)
    owners = covariances.effects.owners
    shift = row_dot(covariances.effects.values, fit.pull.take(owners, 0)) * fit.tail_weights[owners]
    spread = (shift[:, None] * errors.take(owners, 0) - covariances.times_errors(pulled, owners)) * weights.take(
        owners, 0
    )
    return Terms(weights, tails, np.clip(seen, 0, 1), weights * tails * errors, spread, errors, precision)


def gradient(fit: Posterior, parts: Terms) -> Floats:
    """The equations' left sides (k, q)."""
    design, doubt, shares = fit.configurations.design, fit.configurations.imputation_root, fit.shares[:, None]
    return design.T @ (shares * parts.mean) + doubt.values.T @ (shares[doubt.owners] * parts.spread)


def weights(fit: Posterior, parts: Terms) -> Floats:
    """How much each reading (R, q) counts in each response's equation."""
    return fit.shares[:, None] * parts.weights * parts.tails * parts.seen


def curvature(fit: Posterior, parts: Terms) -> Floats:
    """Weighted sums of squares (q, k, k) of the design, which serve as the equations' derivatives in a step."""
    design, doubt = fit.configurations.design, fit.configurations.imputation_root
    counted = weights(fit, parts)
    sums = weighted_grams(design, counted.T)
    totals = counted.sum(0)
    relative = ratio(counted, totals).mean(1)
    return sums + totals[:, None, None] * weighted_grams(doubt.values, relative[None, doubt.owners])


def step_matrices(sums: Floats, penalties: Floats) -> Floats:
    """The inverses (q, k, k) of the curvatures with their `penalties` (q, k, k)."""
    # The damping holds a level whose rows all lost their weight where it is.
    return stable_inverse(
        sums + penalties + (1e-9 * diagonal(sums).mean(1)[:, None, None] + 1e-100) * np.eye(sums.shape[1])
    )


def update_errors(fit: Posterior, parts: Terms, errors: Errors, used: Floats, least: Floats) -> Errors:
    """One step for the scales and correlations; the coefficients `used` (q,) degrees of freedom."""
    z = parts.errors / fit.covariances.scales
    weights, q = fit.shares * fit.tail_weights, z.shape[1]
    seen = fit.shares @ parts.seen
    # The expected errors have less variance than the errors, by the part that the data leave unknown.
    expected = errors.correlation @ parts.precision @ errors.correlation
    found, free = (z.T * weights) @ z, np.maximum(1 - ratio(used, seen), 0.05)
    growth = np.sqrt(ratio(np.diag(found), np.diag(expected) * free, 1))
    correlation = errors.correlation
    if q > 1:
        factors = np.maximum(growth * np.sqrt(free), 1e-8)
        cov = correlation + (found / np.outer(factors, factors) - expected) / fit.shares.sum()
        correlation = shrunken_correlation(cov, max(float((seen * free).mean()), 2))
    return Errors(np.maximum(errors.scales * np.maximum(growth, 1e-3), least), correlation, errors.df, errors.row_odds)


def update_row_odds(fit: Posterior, errors: Errors) -> Errors:
    """The odds of a bad row, under a prior that leans toward few."""
    outlier_prob = fit.row_outlier_prob[np.isfinite(fit.log_bad_row), None]
    logs = np.log(1 - outlier_prob + outlier_prob * ROW_ODDS / errors.row_odds + 1e-300) - np.log1p(ROW_ODDS)
    return replace(errors, row_odds=float(np.exp(posterior_mean(np.log(ROW_ODDS), logs.sum(0) - np.log(ROW_ODDS)))))


def update_tails(fit: Posterior, errors: Errors, least: Floats) -> Errors:
    """The degrees of freedom, and with them the size of the scales."""
    total, dfs = max(float(fit.shares @ fit.counts), 1e-9), 1 / INVERSE_DFS[:, None]
    now = max(float(fit.shares * fit.tail_weights @ fit.distances) / total, 1e-12)
    squares = now * chi2_quantile(1, 0.5) ** (1 / dfs - 1 / errors.df)
    sizes = np.sqrt(t_squared_scale(fit.distances, fit.counts, fit.shares, dfs, squares, 1e-12)[:, 0])
    inverse = float(posterior_inverse_df(fit.log_likelihoods(dfs[:, 0], sizes)))
    # Only the change of size is taken over, since these sizes ignore the degrees of freedom that the fit has used.
    after, before = np.interp([inverse, 1 / errors.df], INVERSE_DFS, sizes)
    return replace(errors, df=1 / inverse, scales=np.maximum(errors.scales * after / before, least))
