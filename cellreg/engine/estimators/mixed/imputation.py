"""The design with its outlying and missing predictors imputed, and what each such cell does to a fitted value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.mixed.predictors import Candidates, GroupedPredictors
from cellreg.engine.estimators.mixed.terms import Coordinates, Design
from cellreg.engine.models.constants import LEAST_RISK
from cellreg.engine.models.missing import MissingModel
from cellreg.engine.numerics.arrays import Floats, Indices
from cellreg.engine.problem import Problem

LEVERAGE_BOUND = 3.0  # tuned: a kept candidate has half its weight at this probability times squared distance
SURE = 0.05  # a probability within this of 0 or 1 keeps or imputes a cell outright
ORDINARY = 9.0  # the squared distance from its imputation, in column widths, up to which a kept cell has full weight


@dataclass(frozen=True)
class Designer:
    """Builds the solver's design from complete variables."""

    predictors: GroupedPredictors
    missing: MissingModel
    coordinates: Coordinates

    def codes(self, problem: Problem) -> list[Indices]:
        return [problem.random[grouping.terms[0]].codes for grouping in self.coordinates.groupings]

    def exog(self, problem: Problem, rows: Indices, variables: Floats) -> list[Floats]:
        """The complete design (k, P) of `rows` (k,), and the standard deviations (k, P) of its discrete imputations."""
        exog = self.predictors.fill_discrete(problem.design(rows, variables), self.codes(problem), rows)
        return list(self.missing.fill(exog))

    def design(self, problem: Problem, rows: Indices, variables: Floats) -> Design:
        return self.coordinates.design(self.exog(problem, rows, variables)[0], problem.random, rows, variables)


class Imputation:
    """The S cells that are candidate outliers or missing. Their `shares` (S,) say how far each is imputed."""

    def __init__(self, designer: Designer, problem: Problem, candidates: Candidates) -> None:
        self.designer = designer
        self.problem = problem
        self.candidates = candidates
        self.cells = np.nonzero(candidates.cells | np.isnan(problem.variables))
        self.rows, self.columns = self.cells
        self.missing = np.isnan(problem.variables[self.cells])
        self.offsets = np.where(self.missing, 0, problem.variables[self.cells] - candidates.expected[self.cells])
        anchors = self.variables(np.ones(len(self.rows)))
        self.discrete_deviations = designer.exog(problem, np.arange(len(anchors)), anchors)[1]

        def moved(amounts: Floats) -> Design:
            variables = anchors[self.rows]
            variables[np.arange(len(amounts)), self.columns] += amounts
            return designer.design(problem, self.rows, variables)

        deviations = candidates.deviations[self.cells]
        self.kept = moved(self.offsets).minus(moved(0 * deviations))
        self.two_deviations = moved(deviations).minus(moved(-deviations))

    def shares(self, probabilities: Floats) -> Floats:
        """From the cells' `probabilities` (S,) of being contaminated."""
        return np.where(self.missing, 1, np.clip((probabilities - SURE) / (1 - 2 * SURE), 0, 1))

    def table(self, values: Floats) -> Floats:
        """The cells' `values` (S,) in their places (n, m), with 0 elsewhere."""
        table = np.zeros(self.candidates.cells.shape)
        table[self.cells] = values
        return table

    def variables(self, shares: Floats) -> Floats:
        """Shape (n, m), complete."""
        variables = self.problem.variables.copy()
        blended = self.candidates.expected[self.cells] + (1 - shares) * self.offsets
        variables[self.cells] = np.where(shares > 0, blended, variables[self.cells])
        return variables

    def design(self, shares: Floats) -> Design:
        return self.designer.design(self.problem, np.arange(len(self.problem.endog)), self.variables(shares))

    def leverage_weights(self, shares: Floats, least_risk: Floats | float = LEAST_RISK) -> Floats:
        """The u (n,) of (M2). Were a kept candidate bad after all, it would pull its slope toward 0."""
        model = self.designer.predictors.model
        n = len(self.problem.endog)
        if model is None:
            return np.ones(n)
        squares = ((1 - shares) * self.offsets / model.transforms.widths[self.columns]) ** 2
        risks = np.maximum(shares, least_risk) * np.maximum(squares - ORDINARY, 0)
        return 1 / (1 + np.bincount(self.rows, risks, n) / LEVERAGE_BOUND)

    def effects(self, coefficients: Floats, effects: Sequence[Floats]) -> tuple[Floats, Floats]:
        """What keeping each cell (S,) adds to its fitted value, and the variance (S,) that imputing it adds."""
        return self.kept.times(coefficients, effects), self.two_deviations.times(coefficients, effects) ** 2 / 4

    def cell_variances(self, shares: Floats, coefficients: Floats, effects: Sequence[Floats]) -> Floats:
        """What each cell (S,) adds to the variance of its response."""
        shifts, variances = self.effects(coefficients, effects)
        return shares * (variances + (1 - shares) * shifts**2)

    def discrete_variances(self, coefficients: Floats) -> Floats:
        """What the imputed discrete columns add to the variance of each response (n,)."""
        return self.discrete_deviations**2 @ (self.designer.coordinates.fixed[1:] @ coefficients) ** 2
