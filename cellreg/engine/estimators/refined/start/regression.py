"""The first state: a first model of the predictors, and a first regression with every candidate imputed."""

from dataclasses import replace

import numpy as np

from cellreg.engine.estimators.refined import penalties
from cellreg.engine.estimators.refined.posterior import Errors
from cellreg.engine.estimators.refined.start.comparison import clearly_likelier
from cellreg.engine.estimators.refined.start.huber import fit_huber
from cellreg.engine.estimators.refined.start.joint import InitialOutliers
from cellreg.engine.estimators.refined.start.point_masses import find_second_modes, outlying_point_masses
from cellreg.engine.estimators.refined.start.units_of_measure import find_rescaled
from cellreg.engine.estimators.refined.state import State, make_rows
from cellreg.engine.models.basis import make_basis
from cellreg.engine.models.candidates import Candidates, find_candidates
from cellreg.engine.models.constants import DISCRETE_SCALE, FIRST_DF, FIRST_ROW_ODDS, TRIMMED
from cellreg.engine.models.contamination import fit_contamination
from cellreg.engine.models.missing import fit_missing_model
from cellreg.engine.models.predictors import fit_predictor_model
from cellreg.engine.models.responses import ResponseScale
from cellreg.engine.models.transforms import fit_transforms
from cellreg.engine.models.variance import constant_variance
from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.problem import MIN_OBSERVED, Options, Problem

IN_POINT_MASS = 1.0  # chosen: the log of kappa from which a cell belongs to a point mass
SUSPICIOUS = -2.0  # chosen: the log odds from which a cell may belong to a second mode; few of a Gaussian's tail do
DISTINCT = 1.0  # chosen: in standard errors, from which a second start is worth following


def first_states(
    problem: Problem, scale: ResponseScale, initial: InitialOutliers, relations: Floats, options: Options
) -> list[State]:
    """Steps 3 to 6 of the start: one state, or two that compete, with the preferred one first.

    The `initial` outliers include every long tail. So only their point masses, and their far cells if those are many,
    are kept out of the transformations, and only where the responses speak against them. The design has the exact
    `relations` (P, r).
    """
    x = problem.variables
    m = x.shape[1]
    discrete = problem.exog[:, problem.discrete]
    groups = fixed_basis(discrete)
    rescaling, rescaled = find_rescaled(problem, scale.apply(problem.endog))
    masked = _among_variables(initial.masked, problem) & ~rescaled
    contamination = fit_contamination(x, masked.astype(float), ~initial.dropped, masked.any(0))
    in_point_mass = masked & (contamination.log_densities(x)[1] > IN_POINT_MASS)
    grouped = (_among_variables(initial.far, problem) & ~rescaled) | in_point_mass
    shifted = initial.shifted_rows.members(problem)[:, None]

    def attempt(has_point_mass: Flags, second_modes: Floats) -> list[State]:
        outlying = (grouped & has_point_mass) | shifted | rescaled
        transforms = fit_transforms(x, outlying, second_modes)
        excluded = outlying | (initial.dropped[:, None] & ~_between(x, second_modes))
        model = fit_predictor_model(x, discrete, groups, transforms, excluded, thresholds=(0.0,))
        model = replace(model, rescaling=rescaling)
        candidates = find_candidates(problem, model, contamination.within(has_point_mass), np.zeros(m))
        return _first_regressions(candidates, scale, initial, masked, relations, options)

    states = attempt(contamination.has_point_mass, np.full((2, m), np.nan))
    candidates = states[0].candidates
    suspicious = candidates.cells & (candidates.log_odds > SUSPICIOUS) & states[0].kept[:, None]
    second_modes = find_second_modes(x, suspicious & ~rescaled.any(0))
    tested = grouped | (candidates.cells & _between(x, second_modes))
    has_point_mass = outlying_point_masses(states[0], tested) if tested.any() else np.zeros(m, dtype=bool)
    if tested[:, ~has_point_mass].any():  # some group is genuine
        return attempt(has_point_mass, np.where(has_point_mass, np.nan, second_modes))
    candidates = replace(candidates, contamination=contamination.within(has_point_mass))
    return [replace(each, candidates=candidates) for each in states]


def _among_variables(screened: Flags, problem: Problem) -> Flags:
    """The unverified variables' cells (n, m) among the `screened` ones (n, p + q)."""
    out = np.zeros(problem.variables.shape, dtype=bool)
    out[:, : problem.p] = screened[:, : problem.p]
    return out & ~problem.verified_variables


def _between(x: Floats, ends: Floats) -> Flags:
    return (ends[0] <= x) & (x <= ends[1])


def _first_regressions(
    candidates: Candidates,
    scale: ResponseScale,
    initial: InitialOutliers,
    x_screened: Flags,
    relations: Floats,
    options: Options,
) -> list[State]:
    """Fit all responses, and those that the screening accepts. The first fit is preferred unless it clearly loses."""
    problem = candidates.problem
    y = scale.apply(problem.endog)
    q = y.shape[1]
    observed = ~np.isnan(y)
    imputed = candidates.design(candidates.likely)
    missing = fit_missing_model(imputed, problem.continuous, y - scale.middle)
    basis = make_basis(problem, candidates.anchors, imputed, missing, options.standardize, relations)
    design = basis.coordinates(candidates.anchors)

    y_screened = initial.masked[:, problem.p :]
    distrusted = y_screened | (initial.dropped | _leverage_rows(x_screened & ~candidates.cells))[:, None]
    enough_left = (~distrusted & observed).sum(0) >= MIN_OBSERVED
    distrusted &= enough_left & ~scale.is_discrete & ~problem.verified_responses
    contamination = fit_contamination(y, y_screened.astype(float), ~initial.dropped, ~scale.is_discrete, np.ones(q))
    rows = make_rows(candidates, scale, contamination, initial.shifted_rows, initial.dropped)
    ridge = penalties.classifying_ridge(problem, basis, design, y, rows.weights * observed * ~distrusted, options)[0]

    def huber(left_out: Flags) -> tuple[Floats, Floats]:
        return fit_huber(design, np.where(left_out, np.nan, y), rows.weights, ridge * basis.penalty, scale.is_discrete)

    def start(left_out: Flags, solution: Floats, scales: Floats) -> State:
        return State(
            candidates=candidates,
            configurations=candidates.configure_once(candidates.cells, left_out, basis),
            rows=rows,
            basis=basis,
            scale=scale,
            contamination=contamination,
            shifted_rows=initial.shifted_rows,
            solution=solution,
            errors=Errors(
                scales=np.maximum(scales, scale.least), correlation=np.eye(q), df=FIRST_DF, row_odds=FIRST_ROW_ODDS
            ),
            variance_function=constant_variance(len(basis.axes), q),
            ridge=ridge,
            evidence=np.zeros(candidates.cells.shape),
        )

    none = np.zeros_like(distrusted)
    solution, scales = huber(none)
    # The likelihood would draw the fit onto a tied value, and then take every other value for an outlier.
    scale = replace(scale, least=np.maximum(scale.least, DISCRETE_SCALE * scales * scale.is_discrete))
    first = _settled(start(none, solution, scales))
    if not distrusted.any():
        return [first]
    second = start(distrusted, *huber(distrusted))
    if not second.distance_to(first.solution) > DISTINCT:
        return [first]
    second = _settled(second)
    return [second, first] if clearly_likelier(second, first) else [first, second]


def _settled(state: State) -> State:
    return state.step().search(rounds=2).step(2)


def _leverage_rows(unsuspected: Flags) -> Flags:
    """The rows (n,) with most of the `unsuspected` cells (n, m), which look outlying only beside their responses.

    Such a cell is not imputed, so its row would have full leverage.
    """
    counts = unsuspected.sum(1)
    least = next(count for count in range(counts.max() + 1) if np.mean(counts > count) < TRIMMED)
    return counts > least
