"""The first state: a first model of the predictors, and a first plane through the rows with each suspect repaired."""

from dataclasses import replace

import numpy as np

from cellreg.engine.estimators.refined import equations, penalties
from cellreg.engine.estimators.refined.posterior import Errors
from cellreg.engine.estimators.refined.solve import distance
from cellreg.engine.estimators.refined.start.joint import InitialOutliers
from cellreg.engine.estimators.refined.start.point_masses import find_clusters, outlying_point_masses
from cellreg.engine.estimators.refined.state import State, make_rows
from cellreg.engine.models.basis import make_basis
from cellreg.engine.models.candidates import Candidates, find_candidates
from cellreg.engine.models.constants import (
    CLEARLY_LIKELIER,
    DISCRETE_SCALE,
    EXCESS_COST,
    FIRST_DF,
    FIRST_ROW_ODDS,
    TRIMMED,
    USUAL_SHARE,
)
from cellreg.engine.models.contamination import fit_contamination
from cellreg.engine.models.missing import fit_missing_model
from cellreg.engine.models.predictors import fit_predictor_model
from cellreg.engine.models.responses import ResponseScale
from cellreg.engine.models.transforms import fit_transforms
from cellreg.engine.models.variance import constant_variance
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, weighted_grams, zero_missing
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.problem import MIN_OBSERVED, Options, Problem


def first_states(
    problem: Problem, scale: ResponseScale, initial: InitialOutliers, relations: Floats, options: Options
) -> list[State]:
    """One state, or two with rival planes, the preferred one first. The design has the exact `relations` (P, r).

    The `initial` take every long tail for bad cells. So only their clumps, and their far cells if those are many, are
    kept out of the columns' shapes, and only where the responses speak against them.
    """
    x, discrete, p = problem.variables, problem.exog[:, problem.discrete], problem.p
    groups = fixed_basis(discrete)
    masked, far = (np.pad(each[:, :p], ((0, 0), (0, x.shape[1] - p))) for each in (initial.masked, initial.far))
    masked, far = masked & ~problem.verified_variables, far & ~problem.verified_variables
    contamination = fit_contamination(x, 1.0 * masked, ~initial.dropped, masked.any(0))
    shifted = initial.shifted_rows.members(problem)[:, None]
    asked = far | (masked & (contamination.log_densities(x)[1] > 1))

    def attempt(has_point_mass: Flags, clusters: Floats) -> list[State]:
        apart = (clusters[0] <= x) & (x <= clusters[1])
        bad = (asked & has_point_mass) | shifted
        doubtful = bad | (initial.dropped[:, None] & ~apart)
        model = fit_predictor_model(x, discrete, groups, fit_transforms(x, bad, clusters), doubtful, thresholds=(0.0,))
        candidates = find_candidates(
            problem, model, contamination.within(has_point_mass), np.zeros(len(has_point_mass))
        )
        return _planes(candidates, scale, initial, masked, relations, options)

    states = attempt(contamination.has_point_mass, np.full((2, x.shape[1]), np.nan))
    candidates = states[0].candidates
    clusters = find_clusters(x, candidates.cells & (candidates.log_odds > -2) & states[0].kept[:, None])
    clumped = asked | (candidates.cells & (clusters[0] <= x) & (x <= clusters[1]))
    has_point_mass = outlying_point_masses(states[0], clumped) if clumped.any() else clumped.any(0)
    if clumped[:, ~has_point_mass].any():
        return attempt(has_point_mass, np.where(has_point_mass, np.nan, clusters))
    return [
        replace(each, candidates=replace(candidates, contamination=contamination.within(has_point_mass)))
        for each in states
    ]


def _planes(
    candidates: Candidates,
    scale: ResponseScale,
    initial: InitialOutliers,
    masked: Flags,
    relations: Floats,
    options: Options,
) -> list[State]:
    """Fit all responses, and those that the `initial` trust. The first is preferred unless it clearly loses."""
    problem = candidates.problem
    y, q, likely = scale.apply(problem.endog), problem.endog.shape[1], candidates.design(candidates.likely)
    gaps = fit_missing_model(likely, problem.continuous, y - scale.middle)
    basis = make_basis(problem, candidates.anchors, likely, gaps, options.standardize, relations)
    bad = initial.masked[:, problem.p :]
    distrusted = bad | (initial.dropped | _leverage_rows(masked & ~candidates.cells))[:, None]
    distrusted &= ((~distrusted & (y == y)).sum(0) >= MIN_OBSERVED) & ~scale.is_discrete & ~problem.verified_responses
    contamination = fit_contamination(y, 1.0 * bad, ~initial.dropped, ~scale.is_discrete, np.ones(q))
    rows, design = (
        make_rows(candidates, scale, contamination, initial.shifted_rows, initial.dropped),
        basis.coordinates(candidates.anchors),
    )
    ridge = penalties.classifying_ridge(problem, basis, design, y, rows.weights * (y == y) * ~distrusted, options)[0]
    states: list[State] = []
    for left_out in [np.zeros_like(distrusted)] + [distrusted] * bool(distrusted.any()):
        solution, scales = _huber(
            design, np.where(left_out, np.nan, y), rows.weights, ridge * basis.penalty, scale.is_discrete
        )
        if not states:  # the likelihood would draw the plane onto a heap, and then take every other value for bad
            scale = replace(scale, least=np.maximum(scale.least, DISCRETE_SCALE * scales * scale.is_discrete))
        errors = Errors(np.maximum(scales, scale.least), np.eye(q), FIRST_DF, FIRST_ROW_ODDS)
        parts = (
            candidates,
            candidates.configure_once(candidates.cells, left_out, basis),
            rows,
            basis,
            scale,
            contamination,
            initial.shifted_rows,
            solution,
        )
        state = State(*parts, errors, constant_variance(len(basis.axes), q), ridge, np.zeros(candidates.cells.shape))
        if not states or distance(state, states[0].solution) > 1:
            states.append(state.step().search(2).step(2))
    return states[::-1] if clearly_likelier(states[-1], states[0]) else states


def _leverage_rows(unsuspected: Flags) -> Flags:
    """The rows (n,) with most of the `unsuspected` cells (n, m), which look bad only beside their responses.

    Such a cell is not imputed, so its row would have full leverage.
    """
    counts = unsuspected.sum(1)
    least = next(count for count in range(counts.max() + 1) if np.mean(counts > count) < TRIMMED)
    return counts > least


def clearly_likelier(one: State, other: State) -> bool:
    """A plane through a cluster of bad rows can be likelier than the true one, but not for the rows that fit best."""
    first, second = (log_score(each, TRIMMED) for each in (one, other))
    return first > second + CLEARLY_LIKELIER * (1 - TRIMMED) * len(one.kept)


def log_score(state: State, trimmed: float = 0.0) -> float:
    """The log likelihood without that share of the rows, and a prior against setting very many responses aside.

    Among a dozen good rows, some seven often lie close to a plane by chance, with the others on both sides of it.
    """
    misses = (state.rows.y - state.configurations.design[state.fit.best] @ state.solution)[~state.inliers]
    high, low = np.sum(misses > 0), np.sum(misses < 0)
    share = (high + low) * (min(high, low) > 0) / (state.rows.y == state.rows.y).sum()
    best = np.sort(state.fit.log_likelihood)[int(trimmed * len(state.kept)) :]
    return float(best.sum() - EXCESS_COST * max(share - USUAL_SHARE, 0))


def _huber(design: Floats, y: Floats, precision: Floats, penalty: Floats, is_discrete: Flags) -> tuple[Floats, Floats]:
    """A nearly monotone fit (k, q) of `y` (n, q) with NaN, and its errors' scales (q,)."""
    observed = y == y
    weights = 1 / np.maximum(np.abs(zero_missing(y - median(y.T))), 3) ** 2
    for _ in range(5):
        shares = ratio(weights * precision * observed, (weights * precision * observed).sum(0))
        sums = weighted_grams(design, shares.T)
        inverses = equations.step_matrices(sums, penalty[None])
        solution = np.einsum("jab,bj->aj", inverses, design.T @ (shares * zero_missing(y)))
        sizes = np.abs(y - design @ solution) * np.sqrt(precision)
        scales = np.where(is_discrete, 1.25 * np.nanmean(np.minimum(sizes, 4), axis=0), MAD_FACTOR * median(sizes.T))
        left = np.maximum(1 - np.einsum("jab,jba->j", inverses, sums) / observed.sum(0), 0.1)
        scales = np.maximum(scales / np.sqrt(left), 1e-12)
        weights = 1 / np.maximum(zero_missing(sizes) / scales, 1.5) / np.maximum(zero_missing(sizes) / scales / 5, 1)
    return solution, scales
