"""What a fit reports about its cells and rows, gathered from the verdicts."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics import cases
from cellreg.engine.diagnostics.noise import Noise, error_quantiles
from cellreg.engine.estimate import Cleaned, Cleaner
from cellreg.engine.estimators.refined.classification import Classification, floor_by_probability
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.missing import MissingModel
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, zero_missing
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class Diagnostics:
    """The columns are the variables, then the responses."""

    expected: Floats  # (n, m + q)
    cell_residuals: Floats  # (n, m + q) standardised; NaN in missing cells
    cell_weights: Floats  # (n, m + q)
    case_weights: Floats  # (n,)
    case_flags: Flags  # (n,)
    residual_distance: Floats  # (n,)
    predictor_distance: Floats  # (n,)
    total_deviation: Floats  # (n,)
    deviation_cutoff: float
    resid_cov: Floats  # (q, q); of many responses, their own deviations beside their loadings (q, 1 + f)
    rsquared: Floats  # (q,)
    noise: Noise

    def take(self, rows: Indices) -> "Diagnostics":
        """With the rows in another order."""
        overall = "deviation_cutoff", "resid_cov", "rsquared", "noise"
        return replace(self, **{name: each[rows] for name, each in vars(self).items() if name not in overall})

    @property
    def cutoffs(self) -> tuple[float, float, float]:
        """The 0.99 quantiles of the residual distance, the predictor distance and the total deviation."""
        q = len(self.resid_cov)
        return cutoff(q), cutoff(self.expected.shape[1] - q), self.deviation_cutoff


@dataclass(frozen=True)
class Inspection:
    cleaner: Cleaner
    missing: MissingModel  # it fills the discrete columns
    exog: Floats  # (n, P) the training rows as cleaned
    diagnostics: Diagnostics

    def take(self, rows: Indices) -> "Inspection":
        """With the rows in another order."""
        return replace(self, exog=self.exog[rows], diagnostics=self.diagnostics.take(rows))


def cutoff(df: int) -> float:
    """The 0.99 quantile of a distance."""
    return float(np.sqrt(chi2_quantile(max(df, 1), 0.99)))


def imputation_variances(problem: Problem, cleaned: Cleaned, gaps: MissingModel, slopes: Floats) -> Floats:
    """What the doubt about repairs and filled gaps adds to the variances (n, q) of the residuals."""
    p, s, deviations = problem.p, problem.sources.shape[1], cleaned.deviations
    rows = np.arange(len(deviations))
    out = deviations**2 @ problem.by_variable(slopes) ** 2
    if np.isnan(problem.exog[:, ~problem.continuous]).any():
        out += gaps.fill(problem.design(rows, cleaned.values))[1] ** 2 @ slopes**2
    for j in range(p, p + s):
        some = np.flatnonzero(deviations[:, j])
        step = deviations[some] * (np.arange(deviations.shape[1]) == j)
        up, down = (zero_missing(problem.design(some, cleaned.values[some] + way * step)) for way in (1, -1))
        out[some] += ((up - down) @ slopes / 2) ** 2
    return out


def diagnose(
    problem: Problem,
    exog: Floats,
    plane: Floats,
    state: State,
    classification: Classification,
    sizes: Floats,
    remote: Flags,
) -> Diagnostics:
    """From the `classification` of `state`, the errors' `sizes` (q,) over its scales, and the cleaned design `exog` (n, P).

    R² is that of the coefficients `plane`. The `remote` rows (n,) are those that cellMR gave up of its own accord.
    """
    m, q, bad_rows = classification.values.shape[1], problem.endog.shape[1], classification.row_outlier_prob
    inliers = (classification.outlier_prob[:, m:] < 0.5) & (bad_rows[:, None] < 0.5)
    scales = state.errors.scales * state.scale.scale * sizes
    noise = Noise(state.variance_function, scales, error_quantiles(np.where(inliers, classification.errors, np.nan)))
    deviations = np.sqrt(np.mean(noise.deviations(exog) ** 2, axis=0))
    fitted, added = (
        plane[0] + exog @ plane[1:],
        imputation_variances(problem, classification.cleaned, state.basis.missing, plane[1:]),
    )

    across = cases.predictor_distances(problem, state.candidates)
    up = floor_by_probability(
        cases.residual_distances(classification.unimputed, state.errors.correlation), bad_rows, cutoff(q)
    )
    unverified = (
        classification.residuals
        if problem.verified is None
        else np.where(problem.verified, np.nan, classification.residuals)
    )
    flags = (bad_rows > 0.5) | cases.too_many_flags(unverified) | remote
    flags &= (up > cutoff(q)) | (across > cutoff(m))
    total, limit = cases.total_deviations(classification.residuals, flags)
    return Diagnostics(
        expected=np.hstack([classification.expected, state.coefficients[0] + exog @ state.coefficients[1:]]),
        cell_residuals=classification.residuals,
        cell_weights=1 - classification.outlier_prob,
        case_weights=1 - bad_rows,
        case_flags=flags,
        residual_distance=up,
        predictor_distance=across,
        total_deviation=total,
        deviation_cutoff=limit,
        resid_cov=state.errors.correlation * np.outer(deviations, deviations),
        rsquared=rsquared(
            fitted,
            problem.endog - fitted,
            added,
            inliers * (problem.weights * problem.sampling_weights)[:, None],
            problem.intercept,
        ),
        noise=noise,
    )


def rsquared(fitted: Floats, errors: Floats, added: Floats, weights: Floats, intercept: bool) -> Floats:
    """The share (q,) of the good responses' variance that the predictors would explain, were none of them repaired."""
    shares = ratio(weights * (errors == errors), (weights * (errors == errors)).sum(0))
    y = np.where(shares > 0, fitted + errors, 0)
    total = (shares * (y - intercept * (shares * y).sum(0)) ** 2).sum(0)
    squares = np.where(shares > 0, errors, 0) ** 2
    unexplained = (shares * squares).sum(0)
    for _ in range(5):  # a repaired row counts by the share of its residual that is error
        own = ratio(unexplained + 0 * added, unexplained + added, 1)
        unexplained = ratio((shares * own**2 * squares).sum(0), (shares * own).sum(0))
    return np.clip(1 - ratio(unexplained, total), 0, 1)
