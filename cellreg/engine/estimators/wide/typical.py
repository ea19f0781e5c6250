"""(W8) and (W9): the typical row, by a Student t regression of each response with tempered variance weights."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.wide.classification import MIN_CLEAN_WEIGHT, regress, weighted_solutions
from cellreg.engine.estimators.wide.constants import LEAST_SLOPE, LONG_PASSES, LONG_ROWS, SHORT_PASSES
from cellreg.engine.estimators.wide.moderation import fit_prior
from cellreg.engine.estimators.wide.tails import borrowed_proportion, estimate_tails
from cellreg.engine.models.constants import (
    LEAST_LEFT,
    LONG_TAILS,
    MOST_STEPS,
    NEAR_ENOUGH,
    PLENTY,
    TEMPERED,
    TOLERANCE,
)
from cellreg.engine.models.variance import fit_variance_function
from cellreg.engine.numerics.arrays import Flags, Floats, chunks, ratio
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.numerics.student import t_log_density
from cellreg.engine.numerics.univariate import median
from cellreg.engine.screening.outlier_density import PRIOR_RATE, wide_density


@dataclass(frozen=True)
class Design:
    """The k orthogonal columns on which the responses are regressed, and the P columns that they stand for."""

    coordinates: Floats  # (n, k)
    exog: Floats  # (n, P)
    axes: Floats  # (P, k) from a solution to the slopes of `exog`
    discrete: Flags  # (P,)


@dataclass(frozen=True)
class Responses:
    """Standardised responses, and what the classification of their cells has found."""

    y: Floats  # (n, q) 0 where missing
    clean: Floats  # (n, q) the probability that a cell is no outlier; 0 where missing
    unverified: Flags  # (n, q) the cells that may be outliers
    weights: Floats  # (n, q) before the tail weights and the response's own variance function
    variances: Floats  # (n, q) relative, likewise
    units: Floats  # (q,) in which variances are compared
    min_scales: Floats  # (q,) of the errors
    lenders: Flags  # (q,) those whose tails the others may borrow

    def take(self, chosen: list[int]) -> "Responses":
        """Some of the responses."""
        return Responses(**{name: values[..., chosen] for name, values in vars(self).items()})


@dataclass(frozen=True)
class TypicalFit:
    """The solution of (W8)."""

    fitted: Floats  # (n, q)
    clean: Floats  # (n, q) the probability that a cell is no outlier; 0 where missing
    tail_weights: Floats  # (n, q)
    relative_scales: Floats  # (n, q) each response's own variance function
    df: Floats  # (q,)
    mean_slope: Floats  # (q,) of the score function, with Huber's correction; m in (W9)
    information: Floats  # (n, q) each cell's derivative of the score function, kept positive, over their mean
    converged: bool

    @property
    def variance_weights(self) -> Floats:
        """Shape (n, q)."""
        return self.relative_scales**-TEMPERED

    def pseudo_responses(self, y: Floats) -> Floats:
        """(W9): the values (n, q) whose weighted least squares has the solution and the covariance of (W8)."""
        return self.fitted + self.tail_weights * (y - self.fitted) / self.mean_slope


def fit_typical(design: Design, responses: Responses) -> TypicalFit:
    """Solve (W8) for each response, by iteratively reweighted least squares.

    Parameters
    ----------
    design : Design
        The imputed design, of n rows and k columns.
    responses : Responses
        The q responses. One with few rows keeps its probabilities of being clean, and one with many gets those of (4).
    """
    x = design.coordinates
    y = responses.y
    observed = responses.clean > 0
    borrowed = borrowed_proportion(observed.sum(0))
    clean = responses.clean
    own_probabilities = (1 - clean) * observed
    _, unit_leverages = regress(x, y, clean * responses.weights)
    cell_df = np.maximum(1 - clean * responses.weights * unit_leverages, 0)
    column_density = np.log(wide_density(y - median(np.where(observed, y, np.nan).T)))

    df = np.full(y.shape[1], np.inf)
    relative_scales = np.ones(y.shape)
    tail_weights = np.ones(y.shape)
    weights = clean * responses.weights
    root_variances = np.sqrt(responses.variances)
    solution = weighted_solutions(x, y, weights)
    short = len(y) < LONG_ROWS
    for index in range(SHORT_PASSES if short else LONG_PASSES):
        errors = (y - x @ solution) / root_variances / relative_scales
        scales = _error_scales(errors, tail_weights, clean, cell_df, responses)
        studentised = errors / scales / np.sqrt(np.maximum(cell_df, LEAST_LEFT))
        informative = cell_df > LEAST_LEFT
        if index == 1 or not short:
            updated = _variance_function(design, solution, relative_scales, studentised, clean, informative, df)
            errors *= relative_scales / updated
            studentised *= relative_scales / updated
            relative_scales = updated
        df = estimate_tails(studentised, clean * informative, responses.lenders).df
        for _ in range(2):
            scales = _error_scales(errors, _tail_weights(errors / scales, df), clean, cell_df, responses)
            tail_weights = _tail_weights(errors / scales, df)
            cell_scales = scales * root_variances * relative_scales
            rates = ratio(own_probabilities.sum(0), observed.sum(0)) + PRIOR_RATE
            log_odds = np.log(rates * cell_scales) + column_density - t_log_density((errors / scales) ** 2, df)
            own_probabilities = logistic(log_odds) * responses.unverified
            clean = _blend(responses, own_probabilities, borrowed)
            weights = clean * responses.weights * relative_scales**-TEMPERED
            solution = weighted_solutions(x, y, weights * tail_weights)
            errors = (y - x @ solution) / root_variances / relative_scales

    fitted, converged = _solve(x, y, weights, clean, cell_scales, df, x @ solution)
    errors = (y - fitted) / cell_scales
    tail_weights = _tail_weights(errors, df)
    slopes = tail_weights * (df - errors**2) / (df + errors**2)
    counts = clean.sum(0)
    mean_slope = np.maximum(ratio((clean * slopes).sum(0), counts, 1), LEAST_SLOPE)
    slope_variance = ratio((clean * (slopes - mean_slope) ** 2).sum(0), counts)
    correction = 1 + ratio((clean * (1 - cell_df)).sum(0), counts) * slope_variance / mean_slope**2
    information = np.maximum(slopes, LEAST_SLOPE * tail_weights)
    return TypicalFit(
        fitted=fitted,
        clean=clean,
        tail_weights=tail_weights,
        relative_scales=relative_scales,
        df=df,
        mean_slope=mean_slope / correction,
        information=information / ratio((clean * information).sum(0), counts, 1),
        converged=converged,
    )


def _blend(responses: Responses, own_probabilities: Floats, borrowed: Floats) -> Floats:
    """The probabilities (n, q) of being clean: those of (W1) in the proportion `borrowed` (q,), else its own."""
    own = np.maximum(1 - own_probabilities, MIN_CLEAN_WEIGHT / (1 + responses.y**2)) * (responses.clean > 0)
    return np.minimum(borrowed * responses.clean + (1 - borrowed) * own, 1)


def _tail_weights(errors: Floats, df: Floats) -> Floats:
    """τ of (W8), for standardised `errors` (n, q) with `df` (q,)."""
    return (df + 1) / (df + errors**2)


def _error_scales(errors: Floats, tail_weights: Floats, clean: Floats, cell_df: Floats, responses: Responses) -> Floats:
    """One EM step toward the scales (q,) of the t distributions, moderated by (W3).

    Parameters
    ----------
    errors, tail_weights, clean : ndarray of shape (n, q)
        The residuals over the roots of their relative variances, and the weights τ and p.
    cell_df : ndarray of shape (n, q)
        One minus the leverages.
    responses : Responses
    """
    weights = clean * tail_weights
    residual_df = (clean * cell_df).sum(0)
    # The tail weights average 1 at the solution, and dividing by their mean gets there sooner.
    squares = (weights * errors**2).sum(0) * ratio(clean.sum(0), weights.sum(0)) * responses.units**2
    variances, _ = fit_prior(squares, residual_df).moderate(squares, residual_df)
    return np.maximum(np.sqrt(variances) / responses.units, responses.min_scales)


def _variance_function(
    design: Design, solution: Floats, scales: Floats, errors: Floats, clean: Floats, informative: Flags, df: Floats
) -> Floats:
    """One step from the relative `scales` (n, q), as in (2), given the `errors` that are standardised under them."""
    n, size = design.exog.shape
    if n < 2 * PLENTY or size == 0:
        return scales
    # The far cells of a noisy group would pass for outliers and hide its variance, so near ones count in any case.
    counted = np.maximum(clean > 0.5, (clean > 0) / (1 + np.minimum(np.abs(errors) / NEAR_ENOUGH, 1e6) ** 6))
    # In a long tail, a group that happens to seem wider would admit more of its cells, and so confirm itself.
    counted = np.maximum(counted, np.interp(1 / df, LONG_TAILS, [0, 1]) * (clean > 0)) * informative
    errors = np.where(clean > 0.5, errors, np.clip(errors, -NEAR_ENOUGH, NEAR_ENOUGH))
    updated = np.empty(scales.shape)
    for part in chunks(scales.shape[1], n + size * size):
        slopes = design.axes @ solution[:, part]
        function = fit_variance_function(
            design.exog, design.discrete, slopes, scales[:, part], errors[:, part], counted[:, part]
        )
        updated[:, part] = function.at(design.exog)
    return updated


def _solve(
    x: Floats, y: Floats, weights: Floats, clean: Floats, cell_scales: Floats, df: Floats, start: Floats
) -> tuple[Floats, bool]:
    """Solve (W8) under fixed scales and degrees of freedom.

    Parameters
    ----------
    x : ndarray of shape (n, k)
    y, weights, clean, cell_scales : ndarray of shape (n, q)
        The responses, the weights p a, the weights p, and the scale of each cell's error.
    df : ndarray of shape (q,)
    start : ndarray of shape (n, q)
        Fitted values.

    Returns
    -------
    fitted : ndarray of shape (n, q)
    converged : bool
        Whether every response did.
    """
    fitted = start.copy()
    moving = np.arange(y.shape[1])
    for _ in range(MOST_STEPS):
        before = fitted[:, moving]
        tail_weights = _tail_weights((y[:, moving] - before) / cell_scales[:, moving], df[moving])
        fitted[:, moving] = x @ weighted_solutions(x, y[:, moving], weights[:, moving] * tail_weights)
        change = (fitted[:, moving] - before) / cell_scales[:, moving]
        in_standard_errors = np.sqrt((clean[:, moving] * change**2).sum(0) / x.shape[1])
        moving = moving[in_standard_errors > TOLERANCE]
        if len(moving) == 0:
            return fitted, True
    return fitted, False
