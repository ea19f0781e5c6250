"""What a fit reports about its cells and rows, built in one way for every estimator."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics import cases
from cellreg.engine.diagnostics.noise import Noise
from cellreg.engine.estimate import Cleaned, Cleaner
from cellreg.engine.models.constants import CLEARED
from cellreg.engine.models.missing import MissingModel
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF, chi2_quantile
from cellreg.engine.problem import Problem

MAX_LOG_ODDS = 6.0  # beyond these odds of being an outlier, only its distance makes a cell's residual grow


@dataclass(frozen=True)
class CellPosterior:
    """An estimator's view of n rows. The columns are the m variables, then the q responses."""

    expected: Floats  # (n, m + q) each cell given the rest of its row
    scores: Floats  # (n, m + q) standard normal in clean cells; NaN where missing
    outlier_prob: Floats  # (n, m + q)
    row_outlier_prob: Floats  # (n,)
    outlying_rows: Flags  # (n,) by that probability, or by their number of outlying cells
    residual_distance: Floats  # (n,)
    predictor_distance: Floats  # (n,)
    fitted: Floats  # (n, q) at the cleaned predictors
    imputation_variances: Floats  # (n, q) or (n, 1)
    inliers: Flags  # (n, q) the responses that R² counts
    resid_cov: Floats  # as in `Diagnostics`
    noise: Noise
    row_scales: Floats | None = None  # (n, 1) by which the scores of noisy rows were divided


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
    cleaner: Cleaner | None  # None where the rows have groups, whose model cleans them
    missing: MissingModel  # it fills the discrete columns
    exog: Floats  # (n, P) the training rows as cleaned
    diagnostics: Diagnostics
    group_effects: Floats | None = None  # (n, q) what the random effects add to the training rows' fitted values

    def take(self, rows: Indices) -> "Inspection":
        """With the rows in another order."""
        effects = None if self.group_effects is None else self.group_effects[rows]
        return replace(self, exog=self.exog[rows], diagnostics=self.diagnostics.take(rows), group_effects=effects)


def cutoff(df: int) -> float:
    """The 0.99 quantile of a distance."""
    return float(np.sqrt(chi2_quantile(max(df, 1), 0.99)))


def imputation_variances(problem: Problem, cleaned: Cleaned, missing: MissingModel, slopes: Floats) -> Floats:
    """What the imputed predictors add to the variances (n, q) of the residuals, under these `slopes` (P, q)."""
    if (completions := problem.completions) is not None:  # the law of total variance, over the missing levels
        owners = completions.owners
        repeated = Cleaned(values=cleaned.values[owners], deviations=cleaned.deviations[owners])
        fitted = missing.expected_design(completions.problem, repeated.values) @ slopes
        within = imputation_variances(completions.problem, repeated, missing, slopes)
        return completions.average(within + (fitted - completions.average(fitted)[owners]) ** 2)
    sds = cleaned.deviations
    variances = sds**2 @ problem.by_variable(slopes) ** 2
    if np.isnan(problem.exog[:, ~problem.continuous]).any():
        variances += missing.fill(problem.design(np.arange(len(sds)), cleaned.values))[1] ** 2 @ slopes**2
    for source in range(problem.p, problem.p + problem.sources.shape[1]):
        rows = np.flatnonzero(sds[:, source])
        step = sds[rows] * (np.arange(sds.shape[1]) == source)
        above = zero_missing(problem.design(rows, cleaned.values[rows] + step))
        below = zero_missing(problem.design(rows, cleaned.values[rows] - step))
        variances[rows] += ((above - below) @ slopes / 2) ** 2
    return variances


def floor_by_probability(distances: Floats, outlier_prob: Floats, cutoff: float) -> Floats:
    """Signed `distances`, raised to those that their outlier probabilities imply: even odds lie at the `cutoff`."""
    log_odds = np.log(outlier_prob + 1e-300) - np.log1p(1e-15 - np.minimum(outlier_prob, 1))
    floor = cutoff**2 + 2 * np.minimum(log_odds, MAX_LOG_ODDS)
    return np.copysign(np.sqrt(np.maximum(distances**2, floor)), distances)


def with_confirmation(scores: Floats, confirmation: Floats) -> Floats:
    """Predictors' normal `scores`, moved inside the cutoff as far as the responses confirm them, from 0 to 1."""
    return np.copysign(np.sqrt(scores**2 - confirmation * np.maximum(scores**2 - CLEARED**2, 0)), scores)


def signed_like_errors(residuals: Floats, problem: Problem, expected: Floats) -> Floats:
    """The cell `residuals` (n, m + q), with the sign of observed minus `expected` in every flagged predictor.

    A predictor's residual is on the scale of its normal scores, whereas its expected value is a mean in its own units.
    """
    m = problem.variables.shape[1]
    errors = problem.variables - expected[:, :m]
    turned = (np.abs(residuals[:, :m]) > CELL_CUTOFF) & (np.sign(errors) * residuals[:, :m] < 0)
    return np.where(np.pad(turned, ((0, 0), (0, problem.endog.shape[1]))), -residuals, residuals)


def build_diagnostics(problem: Problem, cells: CellPosterior) -> Diagnostics:
    """Turn any estimator's view of the cells into residuals, weights and flags, by one set of rules.

    A cell that is more likely outlying than clean is always flagged. An outlying row is flagged if one of its two
    distances shows it.
    """
    m = problem.variables.shape[1]
    q = problem.endog.shape[1]
    residuals = floor_by_probability(cells.scores, cells.outlier_prob, CELL_CUTOFF)
    residuals = signed_like_errors(residuals, problem, cells.expected)
    far = (cells.residual_distance > cutoff(q)) | (cells.predictor_distance > cutoff(m))
    case_flags = cells.outlying_rows & far
    scaled = residuals if cells.row_scales is None else residuals * cells.row_scales
    total_deviation, deviation_cutoff = cases.total_deviations(scaled, case_flags)
    weights = cells.inliers * (problem.weights * problem.sampling_weights)[:, None]
    errors = problem.endog - cells.fitted
    explained = rsquared(cells.fitted, errors, cells.imputation_variances, weights, problem.intercept)
    return Diagnostics(
        expected=cells.expected,
        cell_residuals=residuals,
        cell_weights=np.where(np.isnan(residuals), 0, 1 - cells.outlier_prob),
        case_weights=1 - cells.row_outlier_prob,
        case_flags=case_flags,
        residual_distance=cells.residual_distance,
        predictor_distance=cells.predictor_distance,
        total_deviation=total_deviation,
        deviation_cutoff=deviation_cutoff,
        resid_cov=cells.resid_cov,
        rsquared=np.where(np.isnan(cells.fitted).all(0), np.nan, explained),
        noise=cells.noise,
    )


def rsquared(fitted: Floats, errors: Floats, added: Floats, weights: Floats, intercept: bool) -> Floats:
    """The proportion (q,) of the clean responses' variance that the predictors would explain, were none imputed.

    All arguments are (n, q); `added` holds the variances that the imputations add.
    """
    weights = weights * ~np.isnan(errors)
    weights = ratio(weights, weights.sum(0))
    y = np.where(weights > 0, fitted + errors, 0)
    centre = (weights * y).sum(0) if intercept else 0
    total = (weights * (y - centre) ** 2).sum(0)
    squares = np.where(weights > 0, errors, 0) ** 2
    unexplained = (weights * squares).sum(0)
    for _ in range(5):  # an imputed row counts by the part of its residual that is error
        error_part = ratio(np.broadcast_to(unexplained, errors.shape), unexplained + added, 1)
        unexplained = ratio((weights * error_part**2 * squares).sum(0), (weights * error_part).sum(0))
    return np.clip(1 - ratio(unexplained, total), 0, 1)
