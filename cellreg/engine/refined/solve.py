"""The refined fit: alternate between the rows' readings, the regression, and the model of the predictors."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.problem import Options, Problem
from cellreg.engine.refined import equations, penalties
from cellreg.engine.refined.basis import Basis, make_basis
from cellreg.engine.refined.beliefs import Beliefs
from cellreg.engine.refined.model.bad_cells import learn_shifts
from cellreg.engine.refined.model.predictors import fit_predictor_model
from cellreg.engine.refined.model.responses import ResponseScale, scale_responses
from cellreg.engine.refined.model.spread import fit_spread
from cellreg.engine.refined.readings import Suspects, make_reader
from cellreg.engine.refined.start.clumps import bad_clumps, find_clusters
from cellreg.engine.refined.start.joint import Start
from cellreg.engine.refined.start.plane import first_state
from cellreg.engine.refined.state import State, single_readings

LEAST_PASSES, MOST_PASSES = 2, 4
SETTLED = 0.05  # the share of the bad cells whose verdict may still change in the last pass


@dataclass(frozen=True)
class Refinement:
    state: State
    beliefs: Beliefs
    ridge: float  # of the estimate. The state has the one under which cells are best judged
    cv: Floats  # (candidates, 2) ridge, criterion; empty where nothing was tuned
    converged: bool


def refine(problem: Problem, start: Start, relations: Floats, options: Options) -> Refinement:
    """Fit `problem`, whose design has the exact `relations` (P, r)."""
    x, discrete = problem.variables, problem.exog[:, problem.discrete]
    groups, scale = fixed_basis(discrete), scale_responses(problem.endog, problem.exog, problem.intercept)
    state, beliefs, clusters = _begin(problem, start, scale, relations, options)
    for index in range(MOST_PASSES):
        before, beliefs = beliefs, _learn(state, beliefs)
        old, new = (np.hstack([each.x_badness, each.y_badness]) for each in (before, beliefs))
        if index >= LEAST_PASSES and (np.abs(new - old) > 0.5).sum() <= 1 + SETTLED * new.sum():
            beliefs = before
            break
        bad = _settled(state, beliefs)
        model = fit_predictor_model(x, discrete, groups, bad | ~beliefs.kept[:, None], np.zeros_like(bad), 1, clusters)
        state = _reread(state, beliefs.suspects(problem, model), beliefs, relations, options)
        state = _learn_errors(state.search(1).step())
    ridge, cv = penalties.own_ridge(state.reader, *penalties.repaired_rows(state), scale, options)
    state, converged = replace(state, ridge=ridge).search(1).step(2).solved()
    # Outliers are a minority by definition.
    believable = all(np.sum(each > 0.5) <= each.size / 2 for each in (state.fit.row_badness, *state.badness()))
    return Refinement(state, beliefs, *penalties.asked_ridge(state, cv, options), converged and believable)


def _begin(
    problem: Problem, start: Start, scale: ResponseScale, relations: Floats, options: Options
) -> tuple[State, Beliefs, Floats]:
    """The first fit, its beliefs, and the ends (2, m) of the genuine clusters.

    The start takes every long tail for bad cells. So only its clumps, and its far cells if they are many, are kept
    out of the columns' shapes, and those only if the responses speak against them.
    """
    x, discrete, p = problem.variables, problem.exog[:, problem.discrete], problem.p
    hidden, far = (np.pad(each[:, :p], ((0, 0), (0, x.shape[1] - p))) for each in (start.hidden, start.far))
    beliefs = Beliefs(
        problem, 1.0 * hidden, 1.0 * start.hidden[:, p:], ~start.dropped, np.zeros(x.shape[1]), hidden.any(0)
    )
    sharp, groups = hidden & (beliefs.clumps(problem) > 1), fixed_basis(discrete)

    def attempt(clumpy: Flags, clusters: Floats) -> tuple[State, Beliefs, Floats]:
        held = replace(beliefs, clumpy=clumpy)
        doubtful = (
            (hidden | start.dropped[:, None]) & ~((clusters[0] <= x) & (x <= clusters[1])) & (clumpy | ~far.any())
        )
        suspects = held.suspects(
            problem, fit_predictor_model(x, discrete, groups, (sharp | far) & clumpy, doubtful, 2, clusters)
        )
        basis = _basis(suspects, suspects.cells & (suspects.log_odds > 0), relations, options)
        return first_state(make_reader(suspects, basis), held, scale, options), held, clusters

    state, _, none = attempt(beliefs.clumpy, np.full((2, x.shape[1]), np.nan))
    suspects = state.reader.suspects
    clusters = find_clusters(x, suspects.cells & (suspects.log_odds > -2) & (state.fit.row_badness < 0.5)[:, None])
    asked = sharp | far | (suspects.cells & (clusters[0] <= x) & (x <= clusters[1]))
    clumpy = bad_clumps(state, asked) if asked.any() else asked.any(0)
    chosen = state, replace(beliefs, clumpy=clumpy), none
    if asked[:, ~clumpy].any():
        chosen = attempt(clumpy, np.where(clumpy, np.nan, clusters))
    if (far & clumpy & ~sharp).sum() > far.sum() / 2:  # that test can mistake very heavy tails in all columns
        chosen = max(
            chosen,
            attempt(clumpy & sharp.any(0) & ~far.any(0), none),
            key=lambda each: each[0].fit.log_likelihood.sum(),
        )
    return chosen


def _settled(state: State, beliefs: Beliefs) -> Flags:
    """The bad cells (n, m) that the model of the predictors leaves out.

    Without a long tail's last cells, the next ones look bad in turn. So a column loses many more than the others do
    only if they lie in a bad clump, or their responses speak against them.
    """
    bad, x, marginals = beliefs.x_badness > 0.5, state.problem.variables, state.reader.suspects.model.marginals
    typical = np.median(np.append(bad.sum(0), (beliefs.y_badness > 0.5).sum(0)))
    places = np.argsort(np.argsort(np.where(bad, -np.abs(marginals.scores(x)[0]), 0), axis=0, kind="stable"), axis=0)
    return bad & ((places < max(1.4 * typical, 0.05 * len(x))) | beliefs.clumpy | (state.evidence > 2))


def _basis(suspects: Suspects, bad: Flags, relations: Floats, options: Options) -> Basis:
    problem = suspects.problem
    penalised = problem.continuous
    if problem.crowded:  # a few measurements must not share the heavy penalty that many levels need
        penalised = ~problem.continuous | (problem.p > len(problem.exog) / 4)
    designs = suspects.design(suspects.cells), suspects.design(bad)
    return make_basis(*designs, problem.intercept, penalised, options.standardize, relations)


def _learn(state: State, beliefs: Beliefs) -> Beliefs:
    """What the rows say, now that their responses have been asked."""
    suspects, kept = state.reader.suspects, state.fit.row_badness < 0.5
    shifts = learn_shifts(suspects.log_odds - beliefs.shifts, state.evidence, suspects.cells & kept[:, None])
    return Beliefs(beliefs.problem, *state.badness(), kept, shifts, beliefs.clumpy)


def _reread(state: State, suspects: Suspects, beliefs: Beliefs, relations: Floats, options: Options) -> State:
    """The same fit, with new suspects and odds."""
    old, evidence = state.reader, state.evidence * suspects.cells
    bad = suspects.cells & (suspects.log_odds + evidence > 0)
    reader = make_reader(suspects, _basis(suspects, bad, relations, options))
    readings = single_readings(reader, bad, state.readings.patterns.y[state.fit.best])
    fitted = old.basis.coordinates(suspects.design(bad)) @ state.solution
    solution = np.linalg.lstsq(reader.basis.coordinates(suspects.design(bad)), fitted, rcond=1e-10)[0]
    rows = replace(
        state.rows, bad_odds=beliefs.response_odds(suspects.problem, state.scale), row_odds=beliefs.row_odds(suspects)
    )
    return replace(state, reader=reader, readings=readings, rows=rows, solution=solution, evidence=evidence)


def _learn_errors(state: State) -> State:
    """Fit the errors' spread, and then their tails."""
    fit, best = state.fit, state.fit.best
    covariances = fit.covariances.take(best)
    variances = covariances.variances
    counted = ~covariances.hidden * (1 - fit.row_badness[:, None]) * covariances.scales**2 / variances
    (fitted, exog), relative = state.likeliest(), state.rows.spreads * np.sqrt(state.problem.weights[:, None])
    left, residuals = np.maximum(1 - state.leverages, 0.1), fit.residuals[best]
    spread = fit_spread(fitted, exog, relative, residuals / np.sqrt(variances * left), counted * (left > 0.1))
    state = state.with_spread(spread, fitted, exog).step()
    return replace(state, errors=equations.update_tails(state.fit, state.errors, state.scale.least))
