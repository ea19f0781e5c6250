"""The refinement of a whole table, from its start to its resamples."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.distribution import Bootstrap
from cellreg.engine.estimators.refined.penalties import choose_ridges
from cellreg.engine.estimators.refined.solve import iterate
from cellreg.engine.estimators.refined.start.joint import find_initial_outliers
from cellreg.engine.estimators.refined.start.regression import clearly_likelier, first_states, log_score
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.estimators.refined.targets import Mean, Target, Typical, fit_mean
from cellreg.engine.estimators.refined.whole import Solved, for_inference, sandwich_errors, solve_all, training_rows
from cellreg.engine.models.constants import SECOND_FIT_DISTANCE, SECOND_FIT_LOG_ODDS
from cellreg.engine.models.responses import scale_responses
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, row_dot
from cellreg.engine.prepared import Prepared, prepare
from cellreg.engine.problem import Options, Problem
from cellreg.engine.robust_pca.macropca import Screening, screen
from cellreg.engine.robust_pca.ranks import check_ranks, start_rank
from cellreg.engine.screening.flagging import SHORT_ROWS

FEW_COLUMNS = 1e-6  # a weight in an exact relation that counts as none


@dataclass(frozen=True)
class Refined:
    problem: Problem
    rows: Indices  # that it was learnt from
    table: Prepared  # of those rows
    screening: Screening  # of those rows
    rank: int  # of its start
    trained: State  # of those rows, under the ridge that judges cells best
    ridge: float  # of the estimate
    ridges: Floats  # (candidates, 2) ridge and criterion; empty where nothing was tuned
    converged: bool  # both the passes over the model and the last solution of (6)
    mostly_outliers: bool  # over half of the rows, of the predictors' cells or of the responses' are rejected
    rival: State | None  # another fit of a short table, which is about as likely
    means: Flags  # (q,) the responses whose mean is estimated
    compared: bool = False  # whether the others' typical planes are set beside their means

    @property
    def ridge_forced(self) -> bool:
        """Whether the design has too many columns for the rows to determine them."""
        return self.ridge > 0 and len(self.trained.solution) >= len(self.table.z) - 1

    @property
    def cv(self) -> Floats:
        """Shape (candidates, 3): rank, ridge and criterion."""
        return np.column_stack([np.full(len(self.ridges), self.rank), self.ridges])

    @cached_property
    def mean(self) -> Mean:
        return fit_mean(self.trained)

    @property
    def targets(self) -> list[Target]:
        """The typical plane, then the mean's if it is estimated or compared."""
        return [Typical(self.trained), *([self.mean] if self.means.any() or self.compared else [])]

    @cached_property
    def solved(self) -> list[Solved]:
        """Each of the `targets`, over all rows."""
        return solve_all(self.trained, self.targets, self.problem)

    @property
    def states(self) -> list[State]:
        """The same; a table that was learnt from as a whole needs no more work."""
        return [each.state for each in (self.targets if self.table.problem is self.problem else self.solved)]

    def by_target(self, values: list[Floats]) -> Floats:
        """From `values` (..., q) for each of the `targets`, those of each response's own."""
        return np.where(self.means, values[-1], values[0])

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, q), the intercept first."""
        return self.by_target([each.shrunk(self.ridge).coefficients for each in self.states])

    @property
    def inliers(self) -> Flags:
        """The response cells (rows learnt from, q) that are more likely good than bad."""
        return self.by_target([each.state.inliers for each in self.targets])

    def resample(self, options: Options) -> Bootstrap:
        """The sandwich distribution of the coefficients. It is in closed form, so nothing is drawn."""
        targets, solved = self.targets, self.solved if not self.ridge and not self.trained.ridge else None
        centres, ridges, converged = zip(*(for_inference(each.state, self.ridge) for each in targets), strict=True)
        if solved is None:
            moved = [replace(each, state=centre) for each, centre in zip(targets, centres, strict=True)]
            solved = solve_all(centres[0], moved, self.problem)
        centre = self.by_target([each.state.coefficients for each in solved])
        return Bootstrap(
            name="sandwich",
            corrected=centre,
            draws=np.empty((0, *centre.shape)),
            ridge=ridges[0],
            converged=all(converged),
            unconverged=0,
            sandwich=sandwich_errors(solved, self.means.astype(int)),
        )


def fit_refined(problem: Problem, options: Options) -> Refined:
    """Learn the refinement from the rows of `problem`, or from a sample if they are many."""
    rows = training_rows(problem)
    table = prepare(problem if len(rows) == len(problem.endog) else problem.take(rows))
    z, p = table.z[table.rows()], problem.p
    rank = max(check_ranks(options.ranks, z)) if options.ranks else start_rank(len(z), z.shape[1], p)
    screening = screen(z, by_position=False)
    scale = scale_responses(table.problem.endog, table.problem.exog, problem.intercept)
    initial = find_initial_outliers(table, screening, rank, bool(scale.is_discrete.any()))
    starts = first_states(table.problem, scale, initial, _relations(table), options)
    state, settled = iterate(starts[0], options)
    rival = None
    if len(starts) > 1 and len(rows) <= SHORT_ROWS:
        second, second_settled = iterate(starts[1], options)
        state, rival = _choose(state, second)
        settled = second_settled if state is second else settled
    judging, ridge, ridges = choose_ridges(state, options)
    state, solved = replace(state, ridge=judging).search(1).step(2).solved()
    return Refined(
        problem=problem,
        rows=rows,
        table=table,
        screening=screening,
        rank=rank,
        trained=state,
        ridge=ridge,
        ridges=ridges,
        converged=settled and solved,
        mostly_outliers=any(
            np.sum(each > 0.5) > each.size / 2 for each in (state.fit.row_outlier_prob, *state.outlier_prob)
        ),
        rival=rival,
        means=np.where(options.target == "auto", state.scale.is_discrete, options.target == "mean"),
    )


def _choose(first: State, second: State) -> tuple[State, State | None]:
    """The better of two fits; and the other, if it differs and is about as likely."""
    if (first.inliers == second.inliers).all() and (
        (first.x_outlier_prob > 0.5) == (second.x_outlier_prob > 0.5)
    ).all():
        return first, None  # one fit, reached by two ways; a choice between them would turn on rounding
    lead = log_score(first) - log_score(second)
    if clearly_likelier(second, first) or (lead < 0 and not clearly_likelier(first, second)):
        first, second, lead = second, first, -lead
    to_coefficients = first.basis.coefficients(np.eye(len(first.solution)))
    errors = (
        np.sqrt(row_dot(to_coefficients @ first.inverses, to_coefficients)).T * first.errors.scales * first.scale.scale
    )
    apart = (np.abs(first.coefficients - second.coefficients) > SECOND_FIT_DISTANCE * errors)[1:].any()
    return first, second if apart and lead < SECOND_FIT_LOG_ODDS and (first.inliers != second.inliers).any() else None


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
