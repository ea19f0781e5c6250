"""The first state: a first model of the predictors, and a first plane through the rows with each suspect repaired."""

from dataclasses import replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, ratio, weighted_grams, zero_missing
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.problem import MIN_OBSERVED, Options, Problem
from cellreg.engine.refined import equations, penalties
from cellreg.engine.refined.basis import make_basis
from cellreg.engine.refined.constants import (
    CLEARLY_LIKELIER,
    COARSE_SCALE,
    EXCESS_COST,
    FIRST_DF,
    FIRST_ROW_ODDS,
    TRIMMED,
    USUAL_SHARE,
)
from cellreg.engine.refined.model.bad_cells import fit_bad_cells
from cellreg.engine.refined.model.gaps import fit_gap_model
from cellreg.engine.refined.model.predictors import fit_predictor_model
from cellreg.engine.refined.model.responses import ResponseScale
from cellreg.engine.refined.model.shapes import fit_shapes
from cellreg.engine.refined.model.spread import even_spread
from cellreg.engine.refined.posterior import Errors
from cellreg.engine.refined.solve import distance
from cellreg.engine.refined.start.clumps import bad_clumps, find_clusters
from cellreg.engine.refined.start.joint import Doubts
from cellreg.engine.refined.state import State, make_rows
from cellreg.engine.refined.suspects import Suspects, find_suspects


def first_states(
    problem: Problem, scale: ResponseScale, doubts: Doubts, relations: Floats, options: Options
) -> list[State]:
    """One state, or two with rival planes, the preferred one first. The design has the exact `relations` (P, r).

    The `doubts` take every long tail for bad cells. So only their clumps, and their far cells if those are many, are
    kept out of the columns' shapes, and only where the responses speak against them.
    """
    x, discrete, p = problem.variables, problem.exog[:, problem.discrete], problem.p
    groups = fixed_basis(discrete)
    hidden, far = (np.pad(each[:, :p], ((0, 0), (0, x.shape[1] - p))) for each in (doubts.hidden, doubts.far))
    hidden, far = hidden & ~problem.verified_variables, far & ~problem.verified_variables
    strays = fit_bad_cells(x, 1.0 * hidden, ~doubts.dropped, hidden.any(0))
    shifted = doubts.cluster.members(problem)[:, None]
    asked = far | (hidden & (strays.log_densities(x)[1] > 1))

    def attempt(clumpy: Flags, clusters: Floats) -> list[State]:
        apart = (clusters[0] <= x) & (x <= clusters[1])
        bad = (asked & clumpy) | shifted
        doubtful = bad | (doubts.dropped[:, None] & ~apart)
        model = fit_predictor_model(x, discrete, groups, fit_shapes(x, bad, clusters), doubtful, thresholds=(0.0,))
        suspects = find_suspects(problem, model, strays.within(clumpy), np.zeros(len(clumpy)))
        return _planes(suspects, scale, doubts, hidden, relations, options)

    states = attempt(strays.clumpy, np.full((2, x.shape[1]), np.nan))
    suspects = states[0].suspects
    clusters = find_clusters(x, suspects.cells & (suspects.log_odds > -2) & states[0].kept[:, None])
    clumped = asked | (suspects.cells & (clusters[0] <= x) & (x <= clusters[1]))
    clumpy = bad_clumps(states[0], clumped) if clumped.any() else clumped.any(0)
    if clumped[:, ~clumpy].any():
        return attempt(clumpy, np.where(clumpy, np.nan, clusters))
    return [replace(each, suspects=replace(suspects, strays=strays.within(clumpy))) for each in states]


def _planes(
    suspects: Suspects, scale: ResponseScale, doubts: Doubts, hidden: Flags, relations: Floats, options: Options
) -> list[State]:
    """Fit all responses, and those that the `doubts` trust. The first is preferred unless it clearly loses."""
    problem = suspects.problem
    y, q, likely = scale.apply(problem.endog), problem.endog.shape[1], suspects.design(suspects.likely)
    gaps = fit_gap_model(likely, problem.continuous, y - scale.middle)
    basis = make_basis(problem, suspects.anchors, likely, gaps, options.standardize, relations)
    bad = doubts.hidden[:, problem.p :]
    distrusted = bad | (doubts.dropped | _leverage_rows(hidden & ~suspects.cells))[:, None]
    distrusted &= ((~distrusted & (y == y)).sum(0) >= MIN_OBSERVED) & ~scale.coarse & ~problem.verified_responses
    strays = fit_bad_cells(y, 1.0 * bad, ~doubts.dropped, ~scale.coarse, np.ones(q))
    rows, design = (
        make_rows(suspects, scale, strays, doubts.cluster, doubts.dropped),
        basis.coordinates(suspects.anchors),
    )
    ridge = penalties.judging_ridge(problem, basis, design, y, rows.weights * (y == y) * ~distrusted, options)[0]
    states: list[State] = []
    for left_out in [np.zeros_like(distrusted)] + [distrusted] * bool(distrusted.any()):
        solution, scales = _huber(
            design, np.where(left_out, np.nan, y), rows.weights, ridge * basis.penalty, scale.coarse
        )
        if not states:  # the likelihood would draw the plane onto a heap, and then take every other value for bad
            scale = replace(scale, least=np.maximum(scale.least, COARSE_SCALE * scales * scale.coarse))
        errors = Errors(np.maximum(scales, scale.least), np.eye(q), FIRST_DF, FIRST_ROW_ODDS)
        parts = (
            suspects,
            suspects.read_once(suspects.cells, left_out, basis),
            rows,
            basis,
            scale,
            strays,
            doubts.cluster,
            solution,
        )
        state = State(*parts, errors, even_spread(len(basis.axes), q), ridge, np.zeros(suspects.cells.shape))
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
    misses = (state.rows.y - state.readings.design[state.fit.best] @ state.solution)[~state.believed]
    high, low = np.sum(misses > 0), np.sum(misses < 0)
    share = (high + low) * (min(high, low) > 0) / (state.rows.y == state.rows.y).sum()
    best = np.sort(state.fit.log_likelihood)[int(trimmed * len(state.kept)) :]
    return float(best.sum() - EXCESS_COST * max(share - USUAL_SHARE, 0))


def _huber(design: Floats, y: Floats, precision: Floats, penalty: Floats, coarse: Flags) -> tuple[Floats, Floats]:
    """A nearly monotone fit (k, q) of `y` (n, q) with NaN, and its errors' scales (q,)."""
    observed = y == y
    weights = 1 / np.maximum(np.abs(zero_missing(y - median(y.T))), 3) ** 2
    for _ in range(5):
        shares = ratio(weights * precision * observed, (weights * precision * observed).sum(0))
        sums = weighted_grams(design, shares.T)
        inverses = equations.step_matrices(sums, penalty[None])
        solution = np.einsum("jab,bj->aj", inverses, design.T @ (shares * zero_missing(y)))
        sizes = np.abs(y - design @ solution) * np.sqrt(precision)
        scales = np.where(coarse, 1.25 * np.nanmean(np.minimum(sizes, 4), axis=0), MAD_FACTOR * median(sizes.T))
        left = np.maximum(1 - np.einsum("jab,jba->j", inverses, sums) / observed.sum(0), 0.1)
        scales = np.maximum(scales / np.sqrt(left), 1e-12)
        weights = 1 / np.maximum(zero_missing(sizes) / scales, 1.5) / np.maximum(zero_missing(sizes) / scales / 5, 1)
    return solution, scales
