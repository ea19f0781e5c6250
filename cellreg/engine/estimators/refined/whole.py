"""Carry a refinement that was learnt on some rows to the whole table, one chunk at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.distribution import SandwichErrors
from cellreg.engine.estimators.refined import equations, sandwich
from cellreg.engine.estimators.refined.sandwich import Linearisation, Sandwich
from cellreg.engine.estimators.refined.state import State, make_rows
from cellreg.engine.estimators.refined.targets import Target
from cellreg.engine.estimators.refined.units import Summed, choose_units
from cellreg.engine.models.candidates import find_candidates
from cellreg.engine.models.constants import FEWEST_DF, MOST_DF
from cellreg.engine.numerics.arrays import Floats, Indices, chunks, compress, ratio, row_dot, weighted_grams
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.ridge import matching_ridge
from cellreg.engine.problem import ROWS_PER_PREDICTOR, Problem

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


def weigh_chunks(state: State, problem: Problem, order: Indices | None = None) -> Iterator[tuple[Indices, State]]:
    """The rows of `problem` in chunks, each weighed under `state`. In an `order`, a cluster stays whole."""
    n, trained = len(problem.endog), state.candidates
    if n == len(state.rows.y):
        yield np.arange(n), state
        return
    starts = np.array([part.start for part in chunks(n, sum(state.solution.shape), CHUNK_CELLS)])
    if order is not None and problem.clusters is not None:
        starts = np.unique(np.searchsorted(problem.clusters[order], problem.clusters[order[starts]]))
    for rows in np.split(np.arange(n) if order is None else order, starts[1:]):
        candidates = find_candidates(problem.take(rows), trained.model, trained.contamination, trained.shifts)
        plain = make_rows(
            candidates, state.scale, state.contamination, state.shifted_rows, np.zeros(len(rows), dtype=bool)
        )
        configurations = candidates.configure_once(candidates.likely, np.isnan(plain.y), state.basis)
        chunk = replace(
            state, candidates=candidates, configurations=configurations, rows=plain, evidence=0 * candidates.log_odds
        )
        yield (
            rows,
            chunk.with_variance_function(state.variance_function)
            .search(1)
            .with_variance_function(state.variance_function)
            .search(1),
        )


@dataclass(frozen=True)
class Solved:
    """One target's estimate for a whole table, at one ridge."""

    state: State  # of the rows that it was learnt from, with the whole table's solution
    sandwich: Sandwich


def sandwich_errors(solved: list[Solved], chosen: Indices) -> SandwichErrors:
    """The joint distribution of the coefficients' errors, where response j takes its own from `solved[chosen[j]]`.

    The targets' roots share their rows, so that the covariances hold between responses of different targets too.
    """
    first = solved[0].state
    k, q = first.solution.shape
    size = len(first.coefficients)
    groups = sandwich.groups(first)
    g = groups[0].stop
    empirical = np.empty((q, len(solved[0].sandwich.root), size))
    model_based = np.zeros((q, g * k, size))
    blocks = np.empty(q, dtype=int)
    all_loadings: list[Floats] = []
    for target in np.unique(chosen):
        state = solved[target].state
        to_coefficients = state.basis.coefficients(np.eye(k))
        for block, group in enumerate(groups):
            members = np.flatnonzero(chosen[group] == target)
            if not len(members):
                continue
            from_rows, from_model, loadings = solved[target].sandwich.coefficient_roots(block, to_coefficients)
            responses = group.start + members
            scales = state.scale.scale[responses, None, None]
            empirical[responses] = from_rows[members] * scales
            model_based[responses, : from_model.shape[1]] = from_model[members] * scales
            blocks[responses] = len(all_loadings)
            all_loadings.append(np.pad(loadings, [(0, g - len(loadings)), (0, 0)]))
    return SandwichErrors(
        empirical=empirical,
        model_based=model_based,
        loadings=np.array(all_loadings),
        blocks=blocks,
        df=min(solved[target].sandwich.df for target in np.unique(chosen)),
    )


class _Totals:
    """What one target's equations add up to, over the chunks so far."""

    def __init__(self, state: State, share: float) -> None:
        self.state, self.share, (k, q) = state, share, state.solution.shape
        self.inverses = state.inverses * share
        self.trained = sandwich.linearise(state, self.inverses)
        self.derivatives = [0 * each for each in self.trained.derivatives]
        self.noise, self.curvature, self.penalties, self.own, self.pooled = np.zeros((5, q, k, k))
        self.gradient, self.moments, self.df = np.zeros((k, q)), np.zeros((2, 1, 1)), -1.0

    def add(self, chunk: State, found: Linearisation, summed: Summed) -> None:
        self.derivatives = [total + each for total, each in zip(self.derivatives, found.derivatives, strict=True)]
        self.moments = self.moments + sandwich.moments(summed.terms, self.state, self.state.inverses)
        self.noise += found.noise + summed.noise
        self.gradient += chunk.gradient
        self.curvature += chunk.curvature
        self.penalties += chunk.penalties
        self.own += weighted_grams(found.design, (found.variances * (found.errors**2 + found.leverages)).T)
        self.pooled += weighted_grams(found.design, found.variances.T)
        self.df += summed.df

    def solved(self, root: Floats, rows: int) -> Solved:
        """With the `root` of the terms' covariance, where each response has at least so many `rows`."""
        state, k = self.state, len(self.gradient)
        damping = 1e-9 * np.trace(self.curvature, axis1=1, axis2=2) / k + 1e-100
        damped = self.penalties + damping[:, None, None] * np.eye(k)
        for derivative, group in zip(self.derivatives, sandwich.groups(state), strict=True):
            for place, block in enumerate(damped[group]):
                derivative[place * k : (place + 1) * k, place * k : (place + 1) * k] += block
        # Where few rows carry a variance, it has few degrees of freedom, by Satterthwaite's rule.
        inverse = np.minimum(ratio(self.moments[1], 2 * self.moments[0] ** 2), 1 / FEWEST_DF).mean()
        df = float(np.clip(min(self.df, rows - state.used.mean(), 1 / max(inverse, 1e-9)), 1, MOST_DF))
        noise = self.noise + sandwich.shortfall(self.own, self.pooled, self.trained, self.share)
        whole = Sandwich(self.derivatives, root, noise, state.errors.correlation, df)
        if self.share < 1:
            state = replace(state, solution=state.solution + whole.moves(self.gradient.T.reshape(1, -1))[0])
        return Solved(state, whole)


def solve_all(judge: State, targets: list[Target], problem: Problem) -> list[Solved]:
    """Linearise each target's equations over all rows. If it saw only some of them, take Newton's step from it.

    The `judge` weighs the rows that it has not seen. The sandwiches' roots share their rows.
    """
    share = len(judge.rows.y) / len(problem.endog)
    totals = [_Totals(target.state, share) for target in targets]
    units, root = choose_units(problem, judge, totals[0].trained), np.empty((0, judge.solution.size * len(targets)))
    for _, chunk in weigh_chunks(judge, problem, units.order(problem)):
        weighed = [target.weigh(chunk) if share < 1 else target.state for target in targets]
        found = [
            sandwich.linearise(rows, total.inverses) if share < 1 else total.trained
            for rows, total in zip(weighed, totals, strict=True)
        ]
        summed = units.add_up(found, chunk.problem)
        for total, *parts in zip(totals, weighed, found, summed, strict=True):
            total.add(*parts)  # type: ignore[arg-type]
        root = compress(np.vstack([root, np.hstack([each.terms for each in summed])]))
    rows = int((problem.endog == problem.endog).sum(0).min())
    return [total.solved(part, rows) for total, part in zip(totals, np.hsplit(root, len(targets)), strict=True)]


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
