"""Outlier detection from either estimate: cell residuals, the outlier map's distances, and casewise flags."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimate import Cleaned, Weights
from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    Indices,
    chunks,
    ratio,
    subsample,
    triangular_root,
    zero_missing,
)
from cellreg.engine.numerics.conditional import condition, hide_beyond
from cellreg.engine.numerics.distances import calibrate, chi_distance
from cellreg.engine.numerics.distributions import (
    CELL_CUTOFF,
    binomial_tail,
    chi2_quantile,
    normal_cdf,
    normal_quantile,
    t_quantile,
)
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.numerics.tanh import RHO_MAX, rho_and_weight
from cellreg.engine.numerics.univariate import quantiles
from cellreg.engine.outliers.cells import FAR, Verdicts
from cellreg.engine.outliers.noise import SCORES, Noise
from cellreg.engine.problem import Problem
from cellreg.engine.published.cellmr import FEW_DIRECTIONS
from cellreg.engine.refined.state import State
from cellreg.engine.screening.blocks import flag_blocks

CASE_LEVEL = 0.003  # of each test for a casewise outlier
SIMULATED_ROWS = 4000
LEAST_UNEXPLAINED = 0.15
LIGHT_TAILS = 15  # degrees of freedom from which the errors are flagged as Gaussian ones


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
    resid_cov: Floats  # (q, q)
    rsquared: Floats  # (q,)
    repair_variances: Floats  # (n, q) what the doubt about a row's repairs adds to its residuals
    noise: Noise

    @property
    def cutoffs(self) -> tuple[float, float, float]:
        """The 0.99 quantiles of the residual distance, the predictor distance and the total deviation."""
        q = len(self.resid_cov)
        residual, predictor = np.sqrt(chi2_quantile(np.array([q, max(self.expected.shape[1] - q, 1)]), 0.99))
        return float(residual), float(predictor), self.deviation_cutoff


def doubt(problem: Problem, rows: Indices, cleaned: Cleaned, slopes: Floats, spreads: Floats) -> Floats:
    """The variance (r, q) that repairs add to the residuals of `rows` (r,). A discrete gap has `spreads` (P,)."""
    p, s, deviations = problem.p, problem.sources.shape[1], cleaned.deviations
    out = (
        deviations[:, :p] ** 2 @ slopes[problem.continuous] ** 2
        + deviations[:, p + s :] ** 2 @ slopes[problem.heaped] ** 2
    )
    out += (np.isnan(problem.exog[rows]) * problem.discrete * spreads**2) @ slopes**2
    for j in range(p, p + s):
        some = np.flatnonzero(deviations[:, j])
        step = deviations[some] * (np.arange(deviations.shape[1]) == j)
        up, down = (zero_missing(problem.design(rows[some], cleaned.values[some] + way * step)) for way in (1, -1))
        out[some] += ((up - down) @ slopes / 2) ** 2
    return out


def diagnose(
    problem: Problem,
    exog: Floats,
    coefficients: Floats,
    state: State,
    verdicts: Verdicts,
    weights: Weights | None,
    seed: int,
) -> Diagnostics:
    """Judge the rows, given their cleaned design `exog` (n, P) and the refinement's `state` and `verdicts`.

    The responses are judged against the plane of these `coefficients`. The `weights` are cellMR's, or else None.
    """
    (n, q), m, p = problem.endog.shape, verdicts.values.shape[1], problem.p
    fitted, precision = coefficients[0] + exog @ coefficients[1:], problem.weights[:, None]
    errors, believed = problem.endog - fitted, (verdicts.badness[:, m:] < 0.5) & (verdicts.row_badness[:, None] < 0.5)
    spread = replace(state.spread, knots=state.spread.knots * state.scale.scale[:, None] + state.scale.centre[:, None])
    noise = Noise(spread, state.errors.scales * state.scale.scale, np.empty(0))
    added = doubt(problem, np.arange(n), verdicts.cleaned, coefficients[1:], state.reader.basis.scales)
    unexplained = _unexplained(state, n)
    units = noise.deviations(fitted, exog) / np.sqrt(precision) * unexplained
    with np.errstate(over="ignore"):
        relative, excess = np.clip(errors / units, -FARTHEST, FARTHEST), added / units / units
    factor = _fit_scales(relative, excess)
    # Ties can shrink a robust scale to nothing, and under heavy tails it would flag far more than 1% of the cells.
    tails = t_quantile(state.errors.df, 0.995) / CELL_CUTOFF * (state.errors.df < LIGHT_TAILS and weights is None)
    factor = np.maximum(factor, np.maximum(1.0 * state.scale.coarse, state.scale.least / state.errors.scales))
    y_residuals = relative / np.sqrt(np.maximum(factor, tails) ** 2 + excess)
    noise = Noise(
        spread, noise.scales * factor, _shape(np.where(believed, relative / np.sqrt(factor**2 + excess), np.nan))
    )
    variances = np.mean(noise.deviations(fitted, exog) ** 2, axis=0)

    residuals = np.hstack([verdicts.residuals, y_residuals])
    x_calibration, observed = (
        calibrate(verdicts.rest, verdicts.count),
        (verdicts.residuals == verdicts.residuals).sum(1),
    )
    residual_scores, rest, count = _distance_scores(y_residuals)
    rest, count = rest + verdicts.rest / x_calibration.size**3, count + verdicts.count
    size = np.abs(residuals)
    flags = _too_many((size > CELL_CUTOFF).sum(1), (size == size).sum(1))
    stray_rate = float(ratio((size > FAR)[~flags].sum(), (size == size)[~flags].sum()))
    flags |= calibrate(rest, count).scores(rest, count) > normal_quantile(1 - CASE_LEVEL)
    flags |= (verdicts.row_badness > 0.5) & ((size > FAR).sum(1) != 1)

    cell_weights, own = 1 - verdicts.badness, weights is None
    if weights is None:
        rho = rho_and_weight(np.minimum(zero_missing(size), 10))[0].sum(1)
        deviation = np.sqrt(ratio(rho, (size == size).sum(1), np.nan))
        root = zero_missing(np.clip(residuals[subsample(n, 500)], -2.5, 2.5))
        weights = Weights(
            cell_weights, 1 - verdicts.row_badness, deviation, np.zeros(n, dtype=bool), root, np.ones(m + q)
        )
    predictor_scores = x_calibration.scores(verdicts.distances, observed)
    if not own:
        flags |= weights.remote & ~(size > FAR).any(1)  # a bad cell can carry a row there on its own
        cell_weights[:, :p], cell_weights[:, m:] = weights.cells[:, :p], weights.cells[:, p:]
    return Diagnostics(
        expected=np.hstack([verdicts.expected, fitted]),
        cell_residuals=residuals,
        cell_weights=cell_weights,
        case_weights=weights.cases,
        case_flags=flags,
        residual_distance=chi_distance(residual_scores, q),
        predictor_distance=chi_distance(predictor_scores, m) if m else np.zeros(n),
        total_deviation=weights.total_deviation,
        deviation_cutoff=deviation_cutoff(weights, stray_rate, seed),
        resid_cov=state.errors.correlation * np.sqrt(np.outer(variances, variances)),
        rsquared=rsquared(fitted, errors, added, believed * precision, problem.intercept),
        repair_variances=added,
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


def _unexplained(state: State, n: int) -> Floats:
    """One less the pull (n, q) of each response cell on its own fitted value, which matters when p is near n."""
    if n > len(state.rows.y):
        return np.ones((1, state.solution.shape[1]))
    return np.sqrt(np.maximum(1 - state.leverages, LEAST_UNEXPLAINED))


def _fit_scales(errors: Floats, added: Floats) -> Floats:
    """The robust scales (q,) of the `errors` (n, q), without the `added` variance."""
    scales = np.ones(errors.shape[1])
    for _ in range(3 if added.any() else 1):
        scales = np.fmax(scales * mscale((errors / np.sqrt(scales**2 + added)).T), 1e-3)
    return scales


def _shape(errors: Floats) -> Floats:
    """The quantiles (q, K) of the good standardised `errors` (n, q); Gaussian ones count as a few more rows."""
    counts = (errors == errors).sum(0)[:, None]
    found = zero_missing(quantiles(errors.T, np.broadcast_to(normal_cdf(SCORES), (len(counts), len(SCORES)))))
    beyond = counts * normal_cdf(-np.abs(SCORES))  # rows beyond each quantile
    own = beyond / (beyond + 1)
    out = own * found + (1 - own) * np.sign(SCORES) * np.maximum(np.abs(SCORES), np.abs(found))
    return np.maximum.accumulate(out, axis=1)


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


def _too_many(flagged: Floats, observed: Floats) -> Flags:
    """Rows with more flagged cells than the other rows' rate makes plausible."""
    crowded = flagged > observed / 2
    for _ in range(5):
        rate = max(float(ratio(flagged[~crowded].sum(), observed[~crowded].sum())), 0.01)
        crowded = binomial_tail(flagged, observed, rate) < CASE_LEVEL
    return crowded


def deviation_cutoff(weights: Weights, stray_rate: float, seed: int) -> float:
    """The 0.99 quantile of the total deviation (6), in simulated rows that are no casewise outliers.

    They have Gaussian residuals with the fit's correlations, and stray bad cells at this rate.
    """
    rng, columns = np.random.default_rng([seed, 2]), subsample(len(weights.residual_scales), 500)
    root, scales = weights.residual_root[:, columns], weights.residual_scales[columns]
    root = triangular_root(ratio(root, np.linalg.norm(root, axis=0)))
    residuals = rng.standard_normal((SIMULATED_ROWS, len(root))) @ root
    rho = np.where(rng.random(residuals.shape) < stray_rate, RHO_MAX, rho_and_weight(residuals)[0])
    middle, upper = np.quantile(np.sqrt(rho @ scales**2), [0.5, 0.99])
    size = float(ratio(np.nanmedian(weights.total_deviation), middle))
    # With so few directions left, cellPCA can fit a row exactly by giving up one cell, which deflates the median.
    few = (np.linalg.svd(root, compute_uv=False) > 0.05).sum() <= FEW_DIRECTIONS
    return max(max(size, few * len(scales) ** -0.5) * upper, 1e-7)
