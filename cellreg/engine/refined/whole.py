"""Carry a refinement that was learnt on some rows to the whole table, one chunk at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, chunks, compress, ratio, row_dot
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.ridge import matching_ridge
from cellreg.engine.problem import ROWS_PER_PREDICTOR, Problem
from cellreg.engine.refined import equations, sandwich
from cellreg.engine.refined.constants import FEWEST_DF, MOST_DF
from cellreg.engine.refined.sandwich import Sandwich
from cellreg.engine.refined.state import State, make_rows
from cellreg.engine.refined.suspects import find_suspects

MOST_ROWS, ROWS_PER_COLUMN = 8000, 30  # to learn from
CHUNK_CELLS = 100_000


def training_rows(problem: Problem) -> Indices:
    """All rows, or a fixed choice that favours those of rare levels and with rarely observed cells."""
    n, most = len(problem.endog), max(MOST_ROWS, ROWS_PER_COLUMN * problem.exog.shape[1])
    if n <= most:
        return np.arange(n)
    vectors, observed = fixed_basis(problem.exog[:, problem.discrete]).vectors, ~np.isnan(problem.joint())
    rarity = (
        row_dot(vectors, vectors) / vectors.shape[1] + observed @ ratio(np.ones(1), observed.sum(0)) / observed.shape[1]
    )
    return np.sort(np.argsort(np.random.default_rng(0).random(n) / rarity)[:most])


def read_all(state: State, problem: Problem) -> Iterator[tuple[Indices, State]]:
    """The rows of `problem` in chunks, each weighed under the model of `state`."""
    n, learnt = len(problem.endog), state.suspects
    if n == len(state.rows.y):
        yield np.arange(n), state
        return
    order = np.arange(n) if problem.clusters is None else np.argsort(problem.clusters, kind="stable")
    starts = np.array([part.start for part in chunks(n, sum(state.solution.shape), CHUNK_CELLS)])
    if problem.clusters is not None:  # a cluster stays in one chunk
        starts = np.unique(np.searchsorted(problem.clusters[order], problem.clusters[order[starts]]))
    for rows in np.split(order, starts[1:]):
        suspects = find_suspects(problem.take(rows), learnt.model, learnt.strays, learnt.shifts)
        plain = make_rows(suspects, state.scale, state.strays, state.cluster, np.zeros(len(rows), dtype=bool))
        readings = suspects.read_once(suspects.likely, np.isnan(plain.y), state.basis)
        chunk = replace(state, suspects=suspects, readings=readings, rows=plain, evidence=0 * suspects.log_odds)
        yield rows, chunk.with_spread(state.spread).search(1).with_spread(state.spread).search(1)


@dataclass(frozen=True)
class Solved:
    """The refinement of a whole table at one ridge."""

    state: State  # of the rows that it was learnt from, with the whole table's solution
    sandwich: Sandwich

    def resample(self, count: int, rng: np.random.Generator) -> Floats:
        """Intercepts and slopes (count, 1 + P, q)."""
        state = self.state
        return state.coefficients + state.basis.coefficients(self.sandwich.resample(count, rng)) * state.scale.scale


def solve_all(state: State, problem: Problem) -> Solved:
    """Linearise the equations of all rows at `state`. If it saw only some of them, take Newton's step from it."""
    n, (k, q) = len(problem.endog), state.solution.shape
    share = len(state.rows.y) / n
    derivatives = [np.zeros(((group.stop - group.start) * k,) * 2) for group in sandwich.groups(state)]
    noise, curvature, penalties = np.zeros((3, q, k, k))
    gradient, root, units, sums = np.zeros((k, q)), np.empty((0, k * q)), 0, np.zeros((2, 1, 1))
    for _, chunk in read_all(state, problem):
        found = sandwich.linearise(chunk, state.inverses * share)
        derivatives = [total + each for total, each in zip(derivatives, found.derivatives, strict=True)]
        terms = sandwich.unit_terms(found, chunk.problem.clusters)
        root, units = compress(np.vstack([root, terms])), units + len(terms)
        sums = sums + sandwich.moments(terms, state, state.inverses)
        noise, gradient = noise + found.noise, gradient + chunk.gradient
        curvature, penalties = curvature + chunk.curvature, penalties + chunk.penalties
    damped = penalties + (1e-9 * np.trace(curvature, axis1=1, axis2=2) / k + 1e-100)[:, None, None] * np.eye(k)
    for derivative, group in zip(derivatives, sandwich.groups(state), strict=True):
        for place, block in enumerate(damped[group]):
            derivative[place * k : (place + 1) * k, place * k : (place + 1) * k] += block
    if problem.clusters is None:
        df = (problem.endog == problem.endog).sum(0).min() - state.used.mean()
    else:
        df, root = units - 1, root * np.sqrt(units / (units - 1))
    # Where few rows carry a variance, it has few degrees of freedom, by Satterthwaite's rule.
    df = min(df, 1 / max(np.minimum(ratio(sums[1], 2 * sums[0] ** 2), 1 / FEWEST_DF).mean(), 1e-9))
    whole = Sandwich(derivatives, root, noise, state.errors.correlation, float(np.clip(df, 1, MOST_DF)))
    if share < 1:
        state = replace(state, solution=state.solution + whole.moves(gradient.T.reshape(1, -1))[0])
    return Solved(state, whole)


def for_inference(state: State, ridge: float) -> tuple[State, float, bool]:
    """For an estimate at this `ridge`: the fit on which intervals centre, their target's ridge, and if it converged."""
    n, penalised = len(state.rows.y), (state.basis.units > 0).sum()
    if not ridge or (n >= ROWS_PER_PREDICTOR * penalised and not state.problem.crowded):
        centre, converged = replace(state, ridge=0.0).step(3).solved() if state.ridge else (state, True)
        return centre, 0.0, converged
    effective, target = matching_ridge(ridge, lambda each: float(state.used_at(each).mean()) / n)
    centre = state.shrunk(effective)
    # The residuals now hold what the penalty leaves unexplained, and must not pass for bad cells.
    counted = equations.weights(state.fit, state.terms)
    squares = ratio((counted * centre.fit.errors**2).sum(0), counted.sum(0)) / np.maximum(
        1 - state.used_at(effective) / n, 0.2
    )
    centre = replace(centre, errors=replace(centre.errors, scales=np.maximum(centre.errors.scales, np.sqrt(squares))))
    centre, converged = centre.step(2).solved()
    return centre, target, converged
