"""A fitted mixed model, and what it says of new rows. All fields are in the data's units unless they say otherwise."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.new_rows.rows import CheckedCells
from cellreg.engine.diagnostics.outside import mostly_outlying
from cellreg.engine.distribution import Satterthwaite
from cellreg.engine.estimate import Cleaned
from cellreg.engine.estimators.mixed import outliers
from cellreg.engine.estimators.mixed.cells import Cells, GroupedCleaner, classify_cells
from cellreg.engine.estimators.mixed.imputation import Designer, Imputation
from cellreg.engine.estimators.mixed.reml import Variances
from cellreg.engine.estimators.mixed.response import ErrorModel
from cellreg.engine.estimators.mixed.solver import Layout, Rows
from cellreg.engine.estimators.mixed.terms import Design
from cellreg.engine.numerics.arrays import Floats, zero_missing
from cellreg.engine.numerics.distributions import logistic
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
    weights: Floats  # (levels,) the a of (M8)


@dataclass(frozen=True)
class Predictor:
    """What new rows need of one response's fit. It is in the solver's coordinates, and in column widths."""

    coefficients: Floats  # (p,)
    effects: list[Floats]  # (levels, r)
    variances: Variances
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
class Prediction:
    """For n rows. The arrays are (n, q)."""

    means: Floats
    effects: Floats  # the part of those that known groups add
    exog: Floats  # (n, P) the design that was used
    variables: Cells | None  # None if they were taken as given

    @property
    def cleaned(self) -> Cleaned:
        """The variables that were used."""
        assert self.variables is not None
        cells = self.variables
        outside = mostly_outlying(cells.imputed, ~np.isnan(cells.residuals))
        return Cleaned(values=cells.cleaned, deviations=cells.deviations * cells.imputed, outside=outside)


@dataclass(frozen=True)
class Uncertainty:
    """Of the predictions of n rows, by (M12). The arrays are (n, q)."""

    mean_variances: Floats  # from estimating the coefficients and the effects of known groups
    imputation_variances: Floats
    group_variances: Floats  # from the effects of new groups
    error_variances: Floats  # from the row's own error
    mean_df: Floats  # of the first two together
    total_df: Floats

    @property
    def total(self) -> Floats:
        return self.mean_variances + self.imputation_variances + self.group_variances + self.error_variances


@dataclass(frozen=True)
class MixedModel:
    """The responses are fitted separately, so there is no covariance between their coefficients.

    In its methods, `problem` holds new rows. Without `random_effects` every group counts as new, and without `clean`
    the predictors are taken as they are given.
    """

    responses: list[ResponseFit]
    designer: Designer
    layout: Layout
    cleaner: GroupedCleaner
    mean_precision: float  # of the precision weights

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, q)."""
        return np.column_stack([each.coefficients for each in self.responses])

    def predict(self, problem: Problem, random_effects: bool = True, clean: bool = True) -> Prediction:
        """The expected responses. Those that the rows hold are ignored."""
        return self.predict_from(problem, self.classify(problem) if clean else None, random_effects)

    def classify(self, problem: Problem) -> Cells:
        """Classify the variables, given the rest of their rows and the fitted rows of their groups."""
        return self.cleaner.classify(self.designer, problem, self.layout.nested(self.designer.codes(problem)))

    def predict_from(self, problem: Problem, variables: Cells | None, random_effects: bool = True) -> Prediction:
        """The expected responses, where the `variables` have been classified already."""
        exog, design = self.design(problem, variables, random_effects)
        effects = [
            each.errors.width * design.times(np.zeros(design.fixed.shape[1]), each.predictor.effects)
            for each in self.responses
        ]
        coefficients = self.coefficients
        means = coefficients[0] + exog @ coefficients[1:] + np.transpose(effects)
        return Prediction(means=means, effects=np.transpose(effects), exog=exog, variables=variables)

    def uncertainty(self, problem: Problem, variables: Cells | None, random_effects: bool = True) -> Uncertainty:
        """(M12) for the rows of `predict_from`."""
        design = self.design(problem, variables, random_effects)[1]
        rows = Rows(self.layout, design)
        imputed = self._imputation_variances(problem, variables, random_effects)
        columns = []
        for response, imputation in zip(self.responses, imputed, strict=True):
            parts = response.predictor.variances
            square = response.errors.width**2
            mean = square * np.array([rows.covariances(strips) for strips in zip(*parts.inverse, strict=True)])
            mean[0] = np.maximum(mean[0], 0)
            groups = np.zeros(mean.shape)
            for codes, random, covariances in zip(design.codes, design.random, parts.effects, strict=True):
                groups += square * np.where(codes < 0, np.einsum("knr,nr->kn", random @ covariances, random), 0)
            with np.errstate(divide="ignore", invalid="ignore"):  # a weight may be 0
                errors = np.outer(parts.errors / parts.errors[0], response.residual_sd**2 / problem.weights)
                estimated = np.vstack([mean[0] + imputation, mean[1:]])
                dfs = [parts.df(estimated), parts.df(estimated + groups + errors)]
            columns.append([mean[0], imputation, groups[0], errors[0], *dfs])
        table = np.stack(columns, axis=-1)
        return Uncertainty(
            mean_variances=table[0],
            imputation_variances=table[1],
            group_variances=table[2],
            error_variances=table[3],
            mean_df=table[4],
            total_df=table[5],
        )

    def check(self, problem: Problem) -> tuple[Cells, Cells]:
        """Classify the variables and the responses."""
        variables = self.classify(problem)
        means = self.predict_from(problem, variables).means
        variances = self.uncertainty(problem, variables).total
        probabilities = np.empty(variances.shape)
        scores = np.empty(variances.shape)
        for index, response in enumerate(self.responses):
            errors = response.errors
            judged = response.predictor.judged_variance * self.mean_precision * errors.width**2
            variances[:, index] += (judged - response.residual_sd**2) / problem.weights
            squares = np.maximum(variances[:, index] / errors.width**2, errors.least**2)
            y = zero_missing(errors.standardise(problem.endog[:, index]))
            residuals = y - errors.standardise(means[:, index])
            regular = outliers.scaled_log_density(errors.log_density, residuals, squares)
            probabilities[:, index] = logistic(errors.log_contamination(y, residuals, squares) - regular)
            scores[:, index] = errors.normal_scores(residuals / np.sqrt(squares))
        verified = problem.verified_responses
        return variables, classify_cells(problem.endog, verified, probabilities, means, np.sqrt(variances), scores)

    def checked_cells(self, problem: Problem) -> CheckedCells:
        """`check`, in the form from which the diagnostics of new rows are built."""
        variables, responses = self.check(problem)
        prediction = self.predict_from(problem, variables)
        return CheckedCells(
            expected=np.hstack([variables.expected, responses.expected]),
            scores=np.hstack([variables.residuals, responses.residuals]),
            outlier_prob=np.hstack([variables.probabilities, responses.probabilities]),
            unimputed=responses.residuals,
            outside=prediction.cleaned.outside,
            exog=prediction.exog,
        )

    def design(self, problem: Problem, variables: Cells | None, random_effects: bool = True) -> tuple[Floats, Design]:
        """The fixed design (n, P), and the solver's design."""
        rows = np.arange(len(problem.endog))
        if variables is None:
            values = problem.variables
            exog = problem.exog
        else:
            values = variables.cleaned
            exog = self.designer.exog(problem, rows, values)[0]
        design = self.designer.coordinates.design(exog, problem.random, rows, values)
        codes = self.layout.nested(design.codes) if random_effects else [np.full(len(rows), -1)] * len(design.codes)
        return exog, replace(design, codes=codes)

    def _imputation_variances(self, problem: Problem, variables: Cells | None, random_effects: bool) -> Floats:
        """The D (q, n) of (M2), in the data's units."""
        n = len(problem.endog)
        found = np.zeros((len(self.responses), n))
        if variables is None:
            return found
        imputation = Imputation(self.designer, problem, variables.as_candidates())
        for index, response in enumerate(self.responses):
            fit = response.predictor
            effects = fit.effects if random_effects else [0 * each for each in fit.effects]
            cells = zero_missing(imputation.effects(fit.coefficients, effects)[1])
            total = np.bincount(imputation.rows, cells, n) + imputation.discrete_variances(fit.coefficients)
            found[index] = response.errors.width**2 * total
        return found
