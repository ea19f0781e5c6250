"""The deterministic minimum covariance determinant estimator (Hubert, Rousseeuw and Verdonck, 2012)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    chunks,
    eigh,
    from_eigen,
    ratio,
    row_dot,
    smallest,
    stable_inverse,
    subsample,
    transpose,
)
from cellreg.engine.numerics.distributions import chi2_cdf, chi2_quantile, normal_quantile
from cellreg.engine.numerics.univariate import median, qn_scale, tau_scale

MAX_QN_ROWS = 250  # beyond this the tau scale replaces Qn
MAX_START_ROWS = 5000  # the six starts compete on this many rows
MAX_STEPS = 200
QUICK_STEPS = 2

# Small-sample corrections (Pison, Van Aelst and Willems, 2002) at alpha = 0.5 and 0.875. Each row holds the
# curve's two constants for one column, for two columns, and the two pairs that give them for more.
_RAW = (
    ((0.262024211897096, 0.604756680630497), (0.673292623522027, 0.691365864961895),
     (1.42764571687802, 1.26263336932151), (1.06141115981725, 1.28907991440387)),
    ((-0.351584646688712, 1.01646567502486), (0.446537815635445, 1.06690782995919),
     (0.455179464070565, 1.11192541278794), (0.294241208320834, 1.09649329149811)),
)  # fmt: skip
_REWEIGHTED = (
    ((1.11098143415027, 1.5182890270453), (3.11101712909049, 1.91401056721863),
     (1.02842572724793, 1.67659883081926), (0.26800273450853, 1.35968562893582)),
    ((-0.66046776772861, 0.88939595831888), (0.79473550581058, 1.10081930350091),
     (0.544482443573914, 1.25994483222292), (0.343791072183285, 1.25159004257133)),
)  # fmt: skip

Scale = Callable[[Floats], Floats]


@dataclass(frozen=True)
class MCD:
    centre: Floats  # (batch, k) after reweighting
    cov: Floats  # (batch, k, k)
    raw_centre: Floats  # (batch, k) before it
    raw_cov: Floats  # (batch, k, k)
    subset: Flags  # (batch, n) the h rows of least determinant


def subset_size(alpha: float, n: int, dimension: int) -> int:
    """How many of n rows a subset holds."""
    half = (n + dimension + 1) // 2
    return math.floor(2 * half - n + 2 * (n - half) * alpha)


def mcd(data: Floats, alpha: float, quick: bool = False) -> MCD:
    """Robust location and scatter of each complete table in `data` (batch, n, k).

    `quick`, for the folds of a cross-validation, uses the tau scale, only the first start, and few steps.
    """
    n, k = data.shape[1:]
    if not k:
        centre = np.zeros((len(data), 0))
        cov = np.zeros((len(data), 0, 0))
        return MCD(centre=centre, cov=cov, raw_centre=centre, raw_cov=cov, subset=np.ones(data.shape[:2], dtype=bool))
    size = min(subset_size(alpha, n, k), n)
    rows = subsample(n, MAX_START_ROWS)
    scale = qn_scale if n <= MAX_QN_ROWS and not quick else tau_scale
    columns = transpose(data[:, rows])
    origin = median(columns)[:, None]
    unit = _positive(scale, columns)[:, None]
    z = (data - origin) / unit

    sample = z[:, None, rows]
    sample_size = min(subset_size(alpha, sample.shape[2], k), sample.shape[2])
    subsets = _concentrate(
        sample, _starting_distances(sample, scale, quick), sample_size, QUICK_STEPS if quick else MAX_STEPS
    )
    centres, covs = _moments(sample, subsets)
    best = np.arange(len(z)), np.argmin(np.linalg.slogdet(covs)[1].round(10), axis=1)
    centre = centres[best]
    cov = covs[best]
    subset = subsets[best]
    if n > MAX_START_ROWS:
        subset = _concentrate(z, squared_distances(z, centre, cov), size)
        centre, cov = _moments(z, subset)

    cov = cov * _consistency(size / n, k) * _small_sample(_RAW, alpha, n, k)
    kept = squared_distances(z, centre, cov) < chi2_quantile(k, 0.975)
    reweighted_centre, reweighted_cov = _moments(z, kept)
    factor = np.where(kept.all(-1), 1, _consistency(0.975, k) * _small_sample(_REWEIGHTED, alpha, n, k))
    return MCD(
        centre=origin[:, 0] + unit[:, 0] * reweighted_centre,
        cov=reweighted_cov * factor[:, None, None] * unit * transpose(unit),
        raw_centre=origin[:, 0] + unit[:, 0] * centre,
        raw_cov=cov * unit * transpose(unit),
        subset=subset,
    )


def squared_distances(data: Floats, centre: Floats, cov: Floats) -> Floats:
    """Squared Mahalanobis distances (..., n) of the rows of `data` (..., n, k)."""
    offset = data - centre[..., None, :]
    return row_dot(offset @ stable_inverse(cov), offset)


def _moments(data: Floats, rows: Flags) -> tuple[Floats, Floats]:
    weights = 1.0 * rows[..., None, :]
    count = np.maximum(weights.sum(-1, keepdims=True), 2)
    centre = weights @ data / count
    offset = (data - centre) * transpose(weights)
    return centre[..., 0, :], transpose(offset) @ offset / (count - 1)


def _concentrate(data: Floats, distances: Floats, size: int, steps: int = MAX_STEPS) -> Flags:
    subset = smallest(distances, size)
    for _ in range(steps):
        previous = subset
        subset = smallest(squared_distances(data, *_moments(data, subset)), size)
        if np.array_equal(previous, subset):
            break
    return subset


def _positive(scale: Scale, columns: Floats) -> Floats:
    """The scale of each column; where ties make it zero, the root mean square about the median, or 1."""
    out = scale(np.ascontiguousarray(columns))
    if (out > 0).all():
        return out
    rms = np.sqrt(np.mean((columns - median(columns)[..., None]) ** 2, axis=-1))
    return np.where(out > 0, out, np.where(rms > 0, rms, 1))


def _correlation(columns: Floats) -> Floats:
    offset = columns - columns.mean(-1, keepdims=True)
    offset = ratio(offset, np.linalg.norm(offset, axis=-1, keepdims=True))
    return offset @ transpose(offset)


def _ranks(columns: Floats) -> Floats:
    """Ranks from 1, averaged over ties: a stable sort ranks ties first-to-last, and of the reverse last-to-first."""
    forward, backward = (np.argsort(np.argsort(c, kind="stable")) for c in (columns, columns[..., ::-1]))
    return (forward + backward[..., ::-1]) / 2 + 1


def _starting_matrices(z: Floats, scale: Scale, quick: bool) -> list[Floats]:
    n, k = z.shape[-2:]
    columns = np.ascontiguousarray(transpose(z))
    first = _correlation(np.tanh(columns))
    if quick:
        return [first]
    ranks = _ranks(columns)
    norms = np.linalg.norm(z, axis=-1)
    signs = ratio(z, norms[..., None])
    pairwise = np.zeros_like(first) + np.eye(k)
    upper, lower = np.triu_indices(k, 1)
    for part in chunks(len(upper), n):
        left = columns[..., upper[part], :]
        right = columns[..., lower[part], :]
        entries = (scale(left + right) ** 2 - scale(left - right) ** 2) / 4
        pairwise[..., upper[part], lower[part]] = pairwise[..., lower[part], upper[part]] = entries
    return [
        first,
        _correlation(ranks),
        _correlation(normal_quantile((ranks - 1 / 3) / (n + 1 / 3))),
        transpose(signs) @ signs,
        _moments(z, smallest(norms, math.ceil(n / 2)))[1],
        pairwise,
    ]


def _starting_distances(z: Floats, scale: Scale, quick: bool) -> Floats:
    """Squared distances (batch, starts, n) of `z` (batch, 1, n, k) under each start."""
    axes = eigh(np.concatenate(_starting_matrices(z, scale, quick), axis=1))[1]
    sphered = z @ from_eigen(1 / _positive(scale, transpose(z @ axes)), axes)
    sphered -= median(transpose(sphered))[..., None, :]
    return row_dot(sphered, sphered)


def _consistency(proportion: float, k: int) -> float:
    """The factor that makes the covariance of this central `proportion` of a k-variate Gaussian consistent."""
    return proportion / chi2_cdf(k + 2, chi2_quantile(k, proportion))


def _small_sample(table: tuple[tuple[tuple[float, float], ...], ...], alpha: float, n: int, k: int) -> float:
    knots = []
    for constants in table:
        if k <= 2:
            level, decay = constants[k - 1]
        else:
            two, three = (math.log(u) - v * math.log(k) for u, v in constants[2:])
            decay = (two - three) / math.log(3 / 2)
            level = two + decay * math.log(2 * k * k)
        knots.append(1 - math.exp(level) / n**decay)
    # The curves turn negative for a handful of rows, far outside the range they were fitted on.
    return 1 / max(float(np.interp(alpha, (0.5, 0.875, 1), (*knots, 1))), 0.25)
