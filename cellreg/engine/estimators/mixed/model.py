"""A fitted mixed model, and what it says of new rows. All fields are in the data's units unless they say otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.mixed import outliers
from cellreg.engine.estimators.mixed.imputation import Designer, Imputation
from cellreg.engine.estimators.mixed.reml import Satterthwaite
from cellreg.engine.estimators.mixed.response import ErrorModel
from cellreg.engine.estimators.mixed.solver import Layout, Rows
from cellreg.engine.estimators.mixed.terms import RandomTerm
from cellreg.engine.numerics.arrays import Flags, Floats, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF, logistic
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class GroupEffects:
    """One response's random effects in one grouping. The r columns are those of its terms, side by side."""

    terms: tuple[int, ...]  # their places among those given
    covariance: Floats  # (r, r)
    singular: bool  # a variance is 0, or a correlation is 1 or -1
    modes: Floats  # (levels, r) an outlying group's are not shrunk
    mode_deviations: Floats  # (levels, r) given the coefficients, as lme4's
    probabilities: Floats  # (levels,) of being outlying
    residuals: Floats  # (levels,) each group's distance as the size of a normal score; NaN if it has no information
    weights: Floats  # (levels,) the a of (M8)


@dataclass(frozen=True)
class Predictor:
    """What new rows need of one response's fit. It is in the solver's coordinates, and in column widths."""

    coefficients: Floats  # (p,)
    effects: list[Floats]  # (levels, r)
    covariances: list[Floats]  # (r, r) Ψ
    inverse: list[Floats]  # strips
    variance: float  # σ²
    offset: float
    judged_variance: float  # the σ² by which `ErrorModel` standardises errors


@dataclass(frozen=True)
class ResponseFit:
    coefficients: Floats  # (1 + P,) the intercept first, which is 0 if the model has none
    inference: Satterthwaite  # of those
    residual_sd: float  # of a regular error with the precision weight 1
    residual_scale: float  # σ
    tail_df: float  # ν; infinite for the mean
    groupings: list[GroupEffects]
    errors: ErrorModel
    predictor: Predictor


@dataclass(frozen=True)
class Cells:
    """The classification of the m variables or the q responses of n rows. All arrays are (n, m) or (n, q)."""

    probabilities: Floats  # of being contaminated; 0 where verified or missing
    expected: Floats  # given the rest of the row and of its groups, and not the cell itself
    deviations: Floats  # the scale of a regular value about that
    residuals: Floats  # standard normal in regular cells; NaN where missing
    flags: Flags
    cleaned: Floats  # the expected value where a cell is missing or more likely contaminated than not


def classify_cells(
    values: Floats, verified: Flags, probabilities: Floats, expected: Floats, deviations: Floats, scores: Floats
) -> Cells:
    """The classification that follows from the `probabilities` and the normal `scores`. All arrays have one shape."""
    missing = np.isnan(values)
    probabilities = np.where(missing | verified, 0, probabilities)
    residuals = np.where(missing, np.nan, outliers.reported_residuals(scores, probabilities))
    return Cells(
        probabilities=probabilities,
        expected=expected,
        deviations=deviations,
        residuals=residuals,
        flags=(np.abs(residuals) > CELL_CUTOFF) & ~verified,
        cleaned=np.where(missing | (probabilities > 0.5), expected, values),
    )


def classify_variables(imputation: Imputation, probabilities: Floats) -> Cells:
    """From the `probabilities` (S,) of the candidates."""
    problem = imputation.problem
    candidates = imputation.candidates
    table = imputation.table(probabilities)
    return classify_cells(
        problem.variables,
        problem.verified_variables,
        table,
        candidates.expected,
        candidates.deviations,
        candidates.residuals,
    )


@dataclass(frozen=True)
class Prediction:
    """For n rows. The arrays are (n, q)."""

    means: Floats
    mean_variances: Floats  # from estimating the coefficients and the effects of known groups
    group_variances: Floats  # from the effects of new groups
    error_variances: Floats  # from the row's own error and its imputed predictors
    exog: Floats  # (n, P) the design that was used
    variables: Cells


@dataclass(frozen=True)
class MixedModel:
    """The responses are fitted separately, so there is no covariance between their coefficients."""

    responses: list[ResponseFit]
    means: Flags  # (q,) the responses whose mean is estimated
    variable_cells: Cells
    response_cells: Cells
    row_probabilities: Floats  # (n,) that a row is contaminated as a whole; 0 with one response
    weights: Floats  # (n, q) the t of (M2)
    exog: Floats  # (n, P) the design that was fitted, with its imputations
    fitted: Floats  # (n, q) with the groups' effects
    converged: bool
    passes: int
    designer: Designer
    layout: Layout
    shifts: Floats  # (m,) what the responses taught about the log odds of each variable's candidates
    mean_precision: float  # of the precision weights

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, q)."""
        return np.column_stack([each.coefficients for each in self.responses])

    def predict(self, problem: Problem, terms: Sequence[RandomTerm], random_effects: bool = True) -> Prediction:
        """Predict new rows, whose responses are ignored. Without `random_effects`, every group counts as new."""
        candidates = self.designer.predictors.candidates(problem, self.designer.codes(terms))
        imputation = Imputation(self.designer, problem, terms, candidates)
        shifts = self.shifts[imputation.columns] * ~candidates.contradicted[imputation.cells]
        probabilities = logistic(candidates.log_odds[imputation.cells] + shifts)
        shares = 1.0 * (imputation.missing | (probabilities > 0.5))
        design = imputation.design(shares)
        if not random_effects:
            design = replace(design, codes=[np.full(len(codes), -1) for codes in design.codes])
        rows = Rows(self.layout, design)
        n = len(design.fixed)
        parts = np.empty((4, n, len(self.responses)))
        for index, response in enumerate(self.responses):
            fit = response.predictor
            errors = response.errors
            effects = fit.effects if random_effects else [0 * each for each in fit.effects]
            unknown = sum(
                (codes < 0) * np.einsum("nr,nr->n", columns @ covariance, columns)
                for codes, columns, covariance in zip(design.codes, design.random, fit.covariances, strict=True)
            )
            doubt = np.bincount(imputation.rows, imputation.cell_variances(shares, fit.coefficients, effects), n)
            doubt = doubt + imputation.discrete_variances(fit.coefficients)
            parts[0, :, index] = errors.centre + errors.width * (design.times(fit.coefficients, effects) - fit.offset)
            parts[1, :, index] = errors.width**2 * fit.variance * np.maximum(rows.covariances(fit.inverse), 0)
            parts[2, :, index] = errors.width**2 * fit.variance * unknown
            parts[3, :, index] = response.residual_sd**2 / problem.weights + errors.width**2 * doubt
        return Prediction(
            means=parts[0],
            mean_variances=parts[1],
            group_variances=parts[2],
            error_variances=parts[3],
            exog=self.designer.exog(problem, terms, np.arange(n), imputation.variables(shares))[0],
            variables=classify_variables(imputation, probabilities),
        )

    def check(self, problem: Problem, terms: Sequence[RandomTerm]) -> tuple[Cells, Cells]:
        """The classification of the variables and on the responses of new rows."""
        found = self.predict(problem, terms)
        variances = found.mean_variances + found.group_variances + found.error_variances
        probabilities = np.empty(variances.shape)
        scores = np.empty(variances.shape)
        for index, response in enumerate(self.responses):
            errors = response.errors
            judged = response.predictor.judged_variance * self.mean_precision * errors.width**2
            variances[:, index] += (judged - response.residual_sd**2) / problem.weights
            squares = np.maximum(variances[:, index] / errors.width**2, errors.least**2)
            y = zero_missing(errors.standardise(problem.endog[:, index]))
            residuals = y - errors.standardise(found.means[:, index])
            regular = outliers.scaled_log_density(errors.log_density, residuals, squares)
            probabilities[:, index] = logistic(errors.log_contamination(y, residuals, squares) - regular)
            scores[:, index] = errors.normal_scores(residuals / np.sqrt(squares))
        verified = problem.verified_responses
        return found.variables, classify_cells(
            problem.endog, verified, probabilities, found.means, variances**0.5, scores
        )
