"""Carry a refinement that was fitted to some rows to the whole table, one chunk at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cellreg.engine.estimators.refined.state import State, make_rows
from cellreg.engine.models.candidates import find_candidates
from cellreg.engine.numerics.arrays import Indices, chunks, ratio, row_dot
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.problem import Problem

MOST_ROWS = 8000  # chosen for speed: to train on, since the nuisance parameters are precise enough by then
ROWS_PER_COLUMN = 30  # chosen: a wide design gets at least this many
CHUNK_CELLS = 100_000  # chosen for memory


def training_rows(problem: Problem) -> Indices:
    """All rows, or a fixed choice that favours those of rare levels and with rarely observed cells."""
    n = len(problem.endog)
    most = max(MOST_ROWS, ROWS_PER_COLUMN * problem.exog.shape[1])
    if n <= most:
        return np.arange(n)
    vectors = fixed_basis(problem.exog[:, problem.discrete]).vectors
    observed = ~np.isnan(problem.joint())
    rare_levels = row_dot(vectors, vectors) / vectors.shape[1]
    rare_cells = observed @ ratio(np.ones(1), observed.sum(0)) / observed.shape[1]
    priorities = np.random.default_rng(0).random(n) / (rare_levels + rare_cells)
    return np.sort(np.argsort(priorities)[:most])


def weigh_chunks(state: State, problem: Problem, order: Indices | None = None) -> Iterator[tuple[Indices, State]]:
    """The rows of `problem` in chunks, each with its posterior under `state`. In an `order`, a cluster stays whole."""
    n = len(problem.endog)
    if n == len(state.rows.y):
        yield np.arange(n), state
        return
    starts = np.array([part.start for part in chunks(n, sum(state.solution.shape), CHUNK_CELLS)])
    if order is not None and problem.clusters is not None:
        starts = np.unique(np.searchsorted(problem.clusters[order], problem.clusters[order[starts]]))
    for rows in np.split(np.arange(n) if order is None else order, starts[1:]):
        yield rows, _weigh(state, problem.take(rows))


def _weigh(state: State, problem: Problem) -> State:
    """The parameters of `state`, with the rows of `problem` and their patterns."""
    trained = state.candidates
    candidates = find_candidates(problem, trained.model, trained.contamination, trained.shifts)
    were_outlying = np.zeros(len(problem.endog), dtype=bool)
    rows = make_rows(candidates, state.scale, state.contamination, state.shifted_rows, were_outlying)
    chunk = replace(
        state,
        candidates=candidates,
        configurations=candidates.configure_once(candidates.likely, np.isnan(rows.y), state.basis),
        rows=rows,
        evidence=np.zeros_like(candidates.log_odds),
    )
    # A row's relative scale depends on its imputations, and those on its scale.
    for _ in range(2):
        chunk = chunk.with_variance_function(state.variance_function).search(rounds=1)
    return chunk
