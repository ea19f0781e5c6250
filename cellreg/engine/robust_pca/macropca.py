"""MacroPCA's affine subspace (Hubert, Rousseeuw and Van den Bossche, 2019), from which cellPCA starts.

MacroPCA's last steps only turn the axes inside that subspace. cellCov runs its own MCD there, so they are left out.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    Indices,
    chunks,
    eigh,
    ratio,
    row_dot,
    smallest,
    subsample,
    transpose,
)
from cellreg.engine.numerics.distributions import CELL_CUTOFF, normal_cdf, normal_quantile
from cellreg.engine.numerics.univariate import median, univariate_mcd
from cellreg.engine.robust_pca.ddc import Neighbours, ddc
from cellreg.engine.robust_pca.mcd import subset_size

ALPHA = 0.5
DIRECTIONS = 250
MAX_DIRECTION_ROWS = 5000  # rows behind the location and scale of each direction
MAX_ROUNDS = 20
ANGLE_TOLERANCE = 0.005


@dataclass(frozen=True)
class Screening:
    """The costly first steps, which serve every rank."""

    data: Floats  # (n, d) with NaN
    flags: Flags  # (n, d) from DDC
    estimates: Floats  # (n, d) DDC's predictions
    neighbours: Neighbours
    outlying_rows: Flags  # (n,)
    outlyingness: Floats  # (n,) infinite in outlying rows
    found: dict[tuple[int, float], "MacroPCA"] = field(default_factory=dict)  # by rank and alpha

    def restricted(self, rows: Indices) -> "Screening":
        """What was found in some of the rows."""
        by_row = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return Screening(neighbours=self.neighbours, found={}, **by_row)


@dataclass(frozen=True)
class MacroPCA:
    imputed: Floats  # (n, d) with flagged and missing cells replaced
    regular_rows: Flags  # (n,) the rows whose principal components span the subspace


def screen(data: Floats, rank: int = 2, alpha: float = ALPHA, by_position: bool = True) -> Screening:
    """Run DDC on `data` (n, d) and measure each row's projection outlyingness. `rank` only sets a subset size.

    As published, ties are broken and directions are drawn `by_position` of the rows.
    """
    n, d = data.shape
    cells = ddc(data)
    half = min(subset_size(alpha, n, rank), n)
    missing = np.isnan(data)
    deviation = np.abs(cells.row_outlyingness)
    # Rows that are mostly empty would look regular only because they are imputed.
    deviation[missing.sum(1) > max(d / 2, np.median(missing.sum(1)))] = np.inf
    outlying = (deviation > CELL_CUTOFF) & ~smallest(deviation, half)
    tie_break = 0.0 if by_position else normal_cdf(cells.row_outlyingness)
    cleanest = smallest(np.where(outlying, d, cells.flags.sum(1)) + tie_break, half)
    points = np.where(missing | (cells.flags & cleanest[:, None]), cells.estimates, data)
    outlyingness = np.where(outlying, np.inf, _outlyingness(points, alpha, by_position))
    return Screening(
        data=data,
        flags=cells.flags,
        estimates=cells.estimates,
        neighbours=cells.model.neighbours,
        outlying_rows=outlying,
        outlyingness=outlyingness,
    )


def macropca(screening: Screening, rank: int, alpha: float = ALPHA) -> MacroPCA:
    """Impute the flagged and missing cells from a subspace of this rank, and find the rows that lie near it."""
    if (rank, alpha) not in screening.found:
        screening.found[rank, alpha] = _macropca(screening, rank, alpha)
    return screening.found[rank, alpha]


def _macropca(screening: Screening, rank: int, alpha: float) -> MacroPCA:
    data = screening.data
    outlying = screening.outlying_rows
    missing = np.isnan(data)
    replaced = missing | screening.flags
    core = smallest(screening.outlyingness, min(subset_size(alpha, len(data), rank), int((~outlying).sum())))
    imputed = np.where(replaced, screening.estimates, data)
    centre, loadings = principal_subspace(imputed[core], rank)
    if replaced.any():
        for _ in range(MAX_ROUNDS):
            np.copyto(imputed, centre + (imputed - centre) @ loadings @ loadings.T, where=replaced)
            previous = loadings
            centre, loadings = principal_subspace(imputed[core], rank)
            overlap = loadings.T @ previous
            cosine = math.sqrt(max(np.linalg.eigvalsh(overlap @ overlap.T).min(initial=1), 0))
            if math.acos(cosine) <= ANGLE_TOLERANCE * math.pi / 2:
                break
        np.copyto(imputed, centre + (imputed - centre) @ loadings @ loadings.T, where=replaced)

    offset = np.where(missing | core[:, None], imputed, data) - centre
    offset -= offset @ loadings @ loadings.T
    distance = np.cbrt(row_dot(offset, offset))
    location, scale = univariate_mcd(distance, alpha)
    regular = (distance <= location + scale * normal_quantile(0.99)) & ~outlying
    exact_fit = scale < 1e-7 or regular.sum() <= rank + 1
    return MacroPCA(imputed=imputed, regular_rows=core if exact_fit else regular)


def principal_subspace(data: Floats, rank: int, rows: Flags | None = None) -> tuple[Floats, Floats]:
    """The mean (..., d) and leading principal axes (..., d, rank) of the chosen rows of `data` (..., n, d)."""
    if rows is None:
        centre = data.mean(-2)
        offset = data - centre[..., None, :]
    else:
        centre = (1.0 * rows[..., None, :] @ data)[..., 0, :] / np.maximum(rows.sum(-1), 1)[..., None]
        offset = (data - centre[..., None, :]) * rows[..., None]
    n, d = offset.shape[-2:]
    if d <= n:
        return centre, eigh(transpose(offset) @ offset)[1][..., ::-1][..., :rank].copy()
    left = eigh(offset @ transpose(offset))[1][..., ::-1][..., :rank]
    return centre, np.linalg.qr(transpose(offset) @ left)[0]


def _row_pairs(n: int) -> Indices:
    """The pairs of rows (m, 2) whose differences are the directions, from the published congruential sequence."""
    if n * (n - 1) // 2 <= DIRECTIONS:
        return np.transpose(np.triu_indices(n, 1))
    state = 0
    rows = list[int]()
    while len(rows) < 2 * DIRECTIONS:
        state = (5761 * state + 999) % 65536
        row = n * state // 65536
        if len(rows) % 2 == 0 or row != rows[-1]:
            rows.append(row)
    return np.reshape(rows, (-1, 2))


def _outlyingness(points: Floats, alpha: float, by_position: bool) -> Floats:
    """The Stahel-Donoho outlyingness (n,) of `points` (n, d): the largest robust z-score over the directions."""
    pairs = _row_pairs(len(points))
    directions = points[pairs[:, 0]] - points[pairs[:, 1]]
    if not by_position and len(pairs) == DIRECTIONS >= len(points):
        directions = points - median(points.T)
    directions = ratio(directions, np.linalg.norm(directions, axis=1, keepdims=True))
    location, scale = univariate_mcd(directions @ points[subsample(len(points), MAX_DIRECTION_ROWS)].T, alpha)
    inverse_scale = ratio(1.0 * (scale > 1e-12), scale)
    out = np.empty(len(points))
    for part in chunks(len(points), len(directions)):
        out[part] = (np.abs(points[part] @ directions.T - location) * inverse_scale).max(1)
    return out
