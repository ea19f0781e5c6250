"""The refinement of a whole table, from its start to its covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.distribution import Bootstrap
from cellreg.engine.estimators.refined.inference import Solved, for_inference, sandwich_errors, solve_all
from cellreg.engine.estimators.refined.penalties import choose_ridges
from cellreg.engine.estimators.refined.small_groups import with_group_variances
from cellreg.engine.estimators.refined.solve import iterate
from cellreg.engine.estimators.refined.start.comparison import choose_fit
from cellreg.engine.estimators.refined.start.joint import find_initial_outliers
from cellreg.engine.estimators.refined.start.regression import first_states
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.estimators.refined.targets import Mean, Target, Typical, fit_mean
from cellreg.engine.estimators.refined.whole import training_rows
from cellreg.engine.models.responses import scale_responses
from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.engine.prepared import Prepared, prepare
from cellreg.engine.problem import Options, Problem
from cellreg.engine.robust_pca.macropca import Screening, screen
from cellreg.engine.robust_pca.ranks import check_ranks, start_rank
from cellreg.engine.screening.flagging import SHORT_ROWS

EXACT = 1e-6  # the relative size of a residual in an exact relation that counts as none


@dataclass(frozen=True)
class Refined:
    problem: Problem
    rows: Indices  # the training rows
    table: Prepared  # of those rows
    screening: Screening  # of those rows
    rank: int  # of its start
    trained: State  # of those rows, under the ridge that classifies cells best
    ridge: float  # of the estimate
    ridges: Floats  # (candidates, 2) ridge and criterion; empty where nothing was tuned
    converged: bool  # both the passes over the model and the last solution of (6)
    mostly_outliers: bool  # over half of the rows, of the predictors' cells or of the responses' are rejected
    rival: State | None  # a second local solution in a short table, which is about as likely
    means: Flags  # (q,) the responses whose mean is estimated
    compared: bool = False  # whether the others' typical fits are set beside their means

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
        """The typical fit, then the mean's if it is estimated or compared."""
        typical = Typical(state=self.trained)
        return [typical, self.mean] if self.means.any() or self.compared else [typical]

    @cached_property
    def solved(self) -> list[Solved]:
        """Each of the `targets`, over all rows."""
        return solve_all(self.trained, self.targets, self.problem)

    @property
    def states(self) -> list[State]:
        """The same; a table that was fitted as a whole needs no more work."""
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
        """The response cells (training rows, q) that are probably clean."""
        return self.by_target([each.state.inliers for each in self.targets])

    def resample(self, options: Options) -> Bootstrap:
        """The sandwich distribution of the coefficients. It is in closed form, so nothing is drawn."""
        targets = self.targets
        centres, ridges, converged = zip(*(for_inference(each.state, self.ridge) for each in targets), strict=True)
        if not self.ridge and not self.trained.ridge:
            solved = self.solved
        else:
            moved = [replace(each, state=centre) for each, centre in zip(targets, centres, strict=True)]
            solved = solve_all(centres[0], moved, self.problem)
        centre = self.by_target([each.state.coefficients for each in solved])
        chosen = self.means.astype(int)
        errors = with_group_variances(
            sandwich_errors(solved, chosen), solved[0].state, [solved[i].state for i in chosen]
        )
        return Bootstrap(
            name="sandwich",
            corrected=centre,
            draws=np.empty((0, *centre.shape)),
            ridge=ridges[0],
            converged=all(converged),
            unconverged=0,
            sandwich=errors,
        )


def fit_refined(problem: Problem, options: Options) -> Refined:
    """Fit the refinement to the rows of `problem`, or to a sample if they are many."""
    rows = training_rows(problem)
    table = prepare(problem if len(rows) == len(problem.endog) else problem.take(rows))
    z = table.z[table.rows()]
    rank = max(check_ranks(options.ranks, z)) if options.ranks else start_rank(len(z), z.shape[1], problem.p)
    screening = screen(z, by_position=False)
    scale = scale_responses(table.problem.endog, table.problem.exog, problem.intercept)
    initial = find_initial_outliers(table, screening, rank, bool(scale.is_discrete.any()))
    starts = first_states(table.problem, scale, initial, _relations(table), options)

    state, passes_converged = iterate(starts[0], options)
    rival = None
    if len(starts) > 1 and len(rows) <= SHORT_ROWS:
        second, second_converged = iterate(starts[1], options)
        state, rival = choose_fit(state, second)
        if state is second:
            passes_converged = second_converged

    classifying_ridge, ridge, ridges = choose_ridges(state, options)
    state = replace(state, ridge=classifying_ridge).search(rounds=1).step(2)
    state, solution_converged = state.solved()
    probabilities = (state.fit.row_outlier_prob, *state.outlier_prob)
    return Refined(
        problem=problem,
        rows=rows,
        table=table,
        screening=screening,
        rank=rank,
        trained=state,
        ridge=ridge,
        ridges=ridges,
        converged=passes_converged and solution_converged,
        mostly_outliers=any(np.sum(each > 0.5) > each.size / 2 for each in probabilities),
        rival=rival,
        means=np.where(options.target == "auto", state.scale.is_discrete, options.target == "mean"),
    )


def _relations(table: Prepared) -> Floats:
    """The exact relations (P, r) among continuous columns. Fixed columns that take part keep the effect."""
    problem = table.problem
    vectors = table.relations.vectors
    rows = table.relations.rows
    out = np.zeros((len(problem.continuous), vectors.shape[1]))
    out[problem.continuous] = vectors
    if not vectors.size:
        return out
    combined = problem.exog[rows][:, problem.continuous] @ vectors
    fixed = table.fixed[rows]
    if problem.intercept:  # through the origin, columns that add up to a constant are not collinear
        fixed = np.column_stack([fixed, np.ones(len(rows))])
    residuals = combined - fixed @ np.linalg.lstsq(fixed, combined, rcond=1e-10)[0]
    _, sizes, rotation = np.linalg.svd(residuals, full_matrices=False)
    return out @ rotation[sizes < EXACT * np.sqrt(len(rows)) * max(1, np.abs(combined).max())].T
