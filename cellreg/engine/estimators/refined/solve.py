"""The iteration: from a first state, learn each part of the model in turn until the coefficients stay."""

from dataclasses import replace

import numpy as np

from cellreg.engine.estimators.refined import equations
from cellreg.engine.estimators.refined.state import State, make_rows
from cellreg.engine.models.basis import make_basis
from cellreg.engine.models.candidates import find_candidates
from cellreg.engine.models.constants import (
    INVERSE_DF_TOLERANCE,
    LEAST_LEFT,
    LOG_SCALE_TOLERANCE,
    LONG_TAILS,
    MOST_PASSES,
    NEAR_ENOUGH,
    PASS_TOLERANCE,
    SHAPE_PASSES,
    UNDAMPED_PASSES,
)
from cellreg.engine.models.contamination import fit_contamination, learn_shifts
from cellreg.engine.models.missing import fit_missing_model
from cellreg.engine.models.predictors import fit_predictor_model
from cellreg.engine.models.transforms import fit_transforms
from cellreg.engine.models.variance import fit_variance_function
from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.problem import Options
from cellreg.engine.screening.flagging import SHORT_ROWS


def iterate(state: State, options: Options) -> tuple[State, bool]:
    """Pass over the cells, the coefficients and the errors until a pass changes little; and whether that happened."""
    for index in range(MOST_PASSES):
        before = state
        # The tests that gate the scale function can open and close in a cycle, which half steps end.
        step_size = 1.0 if index < UNDAMPED_PASSES else 0.5
        state = _learn_cells(state, index < SHAPE_PASSES).search(1).step()
        state = _learn_errors(state, step_size)
        if index and _has_settled(state, before, step_size):
            return _rebased(state, options), True
    return _rebased(state, options), False


def _has_settled(state: State, before: State, step_size: float) -> bool:
    """The stopping rule. The scale function is judged by the full step that it would have taken."""
    log_scale_change = np.abs(np.log(state.rows.relative_scales / before.rows.relative_scales)).mean() / step_size
    inverse_df_change = abs(1 / state.errors.df - 1 / before.errors.df)
    return bool(
        distance(state, before.solution) < PASS_TOLERANCE
        and log_scale_change < LOG_SCALE_TOLERANCE
        and (len(state.kept) > SHORT_ROWS or inverse_df_change < INVERSE_DF_TOLERANCE)
    )


def _rebased(state: State, options: Options) -> State:
    """In the basis of the rows as they now stand, since the penalty is in their deviations."""
    candidates, problem, old = state.candidates, state.problem, state.basis
    likely = candidates.design((state.outlier_prob[0] > 0.5) | (candidates.cells & ~state.kept[:, None]))
    gaps = fit_missing_model(
        likely, problem.continuous, np.where(state.inliers, state.rows.y - state.scale.middle, np.nan)
    )
    basis = make_basis(problem, candidates.anchors, likely, gaps, options.standardize, old.relations)
    solution = np.linalg.lstsq(basis.coordinates(likely), old.coordinates(likely) @ state.solution, rcond=1e-10)[0]
    return replace(
        state, basis=basis, solution=solution, configurations=candidates.configure(state.configurations.patterns, basis)
    )


def distance(state: State, solution: Floats) -> float:
    """From the solution of `state` to another (k, q), in standard errors: the root mean square over the coordinates."""
    change = (solution - state.solution) / state.errors.scales
    # A start that believes no row has no curvature, and rounding can leave the sum below 0.
    return float(np.sqrt(abs(np.einsum("aj,jab,bj->", change, state.curvature, change)) / change.size))


def _learn_cells(state: State, reshape: bool) -> State:
    """Fit the predictors' model and the odds to what the responses have said, and read the rows anew."""
    problem, old, kept, (x_outlier_prob, y_outlier_prob) = (
        state.problem,
        state.candidates,
        state.kept,
        state.outlier_prob,
    )
    x, discrete, bad = problem.variables, problem.exog[:, problem.discrete], (x_outlier_prob > 0.5) | ~kept[:, None]
    transforms = fit_transforms(x, bad, old.model.transforms.clusters) if reshape else old.model.transforms
    model = fit_predictor_model(x, discrete, fixed_basis(discrete), transforms, bad)
    shifts = learn_shifts(old.log_odds - old.shifts, state.evidence, old.cells & kept[:, None])
    candidates = find_candidates(
        problem, model, fit_contamination(x, x_outlier_prob, kept, old.contamination.has_point_mass), shifts
    )
    contamination = fit_contamination(
        state.rows.y, y_outlier_prob, kept, state.contamination.has_point_mass, state.contamination.scale
    )
    evidence, masked = state.evidence * candidates.cells, state.configurations.patterns.y[state.fit.best]
    configurations = candidates.configure_once(
        candidates.cells & (candidates.log_odds + evidence > 0), masked, state.basis
    )
    rows = replace(
        make_rows(candidates, state.scale, contamination, state.shifted_rows, ~kept),
        relative_scales=state.rows.relative_scales,
        weights=state.rows.weights,
    )
    return replace(
        state,
        candidates=candidates,
        configurations=configurations,
        rows=rows,
        contamination=contamination,
        evidence=evidence,
    )


def _learn_errors(state: State, step_size: float) -> State:
    """Fit the errors' spread, moving that share of the way from the present one; and then their tails."""
    fit, problem = state.fit, state.problem
    covariances, left = fit.covariances.take(fit.best), np.maximum(1 - state.leverages, LEAST_LEFT)
    variances = covariances.variances
    errors = fit.residuals[fit.best] / np.sqrt(variances * left)
    counted = np.maximum(_moderate_outliers(errors), _heavy_tailed(state.errors.df))
    good = np.maximum(state.inliers, counted * ~np.isnan(state.rows.y)) * _outside_cluster(state)[:, None]
    errors = np.where(state.inliers, errors, np.clip(errors, -NEAR_ENOUGH, NEAR_ENOUGH))
    counted, relative = (
        good * covariances.scales**2 / variances,
        state.rows.relative_scales * problem.weights[:, None] ** 0.5,
    )
    slopes = state.basis.axes @ state.solution
    spread = fit_variance_function(
        state.exog, problem.discrete, slopes, relative, errors, counted * (left > LEAST_LEFT)
    )
    state = state.with_variance_function(spread.damped(state.variance_function, step_size)).step()
    return replace(state, errors=equations.update_tails(state.fit, state.errors, state.scale.least))


def _moderate_outliers(errors: Floats) -> Floats:
    """The weights in the scale function of rejected cells with these standardised `errors` (n, q).

    The far cells of a noisy group would pass for outliers and hide its scale, so near ones count whatever they seem.
    """
    return 1 / (1 + (errors / NEAR_ENOUGH) ** 6)


def _heavy_tailed(df: float) -> float:
    """The weight in the scale function of any rejected cell.

    In a heavy tail, a group that by chance seems wider would admit more of its cells, and so confirm itself.
    """
    return float(np.interp(1 / df, LONG_TAILS, [0, 1]))


def _outside_cluster(state: State) -> Flags:
    """Shape (n,). A cluster of bad rows lies at one end of every predictor, where it would pass for a wider scale."""
    return ~state.shifted_rows.members(state.problem)
