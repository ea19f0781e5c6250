"""Robust regression on the fixed columns: those, such as dummies, that cannot be screened cell by cell."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, chunks, ratio, row_dot, transpose, zero_missing
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.tanh import rho_and_weight, weight
from cellreg.engine.numerics.univariate import MAD_FACTOR, median

MAX_STEPS = 60
CENTRAL_PROPORTION = 0.6
CLEARLY_LOWER = 0.98  # a loss, over that of the other start
MAX_SCALE_LEVERAGE = 0.125  # a level of fewer than 8 rows says too little about its own scale
SHRINKAGES = np.logspace(-2, 4, 25)


@dataclass(frozen=True)
class FixedBasis:
    """An orthonormal basis for a one and the fixed columns, with the column means in place of missing values."""

    vectors: Floats  # (n, 1 + m)
    strengths: Floats  # (1 + m,) the squared singular values of the standardised columns, over n
    to_coefficients: Floats  # (1 + r, 1 + m) from the basis to an intercept and the columns in their own units
    central: Flags | None  # (n,) the rows nearest the middle of the derived columns' sources

    @property
    def crowded(self) -> bool:
        """Whether the columns would use up more than half of the rows, so that their effects must be shrunk."""
        return self.vectors.shape[1] - 1 > len(self.vectors) / 2


def fixed_basis(fixed: Floats, sources: Floats | None = None) -> FixedBasis:
    """The basis for `fixed` (n, r), some derived from `sources` (n, s). Collinear columns share their effect."""
    n = len(fixed)
    means = ratio(zero_missing(fixed).sum(0), (~np.isnan(fixed)).sum(0))
    centred = zero_missing(fixed - means)
    inverse_scale = ratio(np.ones(1), np.sqrt((centred**2).mean(0)))
    left, lengths, right = np.linalg.svd(centred * inverse_scale, full_matrices=False)
    real = lengths > 1e-7 * lengths.max(initial=0)
    slopes = right[real].T / lengths[real] * inverse_scale[:, None]
    to_coefficients = np.block([[np.full((1, 1), n**-0.5), -means[None] @ slopes], [np.zeros((len(means), 1)), slopes]])
    vectors = np.column_stack([np.full(n, n**-0.5), left[:, real]])
    central = _central_rows(sources) if sources is not None and sources.size else None
    return FixedBasis(
        vectors=vectors,
        strengths=np.append(np.inf, lengths[real] ** 2 / n),
        to_coefficients=to_coefficients,
        central=central,
    )


def _central_rows(sources: Floats) -> Flags:
    offsets = np.abs(sources - median(sources.T))
    distances = zero_missing(ratio(offsets, median(offsets.T))).max(1)
    return distances <= np.quantile(distances, CENTRAL_PROPORTION)


def choose_penalties(basis: FixedBasis, columns: Floats) -> Floats:
    """Ridge penalties (d, 1 + m) for the standardised `columns` (d, n): 0, or if crowded by generalised CV."""
    if not basis.crowded:
        return np.zeros((len(columns), len(basis.strengths)))
    n = columns.shape[1]
    clipped = np.clip(zero_missing(columns), -3, 3)
    shrinkages = SHRINKAGES * basis.strengths[1:].mean()
    kept = 1 / (1 + shrinkages[:, None] / basis.strengths)
    squares = row_dot(clipped, clipped)[:, None] - (clipped @ basis.vectors) ** 2 @ (kept * (2 - kept)).T
    used = kept.sum(1)
    scores = np.where(used <= max(n / 2, used.min()), squares / (n - used) ** 2, np.inf)
    return shrinkages[scores.argmin(1), None] / basis.strengths


def robust_regression(basis: FixedBasis, columns: Floats, penalties: Floats, precision: Floats) -> Floats:
    """The coordinates (d, 1 + m) of a robust regression of each column on the basis.

    A Huber fit close to least absolute deviations starts a tanh M-estimate. Bad leverage points can break that start
    down, so with derived columns a start from the central rows competes with it.

    Parameters
    ----------
    basis : FixedBasis
        The regressors.
    columns : ndarray of shape (d, n)
        The responses, of about unit scale, with NaN.
    penalties : ndarray of shape (d, 1 + m)
        Ridge penalties on the coordinates.
    precision : ndarray of shape (d, n)
        Each cell's inverse standard deviation, up to a factor.
    """
    out = np.zeros(penalties.shape)
    for part in chunks(len(columns), basis.vectors.size, 1 << 22):
        task = basis.vectors, columns[part], penalties[part], precision[part]
        out[part], sizes = _reweight(*task, np.ones(len(basis.vectors), dtype=bool))
        if basis.central is not None:
            second, second_sizes = _reweight(*task, basis.central)
            scale = np.fmax(np.fmin(mscale(sizes), mscale(second_sizes)), 1e-10)[:, None]
            loss, second_loss = (rho_and_weight(np.fmin(each / scale, 10))[0] for each in (sizes, second_sizes))
            better = (second_loss - CLEARLY_LOWER * loss).sum(1, where=~np.isnan(sizes)) < 0
            out[part] = np.where(better[:, None], second, out[part])
    return out


def row_scales(basis: FixedBasis, residuals: Floats) -> Floats:
    """The relative scale (d, n) of `residuals` (d, n), as far as it clearly varies with the fixed columns; else 1."""
    informative = row_dot(basis.vectors, basis.vectors) <= MAX_SCALE_LEVERAGE
    # Roots of absolute residuals are close to Gaussian.
    roots = np.where(informative, np.sqrt(np.abs(residuals)), np.nan)
    middle = np.fmax(median(roots), 1e-5)[:, None]
    excess = roots / middle - 1
    penalties = np.full((len(roots), basis.vectors.shape[1]), 1e-3)
    trend = robust_regression(replace(basis, central=None), excess, penalties, np.ones(roots.shape)) @ basis.vectors.T
    noise = np.fmax(mscale(excess - trend), 0.3) ** 2 * chi2_quantile(max(basis.vectors.shape[1] - 1, 1), 0.99)
    shrinkage_factor = np.maximum(1 - ratio(noise, (trend**2).sum(1, where=~np.isnan(roots)), 1), 0)
    return np.maximum(1 + shrinkage_factor[:, None] * trend * informative, 0.3) ** 2


def _reweight(
    vectors: Floats, columns: Floats, penalties: Floats, precision: Floats, first_rows: Flags
) -> tuple[Floats, Floats]:
    """The coordinates, and the sizes (d, n) of the weighted residuals. The start leans on `first_rows` (n,)."""
    n, width = vectors.shape
    prior = precision**2 * ~np.isnan(columns)
    coordinates = np.zeros(penalties.shape)

    def step(weights: Floats, residuals: Floats) -> Floats:
        weighted = weights * prior
        gram = transpose(vectors * weighted[..., None]) @ vectors
        # The damping holds a level whose rows all lost their weight where it is.
        gram += (penalties + 1e-10 * weighted.mean(1, keepdims=True) + 1e-100)[..., None] * np.eye(width)
        gradient = (weighted * zero_missing(residuals)) @ vectors - penalties * coordinates
        return np.linalg.solve(gram, gradient[..., None])[..., 0]

    scale = np.ones((len(columns), 1))
    start_weights = np.where(first_rows, 1, 1e-3)
    for redescend in (False, True):
        for index in range(MAX_STEPS):
            residuals = columns - coordinates @ vectors.T
            size = np.abs(residuals * precision)
            if not redescend:
                scale = np.fmax(MAD_FACTOR * median(size), 1e-10)[:, None]
            elif index == 0:
                scale = np.fmax(mscale(size) * np.sqrt(n / max(n - width, n / 2)), 1e-10)[:, None]
            change = step(
                weight(size / scale) if redescend else start_weights * scale / np.fmax(size, scale), residuals
            )
            coordinates += change
            if (np.abs(change @ vectors.T) <= (1e-4 if redescend else 1e-2) * scale).all():
                break
    return coordinates, size


def unsupported_columns(fixed: Floats, cells: Flags) -> Flags:
    """Mark the `fixed` columns (r, c) whose coefficients need more rows than each column of `cells` (n, c) marks."""
    out = np.zeros((fixed.shape[1], cells.shape[1]), dtype=bool)
    if not fixed.size or cells.all():
        return out
    basis = fixed_basis(fixed)
    if basis.crowded:
        return out
    sds = np.sqrt(np.mean(zero_missing(fixed - ratio(np.nansum(fixed, 0), (~np.isnan(fixed)).sum(0))) ** 2, axis=0))
    for j in np.flatnonzero(~cells.all(0)):
        values, axes = np.linalg.eigh(basis.vectors[cells[:, j]].T @ basis.vectors[cells[:, j]])
        moves = np.abs(basis.to_coefficients[1:] @ axes[:, values < 1e-10]) * sds[:, None]
        out[:, j] = (moves > 1e-3 * moves.max(0, initial=0)).any(1)
    return out
