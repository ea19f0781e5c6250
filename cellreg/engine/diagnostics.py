"""Outlier detection: cell residuals, the outlier map's distances, and casewise flags."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.arrays import Flags, Floats, ratio, subsample, zero_missing
from cellreg.engine.cleaning import Cleaned, ConditionalCleaner, fit_conditional_cleaner
from cellreg.engine.distances import calibrate, chi_distance
from cellreg.engine.distributions import CELL_CUTOFF, binomial_tail, chi2_quantile, normal_quantile
from cellreg.engine.estimate import Estimate, Weights
from cellreg.engine.mscale import mscale
from cellreg.engine.predictors import PredictorModel
from cellreg.engine.problem import Problem
from cellreg.engine.standardise import FARTHEST
from cellreg.engine.tanh import RHO_MAX, rho_and_weight

FAR = 3.4  # a cell this many deviations off is taken to be bad, where a rate or a calibration needs the good ones
CASE_LEVEL = 0.003  # of each test for a casewise outlier
SIMULATED_ROWS = 4000


@dataclass(frozen=True)
class Diagnostics:
    """The columns are the predictor variables, then the responses."""

    expected: Floats  # (n, p + s + q)
    cell_residuals: Floats  # (n, p + s + q) standardised; NaN in missing cells
    cell_weights: Floats  # (n, p + s + q)
    residual_distance: Floats  # (n,)
    predictor_distance: Floats  # (n,)
    residual_cutoff: float
    predictor_cutoff: float
    deviation_cutoff: float
    case_flags: Flags  # (n,)


def diagnose(
    problem: Problem, estimate: Estimate, predictors: PredictorModel, cleaned: Cleaned, fitted: Floats, seed: int
) -> Diagnostics:
    """Judge the training rows, given their `cleaned` predictor variables and `fitted` (n, q) responses."""
    variables, p, q = problem.variables(), problem.p, fitted.shape[1]
    x_residuals = _standardised(variables - cleaned.expected, cleaned.spreads, 0)
    floor = 1e-8 * estimate.standardiser.scale[p:]
    noise = np.maximum(np.sqrt(np.diag(estimate.resid_cov)), floor)
    y_residuals = _standardised(problem.endog - fitted, noise, _doubt(problem, estimate, cleaned, x_residuals))
    residuals = np.hstack([x_residuals, y_residuals])

    x = predictors.standardiser.apply(variables, problem.exog[:, problem.discrete])
    predictor_scores, x_rest = _distance_scores(predictors.conditional, x)
    residual_scores, y_rest = _distance_scores(fit_conditional_cleaner(y_residuals)[0], y_residuals)

    observed, far = (~np.isnan(residuals)).sum(1), (np.abs(residuals) > FAR).sum(1)
    flagged = (np.abs(residuals) > CELL_CUTOFF).sum(1)
    crowded = _too_many(flagged, observed, 0.01)
    squared, df = x_rest[0] + y_rest[0], x_rest[1] + y_rest[1]
    limit = normal_quantile(1 - CASE_LEVEL)
    scattered = calibrate(squared, df).scores(squared, df) > limit
    weights = estimate.weights
    ranks = np.full(len(far), estimate.rank)
    remote = calibrate(weights.score_distances, ranks).scores(weights.score_distances, ranks) > limit
    stray_rate = float(ratio(far[~crowded].sum(), observed[~crowded].sum()))
    cutoff, strict_cutoff = _deviation_cutoffs(weights, stray_rate, np.random.default_rng([seed, 2]))
    deviating = weights.total_deviation > strict_cutoff
    global PARTS
    PARTS = np.array([crowded, scattered, remote & (far == 0), deviating, remote, weights.total_deviation > cutoff])
    # A bad cell can carry a row's scores far out on its own.
    case_flags = crowded | scattered | (remote & (far == 0)) | deviating | (weights.cases == 0)

    width = variables.shape[1]
    return Diagnostics(
        expected=np.hstack([cleaned.expected, fitted]),
        cell_residuals=residuals,
        cell_weights=np.hstack([weights.cells[:, :p], cleaned.weights[:, p:], weights.cells[:, p:]]),
        residual_distance=chi_distance(residual_scores, q),
        predictor_distance=chi_distance(predictor_scores, width) if width else np.zeros(len(x)),
        residual_cutoff=float(np.sqrt(chi2_quantile(q, 0.99))),
        predictor_cutoff=float(np.sqrt(chi2_quantile(max(width, 1), 0.99))),
        deviation_cutoff=cutoff,
        case_flags=case_flags & (observed > 0),
    )


def _standardised(errors: Floats, spreads: Floats, doubt: Floats | int) -> Floats:
    """`errors` (n, d) over their deviations: `spreads`, rescaled to fit each column, and the added variance `doubt`."""
    factor = np.ones(errors.shape[1])
    with np.errstate(over="ignore"):
        relative = np.clip(errors / spreads, -FARTHEST, FARTHEST)
    doubt = doubt / spreads / spreads
    for _ in range(3 if np.any(doubt) else 1):
        factor = np.fmax(factor * mscale((relative / np.sqrt(factor**2 + doubt)).T), 1e-3)
    return relative / np.sqrt(factor**2 + doubt)


def _doubt(problem: Problem, estimate: Estimate, cleaned: Cleaned, x_residuals: Floats) -> Floats:
    """The variance (n, q) that cleaning and filling a row's predictors adds to its residuals."""
    p, slopes, kept = problem.p, estimate.coefficients[1:], cleaned.weights
    # A cell that was moved part of the way is off by the move if it was good, and by the rest if it was bad.
    error = 1 - kept + np.minimum(kept, 1 - kept) * np.abs(zero_missing(x_residuals))
    deviations = np.empty(problem.exog.shape)
    deviations[:, problem.continuous] = error[:, :p] * cleaned.spreads[:, :p]
    unsure = np.maximum(np.isnan(estimate.fixed), np.minimum(error[:, p:] @ problem.depends[~problem.continuous].T, 1))
    deviations[:, ~problem.continuous] = unsure * estimate.standardiser.fixed_spreads
    return deviations**2 @ slopes**2


def _distance_scores(model: ConditionalCleaner, z: Floats) -> tuple[Floats, tuple[Floats, Floats]]:
    """Normal scores of the rows' distances, and the squared distances and counts of the cells that are not far out.

    The calibration uses the latter: in a wide table most rows hold a bad cell.
    """
    cells = model.condition(z)
    rest = np.where(np.abs(z - cells.expected) > FAR * np.sqrt(cells.variances), np.nan, z)
    squared, df = model.condition(rest, flag=False).distances, (~np.isnan(rest)).sum(1)
    calibration = calibrate(squared, df)
    scores = calibration.scores(model.condition(z, flag=False).distances, (~np.isnan(z)).sum(1))
    return scores, (squared / calibration.size**3, df)


def _too_many(flagged: Floats, observed: Floats, least_rate: float) -> Flags:
    """Rows with more flagged cells than the other rows' rate makes plausible."""
    crowded = flagged > observed / 2
    for _ in range(5):
        rate = max(float(ratio(flagged[~crowded].sum(), observed[~crowded].sum())), least_rate)
        crowded = binomial_tail(flagged, observed, rate) < CASE_LEVEL
    return crowded


def _deviation_cutoffs(weights: Weights, stray_rate: float, rng: np.random.Generator) -> tuple[float, float]:
    """The 0.99 and the flagging quantile of the total deviation, in simulated rows that are no casewise outliers.

    They have Gaussian residuals with the fit's correlations, and stray bad cells at the table's own rate.
    """
    columns = subsample(len(weights.residual_scales), 500)
    root, scales = weights.residual_root[:, columns], weights.residual_scales[columns]
    residuals = rng.standard_normal((SIMULATED_ROWS, len(root))) @ ratio(root, np.linalg.norm(root, axis=0))
    rho = np.where(rng.random(residuals.shape) < stray_rate, RHO_MAX, rho_and_weight(residuals)[0])
    middle, *upper = np.quantile(np.sqrt(rho @ scales**2), [0.5, 0.99, 1 - CASE_LEVEL])
    observed = weights.total_deviation[weights.cells.any(1)]
    size = float(ratio(np.median(observed), middle)) if len(observed) else 0.0
    return max(size * upper[0], 1e-7), max(size * upper[1], 1e-7)
