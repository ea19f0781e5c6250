"""The rows' distances for the outlier map, their total deviations, and their flags."""

import numpy as np

from cellreg.engine.models.candidates import Candidates
from cellreg.engine.models.constants import BAD_RATE, CASE_LEVEL, FAR
from cellreg.engine.models.gaussian import given
from cellreg.engine.numerics.arrays import Flags, Floats, chunks, ratio, subsample, triangular_root, zero_missing
from cellreg.engine.numerics.conditional import condition, mask_beyond
from cellreg.engine.numerics.distances import calibrate, chi_distance
from cellreg.engine.numerics.distributions import CELL_CUTOFF, binomial_tail
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.standardise import FARTHEST, fit_standardiser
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


def predictor_distances(problem: Problem, trained: Candidates) -> Floats:
    """Robust distances (n,) of the variables as given, in their own units, less the discrete columns' effects."""
    x = problem.variables
    if not x.size:
        return np.zeros(len(x))
    discrete = problem.exog[:, problem.discrete]
    transforms = trained.model.transforms
    # A column with a point mass has no robust scale. It adds the distance of its other values from their median.
    tied = transforms.heaps[0] == transforms.heaps[1]
    marginal = np.clip((x - transforms.centre) / transforms.widths, -FARTHEST, FARTHEST)
    tied_squares = zero_missing(np.where(transforms.is_tied(x), 0, marginal)[:, tied] ** 2).sum(1)
    if tied.all():
        return np.where(np.isnan(x).all(1), np.nan, np.sqrt(tied_squares))

    trained_discrete = trained.problem.exog[:, problem.discrete]
    standardiser = fit_standardiser(
        trained.problem.variables[:, ~tied], trained_discrete, fixed_basis(trained_discrete)
    )
    z = standardiser.apply(x[:, ~tied], discrete) / trained.model.widths(discrete)[:, ~tied]
    squares = np.zeros(len(x))
    inlier_squares = np.zeros(len(x))
    n_inliers = np.zeros(len(x), dtype=int)
    for block, _, flagging in flag_blocks(z):
        models = flagging.models
        for part in chunks(len(z), len(block)):
            of_row = np.resize(models.of_row, len(z))[part]
            centred = z[part, block] - models.means[of_row]
            squares[part] += condition(centred, np.isnan(centred), models.precisions, of_row).distances
            cells = mask_beyond(centred, FAR * np.sqrt(flagging.inflation), models.precisions, of_row)
            inlier_squares[part] += cells.distances
            n_inliers[part] += (~cells.masked).sum(1)
    # In a wide table most rows hold an outlying cell, so the calibration leaves those cells out.
    scores = calibrate(inlier_squares, n_inliers).scores(squares, (~np.isnan(z)).sum(1))
    return np.sqrt(tied_squares + chi_distance(scores, z.shape[1]) ** 2)


def residual_distances(residuals: Floats, correlation: Floats) -> Floats:
    """The Mahalanobis distances (n,) of standard normal `residuals` (n, q) with NaN and this `correlation` (q, q)."""
    q = len(correlation)
    if q == 1:
        return np.abs(residuals[:, 0])
    precision = np.linalg.inv(correlation)
    missing = np.isnan(residuals)
    masked = ~(np.abs(residuals) < FAR)
    calibration = calibrate(given(residuals, masked, precision).distances, (~masked).sum(1))
    return chi_distance(calibration.scores(given(residuals, missing, precision).distances, (~missing).sum(1)), q)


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
    counts = outlying.sum(1)
    trials = observed.sum(1)
    usual = max(float(np.median(ratio(counts, trials))), BAD_RATE)
    return binomial_tail(counts, trials, float(np.clip(WIDE_FACTOR * usual, *WIDE_RANGE))) < CASE_LEVEL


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
    rho = rho_and_weight(np.minimum(zero_missing(sizes), 10))[0].sum(1)  # rho is constant well before 10
    deviations = np.sqrt(ratio(rho, observed.sum(1), np.nan))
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
