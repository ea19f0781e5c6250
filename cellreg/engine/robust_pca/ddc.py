"""DDC, detecting deviating cells (Rousseeuw and Van den Bossche, 2018)."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, chunks, ratio, row_dot, subsample, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF, normal_cdf
from cellreg.engine.numerics.mscale import SMALLEST_SCALE
from cellreg.engine.numerics.univariate import MAD_FACTOR, biweight_location, huber_scale, median

MIN_CORRELATION = 0.5
MAX_NEIGHBOURS = 100
MAX_PAIR_ROWS = 5000  # rows behind each correlation and slope
_ELLIPSE = 9.210340371976182  # the 0.99 quantile of chi-squared with two degrees of freedom


@dataclass(frozen=True)
class Neighbours:
    """For each column, the columns that predict it, itself first. Inactive ones have weight 0."""

    columns: Indices  # (d, m)
    weights: Floats  # (d, m) absolute correlations
    slopes: Floats  # (d, m)

    @property
    def connected(self) -> Flags:
        """The columns (d,) that have a neighbour besides themselves."""
        return (self.weights[:, 1:] > 0).any(1)

    def matrices(self, targets: slice = slice(None)) -> tuple[Floats, Floats]:
        """The weights, and weights times slopes, as dense (d, targets) matrices."""
        columns = self.columns[targets]
        dense = np.zeros((2, len(self.columns), len(columns)))
        each = np.arange(len(columns))[:, None]
        dense[0, columns, each] = self.weights[targets]
        dense[1, columns, each] = self.weights[targets] * self.slopes[targets]
        return dense[0], dense[1]


@dataclass(frozen=True)
class DDCModel:
    """What DDC estimates of d columns. It applies to any rows."""

    location: Floats  # (d,)
    scale: Floats  # (d,)
    neighbours: Neighbours
    deshrinkage: Floats  # (d,) the slopes of the standardised cells on their combined predictions
    residual_scales: Floats  # (d,)

    def predict(self, data: Floats) -> tuple[Floats, Floats]:
        """The estimates (n, d) of the cells of `data` (n, d), and their standardised residuals."""
        z = _standardised(data, self.location, self.scale)
        estimates = zero_missing(_combined_predictions(z, self.neighbours) * self.deshrinkage[:, None])
        return self.report(z, estimates)

    def report(self, z: Floats, estimates: Floats) -> tuple[Floats, Floats]:
        """The same, from the standardised cells `z` (d, n) and their `estimates` (d, n)."""
        residuals = np.where(self.neighbours.connected[:, None], (z - estimates) / self.residual_scales[:, None], z)
        return estimates.T * self.scale + self.location, residuals.T


@dataclass(frozen=True)
class DDC:
    model: DDCModel
    estimates: Floats  # (n, d) in the units of the data
    residuals: Floats  # (n, d) standardised
    flags: Flags  # (n, d)
    row_outlyingness: Floats  # (n,) standardised


def ddc(data: Floats) -> DDC:
    """Predict each cell of `data` (n, d) from the correlated columns, and flag the cells far from that."""
    columns = np.array(data.T, order="C")
    location = biweight_location(columns)
    scale = np.maximum(huber_scale(columns - location[:, None]), SMALLEST_SCALE)
    z = _standardised(data, location, scale)
    neighbours = _neighbours(_filtered(z[:, subsample(len(data), MAX_PAIR_ROWS)]))
    predicted = _combined_predictions(z, neighbours)
    deshrinkage = np.where(neighbours.connected, robust_slope(z, predicted), 1)
    estimates = zero_missing(predicted * deshrinkage[:, None])
    model = DDCModel(
        location=location,
        scale=scale,
        neighbours=neighbours,
        deshrinkage=deshrinkage,
        residual_scales=np.maximum(huber_scale(z - estimates), SMALLEST_SCALE),
    )
    estimates, residuals = model.report(z, estimates)
    size = np.abs(residuals)
    outlyingness = ratio(zero_missing(2 * normal_cdf(size) - 1).sum(1), np.count_nonzero(~np.isnan(z), axis=0), 0.5)
    outlyingness -= median(outlyingness)
    outlyingness = ratio(outlyingness, MAD_FACTOR * median(np.abs(outlyingness)))
    return DDC(
        model=model, estimates=estimates, residuals=residuals, flags=size > CELL_CUTOFF, row_outlyingness=outlyingness
    )


def _standardised(data: Floats, location: Floats, scale: Floats) -> Floats:
    """The standardised columns (d, n) of `data` (n, d)."""
    return np.ascontiguousarray(((data - location) / scale).T)


def _filtered(z: Floats) -> Floats:
    """With NaN in place of the marginal outliers."""
    return np.where(np.abs(z) <= CELL_CUTOFF, z, np.nan)


def _combined_predictions(z: Floats, neighbours: Neighbours) -> Floats:
    """The weighted mean (d, n) of what the neighbours predict for each standardised cell of `z` (d, n)."""
    filtered = _filtered(z)
    present = 1.0 * ~np.isnan(filtered)
    filtered = zero_missing(filtered)
    predicted = np.empty_like(z)
    for part in chunks(len(z), max(z.shape)):
        weights, slopes = neighbours.matrices(part)
        predicted[part] = ratio(slopes.T @ filtered, weights.T @ present, np.nan)
    return predicted


def robust_slope(y: Floats, x: Floats) -> Floats:
    """Slopes of lines through the origin, along the last axis, over the pairs without NaN."""
    ratios = y / np.where(x == 0, np.nan, x)
    residuals = y - np.clip(median(ratios), -2, 2)[..., None] * x
    kept = np.abs(residuals) <= CELL_CUTOFF * huber_scale(residuals)[..., None] + 1e-12
    x = np.where(kept, x, 0)
    y = np.where(kept, y, 0)
    return ratio(row_dot(x, y), row_dot(x, x)) * (np.count_nonzero(~np.isnan(ratios), axis=-1) > 3)


def _robust_correlation(x: Floats, y: Floats) -> Floats:
    """The correlations (m,) of standardised `x` and `y` (m, n), inside the tolerance ellipse of a robust start."""
    total = x + y
    start = np.clip((huber_scale(total) ** 2 - huber_scale(x - y) ** 2) / 4, -0.99, 0.99)[:, None]
    kept = total * total - 2 * (1 + start) * x * y < _ELLIPSE * (1 - start**2)
    x = np.where(kept, x, 0)
    y = np.where(kept, y, 0)
    enough = np.count_nonzero(~np.isnan(total), axis=-1) > 3
    return ratio(row_dot(x, y), np.sqrt(row_dot(x, x) * row_dot(y, y))) * enough


def _candidates(filtered: Floats) -> Indices:
    """The other columns (d, m) worth a robust correlation: all, or in a wide table those of largest plain one."""
    d = len(filtered)
    if d <= 2 * MAX_NEIGHBOURS:
        return (np.arange(d)[:, None] + np.arange(1, d)) % d
    unit = zero_missing(filtered)
    unit = ratio(unit, np.linalg.norm(unit, axis=1, keepdims=True))
    out = np.empty((d, MAX_NEIGHBOURS), dtype=int)
    for part in chunks(d, d):
        closeness = np.abs(unit[part] @ unit.T)
        np.fill_diagonal(closeness[:, part], -1)
        out[part] = np.argpartition(-closeness, MAX_NEIGHBOURS, axis=1)[:, :MAX_NEIGHBOURS]
    return out


def _neighbours(filtered: Floats) -> Neighbours:
    d, n = filtered.shape
    own = np.arange(d)[:, None]
    others = _candidates(filtered)
    pairs, back = np.unique((np.minimum(own, others) * d + np.maximum(own, others)).ravel(), return_inverse=True)
    correlations = np.zeros(len(pairs))
    for part in chunks(len(pairs), n, 1 << 16):
        correlations[part] = _robust_correlation(filtered[pairs[part] // d], filtered[pairs[part] % d])
    weights = np.abs(correlations)[back].reshape(others.shape)
    order = np.argsort(-weights, axis=1, kind="stable")[:, :MAX_NEIGHBOURS]
    others = np.take_along_axis(others, order, 1)
    weights = np.take_along_axis(weights, order, 1)
    weights[weights < MIN_CORRELATION] = 0

    slopes = np.zeros_like(weights)
    target, place = np.nonzero(weights)
    for part in chunks(len(target), n, 1 << 16):
        cells = target[part], place[part]
        slopes[cells] = robust_slope(filtered[target[part]], filtered[others[cells]])
    ones = np.ones((d, 1))
    return Neighbours(
        columns=np.hstack([own, others]), weights=np.hstack([ones, weights]), slopes=np.hstack([ones, slopes])
    )
