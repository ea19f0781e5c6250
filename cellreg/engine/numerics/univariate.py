"""Robust locations and scales of the starting algorithms. Each works along the last axis of a batch."""

import math

import numpy as np

from cellreg.engine import kernels
from cellreg.engine.numerics.arrays import Floats, chunks, ratio, row_dot, zero_missing
from cellreg.engine.numerics.distributions import chi2_quantile

MAD_FACTOR = 1.482602218505602
_LONG = 4000  # from this many values on, selection beats sorting
_HUBER_BOUND = 2.8433526444973292
_HUBER_MEAN = 0.8444712050826245
_TAU_MEAN = 0.9247153921761315  # the mean of min(x^2, 9) for a normal x in units of its MAD, over that unit squared
_UMCD_RAW = dict(enumerate((4.252, 1.970, 2.217, 1.648, 1.767, 1.482, 1.555), start=3))
_UMCD_FINAL = dict(
    enumerate((1.475, 1.223, 1.253, 1.180, 1.181, 1.140, 1.143, 1.105, 1.114, 1.098, 1.103, 1.094, 1.093), start=3)
)
_QN_SMALL = dict(
    enumerate(
        (0.399356, 0.99365, 0.51321, 0.84401, 0.61220, 0.85877, 0.66993, 0.87344, 0.72014, 0.88906, 0.75743), start=2
    )
)


def median(values: Floats) -> Floats:
    """The median, ignoring NaN; NaN where nothing is observed. It is far quicker than `np.nanmedian`."""
    size = values.shape[-1]
    if kernels.native:
        return kernels.native.median(values.reshape(math.prod(values.shape[:-1]), size)).reshape(values.shape[:-1])
    ordered = np.array(values, order="C")
    if size > _LONG:
        return np.array([_select_median(row) for row in ordered.reshape(-1, size)]).reshape(ordered.shape[:-1])
    ordered.sort(axis=-1)
    if not np.isnan(ordered[..., -1]).any():
        return (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2
    rows = ordered.reshape(-1, size)
    count = np.count_nonzero(~np.isnan(rows), axis=-1)
    each = np.arange(len(rows))
    return ((rows[each, (count - 1) // 2] + rows[each, count // 2]) / 2).reshape(ordered.shape[:-1])


def _select_median(row: Floats) -> float:
    count = np.count_nonzero(~np.isnan(row))
    row.partition(count // 2)  # NaN goes last
    return row[count // 2] if count % 2 or not count else (row[: count // 2].max() + row[count // 2]) / 2


def _biweight_mean(values: Floats, centre: Floats, bound: Floats) -> Floats:
    offset = values - centre[..., None]
    weights = (1 - np.fmin(np.abs(offset * ratio(np.ones(1), bound)[..., None]), 1) ** 2) ** 2
    return centre + np.where(bound > 0, ratio(row_dot(weights, zero_missing(offset)), weights.sum(-1)), 0)


def biweight_location(values: Floats) -> Floats:
    """DDC's one-step location, ignoring NaN."""
    centre = median(values)
    return _biweight_mean(values, centre, 3 * median(np.abs(values - centre[..., None])))


def huber_scale(values: Floats) -> Floats:
    """DDC's one-step scale about zero, ignoring NaN; 0 where nothing is observed."""
    size = np.abs(values)
    start = zero_missing(MAD_FACTOR * median(size))
    np.minimum(size, math.sqrt(_HUBER_BOUND) * start[..., None], out=size)
    count = np.count_nonzero(~np.isnan(size), axis=-1)
    np.fmax(size, 0, out=size)
    return np.sqrt(row_dot(size, size) / (np.maximum(count, 1) * _HUBER_MEAN))


def univariate_mcd(values: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The reweighted univariate MCD location and scale of at least three complete values."""
    size = values.shape[-1]
    half = math.ceil(alpha * size)
    middle = np.array(values, order="C")
    middle.sort(axis=-1)
    ordered = middle - middle[..., size // 2, None]
    sums = _run_sums(ordered, half)
    best = np.argmin(_run_sums(ordered * ordered, half) - sums * sums / half, axis=-1)[..., None]
    squares = (ordered - np.take_along_axis(sums, best, -1) / half) ** 2
    raw_factor = _UMCD_RAW.get(size) or size / (size - (3.4 if size % 2 else 3))
    variance = raw_factor**2 * np.partition(squares, half - 1, axis=-1)[..., half - 1] / chi2_quantile(1, half / size)
    kept = squares <= variance[..., None] * chi2_quantile(1, 0.975)
    count = np.maximum(kept.sum(-1), 2)
    mean = (ordered * kept).sum(-1) / count
    offset = (ordered - mean[..., None]) * kept
    factor = 1.0835 * (_UMCD_FINAL.get(size) or size / (size - 1.4))
    return middle[..., size // 2] + mean, factor * np.sqrt(row_dot(offset, offset) / (count - 1))


def _run_sums(ordered: Floats, length: int) -> Floats:
    """Sums over runs of at least half the values, built outward from the middle so that far values cost no digits."""
    size = ordered.shape[-1]
    split = size - length
    runs = size - length + 1
    sums = np.zeros((*ordered.shape[:-1], runs))
    sums[..., :split] = np.cumsum(ordered[..., :split][..., ::-1], axis=-1)[..., ::-1]
    sums[..., 1:] += np.cumsum(ordered[..., length:], axis=-1)
    return sums + ordered[..., split:length].sum(-1, keepdims=True)


def qn_scale(values: Floats) -> Floats:
    """The Qn scale of complete values. It forms all pairs, so it suits a few hundred values at most."""
    size = values.shape[-1]
    half = size // 2 + 1
    out = _nth_difference(values.reshape(-1, size), half * (half - 1) // 2 - 1)
    if size % 2:
        excess = 1.60188 - 2.1284 / size - 5.172 / size**2
    else:
        excess = 3.67561 + 1.9654 / size + 6.987 / size**2 - 77 / size**3
    return 2.21914 * _QN_SMALL.get(size, 1 / (1 + excess / size)) * out.reshape(values.shape[:-1])


def _nth_difference(rows: Floats, order: int) -> Floats:
    """The distance (m,) of this `order`, from 0, among all pairs of values in each of the `rows` (m, n)."""
    if kernels.native:
        return kernels.native.nth_gap(np.sort(rows), order)
    size = rows.shape[1]
    out = np.empty(len(rows))
    pairs = size * (size - 1) // 2
    for part in chunks(len(rows), pairs, 1 << 17):
        # The cyclic shifts by 1 to size / 2 list every pair once.
        shifted = np.lib.stride_tricks.sliding_window_view(np.tile(rows[part], 2), size, axis=-1)[:, 1 : size // 2 + 1]
        differences = np.subtract(shifted, rows[part, None, :], order="C").reshape(len(shifted), -1)[:, :pairs]
        np.abs(differences, out=differences).partition(order, axis=-1)
        out[part] = differences[:, order]
    return out


def tau_scale(values: Floats) -> Floats:
    """The tau scale of complete values."""
    centre = median(values)
    mad = median(np.abs(values - centre[..., None]))
    size = np.abs(values - _biweight_mean(values, centre, 4.5 * mad)[..., None])
    np.minimum(size, 3 * mad[..., None], out=size)
    return np.sqrt(row_dot(size, size) / (values.shape[-1] * _TAU_MEAN))


def quantiles(values: Floats, levels: Floats) -> Floats:
    """The quantiles (m, k) of each row of `values` (m, n) at its own `levels` (m, k), ignoring NaN."""
    ordered = np.sort(values, axis=1)
    last = np.maximum((~np.isnan(ordered)).sum(1, keepdims=True) - 1, 0)
    positions = np.clip(levels * (last + 1) - 0.5, 0, last)
    low = positions.astype(int)
    below, above = (np.take_along_axis(ordered, each, 1) for each in (low, np.minimum(low + 1, last)))
    return below + (positions - low) * (above - below)


def commonest(values: Floats) -> tuple[Floats, Floats]:
    """The commonest value of each row of `values` (m, n), and its count."""
    ordered = np.sort(values, axis=1)
    positions = np.arange(values.shape[1])
    starts_run = np.ones(values.shape, dtype=bool)
    starts_run[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    runs = positions - np.maximum.accumulate(starts_run * positions, axis=1) + 1
    at = np.arange(len(values)), runs.argmax(1)
    return ordered[at], runs[at]


def rounding_step(values: Floats) -> Floats:
    """The step to which each row of `values` (m, n) is rounded; 0 where ties are too few to show one."""
    differences = np.diff(np.sort(values, axis=1), axis=1)
    distinct = differences > 1e-12 * median(np.abs(values))[:, None]
    step = zero_missing(quantiles(np.where(distinct, differences, np.nan), np.full((len(values), 1), 0.25))[:, 0])
    multiples = ratio(differences, step[:, None])
    on_grid = (distinct & (np.abs(multiples - np.rint(multiples)) < 1e-3)).sum(1) >= 0.7 * distinct.sum(1)
    return np.where(on_grid & (distinct.sum(1) < 0.7 * (~np.isnan(differences)).sum(1)), step, 0)
