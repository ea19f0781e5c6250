"""The estimating equations of the coefficients, and the updates of the errors' distribution.

Response j has the equation sum(share * weight_j * E[tail weight * design * error_j]) = ridge * penalty * coefficients,
over all readings. With even spreads and no suspect kept, that is the maximum of the likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Floats, diagonal, ratio, row_dot, stable_inverse, weighted_grams
from cellreg.engine.numerics.distances import shrunken_correlation
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.refined.posterior import Errors, Posterior, Rows

DFS = np.array([2.5, 3.2, 4.2, 6, 9, 15, 30, 80, 1000])
ROW_ODDS = np.array([0.002, 0.005, 0.01, 0.02, 0.04, 0.07, 0.11, 0.17, 0.25, 0.35, 0.5, 0.8])
PRIOR_DF, PRIOR_STRENGTH = 9.0, 0.15  # few rows cannot tell the tails, and then lean toward moderate ones


@dataclass(frozen=True)
class Terms:
    """Reading r adds design[r] * mean[r, j] and its doubt times spread[:, j] to equation j, times its share."""

    weights: Floats  # (R, q)
    tails: Floats  # (R, q) the tail weights; 1 for a coarse response
    seen: Floats  # (R, q) the derivative of each expected error by its residual
    mean: Floats  # (R, q)
    spread: Floats  # (F, q) for the rows of the doubt
    errors: Floats  # (R, q) expected
    precision: Floats  # (q, q) in units of the errors, summed over the shares


def terms(fit: Posterior, rows: Rows) -> Terms:
    weights, errors = rows.weights.take(fit.rows, 0) * fit.readings.bound[:, None], fit.errors
    tails, covariances = np.where(rows.coarse, 1, fit.tail_weights[:, None]), fit.covariances
    seen, pulled, precision = covariances.shares(fit.shares)
    owners = covariances.effects.owners
    shift = row_dot(covariances.effects.values, fit.pull.take(owners, 0)) * fit.tail_weights[owners]
    spread = (shift[:, None] * errors.take(owners, 0) - covariances.times_errors(pulled, owners)) * weights.take(
        owners, 0
    )
    return Terms(weights, tails, np.clip(seen, 0, 1), weights * tails * errors, spread, errors, precision)


def gradient(fit: Posterior, parts: Terms) -> Floats:
    """The equations' left sides (k, q)."""
    design, doubt, shares = fit.readings.design, fit.readings.doubt, fit.shares[:, None]
    return design.T @ (shares * parts.mean) + doubt.values.T @ (shares[doubt.owners] * parts.spread)


def weights(fit: Posterior, parts: Terms) -> Floats:
    """How much each reading (R, q) counts in each response's equation."""
    return fit.shares[:, None] * parts.weights * parts.tails * parts.seen


def curvature(fit: Posterior, parts: Terms) -> Floats:
    """Weighted sums of squares (q, k, k) of the design, which serve as the equations' derivatives in a step."""
    design, doubt = fit.readings.design, fit.readings.doubt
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
    """The odds of a bad row that are likeliest, under a prior that leans toward few."""
    badness = fit.row_badness[np.isfinite(fit.log_bad_row), None]
    logs = np.log(1 - badness + badness * ROW_ODDS / errors.row_odds + 1e-300) - np.log1p(ROW_ODDS)
    return replace(errors, row_odds=float(ROW_ODDS[np.argmax(logs.sum(0) - np.log(ROW_ODDS))]))


def update_tails(fit: Posterior, errors: Errors, least: Floats) -> Errors:
    """The degrees of freedom of greatest likelihood, each with the scale that suits it."""
    scores, sizes = [], []
    total = max(float(fit.shares @ fit.counts), 1e-9)
    now = max(float(fit.shares * fit.tail_weights @ fit.distances) / total, 1e-12)
    for df in DFS:
        square = now * chi2_quantile(1, 0.5) ** (1 / df - 1 / errors.df)
        for _ in range(4):
            weights = fit.shares * (df + fit.counts) / (df + fit.distances / square)
            square = max(row_dot(weights, fit.distances) / max(row_dot(weights, fit.counts), 1e-9), 1e-12)
        sizes.append(np.sqrt(square / now))
        scores.append(fit.weigh(df, np.sqrt(square)).log_likelihood.sum())
    best = int(np.argmax(np.array(scores) - PRIOR_STRENGTH * np.abs(np.log(DFS / PRIOR_DF))))
    # Only the change of size is taken over, since these sizes ignore the degrees of freedom that the fit has used.
    return replace(
        errors,
        df=float(DFS[best]),
        scales=np.maximum(errors.scales * sizes[best] / sizes[DFS.tolist().index(errors.df)], least),
    )
