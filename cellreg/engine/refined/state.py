"""The refinement at one moment: the rows' readings, and the model under which they are weighed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.numerics.arrays import Floats, row_dot
from cellreg.engine.numerics.fixed_point import solve
from cellreg.engine.problem import Problem
from cellreg.engine.refined import equations
from cellreg.engine.refined.model.bad_cells import MOST_EVIDENCE
from cellreg.engine.refined.model.responses import ResponseScale
from cellreg.engine.refined.model.spread import Spread
from cellreg.engine.refined.posterior import Errors, Posterior, Rows, posterior, response_odds
from cellreg.engine.refined.readings import Patterns, Reader, Readings

LEAST_SHARE = 0.01  # a reading less likely than this is dropped
TEMPERED = 1.2  # tuned on real tables: the power of a row's spread in its weight; 2 is the likelihood's
TOLERANCE, MAX_STEPS = 0.02, 150  # of the coefficients' sampling error, and for the last solution


@dataclass(frozen=True)
class State:
    reader: Reader
    readings: Readings
    rows: Rows
    scale: ResponseScale
    solution: Floats  # (k, q) in the basis, for the standardised responses
    errors: Errors
    spread: Spread
    ridge: float
    evidence: Floats  # (n, m) the responses' log likelihood ratio for a suspect being bad

    @property
    def problem(self) -> Problem:
        return self.reader.suspects.problem

    @cached_property
    def fit(self) -> Posterior:
        return posterior(self.readings, self.rows, self.solution, self.errors)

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
        return equations.weights(self.fit, self.terms).sum(0)[:, None, None] * self.reader.basis.penalty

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

    @property
    def leverages(self) -> Floats:
        """The pull (n, q) of each response cell on its own fitted value."""
        design = self.readings.design
        reach = np.column_stack([row_dot(design @ each, design) for each in self.inverses])
        return np.minimum(self.fit.by_row(equations.weights(self.fit, self.terms) * reach), 1)

    @property
    def gradient(self) -> Floats:
        """What is left of the penalised equations (k, q)."""
        return equations.gradient(self.fit, self.terms) - np.einsum("jab,bj->aj", self.penalties, self.solution)

    @property
    def coefficients(self) -> Floats:
        """The intercepts and slopes (1 + P, q) in the data's units."""
        out = self.reader.basis.coefficients(self.solution) * self.scale.scale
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

        (change,), (converged,) = solve(update, np.zeros((1, *self.solution.shape)), TOLERANCE, MAX_STEPS)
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
        state, suspects = self, self.reader.suspects
        for _ in range(rounds):
            best, patterns = state.fit.best, state.readings.patterns
            odds = suspects.log_odds + state.evidence, response_odds(state.fit, state.rows, best)
            patterns = state.reader.neighbours(patterns, patterns.take(best), *odds)
            state = replace(state, readings=state.reader.read(patterns))
            fit = state.fit
            hiding = fit.by_row(1.0 * patterns.x)
            tried = suspects.cells & (hiding > 0) & (hiding < np.bincount(fit.rows)[:, None])
            found = np.log(fit.chance(patterns.x) + 1e-30) - np.log(fit.chance(~patterns.x) + 1e-30)
            evidence = np.where(
                tried, np.clip(found - suspects.log_odds, -MOST_EVIDENCE, MOST_EVIDENCE), state.evidence
            )
            kept = np.flatnonzero(fit.log_good > np.log(LEAST_SHARE))
            errors = equations.update_row_odds(fit, state.errors)
            fit = fit.take(kept, np.log(errors.row_odds / state.errors.row_odds))
            state = replace(state, readings=fit.readings, evidence=evidence, errors=errors)
            vars(state)["fit"] = fit  # known already, and costly
        return state

    def with_spread(self, spread: Spread, fitted: Floats, exog: Floats) -> "State":
        """With the rows' scales and weights under `spread`, given their `fitted` values and their design."""
        precision = self.problem.weights[:, None]
        spreads = np.maximum(spread.at(fitted, exog) / np.sqrt(precision), self.scale.least / self.errors.scales)
        # Full weighting would let the quietest rows settle the plane, which fails where the truth is not quite linear.
        weights = precision * np.where(self.scale.coarse, 1, (spreads * np.sqrt(precision)) ** -TEMPERED)
        return replace(self, spread=spread, rows=replace(self.rows, spreads=spreads, weights=weights))

    def likeliest(self) -> tuple[Floats, Floats]:
        """The fitted values (n, q) and the complete design (n, P) in each row's likeliest reading."""
        best = self.fit.best
        exog = self.reader.suspects.design(self.readings.patterns.x[best])
        return self.readings.design[best] @ self.solution, np.where(np.isnan(exog), self.reader.basis.means, exog)

    def badness(self) -> tuple[Floats, Floats]:
        """The chances (n, m) and (n, q) that each observed cell is bad, were its row not bad as a whole."""
        patterns, answered = self.readings.patterns, self.rows.y == self.rows.y
        return self.fit.chance(patterns.x) * self.reader.suspects.cells, self.fit.chance(patterns.y) * answered


def single_readings(reader: Reader, x: Floats, y: Floats) -> Readings:
    """One reading for each row, with these cells and the gaps hidden."""
    problem = reader.suspects.problem
    return reader.read(Patterns(np.arange(len(x)), x | np.isnan(problem.variables), y | np.isnan(problem.endog)))
