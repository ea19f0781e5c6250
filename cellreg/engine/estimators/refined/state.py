"""The refinement at one moment: the rows' readings, and the model under which they are weighed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.estimators.refined import equations
from cellreg.engine.estimators.refined.posterior import Errors, Posterior, Rows, posterior, response_odds
from cellreg.engine.models.basis import Basis
from cellreg.engine.models.candidates import Candidates
from cellreg.engine.models.constants import LEAST_SHARE, MOST_EVIDENCE, MOST_STEPS, TEMPERED, TOLERANCE
from cellreg.engine.models.contamination import IMPOSSIBLE, NEVER, Contamination, ShiftedRows, log_bad_rows
from cellreg.engine.models.patterns import Configurations, neighbours
from cellreg.engine.models.responses import ResponseScale
from cellreg.engine.models.variance import VarianceFunction
from cellreg.engine.numerics.arrays import Flags, Floats, row_dot
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.numerics.fixed_point import solve
from cellreg.engine.problem import Problem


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
    evidence: Floats  # (n, m) the responses' log likelihood ratio for a suspect being bad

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
    def curvature(self) -> Floats:
        """Shape (q, k, k)."""
        return equations.curvature(self.fit, self.terms)

    @cached_property
    def unit_penalties(self) -> Floats:
        """At a ridge of 1; shape (q, k, k)."""
        return equations.weights(self.fit, self.terms).sum(0)[:, None, None] * self.basis.penalty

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
        return np.einsum(
            "jab,jba->j", equations.step_matrices(self.curvature, ridge * self.unit_penalties), self.curvature
        )

    def reach(self, design: Floats) -> Floats:
        """The pull (r, q) that rows with this `design` (r, k) would have on their fitted values, per unit of weight."""
        return np.column_stack([row_dot(design @ each, design) for each in self.inverses])

    @cached_property
    def leverages(self) -> Floats:
        """The pull (n, q) of each response cell on its own fitted value."""
        pulls = equations.weights(self.fit, self.terms) * self.reach(self.configurations.design)
        return np.minimum(self.fit.by_row(pulls), 1)

    @property
    def gradient(self) -> Floats:
        """What is left of the penalised equations (k, q)."""
        return equations.gradient(self.fit, self.terms) - np.einsum("jab,bj->aj", self.penalties, self.solution)

    @property
    def coefficients(self) -> Floats:
        """The intercepts and slopes (1 + P, q) in the data's units."""
        out = self.basis.coefficients(self.solution) * self.scale.scale
        out[0] += self.scale.centre
        return out

    def step(self, count: int = 1) -> "State":
        """Improve the coefficients and the errors' distribution, with the readings as they are."""
        solution = self.solution + np.einsum("jab,bj->aj", self.inverses, self.gradient)
        errors = equations.update_errors(self.fit, self.terms, self.errors, self.used, self.scale.least)
        state = replace(self, solution=solution, errors=errors)
        return state.step(count - 1) if count > 1 else state

    def solved(self) -> tuple["State", bool]:
        """With the equations solved under the present errors, and whether that converged."""
        unit = self.errors.scales * np.sqrt(self.solution.size / len(self.rows.y))

        def update(_: Floats, current: Floats) -> Floats:
            state = replace(self, solution=self.solution + current[0] * unit)
            return current + np.einsum("jab,bj->aj", self.inverses, state.gradient) / unit

        (change,), (converged,) = solve(update, np.zeros((1, *self.solution.shape)), TOLERANCE, MOST_STEPS)
        state = replace(self, solution=self.solution + change * unit)
        # Far away every row is bad, and the equations hold for want of any weight.
        if state.fit.log_likelihood.mean() < self.fit.log_likelihood.mean() - 0.1 * len(unit):
            return self, False
        return state, bool(converged)

    def shrunk(self, ridge: float) -> "State":
        """The solution under another `ridge`, with every weight as it is. A large one would make good rows look bad."""
        if ridge == self.ridge:
            return self
        penalties = ridge * self.unit_penalties
        pull = np.einsum("jab,bj->ja", self.curvature + self.penalties, self.solution)
        return replace(
            self,
            solution=np.einsum("jab,jb->aj", equations.step_matrices(self.curvature, penalties), pull),
            ridge=ridge,
        )

    def search(self, rounds: int) -> "State":
        """Try the readings next to each row's likeliest, and keep those that the responses leave plausible."""
        state, candidates = self, self.candidates
        for _ in range(rounds):
            known, x_odds = (
                state.configurations.patterns,
                np.where(candidates.missing, np.nan, candidates.log_odds + state.evidence),
            )
            y_odds = response_odds(state.fit, state.rows)
            patterns = neighbours(known, known.take(state.fit.best), candidates.cells, x_odds, y_odds)
            state = replace(state, configurations=candidates.configure(patterns, self.basis))
            fit = state.fit
            hiding = fit.by_row(1.0 * patterns.x)
            tried = candidates.cells & (hiding > 0) & (hiding < np.bincount(fit.rows)[:, None])
            found = np.log(fit.chance(patterns.x) + 1e-30) - np.log(fit.chance(~patterns.x) + 1e-30)
            evidence = np.where(
                tried, np.clip(found - candidates.log_odds, -MOST_EVIDENCE, MOST_EVIDENCE), state.evidence
            )
            kept = np.flatnonzero(fit.log_good > np.log(LEAST_SHARE))
            errors = equations.update_row_odds(fit, state.errors)
            fit = fit.take(kept, np.log(errors.row_odds / state.errors.row_odds))
            state = replace(state, configurations=fit.configurations, evidence=evidence, errors=errors)
            vars(state)["fit"] = fit  # known already, and costly
        return state

    def with_variance_function(self, spread: VarianceFunction) -> "State":
        """With the rows' scales and weights under `spread`."""
        precision = self.problem.weights[:, None]
        spreads = np.maximum(spread.at(self.exog) / np.sqrt(precision), self.scale.least / self.errors.scales)
        # Full weighting would let the quietest rows settle the plane, which fails where the truth is not quite linear.
        weights = precision * (spreads * np.sqrt(precision)) ** -TEMPERED
        return replace(
            self, variance_function=spread, rows=replace(self.rows, relative_scales=spreads, weights=weights)
        )

    @cached_property
    def exog(self) -> Floats:
        """The complete design (n, P) in each row's likeliest reading."""
        return self.basis.missing.fill(self.candidates.design(self.configurations.patterns.x[self.fit.best]))[0]

    @cached_property
    def outlier_prob(self) -> tuple[Floats, Floats]:
        """The chances (n, m) and (n, q) that each observed cell is bad, were its row not bad as a whole."""
        patterns, answered = self.configurations.patterns, self.rows.y == self.rows.y
        return self.fit.chance(patterns.x) * self.candidates.cells, self.fit.chance(patterns.y) * answered

    @cached_property
    def x_outlier_prob(self) -> Floats:
        """The chances (n, m) of the variables. The responses of a bad row say nothing, so there the prior one stays."""
        bad_row, candidates = self.fit.row_outlier_prob[:, None], self.candidates
        return (1 - bad_row) * self.outlier_prob[0] + bad_row * logistic(candidates.log_odds) * candidates.cells

    @property
    def kept(self) -> Flags:
        """The rows (n,) that are more likely good than bad as a whole."""
        return self.fit.row_outlier_prob < 0.5

    @property
    def inliers(self) -> Flags:
        """The response cells (n, q) that are more likely good than bad."""
        return (self.rows.y == self.rows.y) & (
            (1 - self.outlier_prob[1]) * (1 - self.fit.row_outlier_prob[:, None]) > 0.5
        )


def make_rows(
    candidates: Candidates, scale: ResponseScale, contamination: Contamination, cluster: ShiftedRows, were_bad: Flags
) -> Rows:
    """The rows of `candidates` at an even spread."""
    problem, y = candidates.problem, scale.apply(candidates.problem.endog)
    odds = np.where(problem.endog == scale.limits, NEVER, np.add(*contamination.log_densities(y)))
    odds[problem.verified_responses] = IMPOSSIBLE
    precision = np.broadcast_to(problem.weights[:, None], y.shape)
    bad_rows = log_bad_rows(y - scale.middle, candidates.likely, ~candidates.missing, were_bad)
    bad_rows[cluster.members(problem)] = -NEVER * y.shape[1]
    bad_rows[problem.verified_responses.any(1)] = -np.inf
    return Rows(y, precision**-0.5, precision, np.where(y == y, odds, 0), bad_rows)
