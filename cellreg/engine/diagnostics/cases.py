"""The rows' distances for the outlier map, their total deviations, and their flags."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.diagnostics.quantiles import normal_scores, t_table
from cellreg.engine.models.candidates import Candidates
from cellreg.engine.models.constants import BAD_RATE, CASE_LEVEL, FAR
from cellreg.engine.models.gaussian import given
from cellreg.engine.models.predictors import PredictorModel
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
from cellreg.engine.numerics.conditional import condition, mask_beyond
from cellreg.engine.numerics.distances import Calibration, calibrate, chi_distance
from cellreg.engine.numerics.distributions import CELL_CUTOFF, binomial_tail
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.standardise import FARTHEST, Standardiser, fit_standardiser
from cellreg.engine.numerics.tanh import RHO_MAX, rho_and_weight
from cellreg.engine.problem import Problem
from cellreg.engine.screening.blocks import flag_blocks

SIMULATED_ROWS = 4000  # 40 of them lie beyond the 0.99 quantile
MAX_SAMPLE = 500  # rows or columns from which the simulation takes its correlations, for speed
WINSORISED = 2.5  # residuals are clipped there, so that outliers do not set those correlations
FEW_DIRECTIONS = 2  # outside the subspace
MIN_SINGULAR_VALUE = 0.05  # of a direction in which the residuals still vary
RATE_ROUNDS = 5  # of alternating between the flagged rows and the rate of flagged cells in the others
# In a wide table, an outlying row has this many times the usual proportion of outlying cells, within these bounds.
WIDE_FACTOR = 3
WIDE_RANGE = 0.1, 0.9
CALIBRATION_EFFICIENCY = 0.37  # derived: of a median of distances, as degrees of freedom for each row
OUTSIDE_DEVIATION = 1.5  # chosen: over the cutoff, from which the plots draw a row black
OUTLYING_ROW_SCALE = 2.5  # chosen: of many responses, the relative scale of a flagged row


@dataclass(frozen=True)
class _Columns:
    """The standardisation of m variables for their distances. A column with a point mass has no robust scale."""

    model: PredictorModel | None
    tied: Flags  # (m,)
    standardiser: Standardiser | None  # of the others, if there are any

    def standardise(self, x: Floats, discrete: Floats) -> Floats:
        """The columns (n, d) without a point mass, less the `discrete` columns' effects."""
        if self.standardiser is None:
            return x[:, :0]
        z = self.standardiser.apply(x[:, ~self.tied], discrete)
        return z if self.model is None else z / self.model.widths(discrete)[:, ~self.tied]

    def distances(self, x: Floats, scores: Floats) -> Floats:
        """The distances (n,), from the normal `scores` (n,) of those over the standardised columns.

        A column with a point mass adds the distance of its other values from their median.
        """
        squares = np.where(np.isnan(x).all(1), np.nan, 0)
        if self.model is not None and self.tied.any():
            transforms = self.model.transforms
            marginal = np.clip((x - transforms.centre) / transforms.widths, -FARTHEST, FARTHEST)
            squares += zero_missing(np.where(transforms.is_tied(x), 0, marginal)[:, self.tied] ** 2).sum(1)
        if self.standardiser is not None:
            squares += chi_distance(scores, int((~self.tied).sum())) ** 2
        return np.sqrt(squares)


@dataclass(frozen=True)
class PredictorDistances:
    """The robust Gaussian model behind the predictor distances."""

    columns: _Columns
    blocks: list[tuple[Indices, Floats, Floats]]  # the standardised columns of each, their mean and their precision
    calibration: Calibration
    quantiles: Floats  # (1, K) of a new row's calibrated score, which carries the calibration's own error

    def of_new_rows(self, x: Floats, discrete: Floats) -> Floats:
        """The distances (n,) of the variables `x` (n, m), given the `discrete` columns (n, r)."""
        z = self.columns.standardise(x, discrete)
        missing = np.isnan(z)
        squares = np.zeros(len(x))
        for block, mean, precision in self.blocks:
            squares += given(z[:, block] - mean, missing[:, block], precision).distances
        scores = self.calibration.scores(squares, (~missing).sum(1))
        return self.columns.distances(x, normal_scores(scores[:, None], self.quantiles)[:, 0])


def predictor_distances(problem: Problem, trained: Candidates) -> Floats:
    """Robust distances (n,) of the variables as given, in their own units, less the discrete columns' effects."""
    if not problem.variables.size:
        return np.zeros(len(problem.variables))
    return fit_predictor_distances(problem, trained.problem, trained.model)[1]


def fit_predictor_distances(
    problem: Problem, training: Problem, model: PredictorModel | None
) -> tuple[PredictorDistances, Floats]:
    """The model of the distances, and the held-out distances (n,) of the rows of `problem`.

    The columns are standardised on the `training` rows. The `model` of the variables knows their point masses, and how
    their scales vary with the discrete columns.
    """
    x = problem.variables
    tied = np.zeros(x.shape[1], dtype=bool) if model is None else model.transforms.heaps[0] == model.transforms.heaps[1]
    discrete = training.exog[:, training.discrete]
    standardiser = None
    if not tied.all():
        standardiser = fit_standardiser(training.variables[:, ~tied], discrete, fixed_basis(discrete))
    columns = _Columns(model=model, tied=tied, standardiser=standardiser)
    z = columns.standardise(x, problem.exog[:, problem.discrete])
    squares = np.zeros(len(x))
    inlier_squares = np.zeros(len(x))
    n_inliers = np.zeros(len(x), dtype=int)
    blocks = []
    for block, _, flagging in flag_blocks(z):
        models = flagging.models
        blocks.append((block, models.means.mean(0), models.precisions.mean(0)))
        for part in chunks(len(z), len(block)):
            of_row = np.resize(models.of_row, len(z))[part]
            centred = z[part, block] - models.means[of_row]
            squares[part] += condition(centred, np.isnan(centred), models.precisions, of_row).distances
            cells = mask_beyond(centred, FAR * np.sqrt(flagging.inflation), models.precisions, of_row)
            inlier_squares[part] += cells.distances
            n_inliers[part] += (~cells.masked).sum(1)
    # In a wide table most rows hold an outlying cell, so the calibration leaves those cells out.
    calibration = calibrate(inlier_squares, n_inliers)
    distances = columns.distances(x, calibration.scores(squares, (~np.isnan(z)).sum(1)))
    quantiles = t_table(np.array([max(CALIBRATION_EFFICIENCY * len(x), 3)]))
    return PredictorDistances(columns=columns, blocks=blocks, calibration=calibration, quantiles=quantiles), distances


def residual_distances(residuals: Floats, correlation: Floats) -> Floats:
    """The Mahalanobis distances (n,) of standard normal `residuals` (n, q) with NaN and this `correlation` (q, q)."""
    q = len(correlation)
    if q == 1:
        return np.abs(residuals[:, 0])
    precision = np.linalg.inv(correlation)
    missing = np.isnan(residuals)
    squares = given(residuals, missing, precision).distances
    return chi_distance(calibrate_residuals(residuals, precision).scores(squares, (~missing).sum(1)), q)


def calibrate_residuals(residuals: Floats, precision: Floats) -> Calibration:
    """How the distances of `residuals` (n, q) under this `precision` depart from chi-squared, outliers apart."""
    masked = ~(np.abs(residuals) < FAR)
    return calibrate(given(residuals, masked, precision).distances, (~masked).sum(1))


def too_many_flags(residuals: Floats) -> Flags:
    """The rows (n,) of `residuals` (n, d) with more flagged cells than the other rows' rate makes plausible."""
    n_flagged = (np.abs(residuals) > CELL_CUTOFF).sum(1)
    n_observed = (~np.isnan(residuals)).sum(1)
    outlying = n_flagged > n_observed / 2
    for _ in range(RATE_ROUNDS):
        rate = max(float(ratio(n_flagged[~outlying].sum(), n_observed[~outlying].sum())), BAD_RATE)
        outlying = binomial_tail(n_flagged, n_observed, rate) < CASE_LEVEL
    return outlying


def rows_with_many_outliers(outlying: Flags, observed: Flags) -> Flags:
    """The rows (n,) of a wide table in which far more of the `observed` cells (n, d) are `outlying` than is usual.

    Among thousands of cells, the least difference between rows would pass the test of `too_many_flags`.
    """
    return binomial_tail(outlying.sum(1), observed.sum(1), wide_outlier_rate(outlying, observed)) < CASE_LEVEL


def wide_outlier_rate(outlying: Flags, observed: Flags) -> float:
    """The proportion of `outlying` cells (n, d) that a row of a wide table must clearly exceed to be flagged."""
    usual = max(float(np.median(ratio(outlying.sum(1), observed.sum(1)))), BAD_RATE)
    return float(np.clip(WIDE_FACTOR * usual, *WIDE_RANGE))


def total_deviation(residuals: Floats) -> Floats:
    """Equation (6) of the paper (n,), for standardised `residuals` (n, d) with NaN."""
    rho = rho_and_weight(np.minimum(zero_missing(np.abs(residuals)), 10))[0].sum(1)  # rho is constant well before 10
    return np.sqrt(ratio(rho, (~np.isnan(residuals)).sum(1), np.nan))


def raised_if_outside(deviations: Floats, outside: Flags, limit: float) -> Floats:
    """Total `deviations` (n,) that are well beyond their `limit` in the rows that are `outside` the model.

    The cells of such a row may agree with one another, and then have small residuals.
    """
    return np.where(outside, np.fmax(deviations, OUTSIDE_DEVIATION * limit), deviations)


def total_deviations(residuals: Floats, flagged_rows: Flags) -> tuple[Floats, float]:
    """Each row's total deviation (n,), and their cutoff; equation (6) of the paper.

    Parameters
    ----------
    residuals : ndarray of shape (n, d)
        Standardised cell residuals, with NaN.
    flagged_rows : ndarray of shape (n,)
        The casewise outliers, which do not count toward the rate of cellwise ones.
    """
    sizes = np.abs(residuals)
    observed = ~np.isnan(sizes)
    deviations = total_deviation(residuals)
    outlier_rate = float(ratio((sizes > FAR)[~flagged_rows].sum(), observed[~flagged_rows].sum()))
    root = zero_missing(np.clip(residuals[subsample(len(residuals), MAX_SAMPLE)], -WINSORISED, WINSORISED))
    return deviations, deviation_cutoff(deviations, root, np.ones(root.shape[1]), outlier_rate, 0)


def deviation_cutoff(deviations: Floats, root: Floats, scales: Floats, outlier_rate: float, seed: int) -> float:
    """The 0.99 quantile of the total deviation, in simulated rows that are no casewise outliers.

    Parameters
    ----------
    deviations : ndarray of shape (n,)
        The observed total deviations, to whose median the simulated ones are scaled.
    root : ndarray of shape (m, d)
        Rows with the correlations of the Gaussian residuals.
    scales : ndarray of shape (d,)
        The residuals' scales.
    outlier_rate : float
        The proportion of simulated cells that are outliers.
    """
    rng = np.random.default_rng([seed, 2])
    columns = subsample(len(scales), MAX_SAMPLE)
    root = root[:, columns]
    scales = scales[columns]
    root = triangular_root(ratio(root, np.linalg.norm(root, axis=0)))
    residuals = rng.standard_normal((SIMULATED_ROWS, len(root))) @ root
    rho = np.where(rng.random(residuals.shape) < outlier_rate, RHO_MAX, rho_and_weight(residuals)[0])
    middle, upper = np.quantile(np.sqrt(rho @ scales**2), [0.5, 0.99])
    factor = float(ratio(np.nanmedian(deviations), middle))
    # With so few directions left, cellPCA can fit a row exactly by giving up one cell, which deflates the median.
    if (np.linalg.svd(root, compute_uv=False) > MIN_SINGULAR_VALUE).sum() <= FEW_DIRECTIONS:
        factor = max(factor, len(scales) ** -0.5)
    return max(factor * upper, 1e-7)
