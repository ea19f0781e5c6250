"""(W7): the degrees of freedom of each response's errors, shared among responses that have few rows."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.wide.constants import LEAST_RATE, MOST_RATE, OUTLIER_SCALE, TAIL_ROWS
from cellreg.engine.models.constants import INVERSE_DFS, TAIL_PRIOR
from cellreg.engine.models.degrees_of_freedom import posterior_mean
from cellreg.engine.numerics.arrays import Flags, Floats, chunks, ratio, zero_missing
from cellreg.engine.numerics.student import t_log_density

# The errors are tallied on a grid of sizes, so that the likelihoods of all responses are one matrix product.
SIZE_STEP = 0.05
SIZES = np.sinh(SIZE_STEP * np.arange(154)) / 2  # up to about 500
SCALE_STEP = 0.1
LOG_SCALES = SCALE_STEP * np.arange(-20, 11)
LOG_RATES = np.linspace(np.log(LEAST_RATE), np.log(MOST_RATE), 12)


@dataclass(frozen=True)
class StudentTails:
    """The Student t distribution of each response's standardised errors."""

    df: Floats  # (q,)
    scale: Floats  # (q,)


def outlier_log_density(errors: Floats) -> Floats:
    """The log density of an outlier's standardised error in (W1)."""
    return -np.log(np.pi * OUTLIER_SCALE) - np.log1p((errors / OUTLIER_SCALE) ** 2)


def borrowed_proportion(counts: Floats) -> Floats:
    """The part of `TAIL_ROWS` that responses with these `counts` (q,) of cells lack."""
    return np.maximum(1 - counts / TAIL_ROWS, 0)


def estimate_tails(errors: Floats, weights: Floats, lenders: Flags, rate: float = 0.0) -> StudentTails:
    """Estimate the degrees of freedom and the scale of each response's errors; equation (W7).

    Parameters
    ----------
    errors : ndarray of shape (n, q)
        Roughly standardised errors, with NaN where missing.
    weights : ndarray of shape (n, q)
        How much each cell counts, from 0 to 1.
    lenders : ndarray of shape (q,)
        The responses from which those with few rows borrow.
    rate : float
        The proportion of outliers among the cells that count.
    """
    q = errors.shape[1]
    pool = _tally(errors[:, lenders], weights[:, lenders], pooled=True)[0]
    log_densities = _log_densities(rate)
    inverse_df = np.empty(q)
    log_scale = np.empty(q)
    for part in chunks(q, len(errors) + log_densities[0].size):
        own = _tally(errors[:, part], weights[:, part])
        others = np.maximum(pool - own * lenders[part, None], 0)
        available = others.sum(1)
        borrowed = np.minimum(TAIL_ROWS * borrowed_proportion(own.sum(1)), available)
        tallies = own + ratio(borrowed, available)[:, None] * others
        log_posterior, log_scales = _profile(tallies, log_densities)
        posterior = np.exp(log_posterior - log_posterior.max(1, keepdims=True))
        posterior /= posterior.sum(1, keepdims=True)
        inverse_df[part] = posterior @ INVERSE_DFS
        log_scale[part] = (posterior * log_scales).sum(1)
    return StudentTails(df=1 / inverse_df, scale=np.exp(log_scale))


def estimate_rate(errors: Floats, weights: Floats) -> float:
    """The proportion of outliers among all `errors` (n, q) together, when the others may have long tails."""
    tally = _tally(errors, weights, pooled=True)
    logs = [np.logaddexp.reduce(_profile(tally, _log_densities(rate))[0][0]) for rate in np.exp(LOG_RATES)]
    return float(np.exp(posterior_mean(LOG_RATES, np.array(logs))))


def _tally(errors: Floats, weights: Floats, pooled: bool = False) -> Floats:
    """The weight (q, sizes) at each of `SIZES`, or (1, sizes) if `pooled`. A cell is split between its neighbours."""
    columns = np.zeros(errors.shape[1], dtype=int) if pooled else np.arange(errors.shape[1])
    length = len(SIZES) * (1 if pooled else errors.shape[1])
    total = np.zeros(length)
    for part in chunks(len(errors), errors.shape[1]):
        places = np.minimum(np.arcsinh(2 * np.abs(zero_missing(errors[part]))) / SIZE_STEP, len(SIZES) - 1.001)
        below = places.astype(int)
        counted = weights[part] * ~np.isnan(errors[part])
        upper = counted * (places - below)
        index = (below + len(SIZES) * columns).ravel()
        total += np.bincount(index, (counted - upper).ravel(), length) + np.bincount(index + 1, upper.ravel(), length)
    return total.reshape(-1, len(SIZES))


def _log_densities(rate: float) -> Floats:
    """Of the mixture with this `rate` of outliers; shape (sizes, degrees of freedom, scales)."""
    sizes = SIZES[:, None, None]
    clean = t_log_density((sizes / np.exp(LOG_SCALES)) ** 2, 1 / INVERSE_DFS[:, None]) - LOG_SCALES
    if rate == 0:
        return clean
    return np.logaddexp(np.log1p(-rate) + clean, np.log(rate) + outlier_log_density(sizes))


def _profile(tallies: Floats, log_densities: Floats) -> tuple[Floats, Floats]:
    """The log posterior (q, degrees of freedom) at the likeliest scale, and the log of that scale."""
    logs = np.tensordot(tallies, log_densities, 1)
    best = np.clip(logs.argmax(2), 1, len(LOG_SCALES) - 2)
    before, middle, after = (np.take_along_axis(logs, best[..., None] + step, 2)[..., 0] for step in (-1, 0, 1))
    # The vertex of a parabola through three points, so that the result does not jump with the data.
    slope = (after - before) / 2
    curvature = 2 * middle - before - after
    shift = np.clip(ratio(slope, curvature), -1, 1)
    peak = middle + slope * shift - curvature * shift**2 / 2
    return peak - TAIL_PRIOR * INVERSE_DFS, LOG_SCALES[best] + SCALE_STEP * shift
