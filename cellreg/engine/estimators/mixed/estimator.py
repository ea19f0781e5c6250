"""The mixed model behind the interface of `engine.api`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellreg.engine.diagnostics import cases
from cellreg.engine.diagnostics.builder import (
    CellPosterior,
    Inspection,
    build_diagnostics,
    cutoff,
    floor_by_probability,
)
from cellreg.engine.diagnostics.noise import Noise, error_quantiles
from cellreg.engine.distribution import Bootstrap, StudentErrors
from cellreg.engine.estimate import Estimate
from cellreg.engine.estimators.mixed.assumptions import check_assumptions
from cellreg.engine.estimators.mixed.cells import Cells
from cellreg.engine.estimators.mixed.fit import MixedFit, fit_mixed
from cellreg.engine.estimators.mixed.model import MixedModel
from cellreg.engine.estimators.refined.estimator import check_limits
from cellreg.engine.models.responses import ResponseScale, scale_responses
from cellreg.engine.models.variance import constant_variance
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, symmetric_root, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE
from cellreg.engine.numerics.distances import shrunken_correlation
from cellreg.engine.prepared import prepare
from cellreg.engine.problem import Options, Problem
from cellreg.parallel import Workers


@dataclass(frozen=True)
class MixedRegression:
    problem: Problem
    fit: MixedFit
    scale: ResponseScale

    @cached_property
    def estimate(self) -> Estimate:
        fit = self.fit
        return Estimate(
            estimator="mixed",
            coefficients=fit.model.coefficients,
            means=fit.means,
            rank=0,
            ridge=0.0,
            cv=np.empty((0, 3)),
            converged=fit.converged,
            collinear=prepare(self.problem).collinear,
            findings=(check_limits(self.scale), *check_assumptions(self.problem, fit)),
        )

    @property
    def reference(self) -> None:
        """The refinement ignores the groups, so its checks would mislead. `check_assumptions` stands in for them."""
        return None

    def distribution(self, workers: Workers) -> Bootstrap:
        model = self.fit.model
        parts = [each.inference for each in model.responses]
        every = np.eye(len(model.coefficients))
        student = StudentErrors(
            roots=np.array([_root(each.covariance) for each in parts]),
            df=np.array([each.joint_df(every) for each in parts]),
            loadings=np.eye(len(parts)),
            satterthwaite=parts,
        )
        return Bootstrap.from_student("Satterthwaite t", model.coefficients, student)

    def inspect(self) -> Inspection:
        problem = self.problem
        fit = self.fit
        model = fit.model
        variables = fit.variable_cells
        responses = fit.response_cells
        predicted = model.predict_from(problem, variables)
        inliers = (responses.probabilities < 0.5) & (fit.row_probabilities[:, None] < 0.5)
        scores = np.hstack([variables.residuals, responses.residuals])
        unverified = scores if problem.verified is None else np.where(problem.verified, np.nan, scores)
        correlation = _correlation(np.where(inliers, responses.residuals, np.nan))
        distances = cases.residual_distances(responses.residuals, correlation)
        error_sds = np.array([each.residual_sd for each in model.responses])
        posterior = CellPosterior(
            expected=np.hstack([variables.expected, responses.expected]),
            scores=scores,
            outlier_prob=np.hstack([variables.probabilities, responses.probabilities]),
            row_outlier_prob=fit.row_probabilities,
            outlying_rows=(fit.row_probabilities > 0.5) | cases.too_many_flags(unverified),
            residual_distance=floor_by_probability(distances, fit.row_probabilities, cutoff(len(error_sds))),
            predictor_distance=_predictor_distances(problem, model, variables),
            fitted=predicted.means - predicted.effects,  # R² is that of the fixed effects
            imputation_variances=model.uncertainty(problem, variables, random_effects=False).imputation_variances,
            inliers=inliers & ~_in_outlying_groups(problem, model),
            resid_cov=correlation * np.outer(error_sds, error_sds),
            noise=Noise(
                variance_function=constant_variance(problem.exog.shape[1], len(error_sds)),
                scales=np.array([each.residual_scale for each in model.responses]),
                shape=error_quantiles(np.where(inliers, fit.errors, np.nan)),
            ),
        )
        return Inspection(
            cleaner=None,
            missing=model.designer.missing,
            exog=predicted.exog,
            diagnostics=build_diagnostics(problem, posterior),
            group_effects=predicted.effects,
        )


def fit_mixed_regression(problem: Problem, options: Options, workers: Workers) -> MixedRegression:
    """Fit the mixed model. As in the refinement, the automatic target is the mean for ratings, counts and limits."""
    scale = scale_responses(problem.endog, problem.exog, problem.intercept)
    automatic = options.target == "auto"
    means = scale.is_discrete if automatic else options.target == "mean"
    return MixedRegression(problem=problem, fit=fit_mixed(problem, means, compare=automatic), scale=scale)


def _root(covariance: Floats) -> Floats:
    """A matrix whose cross-product is the `covariance` (c, c). Standardising first keeps extreme units accurate."""
    sds = np.sqrt(np.diag(covariance))
    return symmetric_root(ratio(covariance, np.outer(sds, sds))) * sds


def _correlation(scores: Floats) -> Floats:
    """Of standard normal `scores` (n, d) with NaN."""
    clipped = zero_missing(np.clip(scores, -FAR_ALONE, FAR_ALONE))
    n, d = clipped.shape
    return shrunken_correlation(clipped.T @ clipped / n + 1e-9 * np.eye(d), n)


def _predictor_distances(problem: Problem, model: MixedModel, variables: Cells) -> Floats:
    """The distances (n,) of the variables' normal scores, whatever their groups."""
    predictors = model.designer.predictors.model
    if predictors is None:
        return np.zeros(len(problem.endog))
    scores = predictors.score(problem.variables, problem.exog[:, problem.discrete]).z
    return cases.residual_distances(scores, _correlation(np.where(variables.imputed, np.nan, scores)))


def _in_outlying_groups(problem: Problem, model: MixedModel) -> Flags:
    """The responses (n, q) of the rows that belong to an outlying group."""
    found = np.zeros(problem.endog.shape, dtype=bool)
    for index, response in enumerate(model.responses):
        for effects, codes in zip(response.groupings, model.designer.codes(problem), strict=True):
            found[:, index] |= effects.probabilities[codes] > 0.5
    return found
