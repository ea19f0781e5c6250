"""The refinement at one moment: the rows' contamination patterns, and the parameters under which they are weighed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.estimators.refined import equations, error_model
from cellreg.engine.estimators.refined.posterior import Errors, Posterior, Rows, posterior, response_odds
from cellreg.engine.models.basis import Basis
from cellreg.engine.models.candidates import Candidates
from cellreg.engine.models.constants import LEAST_SHARE, MOST_EVIDENCE, MOST_STEPS, TEMPERED, TOLERANCE
from cellreg.engine.models.contamination import IMPOSSIBLE, NEVER, Contamination, ShiftedRows, log_bad_rows
from cellreg.engine.models.patterns import Configurations, neighbours
from cellreg.engine.models.responses import ResponseScale
from cellreg.engine.models.variance import VarianceFunction
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, row_dot
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.numerics.fixed_point import solve
from cellreg.engine.problem import Problem

DIVERGED = 0.1  # chosen: a fall in a row's mean log likelihood, for each response, that no nearby solution has


@dataclass(frozen=True)
class State:
    candidates: Candidates
    configurations: Configurations
    rows: Rows
    basis: Basis
    scale: ResponseScale
    contamination: Contamination  # of the standardised responses
    shifted_rows: ShiftedRows
    solution: Floats  # (k, q) in the basis, for the standardised responses
    errors: Errors
    variance_function: VarianceFunction
    ridge: float
    evidence: Floats  # (n, m) E: the responses' log likelihood ratio for a candidate being an outlier
    lack_of_fit: Floats | float = 0.0  # (q,) the variance, over sigma squared, that the weights in (6) add to each row

    @property
    def problem(self) -> Problem:
        return self.candidates.problem

    @cached_property
    def fit(self) -> Posterior:
        return posterior(self.configurations, self.rows, self.solution, self.errors)

    @cached_property
    def terms(self) -> equations.Terms:
        return equations.terms(self.fit, self.rows)

    @cached_property
    def working_weights(self) -> Floats:
        """Of each pattern in each response's equation; shape (R, q)."""
        return equations.weights(self.fit, self.terms)

    @cached_property
    def curvature(self) -> Floats:
        """Shape (q, k, k)."""
        return equations.curvature(self.fit, self.terms)

    @cached_property
    def unit_penalties(self) -> Floats:
        """At a ridge of 1; shape (q, k, k)."""
        return self.working_weights.sum(0)[:, None, None] * self.basis.penalty

    @property
    def penalties(self) -> Floats:
        return self.ridge * self.unit_penalties

    @cached_property
    def inverses(self) -> Floats:
        """Of the penalised curvatures (q, k, k)."""
        return equations.step_matrices(self.curvature, self.penalties)

    @property
    def used(self) -> Floats:
        """The degrees of freedom (q,) that the coefficients take."""
        return np.einsum("jab,jba->j", self.inverses, self.curvature)

    def used_at(self, ridge: float) -> Floats:
        """The same under another `ridge`."""
        inverses = equations.step_matrices(self.curvature, ridge * self.unit_penalties)
        return np.einsum("jab,jba->j", inverses, self.curvature)

    def unit_leverages(self, design: Floats) -> Floats:
        """The leverages (r, q) that rows with this `design` (r, k) would have, for each unit of weight."""
        return np.column_stack([row_dot(design @ each, design) for each in self.inverses])

    @cached_property
    def leverages(self) -> Floats:
        """Of each response cell (n, q) on its own fitted value."""
        by_pattern = self.working_weights * self.unit_leverages(self.configurations.design)
        return np.minimum(self.fit.by_row(by_pattern), 1)

    @property
    def gradient(self) -> Floats:
        """The left sides (k, q) of the penalised equations (6)."""
        return equations.gradient(self.fit, self.terms) - np.einsum("jab,bj->aj", self.penalties, self.solution)

    @property
    def coefficients(self) -> Floats:
        """The intercepts and slopes (1 + P, q) in the data's units."""
        out = self.basis.coefficients(self.solution) * self.scale.scale
        out[0] += self.scale.centre
        return out

    def distance_to(self, solution: Floats) -> float:
        """From this solution to another (k, q), in standard errors: the root mean square over the coordinates."""
        change = (solution - self.solution) / self.errors.scales
        # A start that rejects every row has no curvature, and rounding can leave the sum below 0.
        return float(np.sqrt(abs(np.einsum("aj,jab,bj->", change, self.curvature, change)) / change.size))

    def step(self, count: int = 1) -> "State":
        """So many steps for B, sigma and R, among the present patterns; step 8 of the algorithm."""
        state = self
        for _ in range(count):
            solution = state.solution + np.einsum("jab,bj->aj", state.inverses, state.gradient)
            errors = error_model.update_scales(state.fit, state.terms, state.errors, state.used, state.scale.least)
            state = replace(state, solution=solution, errors=errors)
        return state

    def solved(self) -> tuple["State", bool]:
        """With (6) solved under the present errors, and whether that converged; step 13."""
        unit = self.errors.scales * np.sqrt(self.solution.size / len(self.rows.y))

        def update(_: Floats, current: Floats) -> Floats:
            state = replace(self, solution=self.solution + current[0] * unit)
            return current + np.einsum("jab,bj->aj", self.inverses, state.gradient) / unit

        (change,), (converged,) = solve(update, np.zeros((1, *self.solution.shape)), TOLERANCE, MOST_STEPS)
        state = replace(self, solution=self.solution + change * unit)
        # Far away every row is an outlier, and the equations hold for want of any weight.
        if state.fit.log_likelihood.mean() < self.fit.log_likelihood.mean() - DIVERGED * len(unit):
            return self, False
        return state, bool(converged)

    def shrunk(self, ridge: float) -> "State":
        """The solution under another `ridge`, with the weights held fixed: a large one would reject clean rows."""
        if ridge == self.ridge:
            return self
        inverses = equations.step_matrices(self.curvature, ridge * self.unit_penalties)
        right_sides = np.einsum("jab,bj->ja", self.curvature + self.penalties, self.solution)
        return replace(self, solution=np.einsum("jab,jb->aj", inverses, right_sides), ridge=ridge)

    def search(self, rounds: int) -> "State":
        """Try the patterns next to each row's likeliest, and keep the plausible ones; step 7, so many times."""
        state = self
        for _ in range(rounds):
            state = state._with_neighbours()._pruned()
        return state

    def _with_neighbours(self) -> "State":
        candidates = self.candidates
        known = self.configurations.patterns
        x_odds = np.where(candidates.missing, np.nan, candidates.log_odds + self.evidence)
        y_odds = response_odds(self.fit, self.rows)
        patterns = neighbours(known, known.take(self.fit.best), candidates.cells, x_odds, y_odds)
        return replace(self, configurations=candidates.configure(patterns, self.basis))

    def _pruned(self) -> "State":
        """Without the improbable patterns, once they have given the evidence and the odds of an outlying row."""
        fit = self.fit
        masked = self.configurations.patterns.x
        times_masked = fit.by_row(masked.astype(float))
        tried_both = self.candidates.cells & (times_masked > 0) & (times_masked < np.bincount(fit.rows)[:, None])
        log_odds = np.log(fit.probability(masked) + 1e-30) - np.log(fit.probability(~masked) + 1e-30)
        evidence = np.clip(log_odds - self.candidates.log_odds, -MOST_EVIDENCE, MOST_EVIDENCE)

        errors = error_model.update_row_odds(fit, self.errors)
        plausible = np.flatnonzero(fit.log_conditional > np.log(LEAST_SHARE / self.problem.n_completions)[fit.rows])
        fit = fit.take(plausible, np.log(errors.row_odds / self.errors.row_odds))
        state = replace(
            self,
            configurations=fit.configurations,
            evidence=np.where(tried_both, evidence, self.evidence),
            errors=errors,
        )
        vars(state)["fit"] = fit  # known already, and costly
        return state

    def with_variance_function(self, function: VarianceFunction) -> "State":
        """With the rows' relative scales in (2), and their weights in (6), under this `function`."""
        precision = self.problem.weights[:, None]
        relative, weights = self._scales_and_weights(function.at(self.exog), precision)
        rows = replace(self.rows, relative_scales=relative, weights=weights)
        if (completions := self.problem.completions) is not None:
            at_levels = function.at(self._completed_exog)
            relative, weights = self._scales_and_weights(at_levels, precision[completions.owners])
            rows = replace(rows, completion_scales=relative, completion_weights=weights)
        return replace(self, variance_function=function, rows=rows)

    def _scales_and_weights(self, scales: Floats, precision: Floats) -> tuple[Floats, Floats]:
        relative = np.maximum(scales / np.sqrt(precision), self.scale.least / self.errors.scales)
        # Full weighting would let the quietest rows settle the fit, which fails where the truth is not quite linear.
        variances = (relative**2 * precision + self.lack_of_fit) / (1 + self.lack_of_fit)
        return relative, precision * variances ** (-TEMPERED / 2)

    @property
    def completions(self) -> Indices | None:
        """The likeliest way (n,) to fill each row's missing levels; None if there are none, or none was tried yet."""
        completions = self.configurations.completions
        return None if completions is None else completions[self.fit.best]

    @cached_property
    def _completed_exog(self) -> Floats:
        """The design (c, P) of each completion, under its row's likeliest pattern."""
        masked = self.configurations.patterns.x[self.fit.best].repeat(self.problem.n_completions, axis=0)
        return self.basis.missing.fill(self.candidates.completed.design(masked))[0]

    @cached_property
    def exog(self) -> Floats:
        """The complete design (n, P) under each row's likeliest pattern."""
        if self.completions is not None:
            return self._completed_exog[self.completions]
        masked = self.configurations.patterns.x[self.fit.best]
        return self.basis.missing.fill(self.candidates.design(masked))[0]

    @cached_property
    def outlier_prob(self) -> tuple[Floats, Floats]:
        """The probabilities (n, m) and (n, q) that each observed cell is an outlier, given that its row is none."""
        patterns = self.configurations.patterns
        of_variables = self.fit.probability(patterns.x) * self.candidates.cells
        of_responses = self.fit.probability(patterns.y) * ~np.isnan(self.rows.y)
        return of_variables, of_responses

    @cached_property
    def x_outlier_prob(self) -> Floats:
        """Of the variables (n, m). The responses of an outlying row say nothing, so there the prior stays."""
        of_row = self.fit.row_outlier_prob[:, None]
        candidates = self.candidates
        return (1 - of_row) * self.outlier_prob[0] + of_row * logistic(candidates.log_odds) * candidates.cells

    @property
    def kept(self) -> Flags:
        """The rows (n,) that are probably not outliers as a whole."""
        return self.fit.row_outlier_prob < 0.5

    @property
    def inliers(self) -> Flags:
        """The response cells (n, q) that are probably clean."""
        clean_prob = (1 - self.outlier_prob[1]) * (1 - self.fit.row_outlier_prob[:, None])
        return ~np.isnan(self.rows.y) & (clean_prob > 0.5)


def make_rows(
    candidates: Candidates,
    scale: ResponseScale,
    contamination: Contamination,
    shifted_rows: ShiftedRows,
    were_outlying: Flags,
) -> Rows:
    """The rows of `candidates` under a constant variance, with the outliers' densities of equation (4).

    Parameters
    ----------
    candidates : Candidates
        Of n rows.
    scale, contamination
        Of the q responses.
    shifted_rows : ShiftedRows
        Their members are outlying for certain.
    were_outlying : ndarray of shape (n,)
        The rows that the previous pass did not keep.
    """
    problem = candidates.problem
    y = scale.apply(problem.endog)
    log_cell = np.where(problem.endog == scale.limits, NEVER, np.add(*contamination.log_densities(y)))
    log_cell[problem.verified_responses] = IMPOSSIBLE
    log_row = log_bad_rows(y - scale.middle, candidates.likely, ~candidates.missing, were_outlying)
    log_row[shifted_rows.members(problem)] = -NEVER * y.shape[1]
    log_row[problem.verified_responses.any(1)] = -np.inf
    precision = np.broadcast_to(problem.weights[:, None], y.shape)
    return Rows(
        y=y,
        relative_scales=precision**-0.5,
        weights=precision,
        log_outlying_cell=np.where(np.isnan(y), 0, log_cell),
        log_outlying_row=log_row,
    )
