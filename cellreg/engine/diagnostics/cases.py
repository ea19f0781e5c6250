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

SIMULATED_ROWS = 4000
FEW_DIRECTIONS = 2  # outside the subspace


def predictor_distances(problem: Problem, trained: Candidates) -> Floats:
    """Robust distances (n,) of the variables as given, in their own units, less the discrete columns' effects."""
    x, discrete, transforms = problem.variables, problem.exog[:, problem.discrete], trained.model.transforms
    if not x.size:
        return np.zeros(len(x))
    # A column that is often one value has no robust scale. It adds the distance of its other values from their middle.
    tied, sample = transforms.heaps[0] == transforms.heaps[1], trained.problem.exog[:, problem.discrete]
    apart = np.where(
        transforms.is_tied(x), 0, np.clip((x - transforms.centre) / transforms.widths, -FARTHEST, FARTHEST)
    )[:, tied]
    whole, rest, count = zero_missing(apart**2).sum(1), np.zeros(len(x)), np.zeros(len(x), dtype=int)
    if tied.all():
        return np.where(np.isnan(x).all(1), np.nan, np.sqrt(whole))
    z = fit_standardiser(trained.problem.variables[:, ~tied], sample, fixed_basis(sample)).apply(x[:, ~tied], discrete)
    z, own = z / trained.model.widths(discrete)[:, ~tied], np.zeros(len(x))
    for block, _, flagging in flag_blocks(z):
        models = flagging.models
        for part in chunks(len(z), len(block)):
            of_row = np.resize(models.of_row, len(z))[part]
            centred = z[part, block] - models.means[of_row]
            own[part] += condition(centred, np.isnan(centred), models.precisions, of_row).distances
            cells = mask_beyond(centred, FAR * np.sqrt(flagging.inflation), models.precisions, of_row)
            rest[part] += cells.distances
            count[part] += (~cells.masked).sum(1)
    # In a wide table most rows hold a bad cell, so the calibration leaves those cells out.
    return np.sqrt(whole + chi_distance(calibrate(rest, count).scores(own, (z == z).sum(1)), z.shape[1]) ** 2)


def residual_distances(residuals: Floats, correlation: Floats) -> Floats:
    """The distances (n,) of standard normal `residuals` (n, q) with NaN."""
    precision, gaps, q = np.linalg.inv(correlation), np.isnan(residuals), len(correlation)
    if q == 1:
        return np.abs(residuals[:, 0])
    far = ~(np.abs(residuals) < FAR)
    calibration = calibrate(given(residuals, far, precision).distances, (~far).sum(1))
    return chi_distance(calibration.scores(given(residuals, gaps, precision).distances, (~gaps).sum(1)), q)


def too_many_flags(residuals: Floats) -> Flags:
    """Rows (n,) with more flagged cells than the other rows' rate makes plausible."""
    flagged, observed = (np.abs(residuals) > CELL_CUTOFF).sum(1), (residuals == residuals).sum(1)
    crowded = flagged > observed / 2
    for _ in range(5):
        rate = max(float(ratio(flagged[~crowded].sum(), observed[~crowded].sum())), BAD_RATE)
        crowded = binomial_tail(flagged, observed, rate) < CASE_LEVEL
    return crowded


def rows_with_many_outliers(bad: Flags, seen: Flags) -> Flags:
    """The rows (n,) of a wide table with clearly more than three times the usual share of `bad` cells, and a tenth.

    Among thousands of cells, the least difference between rows would pass the test of `too_many_flags`.
    """
    counts, trials = bad.sum(1), seen.sum(1)
    usual = max(float(np.median(ratio(counts, trials))), BAD_RATE)
    return binomial_tail(counts, trials, min(max(3 * usual, 0.1), 0.9)) < CASE_LEVEL


def total_deviations(residuals: Floats, flagged_rows: Flags) -> tuple[Floats, float]:
    """The paper's (6) over standard normal `residuals` (n, d), and its cutoff."""
    sizes, root = np.abs(residuals), zero_missing(np.clip(residuals[subsample(len(residuals), 500)], -2.5, 2.5))
    rho = rho_and_weight(np.minimum(zero_missing(sizes), 10))[0].sum(1)
    deviations = np.sqrt(ratio(rho, (sizes == sizes).sum(1), np.nan))
    stray_rate = float(ratio((sizes > FAR)[~flagged_rows].sum(), (sizes == sizes)[~flagged_rows].sum()))
    return deviations, deviation_cutoff(deviations, root, np.ones(root.shape[1]), stray_rate, 0)


def deviation_cutoff(deviations: Floats, root: Floats, scales: Floats, stray_rate: float, seed: int) -> float:
    """The 0.99 quantile of the total `deviations` (n,), in simulated rows that are no casewise outliers.

    They have Gaussian residuals of these `scales` (d,) with the correlations of `root` (m, d), and stray bad cells.
    """
    rng, columns = np.random.default_rng([seed, 2]), subsample(len(scales), 500)
    root, scales = root[:, columns], scales[columns]
    root = triangular_root(ratio(root, np.linalg.norm(root, axis=0)))
    residuals = rng.standard_normal((SIMULATED_ROWS, len(root))) @ root
    rho = np.where(rng.random(residuals.shape) < stray_rate, RHO_MAX, rho_and_weight(residuals)[0])
    middle, upper = np.quantile(np.sqrt(rho @ scales**2), [0.5, 0.99])
    # With so few directions left, cellPCA can fit a row exactly by giving up one cell, which deflates the median.
    few = (np.linalg.svd(root, compute_uv=False) > 0.05).sum() <= FEW_DIRECTIONS
    return max(max(float(ratio(np.nanmedian(deviations), middle)), few * len(scales) ** -0.5) * upper, 1e-7)
