"""Each cell given the rest of its row, under a Gaussian model, and the search for the cells to mask."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from cellreg.engine import kernels
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, chunks, diagonal, row_dot, transpose
from cellreg.engine.numerics.ragged import Ragged

FAR_ALONE = 4.0  # in robust standard deviations
MIN_LEFT = 0.1  # of one less a row's leverage


@dataclass(frozen=True)
class Conditional:
    """Rows under zero-mean Gaussian models, with some cells masked."""

    masked: Flags  # (n, d) missing or set aside
    expected: Floats  # (n, d) each cell's mean given the row's other visible cells
    variances: Floats  # (n, d) and its variance
    distances: Floats  # (n,) squared, over the visible cells

    def assign(self, rows: Indices, other: "Conditional") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


@dataclass(frozen=True)
class Gain:
    """What masking a cell gains: its loss under the model, less the cost of masking it."""

    df: float  # the loss is minus twice a t log-density; or, for 0, the squared standardised residual
    inflation: Floats  # (d,) of the conditional variances
    cost: Floats  # (n, d)
    alone: Flags  # (d,) columns whose loss does not count

    def __call__(self, rows: Indices | slice, residuals: Floats, variances: Floats) -> Floats:
        variances = variances * self.inflation
        loss = residuals**2 / variances
        if self.df:
            loss = (self.df + 1) * np.log1p(loss / self.df) + np.log(variances)
        return np.where(self.alone, 0, loss) - self.cost[rows]


def condition(z: Floats, masked: Flags, precisions: Floats, model: Indices) -> Conditional:
    """Condition each row on its unmasked cells.

    With precision Ω, masked cells m and the others o, E[z_m | z_o] = -Ω_mm⁻¹ Ω_mo z_o, with covariance Ω_mm⁻¹. An
    unmasked cell gets the same moments, as if it were masked too.

    Parameters
    ----------
    z : ndarray of shape (n, d)
        Centred rows.
    masked : ndarray of shape (n, d)
        It must cover every NaN.
    precisions : ndarray of shape (models, d, d)
        The inverse covariances.
    model : ndarray of shape (n,)
        Row i follows `precisions[model[i]]`.
    """
    if kernels.native:
        unused = np.zeros(z.shape[1])
        return Conditional(*kernels.native.search(z, masked, precisions, model, 0, 0, unused, z[:0], unused > 0))
    visible = np.where(masked, 0, z)
    gradient = (visible @ precisions)[model, np.arange(len(z))]
    curvature = diagonal(precisions)[model]
    imputations = []
    for rows, cells, real, across, inverse in _masked_blocks(masked, precisions, model):
        imputed = -(inverse @ (gradient[rows[:, None], cells] * real)[..., None])[..., 0]
        gradient[rows] += (imputed[:, None] @ across)[:, 0]
        curvature[rows] -= np.einsum("nfd,nfd->nd", inverse @ across, across)
        imputations.append((rows[np.nonzero(real)[0]], cells[real], imputed[real], diagonal(inverse)[real]))
    variances = 1 / np.maximum(curvature, 1e-12)
    expected = visible - gradient * variances
    for rows, cells, imputed, variance in imputations:
        expected[rows, cells] = imputed
        variances[rows, cells] = variance
    return Conditional(
        masked=masked.copy(),
        expected=expected,
        variances=variances,
        distances=np.maximum(row_dot(visible, gradient), 0),
    )


def left_out(residuals: Floats, cells: Conditional, row_weight: float) -> Floats:
    """The standardised residuals (n, d) under a covariance without their own row, by Sherman and Morrison's formula.

    Parameters
    ----------
    residuals : ndarray of shape (n, d)
        Standardised conditional residuals under the covariance of all rows.
    cells : Conditional
        From which they came.
    row_weight : float
        The weight of one row in that covariance.
    """
    squares = row_weight * residuals**2
    left = np.maximum(1 - row_weight * cells.distances[:, None] - cells.masked * squares, MIN_LEFT)
    return residuals / np.sqrt(left * (left + squares))


def search(z: Floats, masked: Flags, precisions: Floats, model: Indices, gain: Gain) -> Conditional:
    """Starting from these `masked` cells, mask or restore the cell that gains most in each row, until none gains."""
    rows = np.arange(len(z))
    moves = z.shape[1] + 5
    if kernels.native:
        return Conditional(*kernels.native.search(z, masked, precisions, model, moves, *vars(gain).values()))
    state = current = condition(z, masked, precisions, model)
    for _ in range(moves):
        gains = gain(rows, z[rows] - current.expected, current.variances)
        gains = np.fmax(np.where(current.masked, -gains, gains), 0)  # NaN, a missing cell, gains nothing
        best = gains.argmax(1)
        moving = np.flatnonzero(gains[np.arange(len(rows)), best] > 0)
        if not len(moving):
            break
        rows = rows[moving]
        masked = current.masked[moving]
        masked[np.arange(len(rows)), best[moving]] ^= True
        current = condition(z[rows], masked, precisions, model[rows])
        state.assign(rows, current)
    return state


def mask_beyond(z: Floats, cutoffs: Floats, precisions: Floats, model: Indices) -> Conditional:
    """Mask the cells of `z` (n, d) whose standardised conditional residuals exceed their column's cutoff."""
    # Masking the marginal outliers first keeps them from making other cells look outlying (swamping).
    gain = Gain(df=0, inflation=cutoffs**2, cost=np.ones(z.shape), alone=np.zeros(z.shape[1], dtype=bool))
    return search(z, ~(np.abs(z) <= FAR_ALONE), precisions, model, gain)


def masked_scatter(masked: Flags, precisions: Floats, model: Indices) -> tuple[Floats, Floats]:
    """The masked cells' conditional covariances summed by model (models, d, d), and each row's log-determinant."""
    if kernels.native:
        return kernels.native.hidden_scatter(masked, precisions, model)
    d = masked.shape[1]
    total = np.zeros(precisions.size)
    logdet = np.zeros(len(masked))
    for rows, cells, real, _, inverse in _masked_blocks(masked, precisions, model):
        places = (model[rows, None, None] * d + cells[:, :, None]) * d + cells[:, None, :]
        total += np.bincount(places.ravel(), (inverse * real[..., None]).ravel(), precisions.size)
        logdet[rows] = np.linalg.slogdet(inverse)[1]
    return total.reshape(precisions.shape), logdet


def correlate_masked(masked: Flags, precision: Floats, effects: Ragged) -> Ragged:
    """From the `effects` of one standard deviation of each masked cell to those of independent normal variables."""
    if kernels.native:
        return effects.having(kernels.native.correlate_hidden(masked, precision, effects.values))
    out = effects.padded()
    for rows, cells, _, _, cov in _masked_blocks(masked, precision[None], np.zeros(len(masked), dtype=int)):
        scales = np.sqrt(diagonal(cov))
        width = cells.shape[1]
        roots = np.linalg.cholesky(cov / scales[:, :, None] / scales[:, None] + 1e-9 * np.eye(width))
        out[rows, :width] = transpose(roots) @ out[rows, :width]
    return effects.having(out[effects.places])


def _masked_blocks(
    masked: Flags, precisions: Floats, model: Indices
) -> Iterator[tuple[Indices, Indices, Flags, Floats, Floats]]:
    """Batches of rows with about as many masked cells, padded to the same number f.

    Yields the rows (m,), their masked columns (m, f), which of those are not padding, the matching rows of the
    precision (m, f, d), and the masked cells' conditional covariance (m, f, f), the identity in the padding.
    """
    d = masked.shape[1]
    counts = np.count_nonzero(masked, axis=1)
    most = int(counts.max(initial=0))
    # Padding is cheaper than another batch while the whole job is small.
    small = len(masked) * most * most * d < 60_000
    sizes = np.minimum(counts, 1) if small else np.frexp(counts)[1]
    for size in range(1, int(sizes.max(initial=0)) + 1):
        alike = np.flatnonzero(sizes == size)
        width = int(counts[alike].max(initial=0))
        for part in chunks(len(alike), width * d):
            rows = alike[part]
            real = np.arange(width) < counts[rows, None]
            cells = np.zeros(real.shape, dtype=int)
            cells[real] = np.nonzero(masked[rows])[1]
            across = precisions[model[rows, None], cells]
            across *= real[..., None]
            block = precisions[model[rows, None, None], cells[:, :, None], cells[:, None, :]]
            block = np.where(real[:, :, None] & real[:, None, :], block, np.eye(width))
            yield rows, cells, real, across, 1 / block if width == 1 else np.linalg.inv(block)
