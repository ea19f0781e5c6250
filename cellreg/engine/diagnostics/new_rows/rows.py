"""From the cells of new rows to their distances and case flags, on the scales of the training rows."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics import cases
from cellreg.engine.diagnostics.builder import Diagnostics, cutoff, floor_by_probability, signed_like_errors
from cellreg.engine.diagnostics.spikes import with_noise_ratio
from cellreg.engine.models.constants import BAD_RATE, CASE_LEVEL
from cellreg.engine.models.gaussian import given
from cellreg.engine.models.predictors import PredictorModel
from cellreg.engine.numerics.arrays import Flags, Floats, ratio
from cellreg.engine.numerics.distances import Calibration, chi_distance
from cellreg.engine.numerics.distributions import CELL_CUTOFF, binomial_tail
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.problem import Problem
from cellreg.engine.screening.low_noise import Spikes

MANY_COLUMNS = 100  # chosen: beyond so many, a row's flags are counted by the rule for wide tables
MIN_UNUSED = 0.25  # chosen: of the degrees of freedom, that count as left over from the errors' correlations


@dataclass(frozen=True)
class CheckedCells:
    """A model's view of n new rows. The columns are the m variables, then the q responses."""

    expected: Floats  # (n, m + q); it may be NaN in a cell that is observed, kept and not flagged
    scores: Floats  # (n, m + q) standard normal in clean cells; NaN where missing
    outlier_prob: Floats  # (n, m + q)
    unimputed: Floats  # (n, q) the responses' scores at the predictors as given
    outside: Flags  # (n,) the rows whose predictors are outside the model as a whole
    exog: Floats  # (n, P) the design at which the responses were checked
    spikes: Spikes | None = None


@dataclass(frozen=True)
class RowChecker:
    training: Diagnostics  # with the cutoff for the total deviation of the cells' scores
    predictors: cases.PredictorDistances | None  # None without variables
    precision: Floats | None  # (q, q) of the responses' scores; None for many responses
    calibration: Calibration  # of the distances under it
    flag_rate: float  # of the cells of regular training rows
    wide_rate: float  # as from `cases.wide_outlier_rate`

    def diagnose(self, rows: Problem, cells: CheckedCells) -> Diagnostics:
        """The counterpart of `build_diagnostics` for new `rows`."""
        m = rows.variables.shape[1]
        q = rows.endog.shape[1]
        residuals = floor_by_probability(cells.scores, cells.outlier_prob, CELL_CUTOFF)
        residuals = signed_like_errors(residuals, rows, cells.expected)
        observed = ~np.isnan(residuals)
        predictor_distance = self._predictor_distances(rows, cells.spikes)
        residual_distance = self._residual_distances(cells.unimputed)
        outlying = observed & (cells.outlier_prob > 0.5)
        if m + q > MANY_COLUMNS:
            many = binomial_tail(outlying.sum(1), observed.sum(1), self.wide_rate) < CASE_LEVEL
        else:
            many = binomial_tail((np.abs(residuals) > CELL_CUTOFF).sum(1), observed.sum(1), self.flag_rate) < CASE_LEVEL
        many |= outlying[:, m:].sum(1) > np.maximum(observed[:, m:].sum(1) / 2, 1)
        if q > 1 and self.precision is None:
            many |= residual_distance > cutoff(q)
        far = (residual_distance > cutoff(q)) | (predictor_distance > cutoff(m))
        case_flags = cells.outside | (many & far)
        return replace(
            self.training,
            expected=cells.expected,
            cell_residuals=residuals,
            cell_weights=np.where(observed, 1 - cells.outlier_prob, 0),
            case_weights=np.where(case_flags, 0.0, 1.0),
            case_flags=case_flags,
            residual_distance=residual_distance,
            predictor_distance=predictor_distance,
            total_deviation=cases.raised_if_outside(
                cases.total_deviation(residuals), cells.outside, self.training.deviation_cutoff
            ),
        )

    def _predictor_distances(self, rows: Problem, spikes: Spikes | None) -> Floats:
        if self.predictors is None:
            return np.zeros(len(rows.endog))
        discrete = rows.exog[:, rows.discrete]
        if spikes is None:
            return self.predictors.of_new_rows(rows.variables, discrete)
        return with_noise_ratio(self.predictors.of_new_rows(spikes.imputed(rows.variables), discrete), spikes)

    def _residual_distances(self, scores: Floats) -> Floats:
        q = scores.shape[1]
        if q == 1:
            return np.abs(scores[:, 0])
        if self.precision is None:
            return cutoff(q) * MAD_FACTOR * median(np.abs(scores)) / cases.OUTLYING_ROW_SCALE
        missing = np.isnan(scores)
        squares = given(scores, missing, self.precision).distances
        return chi_distance(self.calibration.scores(squares, (~missing).sum(1)), q)


def fit_row_checker(
    training: Problem, found: Diagnostics, model: PredictorModel | None, df: float, *, factor_covariance: bool
) -> RowChecker:
    """Estimate the scales of the distances, and the usual rates of flags.

    Parameters
    ----------
    training : Problem
        The training rows, or a sample of them, without spikes.
    found : Diagnostics
        Of those rows.
    model : PredictorModel or None
        Of their variables.
    df : float
        The residual degrees of freedom.
    factor_covariance : bool
        Whether `found.resid_cov` holds standard deviations and loadings.
    """
    q = training.endog.shape[1]
    residuals = found.cell_residuals
    observed = ~np.isnan(residuals)
    regular = ~found.case_flags
    precision = None
    calibration = Calibration()
    if q > 1 and not (factor_covariance and q > df / 2):
        precision = np.linalg.inv(_correlation(found.resid_cov, factor_covariance))
        own = cases.calibrate_residuals(residuals[:, -q:], precision)
        # Hotelling's T² of a new row is larger and more dispersed than that of a row in the covariance.
        unused = max(1 - (q + 1) / df, MIN_UNUSED)
        calibration = Calibration(size=own.size / np.cbrt(unused), dispersion=own.dispersion / unused)
    flag_rate = float(ratio((np.abs(residuals[regular]) > CELL_CUTOFF).sum(), observed[regular].sum()))
    return RowChecker(
        training=found,
        predictors=cases.fit_predictor_distances(training, training, model)[0] if training.variables.size else None,
        precision=precision,
        calibration=calibration,
        flag_rate=max(flag_rate, BAD_RATE),
        wide_rate=cases.wide_outlier_rate(observed & (found.cell_weights < 0.5), observed),
    )


def _correlation(resid_cov: Floats, factor_covariance: bool) -> Floats:
    """The errors' correlations (q, q). A response that was set aside is independent of the others."""
    cov = np.nan_to_num(resid_cov)
    if factor_covariance:
        cov = cov[:, 1:] @ cov[:, 1:].T + np.diag(cov[:, 0] ** 2)
    sds = np.sqrt(np.diag(cov))
    correlation = (1 - 1e-8) * ratio(cov, np.outer(sds, sds))
    np.fill_diagonal(correlation, 1)
    return correlation
