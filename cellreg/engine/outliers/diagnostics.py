"""Outlier detection: cell residuals, the outlier map's distances, and casewise flags."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, chunks, ratio, subsample, zero_missing
from cellreg.engine.numerics.conditional import condition, hide_beyond
from cellreg.engine.numerics.distances import calibrate, chi_distance
from cellreg.engine.numerics.distributions import CELL_CUTOFF, binomial_tail, chi2_quantile, normal_quantile
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.numerics.tanh import RHO_MAX, C, rho_and_weight
from cellreg.engine.problem import Problem
from cellreg.engine.published.cleaning import Cleaned
from cellreg.engine.published.estimate import Estimate, Weights
from cellreg.engine.published.predictors import PredictorModel
from cellreg.engine.screening.blocks import flag_blocks

FAR = 3.6  # a cell this many deviations off is taken to be bad, where a rate or a calibration needs the good ones
CASE_LEVEL = 0.003  # of each test for a casewise outlier
REMOTE_SCORE = 3.3  # stricter, since the MCD's own distances have long tails
FEW_DIRECTIONS = 2  # outside the subspace
SIMULATED_ROWS = 4000
MANY_ROWS_PER_PREDICTOR = 50
LEAST_UNEXPLAINED = 0.15


@dataclass(frozen=True)
class Diagnostics:
    """The columns are the predictor variables, then the responses."""

    expected: Floats  # (n, p + s + q)
    cell_residuals: Floats  # (n, p + s + q) standardised; NaN in missing cells
    cell_weights: Floats  # (n, p + s + q)
    resid_cov: Floats  # (q, q)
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
    weights = estimate.weights
    discrete = problem.exog[:, problem.discrete]
    # A subspace can pass through a bad cell and blame its neighbours, so flags never rest on one.
    judged = cleaned if predictors.subspace is None else replace(predictors, subspace=None).clean(variables, discrete)
    x_residuals, _ = _standardised(variables - judged.expected, judged.spreads, 0)
    noise = np.maximum(np.sqrt(np.diag(estimate.resid_cov)), 1e-8 * estimate.standardiser.scale[p:])
    unexplained, doubt = _unexplained(problem, estimate, cleaned), _doubt(problem, estimate, cleaned)
    y_residuals, factor = _standardised(problem.endog - fitted, noise * unexplained, doubt)
    # `factor` fits the errors of prediction, which exceed the model's by the uncertainty of the fit.
    factor *= np.sqrt(unexplained.mean(0))
    residuals = np.hstack([x_residuals, y_residuals])
    predictor_scores, x_rest, x_count = _distance_scores(predictors.standardiser.apply(variables, discrete))
    residual_scores, y_rest, y_count = _distance_scores(y_residuals)
    rng = np.random.default_rng([seed, 2])
    case_flags, cutoff = _case_flags(residuals, x_rest + y_rest, x_count + y_count, estimate, rng)
    expected = np.hstack([judged.expected, fitted])
    case_flags |= _remote(problem, estimate, expected, residuals)

    width = variables.shape[1]
    return Diagnostics(
        expected=expected,
        cell_residuals=residuals,
        cell_weights=np.hstack([weights.cells[:, :p], cleaned.weights[:, p:], weights.cells[:, p:]]),
        resid_cov=_with_deviations(estimate.resid_cov, noise * factor),
        residual_distance=chi_distance(residual_scores, q),
        predictor_distance=chi_distance(predictor_scores, width) if width else np.zeros(len(fitted)),
        residual_cutoff=float(np.sqrt(chi2_quantile(q, 0.99))),
        predictor_cutoff=float(np.sqrt(chi2_quantile(max(width, 1), 0.99))),
        deviation_cutoff=cutoff,
        case_flags=case_flags,
    )


def _standardised(errors: Floats, spreads: Floats, doubt: Floats | int) -> tuple[Floats, Floats]:
    """`errors` (n, d) over their deviations, and the factors (d,) that fit `spreads` to each column.

    The variance `doubt` adds to those deviations.
    """
    factor = np.ones(errors.shape[1])
    with np.errstate(over="ignore"):
        relative = np.clip(errors / spreads, -FARTHEST, FARTHEST)
    doubt = doubt / spreads / spreads
    for _ in range(3 if np.any(doubt) else 1):
        factor = np.fmax(factor * mscale((relative / np.sqrt(factor**2 + doubt)).T), 1e-3)
    return relative / np.sqrt(factor**2 + doubt), factor


def _with_deviations(cov: Floats, deviations: Floats) -> Floats:
    change = ratio(deviations, np.sqrt(np.diag(cov)))
    out = cov * np.outer(change, change)
    np.fill_diagonal(out, deviations**2)
    return out


def _doubt(problem: Problem, estimate: Estimate, cleaned: Cleaned) -> Floats:
    """The variance (n, q) that cleaning and filling a row's predictors adds to its residuals."""
    p, slopes, kept = problem.p, estimate.coefficients[1:], cleaned.weights
    # A cell that was moved part of the way is off by the move if it was good, and by the rest if it was bad.
    size = np.fmin(np.abs(problem.variables() - cleaned.expected), C * cleaned.spreads) / cleaned.spreads
    error = 1 - kept + np.minimum(kept, 1 - kept) * size
    deviations = np.empty(problem.exog.shape)
    deviations[:, problem.continuous] = error[:, :p] * cleaned.spreads[:, :p]
    unsure = np.maximum(np.isnan(estimate.fixed), np.minimum(error[:, p:] @ problem.depends[~problem.continuous].T, 1))
    deviations[:, ~problem.continuous] = unsure * estimate.standardiser.fixed_spreads
    return deviations**2 @ slopes**2


def _unexplained(problem: Problem, estimate: Estimate, cleaned: Cleaned) -> Floats:
    """One less the pull (n, q) of each response cell on its own fitted value, which matters when p is near n."""
    (n, q), p, weights = problem.endog.shape, problem.p, estimate.weights
    if n > MANY_ROWS_PER_PREDICTOR * p:
        return np.ones((1, q))
    standardiser = estimate.standardiser
    x = (cleaned.values[:, :p] - standardiser.baseline(estimate.fixed)[..., :p]) / standardiser.scale[:p]
    x = np.clip(x, -C, C) * np.sqrt(weights.cases / n)[:, None]
    left, lengths, _ = np.linalg.svd(x / np.sqrt(estimate.penalties + 1e-8), full_matrices=False)
    leverage = left**2 @ (lengths**2 / (lengths**2 + 1))
    return np.maximum(1 - leverage[:, None] * weights.cells[:, p:], LEAST_UNEXPLAINED)


def _distance_scores(z: Floats) -> tuple[Floats, Floats, Indices]:
    """Normal scores of the rows' distances; and the squared distances, and counts, of the cells not far out.

    Each row is measured by a model fitted without it. The calibration uses the cells that are not far out, since
    in a wide table most rows hold a bad cell.
    """
    whole, rest, count = np.zeros(len(z)), np.zeros(len(z)), np.zeros(len(z), dtype=int)
    for block, _, verdict in flag_blocks(z):
        models = verdict.models
        of_row = np.resize(models.of_row, len(z))
        for part in chunks(len(z), len(block)):
            centred = z[part, block] - models.means[of_row[part]]
            whole[part] += condition(centred, np.isnan(centred), models.precisions, of_row[part]).distances
            cells = hide_beyond(centred, FAR * np.sqrt(verdict.inflation), models.precisions, of_row[part])
            rest[part] += cells.distances
            count[part] += (~cells.hidden).sum(1)
    calibration = calibrate(rest, count)
    return calibration.scores(whole, (~np.isnan(z)).sum(1)), rest / calibration.size**3, count


def _case_flags(
    residuals: Floats, squared: Floats, df: Indices, estimate: Estimate, rng: np.random.Generator
) -> tuple[Flags, float]:
    """The casewise outliers, and the 0.99 cutoff of the total deviation.

    `squared` holds each row's distance over its `df` cells that are not far out.
    """
    weights, size = estimate.weights, np.abs(residuals)
    observed, far = (size == size).sum(1), (size > FAR).sum(1)
    crowded = _too_many((size > CELL_CUTOFF).sum(1), observed, 0.01)
    scattered = calibrate(squared, df).scores(squared, df) > normal_quantile(1 - CASE_LEVEL)

    stray_rate = float(ratio(far[~crowded].sum(), observed[~crowded].sum()))
    cutoff, strict_cutoff = _deviation_cutoffs(weights, stray_rate, rng)
    # A stray bad cell can carry a row far from the subspace on its own.
    unexplained = (far == 0) | ((far > 1) & (binomial_tail(far, observed, stray_rate) < 0.05))
    flags = crowded | scattered | (unexplained & (weights.total_deviation > strict_cutoff))
    if estimate.refinement is not None:
        flags |= (weights.cases == 0) & (far != 1) & ~np.isnan(weights.total_deviation)
    return flags, cutoff


def _remote(problem: Problem, estimate: Estimate, expected: Floats, residuals: Floats) -> Flags:
    """Rows that lie far out inside the subspace, where the total deviation cannot see them, once cleaned."""
    joint = np.r_[: problem.p, -problem.endog.shape[1] : 0]
    cleaned = np.where(np.abs(residuals[:, joint]) <= FAR, problem.joint(), expected[:, joint])
    offsets = zero_missing(estimate.standardiser.apply(cleaned, estimate.fixed) - estimate.weights.centre)
    squared = ((offsets @ estimate.weights.to_scores) ** 2).sum(1)
    df = estimate.rank * ~np.isnan(estimate.weights.total_deviation)
    return calibrate(squared, df).scores(squared, df) > REMOTE_SCORE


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
    observed = weights.total_deviation[~np.isnan(weights.total_deviation)]
    size = float(ratio(np.median(observed), middle))
    # With so few directions left, cellPCA can fit a row exactly by giving up one cell. That deflates the median, and
    # leaves a deviation too erratic to flag by.
    if len(scales) - weights.to_scores.shape[1] <= FEW_DIRECTIONS:
        return max(max(size, len(scales) ** -0.5) * upper[0], 1e-7), np.inf
    return max(size * upper[0], 1e-7), max(size * upper[1], 1e-7)
