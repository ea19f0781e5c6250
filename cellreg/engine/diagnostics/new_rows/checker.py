"""Classify the cells of new rows under a linear model, whichever estimator fitted it."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics import cases
from cellreg.engine.diagnostics.builder import Inspection, imputation_variances, with_confirmation
from cellreg.engine.diagnostics.cleaner import CONFIRMED, OddsCleaner
from cellreg.engine.diagnostics.new_rows.predictors import PredictorChecker, fit_predictor_checker
from cellreg.engine.diagnostics.new_rows.responses import ResponseChecker, ResponseScores, error_table, fit_leverage
from cellreg.engine.diagnostics.new_rows.rows import CheckedCells
from cellreg.engine.diagnostics.spikes import LowNoiseCleaner, spikes_of
from cellreg.engine.estimate import Cleaned, Estimate
from cellreg.engine.models.constants import CONFIRMING, FAR
from cellreg.engine.models.predictors import PredictorModel
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF, logistic
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.order import order_by_value
from cellreg.engine.problem import Options, Problem

MAX_ROWS = 8000  # chosen for speed: of the training rows, that calibrate the checks
SATURATED = 0.5  # chosen: columns for each row
MIN_IMPUTED_PROB = 0.6  # the outlier probability of an imputed cell, at least, so that it is flagged


@dataclass(frozen=True)
class CellChecker:
    predictors: PredictorChecker | None  # None without variables
    responses: ResponseChecker
    df: float  # of the residuals

    @property
    def predictor_model(self) -> PredictorModel | None:
        """None if there are no variables, or if they are cleaned by the paper's rules."""
        model = None if self.predictors is None else self.predictors.model
        return model if isinstance(model, PredictorModel) else None

    def check(self, rows: Problem, cleaned: Cleaned, exog: Floats) -> CheckedCells:
        """Classify the cells of `rows`, whose variables were so `cleaned` as to give the design `exog` (n, P).

        As in the fit, responses that are clearly likelier at the predictors as given confirm those.
        """
        x = rows.variables
        spikes = spikes_of(cleaned)
        x_expected = x_scores = x
        if self.predictors is not None:
            x_expected, x_scores = self.predictors.check(x, rows.exog[:, rows.discrete], cleaned)
        imputed = (cleaned.values != x) & ~np.isnan(x)
        if self.predictor_model is None:  # the paper's cleaner moves every cell beyond 1.5 standard deviations a little
            imputed &= np.abs(x_scores) > CELL_CUTOFF
        responses = self.responses.check(rows, cleaned, exog)
        unimputed = responses.scores.copy()
        questioned = imputed.copy() if spikes is None else imputed & ~spikes.classified
        asked = np.flatnonzero(questioned.any(1) & ~np.isnan(rows.endog).all(1))
        if len(asked):
            given, given_exog = self._as_given(rows, cleaned, questioned, asked)
            unimputed[asked] = given.scores
            evidence = responses.log_likelihood[asked] - given.log_likelihood
            kept = (evidence < CONFIRMED) & ~cleaned.outside[asked]
            at = asked[kept]
            responses.expected[at] = given.expected[kept]
            responses.scores[at] = given.scores[kept]
            exog = exog.copy()
            exog[at] = given_exog[kept]
            imputed[at] &= ~questioned[at]
            confirmation = np.clip(-evidence[kept, None] / CONFIRMING, 0, 1) * questioned[at]
            x_scores = x_scores.copy()
            x_scores[at] = with_confirmation(x_scores[at], confirmation)
        x_outlier_prob = np.zeros(x.shape)
        x_outlier_prob[imputed] = np.maximum(_outlier_prob(x_scores[imputed]), MIN_IMPUTED_PROB)
        return CheckedCells(
            expected=np.hstack([x_expected, responses.expected]),
            scores=np.hstack([x_scores, responses.scores]),
            outlier_prob=np.hstack([x_outlier_prob, _outlier_prob(responses.scores)]),
            unimputed=unimputed,
            outside=cleaned.outside,
            exog=exog,
            spikes=spikes,
        )

    def _as_given(
        self, rows: Problem, cleaned: Cleaned, restored: Flags, asked: Indices
    ) -> tuple[ResponseScores, Floats]:
        """The responses and the design of the `asked` rows, with the `restored` variables (n, m) as they were given."""
        some = rows.take(asked)
        given = Cleaned(
            values=np.where(restored[asked], some.variables, cleaned.values[asked]),
            deviations=np.where(restored[asked], 0, cleaned.deviations[asked]),
        )
        exog = self.responses.missing.expected_design(some, given.values)
        return self.responses.check(some, given, exog), exog


def _outlier_prob(scores: Floats) -> Floats:
    """Of cells with these normal `scores`, if outliers have a flat density and even odds at `FAR`."""
    return logistic((zero_missing(scores) ** 2 - FAR**2) / 2)


@dataclass(frozen=True)
class CalibrationSample:
    """At most `MAX_ROWS` of the training rows, in an order that depends on their values alone, and without spikes."""

    problem: Problem
    inspection: Inspection
    n_rows: int  # of all training rows


def calibration_sample(training: Problem, inspection: Inspection) -> CalibrationSample:
    """The design of the `inspection` must hold the rows and the columns of `training`."""
    rows = order_by_value(training)[:MAX_ROWS]
    inspection = inspection.take(rows)
    if not isinstance(inspection.cleaner, OddsCleaner | LowNoiseCleaner | None):
        # Under the paper's rules the total deviation is that of cellPCA's residuals, which a new row does not have.
        found = inspection.diagnostics
        limit = cases.total_deviations(found.cell_residuals, found.case_flags)[1]
        inspection = replace(inspection, diagnostics=replace(found, deviation_cutoff=limit))
    sample = replace(training, completions=None).take(rows)
    if isinstance(inspection.cleaner, LowNoiseCleaner):
        exog = sample.exog.copy()
        exog[:, sample.continuous] = inspection.cleaner.find(sample.variables).imputed(sample.variables)[:, : sample.p]
        sample = replace(sample, exog=exog)
    return CalibrationSample(problem=sample, inspection=inspection, n_rows=len(training.endog))


def _scales_of_residuals(sample: Problem, inspection: Inspection, estimate: Estimate, unfitted: float) -> Floats:
    """The errors' standard deviations (q,), from residuals that keep this `unfitted` proportion of their variance."""
    assert inspection.cleaner is not None
    slopes = estimate.coefficients[1:]
    errors = sample.endog - estimate.coefficients[0] - inspection.exog @ slopes
    clean = np.abs(errors) < FAR * MAD_FACTOR * median(np.abs(errors).T)
    cleaned = inspection.cleaner.clean(sample.variables, sample.exog[:, sample.discrete])
    added = imputation_variances(sample, cleaned, inspection.missing, slopes)
    variances = ratio(np.where(clean, errors**2 / unfitted - added, 0).sum(0), clean.sum(0))
    return np.fmax(np.sqrt(np.maximum(variances, 0)), inspection.diagnostics.noise.scales / 2)


def is_saturated(estimate: Estimate, options: Options, n_rows: int) -> bool:
    """Whether a ridge fit has so many columns for its rows that its errors of prediction must be cross-validated."""
    return options.penalty == "ridge" and estimate.ridge > 0 and len(estimate.coefficients) > SATURATED * n_rows


def fit_cell_checker(calibration: CalibrationSample, estimate: Estimate, options: Options) -> CellChecker:
    """Prepare the checks of new rows' cells."""
    sample = calibration.problem
    inspection = calibration.inspection
    n_rows = calibration.n_rows
    assert inspection.cleaner is not None
    found = inspection.diagnostics
    m = sample.variables.shape[1]
    inliers = (found.cell_weights > 0.5) & (found.case_weights > 0.5)[:, None] & ~np.isnan(found.cell_residuals)
    predictors = fit_predictor_checker(inspection.cleaner, sample, inliers[:, :m], n_rows) if m else None

    usable = ~np.isnan(estimate.coefficients[0])
    counted = inliers[:, m:][:, usable] * (n_rows / len(inliers))
    relative = ratio(found.noise.scales, found.noise.deviations(inspection.exog), 1)[:, usable]
    sparse = options.penalty != "ridge"
    weights = sample.weights * (counted * relative**2).mean(1) + 1e-100
    leverage = fit_leverage(
        inspection.exog,
        weights,
        0.0 if sparse else estimate.ridge,
        (estimate.coefficients[1:, usable] != 0).any(1) if sparse else np.ones(sample.exog.shape[1], dtype=bool),
        intercept=sample.intercept,
        standardize=options.standardize,
    )
    df = max(float(counted.sum(0).mean()) - leverage.used, 1.0)
    noise = found.noise
    saturated = is_saturated(estimate, options, n_rows)
    if sparse:  # its scales come from held-out errors, which include those of the coefficients
        noise = replace(noise, scales=noise.scales * np.sqrt(df / (df + leverage.used)))
        df += leverage.used
    elif saturated:
        # The residuals of such a fit say little about its errors, whose variance is then mostly that of h.
        fitted = estimate.coefficients[0] + inspection.exog @ estimate.coefficients[1:]
        y = zero_missing(np.where(inliers[:, m:], sample.endog, fitted))
        squares = leverage.loo_errors(inspection.exog, weights, y) ** 2 * len(y) / n_rows
        noise = replace(noise, scales=np.sqrt(ratio((inliers[:, m:] * squares).sum(0), inliers[:, m:].sum(0), np.nan)))
        df = max(df, (df + leverage.used) / 2)
    elif not options.settings.conditional_cleaning:  # the paper's error covariance is too small
        noise = replace(noise, scales=_scales_of_residuals(sample, inspection, estimate, df / (df + leverage.used)))
    responses = ResponseChecker(
        coefficients=estimate.coefficients,
        noise=noise,
        missing=inspection.missing,
        leverage=leverage,
        table=error_table(noise, df),
    )
    return CellChecker(predictors=predictors, responses=responses, df=df)
