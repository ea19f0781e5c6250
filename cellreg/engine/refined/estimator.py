"""The refinement of a whole table, from its start to its resamples."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.estimate import Bootstrap
from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.engine.prepared import Prepared, prepare
from cellreg.engine.problem import Options, Problem
from cellreg.engine.published import tuning
from cellreg.engine.published.cellmr import check_ranks
from cellreg.engine.published.macropca import Screening, screen
from cellreg.engine.refined.dependence import one_of_each
from cellreg.engine.refined.solve import Refinement, refine
from cellreg.engine.refined.start.joint import Start, find_start
from cellreg.engine.refined.state import State
from cellreg.engine.refined.whole import Solved, for_inference, solve_all, training_rows

FEW_COLUMNS = 1e-6  # a weight in an exact relation that counts as none


@dataclass(frozen=True)
class Refined:
    problem: Problem
    table: Prepared  # of the rows that it was learnt from
    screening: Screening  # of those rows
    rank: int  # of its start
    refinement: Refinement
    twins: bool = False  # it was learnt from one row of each set of near copies

    @property
    def ridge(self) -> float:
        return self.refinement.ridge

    @property
    def ridge_forced(self) -> bool:
        """Whether the design has too many columns for the rows to determine them."""
        return self.ridge > 0 and len(self.refinement.state.solution) >= len(self.table.z) - 1

    @property
    def cv(self) -> Floats:
        """Shape (candidates, 3): rank, ridge and criterion."""
        return np.column_stack([np.full(len(self.refinement.cv), self.rank), self.refinement.cv])

    @property
    def converged(self) -> bool:
        return self.refinement.converged

    @cached_property
    def _solved(self) -> Solved:
        return solve_all(self.refinement, self.refinement.state, self.problem)

    @property
    def state(self) -> State:
        """With the solution of all rows."""
        return self.refinement.state if self.table.problem is self.problem else self._solved.state

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, q), the intercept first."""
        return self.state.shrunk(self.ridge).coefficients

    @property
    def believed(self) -> Flags:
        """The response cells (rows learnt from, q) that are more likely good than bad."""
        state = self.refinement.state
        return (state.rows.y == state.rows.y) & ((1 - state.badness()[1]) * (1 - state.fit.row_badness[:, None]) > 0.5)

    def resample(self, options: Options) -> Bootstrap:
        state, ridge, converged = for_inference(self.refinement.state, self.ridge)
        solved = self._solved if state is self.refinement.state else solve_all(self.refinement, state, self.problem)
        draws = solved.resample(options.n_boot, np.random.default_rng([options.seed, 4]))
        return Bootstrap("linearised", solved.state.coefficients, draws, ridge, converged, 0)


def fit_refined(problem: Problem, options: Options) -> Refined:
    """Learn the refinement from the rows of `problem`, or from a sample if they are many."""
    rows = training_rows(problem)
    fit = _learn(problem, rows, options)
    if (distinct := one_of_each(fit.refinement.state)) is None:
        return fit
    # Copies of a few good rows would pass for a clump of bad cells, or for errors with a sharp peak.
    return replace(_learn(problem, rows[distinct], options), twins=True)


def _learn(problem: Problem, rows: Indices, options: Options) -> Refined:
    table = prepare(problem if len(rows) == len(problem.endog) else problem.take(rows))
    informative, p = table.rows(), problem.p
    z = table.z[informative]
    most = min(tuning.max_rank(*z.shape), len(z) // 2, tuning.MAX_DEFAULT_RANK)
    rank = max(check_ranks(options.ranks, z)) if options.ranks else min(p + 1, most)
    screening = screen(z)
    found = find_start(screening, rank)
    start = Start(*(np.zeros((len(table.z), *each.shape[1:]), dtype=bool) for each in vars(found).values()))
    for whole, part in zip(vars(start).values(), vars(found).values(), strict=True):
        whole[informative] = part
    return Refined(problem, table, screening, rank, refine(table.problem, start, _relations(table), options))


def _relations(table: Prepared) -> Floats:
    """The exact relations (P, r) among continuous columns. Fixed columns that take part keep the effect."""
    problem, vectors, rows = table.problem, table.relations.vectors, table.relations.rows
    out = np.zeros((len(problem.continuous), vectors.shape[1]))
    out[problem.continuous] = vectors
    if not vectors.size:
        return out
    combined = problem.exog[rows][:, problem.continuous] @ vectors
    fixed = np.column_stack([table.fixed[rows]] + [np.ones(len(rows))] * problem.intercept)
    parts = np.linalg.lstsq(fixed, combined, rcond=1e-10)[0]
    # Through the origin, columns that add up to a constant are not collinear.
    left = combined - fixed @ parts
    _, sizes, turn = np.linalg.svd(left, full_matrices=False)
    return out @ turn[sizes < FEW_COLUMNS * np.sqrt(len(rows)) * max(1, np.abs(combined).max())].T
