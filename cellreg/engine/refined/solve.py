"""The iteration: from a first state, learn each part of the model in turn until the coefficients stay."""

from dataclasses import replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.problem import Options
from cellreg.engine.refined import equations
from cellreg.engine.refined.basis import make_basis
from cellreg.engine.refined.constants import (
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
from cellreg.engine.refined.model.bad_cells import fit_bad_cells, learn_shifts
from cellreg.engine.refined.model.gaps import fit_gap_model
from cellreg.engine.refined.model.predictors import fit_predictor_model
from cellreg.engine.refined.model.shapes import fit_shapes
from cellreg.engine.refined.model.spread import fit_spread
from cellreg.engine.refined.state import State, make_rows
from cellreg.engine.refined.suspects import find_suspects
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
    log_scale_change = np.abs(np.log(state.rows.spreads / before.rows.spreads)).mean() / step_size
    inverse_df_change = abs(1 / state.errors.df - 1 / before.errors.df)
    return bool(
        distance(state, before.solution) < PASS_TOLERANCE
        and log_scale_change < LOG_SCALE_TOLERANCE
        and (len(state.kept) > SHORT_ROWS or inverse_df_change < INVERSE_DF_TOLERANCE)
    )


def _rebased(state: State, options: Options) -> State:
    """In the basis of the rows as they now stand, since the penalty is in their deviations."""
    suspects, problem, old = state.suspects, state.problem, state.basis
    likely = suspects.design((state.badness[0] > 0.5) | (suspects.cells & ~state.kept[:, None]))
    gaps = fit_gap_model(
        likely, problem.continuous, np.where(state.believed, state.rows.y - state.scale.middle, np.nan)
    )
    basis = make_basis(problem, suspects.anchors, likely, gaps, options.standardize, old.relations)
    solution = np.linalg.lstsq(basis.coordinates(likely), old.coordinates(likely) @ state.solution, rcond=1e-10)[0]
    return replace(state, basis=basis, solution=solution, readings=suspects.read(state.readings.patterns, basis))


def distance(state: State, solution: Floats) -> float:
    """From the solution of `state` to another (k, q), in standard errors: the root mean square over the coordinates."""
    change = (solution - state.solution) / state.errors.scales
    # A start that believes no row has no curvature, and rounding can leave the sum below 0.
    return float(np.sqrt(abs(np.einsum("aj,jab,bj->", change, state.curvature, change)) / change.size))


def _learn_cells(state: State, reshape: bool) -> State:
    """Fit the predictors' model and the odds to what the responses have said, and read the rows anew."""
    problem, old, kept, (x_badness, y_badness) = state.problem, state.suspects, state.kept, state.badness
    x, discrete, bad = problem.variables, problem.exog[:, problem.discrete], (x_badness > 0.5) | ~kept[:, None]
    shapes = fit_shapes(x, bad, old.model.shapes.clusters) if reshape else old.model.shapes
    model = fit_predictor_model(x, discrete, fixed_basis(discrete), shapes, bad)
    shifts = learn_shifts(old.log_odds - old.shifts, state.evidence, old.cells & kept[:, None])
    suspects = find_suspects(problem, model, fit_bad_cells(x, x_badness, kept, old.strays.clumpy), shifts)
    strays = fit_bad_cells(state.rows.y, y_badness, kept, state.strays.clumpy, state.strays.scale)
    evidence, hidden = state.evidence * suspects.cells, state.readings.patterns.y[state.fit.best]
    readings = suspects.read_once(suspects.cells & (suspects.log_odds + evidence > 0), hidden, state.basis)
    rows = replace(
        make_rows(suspects, state.scale, strays, state.cluster, ~kept),
        spreads=state.rows.spreads,
        weights=state.rows.weights,
    )
    return replace(state, suspects=suspects, readings=readings, rows=rows, strays=strays, evidence=evidence)


def _learn_errors(state: State, step_size: float) -> State:
    """Fit the errors' spread, moving that share of the way from the present one; and then their tails."""
    fit, problem = state.fit, state.problem
    covariances, left = fit.covariances.take(fit.best), np.maximum(1 - state.leverages, LEAST_LEFT)
    variances = covariances.variances
    errors = fit.residuals[fit.best] / np.sqrt(variances * left)
    counted = np.maximum(_moderate_outliers(errors), _heavy_tailed(state.errors.df))
    good = np.maximum(state.believed, counted * ~np.isnan(state.rows.y)) * _outside_cluster(state)[:, None]
    errors = np.where(state.believed, errors, np.clip(errors, -NEAR_ENOUGH, NEAR_ENOUGH))
    counted, relative = good * covariances.scales**2 / variances, state.rows.spreads * problem.weights[:, None] ** 0.5
    slopes = state.basis.axes @ state.solution
    spread = fit_spread(state.exog, problem.discrete, slopes, relative, errors, counted * (left > LEAST_LEFT))
    state = state.with_spread(spread.damped(state.spread, step_size)).step()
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
    return ~state.cluster.members(state.problem)
