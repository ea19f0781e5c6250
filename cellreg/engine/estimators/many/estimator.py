"""The fit of many responses behind the interface of `engine.api`."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics import cases
from cellreg.engine.diagnostics.builder import CellPosterior, Inspection, build_diagnostics, cutoff
from cellreg.engine.diagnostics.noise import gaussian_noise
from cellreg.engine.distribution import Bootstrap, StudentErrors
from cellreg.engine.estimate import Estimate
from cellreg.engine.estimators.many.fit import ManyResponseFit, fit_many, usable_responses
from cellreg.engine.estimators.many.set_aside import widen_bootstrap, widen_estimate, widen_inspection
from cellreg.engine.estimators.refined.estimator import RefinedModel, fit_refinement
from cellreg.engine.estimators.refined.reference import Reference, take_columns
from cellreg.engine.findings import Finding, clear, found, not_run
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, subsample, triangular_root
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import Options, Problem
from cellreg.parallel import Workers

MIN_COMPARED = 30  # responses, from which their variances can be set against their sizes
RAW_SIZE = 100  # a value that no logarithm reaches


@dataclass(frozen=True)
class ManyResponseModel:
    fit: ManyResponseFit
    options: Options

    @property
    def estimate(self) -> Estimate:
        fit = self.fit
        reason = "the responses are too many"
        return Estimate(
            estimator="many responses",
            coefficients=fit.coefficients,
            means=fit.widened(fit.means, self.options.target == "mean"),
            rank=fit.factors.shape[1],
            ridge=0.0,
            cv=np.empty((0, 3)),
            converged=fit.converged,
            collinear=fit.proxy.table.collinear,
            factor_covariance=True,
            findings=(
                check_raw_scale(fit.problem.endog),
                not_run("response limit", reason),
                not_run("only outliers", reason),
            ),
        )

    @property
    def reference(self) -> Reference | None:
        return self.fit.reference

    def distribution(self, workers: Workers) -> Bootstrap:
        fit = self.fit
        moderated = fit.fit
        centre = fit.coefficients
        to_coefficients = fit.proxy.trained.basis.coefficients(np.eye(len(moderated.solution)))
        roots = moderated.roots @ to_coefficients.T * fit.scale.scale[:, None, None]
        errors = moderated.errors
        if len(errors) > errors.shape[1]:
            errors = triangular_root(errors)
        lengths = np.linalg.norm(errors, axis=0)
        loadings = np.where(lengths > 0, ratio(errors, lengths), len(errors) ** -0.5)
        student = StudentErrors(
            roots=fit.widened(roots.T).T, df=fit.widened(moderated.df, 1), loadings=fit.widened(loadings, 0).T
        )
        return Bootstrap.from_student("moderated t", centre, student)

    def inspect(self) -> Inspection:
        fit = self.fit
        problem = fit.problem
        n, q = problem.endog.shape
        m = problem.variables.shape[1]
        predictors = fit.classification
        responses = fit.response_classification
        excess = fit.rows.excess[:, 0]
        outlying_rows = cases.rows_with_many_outliers(responses.outlier_prob > 0.5, ~np.isnan(fit.scores))
        outlying_rows |= excess > cases.OUTLYING_ROW_SCALE
        error_sds = fit.error_sds * fit.scale.scale
        loadings = fit.factors.T @ ratio(fit.fit.errors, np.linalg.norm(fit.fit.errors, axis=0)) / np.sqrt(n)
        specific = np.sqrt(np.maximum(1 - (loadings**2).sum(0), 0))
        expected = fit.scale.centre + fit.scale.scale * responses.expected
        coefficients = fit.coefficients
        posterior = CellPosterior(
            expected=np.hstack([predictors.expected, fit.widened(expected)]),
            scores=np.hstack([predictors.residuals[:, :m], fit.widened(fit.scores)]),
            outlier_prob=np.hstack([predictors.outlier_prob[:, :m], fit.widened(responses.outlier_prob, 1)]),
            row_outlier_prob=1 - fit.rows.weights[:, 0],
            outlying_rows=outlying_rows,
            # A distance over thousands of cells would flag every row, so this one is the row's excess scale.
            residual_distance=cutoff(q) * np.maximum(excess / cases.OUTLYING_ROW_SCALE, 1.001 * outlying_rows),
            predictor_distance=cases.predictor_distances(problem, fit.proxy.trained.candidates),
            fitted=coefficients[0] + fit.exog @ coefficients[1:],
            imputation_variances=np.zeros((n, 1)),
            inliers=fit.widened(responses.outlier_prob < 0.5, False) & ~outlying_rows[:, None],
            resid_cov=fit.widened(np.vstack([specific, loadings]) * error_sds).T,
            noise=gaussian_noise(fit.widened(error_sds), fit.exog.shape[1]),
            row_scales=responses.rows.excess,
        )
        diagnostics = build_diagnostics(problem, posterior)
        missing = fit.proxy.trained.basis.missing
        return Inspection(cleaner=fit.cleaner, missing=missing, exog=fit.exog, diagnostics=diagnostics)


@dataclass(frozen=True)
class UsableResponseModel:
    """The refinement of the `usable` (q,) responses, with NaN for the others."""

    model: RefinedModel
    usable: Flags

    @property
    def estimate(self) -> Estimate:
        return widen_estimate(self.model.estimate, self.usable, self.model.options.target)

    @property
    def reference(self) -> Reference:
        return replace(self.model.reference, responses=np.flatnonzero(self.usable))

    def distribution(self, workers: Workers) -> Bootstrap:
        return widen_bootstrap(self.model.distribution(workers), self.usable)

    def inspect(self) -> Inspection:
        return widen_inspection(self.model.inspect(), self.usable)


def fit_many_responses(problem: Problem, options: Options, workers: Workers) -> ManyResponseModel:
    """Fit a regression for each response."""
    return ManyResponseModel(fit=fit_many(problem, options, workers), options=options)


def fit_usable_responses(problem: Problem, options: Options, workers: Workers) -> UsableResponseModel:
    """Fit the refinement without the unusable responses, so that those do not change the others' estimator."""
    usable = usable_responses(problem)
    part = take_columns(problem, np.arange(problem.exog.shape[1]), np.flatnonzero(usable))[0]
    return UsableResponseModel(model=fit_refinement(part, options, workers), usable=usable)


def check_raw_scale(y: Floats) -> Finding:
    """Whether the responses `y` (n, q) look like raw counts or intensities, whose variance grows with their size."""
    y = y[:, subsample(y.shape[1], 2000)]
    centres = median(y.T)
    scales = median(np.abs(y - centres).T)
    varied = (centres > 0) & (scales > 0)
    if not (y < 0).any() and varied.sum() > MIN_COMPARED and np.nanmax(y) > RAW_SIZE:
        logs = np.log([centres[varied], scales[varied]])
        if np.ptp(np.quantile(logs[0], [0.1, 0.9])) > np.log(5) and np.corrcoef(logs)[0, 1] > 0.8:
            return found("raw scale")
    return clear("raw scale")
