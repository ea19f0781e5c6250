"""Equation (6): the estimating equations of the coefficients."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.refined.posterior import Posterior, Rows
from cellreg.engine.numerics.arrays import Floats, diagonal, ratio, row_dot, stable_inverse, weighted_grams

DAMPING = 1e-9  # of the mean curvature; it holds a level whose rows have all lost their weight where it is


@dataclass(frozen=True)
class Terms:
    """The bracket of (6) for R patterns, with its weights other than the posterior probability.

    Pattern r adds design[r] * of_design[r, j] to equation j, and each row f of its imputation root times
    of_imputations[f, j].
    """

    weights: Floats  # (R, q) v w s^-1.2
    tail_weights: Floats  # (R, 1) tau
    error_fractions: Floats  # (R, q) G: the derivative of each expected error by its residual
    of_design: Floats  # (R, q)
    of_imputations: Floats  # (F, q)
    errors: Floats  # (R, q) expected
    precision: Floats  # (q, q) in units of the errors' scales, summed with the posterior probabilities


def terms(fit: Posterior, rows: Rows) -> Terms:
    """Evaluate the bracket of (6) under the posterior `fit`, for `rows` with weights (n, q)."""
    covariances = fit.covariances
    weights = rows.weights_of(fit.configurations) * fit.configurations.bound[:, None]
    tail_weights = fit.tail_weights[:, None]
    errors = fit.errors
    error_fractions, solved_effects, precision = covariances.precision_products(fit.shares)

    owners = covariances.effects.owners
    shift = row_dot(covariances.effects.values, fit.solved_residuals.take(owners, 0)) * fit.tail_weights[owners]
    of_imputations = shift[:, None] * errors.take(owners, 0) - covariances.times_errors(solved_effects, owners)
    return Terms(
        weights=weights,
        tail_weights=tail_weights,
        error_fractions=np.clip(error_fractions, 0, 1),
        of_design=weights * tail_weights * errors,
        of_imputations=of_imputations * weights.take(owners, 0),
        errors=errors,
        precision=precision,
    )


def gradient(fit: Posterior, parts: Terms) -> Floats:
    """The sums U of (6) without the penalty, of shape (k, q)."""
    root = fit.configurations.imputation_root
    probabilities = fit.shares[:, None]
    from_design = fit.configurations.design.T @ (probabilities * parts.of_design)
    return from_design + root.values.T @ (probabilities[root.owners] * parts.of_imputations)


def weights(fit: Posterior, parts: Terms) -> Floats:
    """The working weights W, of shape (R, q): how much each pattern counts in each response's equation."""
    return fit.shares[:, None] * parts.weights * parts.tail_weights * parts.error_fractions


def curvature(fit: Posterior, parts: Terms) -> Floats:
    """The design's weighted sums of squares A, of shape (q, k, k). They serve as the derivatives of (6) in a step."""
    root = fit.configurations.imputation_root
    working = weights(fit, parts)
    totals = working.sum(0)
    relative = ratio(working, totals).mean(1)
    of_imputations = weighted_grams(root.values, relative[None, root.owners])
    return weighted_grams(fit.configurations.design, working.T) + totals[:, None, None] * of_imputations


def step_matrices(sums: Floats, penalties: Floats) -> Floats:
    """The inverses (q, k, k) of the curvatures `sums` plus their `penalties`, both (q, k, k)."""
    damping = DAMPING * diagonal(sums).mean(1)[:, None, None] + 1e-100
    return stable_inverse(sums + penalties + damping * np.eye(sums.shape[1]))
