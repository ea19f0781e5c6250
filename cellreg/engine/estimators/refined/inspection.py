"""The refinement's classification of every cell and row, as diagnostics."""

from dataclasses import replace

import numpy as np

from cellreg.engine.diagnostics import cases
from cellreg.engine.diagnostics.builder import (
    CellPosterior,
    Inspection,
    build_diagnostics,
    cutoff,
    floor_by_probability,
    imputation_variances,
)
from cellreg.engine.diagnostics.noise import Noise, error_quantiles
from cellreg.engine.estimators.refined.classification import classify_cells
from cellreg.engine.estimators.refined.fit import Refined
from cellreg.engine.estimators.refined.penalties import can_interpolate
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.numerics.arrays import Flags, Floats


def inspect_refined(refined: Refined, state: State, coefficients: Floats, rejected: Flags | None = None) -> Inspection:
    """Classify all rows of a fit.

    Parameters
    ----------
    refined : Refined
    state : State
        Of the typical response, under which the cells are classified.
    coefficients : ndarray of shape (1 + P, q)
        Those that are reported, and whose R² is wanted.
    rejected : ndarray of shape (n,), optional
        Rows that cellMR gave up of its own accord.
    """
    problem = refined.problem
    q = problem.endog.shape[1]
    m = problem.variables.shape[1]
    mean = replace(refined.mean, state=refined.states[-1]) if refined.means.any() else None
    cells, sizes, cleaner = classify_cells(state, problem, mean, refined.means)
    exog = state.basis.missing.expected_design(problem, cells.values)
    if mean is not None:
        scales = refined.by_target([state.errors.scales, mean.state.errors.scales])
        solution = refined.by_target([state.solution, mean.state.solution])
        state = replace(state, solution=solution, errors=replace(state.errors, scales=scales))
    # The regression that predicts best may pass through the rows, and then its residuals say nothing.
    if can_interpolate(state.basis, ~np.isnan(state.problem.endog)):
        coefficients = state.coefficients

    inliers = (cells.outlier_prob[:, m:] < 0.5) & (cells.row_outlier_prob[:, None] < 0.5)
    noise = Noise(
        variance_function=state.variance_function,
        scales=state.errors.scales * state.scale.scale * sizes,
        shape=error_quantiles(np.where(inliers, cells.errors, np.nan)),
    )
    error_sds = np.sqrt(np.mean(noise.deviations(exog) ** 2, axis=0))
    predictor_distance = cases.predictor_distances(problem, state.candidates)
    residual_distance = cases.residual_distances(cells.unimputed, state.errors.correlation)
    residual_distance = floor_by_probability(residual_distance, cells.row_outlier_prob, cutoff(q))
    unverified = cells.residuals if problem.verified is None else np.where(problem.verified, np.nan, cells.residuals)
    outlying_rows = (cells.row_outlier_prob > 0.5) | cases.too_many_flags(unverified)
    posterior = CellPosterior(
        expected=np.hstack([cells.expected, state.coefficients[0] + exog @ state.coefficients[1:]]),
        scores=cells.residuals,
        outlier_prob=cells.outlier_prob,
        row_outlier_prob=cells.row_outlier_prob,
        outlying_rows=outlying_rows if rejected is None else outlying_rows | rejected,
        residual_distance=residual_distance,
        predictor_distance=predictor_distance,
        fitted=coefficients[0] + exog @ coefficients[1:],
        imputation_variances=imputation_variances(problem, cells.cleaned, state.basis.missing, coefficients[1:]),
        inliers=inliers,
        resid_cov=state.errors.correlation * np.outer(error_sds, error_sds),
        noise=noise,
    )
    diagnostics = build_diagnostics(problem, posterior)
    return Inspection(cleaner=cleaner, missing=state.basis.missing, exog=exog, diagnostics=diagnostics)
