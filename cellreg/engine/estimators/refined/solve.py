"""The algorithm of docs/refinement.md: from a start, update each part of the model in turn until little changes."""

from dataclasses import replace

import numpy as np

from cellreg.engine.estimators.refined import error_model
from cellreg.engine.estimators.refined.rescaled import update_rescaling
from cellreg.engine.estimators.refined.state import State, make_rows
from cellreg.engine.models.basis import make_basis
from cellreg.engine.models.candidates import find_candidates
from cellreg.engine.models.constants import (
    BAD_RATE,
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
from cellreg.engine.models.variance import fit_variance_function, lack_of_fit
from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.problem import Options
from cellreg.engine.screening.flagging import SHORT_ROWS

DAMPED_STEP = 0.5  # chosen: the tests that gate the scale function can open and close in a cycle, which half steps end
MAX_RATE = 0.02  # tuned: of isolated outliers among the responses, beside clean predictors; more are a long tail
FEW_OUTLIERS = 4  # chosen: so many are allowed besides, since in a short table they show no tail
RATE_ROOM = 2  # chosen: times the predictors' rate of outliers, which is added to that
TAIL_START = 3.0  # chosen: in error scales, beyond which Gaussian errors are rare
DETACHMENT = 5  # tuned: the far responses that each one in between accounts for; real tails outdo a Cauchy's
MOST_DETACHED = 0.25  # chosen: of the responses; with more, the error scale has collapsed onto a dense core
LACK_OF_FIT_WEIGHT = 4  # tuned: a curve's mean square counts this much, since the fit has bent toward the quiet rows
CYCLE_PASSES = 24  # chosen: after which a fit that has not converged is probably in a cycle
CYCLE_LENGTH = 6  # chosen: passes, more than the cycles seen
CYCLE_TOLERANCE = 0.5  # chosen: in standard errors; where in such a cycle the fit stops adds little to its variance
STEEPNESS = 6  # chosen: the power by which a rejected cell's weight in the scale function falls about NEAR_ENOUGH


def iterate(state: State, options: Options) -> tuple[State, bool]:
    """Steps 1 to 12 of the algorithm. Returns the last state, and whether the passes converged."""
    converged = False
    solutions: list[Floats] = []
    for n_pass in range(1, MOST_PASSES + 1):
        previous = state
        step_size = 1.0 if n_pass <= UNDAMPED_PASSES else DAMPED_STEP

        state = _update_priors(state, refit_transforms=n_pass <= SHAPE_PASSES)
        state = state.search(rounds=1)
        state = state.step()
        state = _update_variance_function(state, step_size)
        state = state.step()
        state = replace(state, errors=error_model.update_df(state.fit, state.errors, state.scale.least))

        converged = (n_pass > 1 and _has_converged(state, previous, step_size)) or _is_confined(state, solutions)
        solutions.append(state.solution)
        if converged:
            break
    return _rebased(state, options), converged


def _has_converged(state: State, previous: State, step_size: float) -> bool:
    """The stopping rule. The scale function is measured by the full step that it would have taken."""
    log_scale_change = np.abs(np.log(state.rows.relative_scales / previous.rows.relative_scales)).mean() / step_size
    inverse_df_change = abs(1 / state.errors.df - 1 / previous.errors.df)
    counts = [each.outlier_prob[1].sum(0) for each in (state, previous)]
    count_change = np.sqrt(np.mean((counts[0] - counts[1]) ** 2 / (counts[0] + 1)))  # in Poisson standard errors
    return bool(
        count_change < PASS_TOLERANCE
        and state.distance_to(previous.solution) < PASS_TOLERANCE
        and log_scale_change < LOG_SCALE_TOLERANCE
        and (len(state.kept) > SHORT_ROWS or inverse_df_change < INVERSE_DF_TOLERANCE)
    )


def _is_confined(state: State, solutions: list[Floats]) -> bool:
    """Whether, after many passes, the latest `solutions` all lie close to the present one.

    A cell can enter and leave the candidates for ever, so that there is no fixed point to find.
    """
    if len(solutions) < CYCLE_PASSES:
        return False
    return all(state.distance_to(each) < CYCLE_TOLERANCE for each in solutions[-CYCLE_LENGTH:])


def _detached_rate(state: State) -> Floats:
    """The proportion (q,) of responses that lie far out, beyond as many as the longest tail could account for.

    A tail has values between `TAIL_START` and twice that as well as farther out, whereas gross errors leave a gap.
    """
    residuals = state.fit.residuals[state.fit.best]
    sizes = np.abs(residuals) / (state.errors.scales * state.rows.relative_scales)
    sizes[np.isnan(state.rows.y) | state.scale.is_discrete] = 0
    far = (sizes > 2 * TAIL_START).sum(0)
    between = (sizes > TAIL_START).sum(0) - far
    return np.where(far <= MOST_DETACHED * len(sizes), np.maximum(far - DETACHMENT * between, 0), 0) / len(sizes)


def _update_priors(state: State, refit_transforms: bool) -> State:
    """Steps 1 to 6: fit the predictors' model (1) and the odds (3) and (4), and give each row one pattern again."""
    problem = state.problem
    old = state.candidates
    kept = state.kept
    x_outlier_prob, y_outlier_prob = state.outlier_prob
    x = problem.variables
    discrete = problem.exog[:, problem.discrete]
    excluded = (x_outlier_prob > 0.5) | ~kept[:, None]

    transforms = old.model.transforms
    if refit_transforms:
        transforms = fit_transforms(x, excluded, transforms.clusters)
    model = fit_predictor_model(x, discrete, fixed_basis(discrete), transforms, excluded)
    rescaling = old.model.rescaling
    exposures = BAD_RATE * (~old.missing & kept[:, None]).sum(0) * (1 if rescaling is None else 1 + rescaling.odds)
    shifts = learn_shifts(old.log_odds - old.shifts, state.evidence, old.cells & kept[:, None], exposures)
    model = replace(model, rescaling=update_rescaling(state))
    x_contamination = fit_contamination(x, x_outlier_prob, kept, old.contamination.has_point_mass)
    max_rate = MAX_RATE + FEW_OUTLIERS / len(x) + RATE_ROOM * x_outlier_prob.sum() / max(x_outlier_prob.size, 1)
    max_rate += _detached_rate(state)
    y_contamination = fit_contamination(
        state.rows.y, y_outlier_prob, kept, state.contamination.has_point_mass, state.contamination.scale, max_rate
    )
    candidates = find_candidates(problem, model, x_contamination, shifts)

    evidence = state.evidence * candidates.cells
    x_masked = candidates.cells & (candidates.log_odds + evidence > 0)
    y_masked = state.configurations.patterns.y[state.fit.best]
    rows = make_rows(candidates, state.scale, y_contamination, state.shifted_rows, ~kept)
    return replace(
        state,
        candidates=candidates,
        configurations=candidates.configure_once(x_masked, y_masked, state.basis, state.completions),
        rows=rows.scaled_like(state.rows),
        contamination=y_contamination,
        evidence=evidence,
    )


def _update_variance_function(state: State, step_size: float) -> State:
    """Step 9: fit the relative scales s of (2), and move that proportion of the way from the present ones."""
    fit = state.fit
    problem = state.problem
    covariances = fit.covariances.take(fit.best)
    variances = covariances.variances
    unfitted = np.maximum(1 - state.leverages, LEAST_LEFT)
    errors = fit.residuals[fit.best] / np.sqrt(variances * unfitted)

    if_rejected = np.maximum(_moderate_outliers(errors), _heavy_tailed(state.errors.df)) * ~np.isnan(state.rows.y)
    weights = np.maximum(state.inliers, if_rejected) * _not_shifted(state)[:, None]
    weights = weights * covariances.scales**2 / variances * (unfitted > LEAST_LEFT)
    weights[problem.n_completions > 1] = 0  # their likeliest levels were chosen for their small residuals
    function = fit_variance_function(
        state.exog,
        problem.discrete,
        state.basis.axes @ state.solution,
        state.rows.relative_scales * problem.weights[:, None] ** 0.5,
        np.where(state.inliers, errors, np.clip(errors, -NEAR_ENOUGH, NEAR_ENOUGH)),
        weights,
    )
    # A curve would pass for a small scale where the line happens to meet it, and those rows would hold the line there.
    bounded = (fit.errors * np.minimum(fit.tail_weights, 1)[:, None])[fit.best] / state.errors.scales
    curve = LACK_OF_FIT_WEIGHT * lack_of_fit(state.exog @ function.index, bounded, state.inliers)
    state = replace(state, lack_of_fit=step_size * curve + (1 - step_size) * state.lack_of_fit)
    return state.with_variance_function(function.damped(state.variance_function, step_size))


def _moderate_outliers(errors: Floats) -> Floats:
    """The weights in the scale function of rejected cells with these standardised `errors` (n, q).

    The far cells of a noisy group would pass for outliers and hide its scale, so near ones count whatever they seem.
    """
    return 1 / (1 + (errors / NEAR_ENOUGH) ** STEEPNESS)


def _heavy_tailed(df: float) -> float:
    """The weight in the scale function of any rejected cell.

    In a heavy tail, a group that happens to seem wider would admit more of its cells, and so confirm itself.
    """
    return float(np.interp(1 / df, LONG_TAILS, [0, 1]))


def _not_shifted(state: State) -> Flags:
    """Shape (n,). Shifted rows lie at one end of every predictor, where they would pass for a wider scale."""
    return ~state.shifted_rows.members(state.problem)


def _rebased(state: State, options: Options) -> State:
    """In the basis of the rows as they are now imputed, since the penalty is in their standard deviations."""
    candidates = state.candidates
    problem = state.problem
    old = state.basis
    imputed = candidates.design((state.outlier_prob[0] > 0.5) | (candidates.cells & ~state.kept[:, None]))
    clean_y = np.where(state.inliers, state.rows.y - state.scale.middle, np.nan)
    missing = fit_missing_model(imputed, problem.continuous, clean_y)
    basis = make_basis(problem, candidates.anchors, imputed, missing, options.standardize, old.relations)
    fitted = old.coordinates(imputed) @ state.solution
    return replace(
        state,
        basis=basis,
        solution=np.linalg.lstsq(basis.coordinates(imputed), fitted, rcond=1e-10)[0],
        configurations=candidates.configure(state.configurations.patterns, basis),
    )
