"""Gaussian EM for one table with fixed gaps, under many sets of row weights at once: folds, or resamples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, chunks, from_eigen, transpose, zero_missing
from cellreg.engine.numerics.fixed_point import pack, solve, unpack
from cellreg.engine.screening.flagging import shrink

MAX_STEPS = 200


@dataclass(frozen=True)
class _Group:
    """The m rows that have exactly f gaps."""

    rows: Indices  # (m,)
    cells: Indices  # (f, m) places in the flat table
    pairs: Indices  # (f, f, m) places in a flat covariance
    scatter: Any  # sparse (d * d, f * f * m): sums entries into their places


class GappedTable:
    """A table (n, d) with NaN, arranged for EM. The E-step shrinks the covariance toward its diagonal."""

    def __init__(self, z: Floats, shrinkage: float) -> None:
        from scipy.sparse import csc_array

        self.shrinkage, self.values, self.visible = shrinkage, zero_missing(z), 1.0 * ~np.isnan(z)
        d, counts = z.shape[1], np.isnan(z).sum(1)
        self.groups = []
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            for part in chunks(len(alike), count * count):
                rows = alike[part]
                columns = np.nonzero(np.isnan(z[rows]))[1].reshape(-1, count).T
                pairs = np.ascontiguousarray(columns[:, None] * d + columns)
                entries = np.ones(pairs.size), pairs.ravel(), np.arange(pairs.size + 1)
                self.groups.append(_Group(rows, rows * d + columns, pairs, csc_array(entries, (d * d, pairs.size))))

    def precisions(self, cov: Floats) -> Floats:
        """The inverses of the shrunken covariances (b, d, d)."""
        shrunk = shrink(cov, self.shrinkage)
        try:
            np.linalg.cholesky(shrunk)
            return np.linalg.inv(shrunk)
        except np.linalg.LinAlgError:  # an accelerated step may leave the positive definite cone
            values, axes = np.linalg.eigh(shrunk)
            return from_eigen(1 / np.maximum(np.abs(values), 1e-10), axes)

    def step(self, moments: Floats, weights: Floats) -> Floats:
        """One EM update of `moments` (b or 1, d + 1, d), for each set of row `weights` (b, n)."""
        mean, cov = unpack(moments)
        (n, d), batch = self.values.shape, len(weights)
        shares = weights / np.maximum(weights.sum(1, keepdims=True), 1e-12)
        precisions = self.precisions(cov)
        filled = (self.values - mean[:, None]) * self.visible
        pull, flat = (filled @ precisions).reshape(-1, n * d).T, filled.reshape(-1, n * d).T
        entries = np.ascontiguousarray(precisions.reshape(-1, d * d).T)
        spread = np.zeros((d * d, batch))
        for group in self.groups:
            inverse = _invert_leading(entries[group.pairs])
            flat[group.cells] = -np.einsum("ijmb,jmb->imb", inverse, np.ascontiguousarray(pull[group.cells]))
            spread += group.scatter @ (inverse * shares.T[group.rows]).reshape(-1, batch)
        weighted = filled * shares[..., None]
        shift = (shares[:, None] @ filled)[:, 0]
        cov = transpose(weighted) @ filled + spread.T.reshape(batch, d, d) - shift[..., None] * shift[:, None]
        return pack(mean + shift, (cov + transpose(cov)) / 2)

    def fit(
        self, start: Floats, weights: Floats, tolerance: float, offset: Floats | None = None
    ) -> tuple[Floats, Flags]:
        """The fixed points (b, d + 1, d) of the update plus `offset`, from `start` (d + 1, d), and which converged.

        Convergence is judged where `start`'s covariance is the identity, so that thin directions count in full.
        """
        values, axes = np.linalg.eigh(shrink(start[1:], self.shrinkage))
        lengths = np.sqrt(np.maximum(values, 1e-10))

        def update(active: Indices, current: Floats) -> Floats:
            image = self.step(_transform(current, (axes * lengths).T), weights[active])
            return _transform(image if offset is None else image + offset[active], axes / lengths)

        first = np.repeat(_transform(start[None], axes / lengths), len(weights), axis=0)
        solutions, converged = solve(update, first, tolerance, MAX_STEPS)
        return _transform(solutions, (axes * lengths).T), converged


def _transform(moments: Floats, matrix: Floats) -> Floats:
    """The moments of the rows times `matrix`."""
    out = moments @ matrix
    out[:, 1:] = matrix.T @ out[:, 1:]
    return out


def _invert_leading(blocks: Floats) -> Floats:
    """Invert positive definite matrices held in the two leading axes, in place where elimination beats LAPACK."""
    size = len(blocks)
    if size > 14 or blocks[0, 0].size < 8 * size:
        return np.linalg.inv(blocks.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
    for pivot in range(size):
        column = blocks[:, pivot].copy()
        blocks[:, pivot], blocks[pivot, pivot] = 0, 1
        blocks[pivot] /= column[pivot]
        column[pivot] = 0
        blocks -= column[:, None] * blocks[pivot]
    return blocks
