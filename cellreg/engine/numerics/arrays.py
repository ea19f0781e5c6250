"""Array types, and small batched operations that the engine shares."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellreg.engine import kernels

Floats = NDArray[Any]  # float64, except in cellBoot's simulated samples
Flags = Any  # a boolean array; NumPy's stubs would type each of its reductions as "array or scalar"
Indices = NDArray[Any]

CHUNK_CELLS = 1 << 19  # temporaries of this many cells stay near the cache
MAX_COMPILED = 128  # columns; beyond that BLAS and LAPACK are quicker


def transpose(batch: Floats) -> Floats:
    """Transpose each matrix of a batch."""
    return batch.swapaxes(-1, -2)


def diagonal(batch: Floats) -> Floats:
    """The diagonal of each matrix of a batch."""
    return batch.diagonal(0, -2, -1)


def row_dot(left: Floats, right: Floats) -> Floats:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", left, right)


def ratio(top: Floats, bottom: Floats, empty: float = 0.0) -> Floats:
    """`top / bottom` where `bottom` is positive, and `empty` elsewhere."""
    positive = np.greater(bottom, 0)
    if np.count_nonzero(positive) == positive.size:
        return np.asarray(top / bottom)
    return np.where(positive, top / np.where(positive, bottom, 1), empty)


def zero_missing(values: Floats) -> Floats:
    """A copy with 0 in place of NaN."""
    return np.where(np.isnan(values), 0, values)


def chunks(count: int, cells_each: int, budget: int = CHUNK_CELLS) -> Iterator[slice]:
    """Slices of `range(count)` that hold about `budget` cells each."""
    step = max(1, budget // max(cells_each, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def subsample(count: int, most: int) -> Indices | slice:
    """All of `count` rows, or a fixed pseudo-random choice of `most` of them."""
    if count <= most:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def smallest(values: Floats, count: int) -> Flags:
    """Mark the `count` smallest values along the last axis; ties go to the earlier position."""
    limit = np.partition(values, count - 1, axis=-1)[..., count - 1 : count]
    chosen = values <= limit
    if np.count_nonzero(chosen) == count * limit.size:
        return chosen
    below = values < limit
    tied = values == limit
    return below | (tied & (np.cumsum(tied, axis=-1) <= count - below.sum(-1, keepdims=True)))


def eigh(matrices: Floats) -> tuple[Floats, Floats]:
    """The ascending eigenvalues (..., d) and the eigenvectors (..., d, d) of symmetric matrices."""
    size = matrices.shape[-1]
    if kernels.native and 0 < size <= MAX_COMPILED:
        values, axes = kernels.native.eigh(matrices.reshape(-1, size, size))
        if not np.isnan(values).any():  # else LAPACK solves it, or says why not
            return values.reshape(matrices.shape[:-1]), axes.reshape(matrices.shape)
    return np.linalg.eigh(matrices)


def from_eigen(values: Floats, vectors: Floats) -> Floats:
    """The symmetric matrices with these eigenvalues (..., d) and eigenvectors (..., d, d)."""
    return (vectors * values[..., None, :]) @ transpose(vectors)


def symmetric_root(cov: Floats) -> Floats:
    """The symmetric square roots of covariances (..., d, d), whose negative eigenvalues count as 0."""
    values, axes = eigh(cov)
    return from_eigen(np.sqrt(np.maximum(values, 0)), axes)


def triangular_root(rows: Floats) -> Floats:
    """A matrix with the cross-product of `rows` (n, d), and at most d rows."""
    return np.asarray(np.linalg.qr(rows, "r"))


def compress(root: Floats) -> Floats:
    """A root of the same cross-product, with no more rows than columns."""
    if len(root) <= root.shape[1]:
        return root
    # Without the scaling, rounding in the columns with large units would swamp the others.
    sizes = np.abs(root).max(0)
    scaled = ratio(root, sizes)
    return symmetric_root(scaled.T @ scaled) * sizes


def run_sums(values: Floats, starts: Indices) -> Floats:
    """Sum `values` (n, ...) over runs of rows, none of them empty, that begin at `starts` (m,)."""
    if kernels.native and values.ndim > 1 and values.size:
        return kernels.native.run_sums(values.reshape(len(values), -1), starts).reshape(len(starts), *values.shape[1:])
    return np.add.reduceat(values, starts, axis=0)


def label_sums(values: Floats, labels: Indices) -> Floats:
    """Sum `values` (n, ...) over the rows with each of the `labels` (n,), which are numbered 0, 1, 2 and so on."""
    order = np.argsort(labels, kind="stable")
    return run_sums(values[order], np.flatnonzero(np.diff(labels[order], prepend=-1)))


def stable_inverse(gram: Floats) -> Floats:
    """Invert positive semi-definite matrices; a relative jitter keeps singular ones finite."""
    jitter = 1e-12 * diagonal(gram).sum(-1)[..., None, None] / max(gram.shape[-1], 1) + 1e-150
    return inverse(gram + jitter * np.eye(gram.shape[-1]))


def inverse(matrices: Floats) -> Floats:
    """Invert matrices (..., d, d) that need no pivoting: positive definite or triangular ones."""
    size = matrices.shape[-1]
    if not (kernels.native and 0 < size <= MAX_COMPILED):
        return np.linalg.inv(matrices)
    return kernels.native.inverse(matrices.reshape(-1, size, size)).reshape(matrices.shape)


def weighted_grams(table: Floats, weights: Floats) -> Floats:
    """The cross-products (m, d, d) of the finite rows of `table` (n, d), under each set of `weights` (m, n)."""
    if kernels.native and table.shape[1] <= MAX_COMPILED:
        return kernels.native.weighted_grams(table, weights)
    out = np.empty((len(weights), table.shape[1], table.shape[1]))
    for gram, each in zip(out, weights, strict=True):
        rows = table[each != 0]
        gram[:] = (rows.T * each[each != 0]) @ rows
    return out


def invert(matrices: Floats) -> tuple[Floats, Floats]:
    """The inverses (b, d, d) and log-determinants (b,) of positive definite matrices."""
    size = matrices.shape[-1]
    if len(matrices) * size * size > CHUNK_CELLS // 4 and len(matrices) > 1:
        parts = [invert(matrices[part]) for part in chunks(len(matrices), size * size, CHUNK_CELLS // 4)]
        return np.concatenate([each[0] for each in parts]), np.concatenate([each[1] for each in parts])
    if size > 8:
        # By halves, so that most of the work is in matrix products, which NumPy batches well.
        half = size // 2
        first, logdet = invert(matrices[:, :half, :half])
        slopes = first @ matrices[:, :half, half:]
        second, more = invert(matrices[:, half:, half:] - matrices[:, half:, :half] @ slopes)
        out = np.empty(matrices.shape)
        out[:, :half, half:] = -slopes @ second
        out[:, half:, half:] = second
        out[:, half:, :half] = transpose(out[:, :half, half:])
        out[:, :half, :half] = first - slopes @ out[:, half:, :half]
        return out, logdet + more
    # For small matrices, elimination across the whole batch beats a LAPACK call for each.
    blocks = matrices.transpose(1, 2, 0).copy()
    logdet = np.zeros(len(matrices))
    for pivot in range(size):
        column = blocks[:, pivot].copy()
        blocks[:, pivot] = 0
        blocks[pivot, pivot] = 1
        blocks[pivot] /= column[pivot]
        logdet += np.log(np.abs(column[pivot]))
        column[pivot] = 0
        blocks -= column[:, None] * blocks[pivot]
    return np.ascontiguousarray(blocks.transpose(2, 0, 1)), logdet
