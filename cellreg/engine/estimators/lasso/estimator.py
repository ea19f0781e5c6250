"""The lasso behind the interface of `engine.api`, with its debiased intervals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.diagnostics import cases
from cellreg.engine.diagnostics.builder import (
    CellPosterior,
    Inspection,
    build_diagnostics,
    floor_by_probability,
    imputation_variances,
)
from cellreg.engine.diagnostics.cleaner import make_cleaner, overruled
from cellreg.engine.diagnostics.noise import fit_margins, gaussian_noise
from cellreg.engine.distribution import Bootstrap, StudentErrors
from cellreg.engine.estimate import Estimate
from cellreg.engine.estimators.lasso.debias import debias, least_squares_influence, own_parts
from cellreg.engine.estimators.lasso.fit import LassoFit, fit_sparse
from cellreg.engine.estimators.refined.estimator import check_limits
from cellreg.engine.estimators.refined.reference import Reference
from cellreg.engine.findings import not_run
from cellreg.engine.models.constants import LEAST_SIZE
from cellreg.engine.numerics.arrays import Floats, Indices, compress, label_sums, symmetric_root, zero_missing
from cellreg.engine.numerics.collinearity import collinear_columns
from cellreg.engine.numerics.conditional import FAR_ALONE
from cellreg.engine.numerics.distances import shrunken_correlation
from cellreg.engine.numerics.distributions import CELL_CUTOFF, logistic
from cellreg.engine.problem import Options, Problem
from cellreg.parallel import Workers


@dataclass(frozen=True)
class _Debiased:
    """One response's debiased estimate, by (W6)."""

    coefficients: Floats  # (1 + P,)
    root: Floats  # (units, 1 + P) its cross-product is their covariance
    sparse_root: Floats  # the same for the sparse estimate, which predicts
    df: float


@dataclass(frozen=True)
class LassoModel:
    problem: Problem
    fit: LassoFit

    @property
    def estimate(self) -> Estimate:
        fit = self.fit
        table = fit.selection.table
        return Estimate(
            estimator="lasso",
            coefficients=fit.coefficients,
            means=fit.means,
            rank=0,
            ridge=fit.selection.penalty,
            cv=np.column_stack([np.zeros(len(table)), table]) if len(table) > 1 else np.empty((0, 3)),
            converged=fit.selection.converged and fit.robust.converged,
            collinear=collinear_columns(self.problem.exog, self.problem.intercept),
            findings=(check_limits(fit.scale), not_run("only outliers", "the penalty gives 0 to such an effect")),
        )

    @property
    def reference(self) -> Reference | None:
        return self.fit.reference

    @cached_property
    def _correlation(self) -> Floats:
        """Of the errors (q, q)."""
        scores = zero_missing(np.clip(self.fit.scores, -FAR_ALONE, FAR_ALONE)) * (self.fit.outlier_prob < 0.5)
        n, q = scores.shape
        return shrunken_correlation(scores.T @ scores / n + 1e-9 * np.eye(q), n)

    @cached_property
    def _instruments(self) -> Floats:
        """What the other columns do not predict of each (n, P)."""
        weights = self.fit.weights.mean(1) + 1e-9
        centred = self.fit.exog - np.average(self.fit.exog, 0, weights) if self.problem.intercept else self.fit.exog
        root = np.sqrt(weights)[:, None]
        return own_parts(centred * root) / root

    def distribution(self, workers: Workers) -> Bootstrap:
        n, q = self.problem.endog.shape
        units = self.problem.clusters
        if units is None and self.fit.means.any():
            units = np.arange(n)
        debiased = [self._debias(response, units) for response in range(q)]

        def compressed(roots: list[Floats]) -> Floats:
            if units is None:
                return np.array([compress(root) for root in roots])
            # A sandwich's terms hold the errors themselves, and so the correlations between the responses.
            return np.array(np.hsplit(compress(np.hstack(roots)), q))

        student = StudentErrors(
            roots=compressed([each.root for each in debiased]),
            df=np.array([each.df for each in debiased]),
            loadings=symmetric_root(self._correlation) if units is None else np.ones((q, 1)),
            prediction_roots=compressed([each.sparse_root for each in debiased]),
        )
        return Bootstrap.from_student("debiased lasso", np.array([each.coefficients for each in debiased]).T, student)

    def _debias(self, response: int, units: Indices | None) -> _Debiased:
        """With `units` (n,) the covariances are sandwiches over those; without, they come from the error model."""
        problem = self.problem
        fit = self.fit
        sparse = fit.coefficients[:, response]
        weights = fit.weights[:, response]
        root = np.sqrt(weights)
        mean_weights = weights / weights.sum() if problem.intercept else np.zeros(len(weights))
        origin = mean_weights @ fit.exog
        centred = (fit.exog - origin) * root[:, None]
        residuals = zero_missing(problem.endog[:, response] - sparse[0] - fit.exog @ sparse[1:]) * root
        n_clean = ((1 - fit.outlier_prob[:, response]) * (weights > 0)).sum()
        selected = sparse[1:] != 0
        sparse_influence = np.zeros(centred.shape)
        sparse_influence[:, selected] = least_squares_influence(centred[:, selected])
        if centred.shape[1] <= n_clean / 2:
            influence = least_squares_influence(centred)
            step = residuals @ influence
            slopes = sparse[1:] + step
            residuals = residuals - centred @ step
            model_df = (influence * centred).sum()
        else:
            instruments = (self._instruments - mean_weights @ self._instruments) * root[:, None]
            slopes, influence = debias(centred, instruments, sparse[1:], residuals)
            model_df = selected.sum()
        residual_df = max(n_clean - model_df - problem.intercept, n_clean / 10)

        def covariance_root(of_slopes: Floats) -> Floats:
            of_mean = root / weights.sum() if problem.intercept else 0
            terms = np.column_stack([of_mean - of_slopes @ origin, of_slopes]) * fit.robust.inflation[response]
            if units is None:
                return terms * fit.robust.error_sizes(response, residuals, residual_df)[:, None]
            correction = np.sqrt(n_clean / residual_df * (1 + 1 / units.max()))
            return label_sums(terms * residuals[:, None], units) * correction

        return _Debiased(
            coefficients=np.append(sparse[0] - origin @ (slopes - sparse[1:]), slopes),
            root=covariance_root(influence),
            sparse_root=covariance_root(sparse_influence),
            df=float(residual_df if problem.clusters is None else min(residual_df, problem.clusters.max())),
        )

    def inspect(self) -> Inspection:
        problem = self.problem
        fit = self.fit
        candidates = fit.candidates
        model = candidates.model
        x_outlier_prob = logistic(candidates.log_odds + fit.evidence) * candidates.cells
        x_residuals = model.residuals(candidates.scored, candidates.odd, x_outlier_prob < 0.5)
        min_sizes = np.maximum(model.transforms.tied, LEAST_SIZE)
        margins = fit_margins(x_residuals, (1 - x_outlier_prob) * ~candidates.missing, min_sizes)
        scores = np.hstack([margins.scores(x_residuals), fit.scores])
        outlier_prob = np.hstack([x_outlier_prob, fit.outlier_prob])
        every_cell = np.ones(x_outlier_prob.shape, dtype=bool)
        x_expected = model.expected(candidates.scored, candidates.odd, every_cell).reshape(every_cell.shape)
        coefficients = fit.coefficients
        fitted = coefficients[0] + fit.exog @ coefficients[1:]
        error_sds = fit.error_sds * fit.scale.scale
        y_residuals = floor_by_probability(fit.scores, fit.outlier_prob, CELL_CUTOFF)
        posterior = CellPosterior(
            expected=np.hstack([x_expected, fitted]),
            scores=scores,
            outlier_prob=outlier_prob,
            row_outlier_prob=fit.outlier_prob.min(1),
            outlying_rows=cases.rows_with_many_outliers(outlier_prob > 0.5, ~np.isnan(scores)),
            residual_distance=cases.residual_distances(y_residuals, self._correlation),
            predictor_distance=cases.predictor_distances(problem, candidates),
            fitted=fitted,
            imputation_variances=imputation_variances(problem, fit.cleaned, fit.missing, coefficients[1:]),
            inliers=fit.outlier_prob < 0.5,
            resid_cov=self._correlation * np.outer(error_sds, error_sds),
            noise=gaussian_noise(error_sds, fit.exog.shape[1]),
        )
        cleaner = make_cleaner(candidates, x_outlier_prob > 0.5, fit.evidence)
        known, classification = overruled(cleaner, problem, (x_outlier_prob > 0.5) | candidates.missing)
        return Inspection(
            cleaner=replace(cleaner, known=known, classification=classification),
            missing=fit.missing,
            exog=fit.exog,
            diagnostics=build_diagnostics(problem, posterior),
        )


def fit_lasso(problem: Problem, options: Options, workers: Workers) -> LassoModel:
    """Fit the lasso or the group lasso."""
    return LassoModel(problem=problem, fit=fit_sparse(problem, options, workers))
