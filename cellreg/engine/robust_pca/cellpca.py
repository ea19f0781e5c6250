"""cellPCA: a low-rank fit under the paper's doubly robust loss, for a batch of tables at once."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine import kernels
from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    chunks,
    ratio,
    row_dot,
    stable_inverse,
    transpose,
    zero_missing,
)
from cellreg.engine.numerics.mscale import SMALLEST_SCALE, column_scales, mscale
from cellreg.engine.numerics.tanh import CELL_TANH, rho_and_weight
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.robust_pca.case_weights import case_tanh

TOLERANCE = 1e-3  # on the relative fall of the loss in one round
MAX_ROUNDS = 1000
SOLVER_STEPS = 2
SCORE_ROUNDS = 30  # of reweighting, for the scores of new rows


@dataclass(frozen=True)
class CellPCA:
    centre: Floats  # (batch, d)
    loadings: Floats  # (batch, d, k)
    scores: Floats  # (batch, n, k)
    residuals: Floats  # (batch, n, d), 0 in missing cells
    cell_scales: Floats  # (batch, d)
    cell_weights: Floats  # (batch, n, d), 0 in missing cells
    total_deviation: Floats  # (batch, n)
    case_weights: Floats  # (batch, n)
    losses: Floats  # (rounds + 1, batch)
    converged: bool


def cellpca(
    data: Floats,
    centre: Floats,
    loadings: Floats,
    scores: Floats,
    tolerance: float | None = None,
    solver_steps: int | None = None,
) -> CellPCA:
    """Minimise the loss (5) over `data` (batch, n, d) by reweighted alternating least squares, from the given start.

    Both residual scales are fixed at the start. Each half-step is a batch of small weighted least-squares
    systems, improved by `solver_steps` steps of conjugate gradients: k + 1 steps would solve them exactly,
    and any number lowers the loss.

    Parameters
    ----------
    data : ndarray of shape (batch, n, d)
        Standardised tables, with NaN.
    centre, loadings, scores : ndarrays of shapes (batch, d), (batch, d, k) and (batch, n, k)
        The start.
    tolerance : float, optional
        On the relative fall of the loss in one round.
    solver_steps : int, optional
        Of conjugate gradients in each half-step.
    """
    tolerance = tolerance or TOLERANCE
    solver_steps = solver_steps or SOLVER_STEPS
    observed = ~np.isnan(data)
    counts = observed.sum(-1)
    residuals = data - centre[:, None] - scores @ transpose(loadings)
    cell_scales = column_scales(residuals)
    residuals = np.ascontiguousarray(zero_missing(residuals))
    mask = None if observed.all() else observed
    cell_weights, deviation = cell_terms(residuals, cell_scales, mask)
    case_scale = np.fmax(mscale(np.where(counts > 0, deviation, np.nan)), SMALLEST_SCALE)[:, None]
    basis = np.ascontiguousarray(np.concatenate([np.ones((*counts.shape, 1)), scores], axis=-1))
    columns = np.ascontiguousarray(np.concatenate([centre[..., None], loadings], axis=-1))

    losses = []
    while True:
        case_rho, case_weights = case_tanh(data.shape[-1]).rho_and_weight(deviation / case_scale)  # (10)
        losses.append(case_scale[:, 0] ** 2 * row_dot(case_rho, counts) / counts.sum(-1))
        converged = len(losses) > 1 and (losses[-2] - losses[-1]).sum() <= tolerance * losses[-1].sum() + 1e-24
        if converged or len(losses) > MAX_ROUNDS:
            break
        deviation = _improve(residuals, cell_weights, basis, columns, case_weights, cell_scales, mask, solver_steps)

    return CellPCA(
        centre=columns[..., 0],
        loadings=columns[..., 1:],
        scores=basis[..., 1:],
        residuals=residuals,
        cell_scales=cell_scales,
        cell_weights=cell_weights,
        total_deviation=deviation,
        case_weights=case_weights,
        losses=np.array(losses),
        converged=bool(converged),
    )


def loss(residuals: Floats) -> Floats:
    """(5) for each table of `residuals` (batch, n, d) with NaN, under that table's own M-scales."""
    observed = ~np.isnan(residuals)
    counts = observed.sum(-1)
    deviation = cell_terms(zero_missing(residuals), column_scales(residuals), observed)[1]
    scale = np.fmax(mscale(np.where(counts > 0, deviation, np.nan)), SMALLEST_SCALE)
    rho = case_tanh(residuals.shape[-1]).rho_and_weight(deviation / scale[:, None])[0]
    return scale**2 * row_dot(rho, counts) / counts.sum(-1)


def _improve(
    residuals: Floats,
    cell_weights: Floats,
    basis: Floats,
    columns: Floats,
    case_weights: Floats,
    scales: Floats,
    observed: Flags | None,
    steps: int,
) -> Floats:
    """One round, which updates the first four arguments in place, and gives the total deviations (batch, n)."""
    if kernels.native:
        mask = residuals[:0] > 0 if observed is None else observed
        counts = residuals.shape[-1] if observed is None else observed.sum(-1)
        arrays = residuals, cell_weights, basis, columns, case_weights, scales, mask
        return np.sqrt(kernels.native.improve_subspace(*arrays, steps, CELL_TANH.constants) / np.maximum(counts, 1))
    weights = cell_weights * case_weights[..., None]
    gram = transpose(basis) @ (basis * case_weights[..., None])
    step = _least_squares_step(transpose(residuals), transpose(weights), basis, gram, steps)
    columns += step
    residuals -= basis @ transpose(step)
    basis[..., 1:] += improve_scores(residuals, cell_weights, columns[..., 1:], steps)
    if observed is not None:
        residuals *= observed
    cell_weights[:], deviation = cell_terms(residuals, scales, observed)
    return deviation


def cell_terms(residuals: Floats, scales: Floats, observed: Flags | None) -> tuple[Floats, Floats]:
    """The cell weights (8), of shape (batch, n, d), and the total deviations (6), of shape (batch, n).

    Parameters
    ----------
    residuals : ndarray of shape (batch, n, d)
        They are 0 in missing cells.
    scales : ndarray of shape (batch, d)
        Each column's residual scale.
    observed : ndarray of shape (batch, n, d) or None
        None if no cell is missing.
    """
    batch, n, d = residuals.shape
    weights = np.empty(residuals.shape)
    total = np.empty((batch, n))
    for part in chunks(n, batch * d):
        rho, weights[:, part] = rho_and_weight(residuals[:, part] * (1 / scales[:, None]))
        total[:, part] = (rho @ scales[..., None] ** 2)[..., 0]
    if observed is None:
        return weights, np.sqrt(total / d)
    weights *= observed
    return weights, np.sqrt(ratio(total, observed.sum(-1)))


def improve_scores(residuals: Floats, weights: Floats, loadings: Floats, steps: int) -> Floats:
    """The change in the scores (batch, n, k) toward weighted least squares; `residuals` are updated in place."""
    batch, n, d = residuals.shape
    change = np.zeros((batch, n, loadings.shape[-1]))
    if change.size:
        loadings = np.ascontiguousarray(loadings)
        gram = transpose(loadings) @ loadings
        for part in chunks(n, batch * d):
            change[:, part] = _least_squares_step(residuals[:, part], weights[:, part], loadings, gram, steps)
            residuals[:, part] -= change[:, part] @ transpose(loadings)
    return change


def _least_squares_step(residuals: Floats, weights: Floats, basis: Floats, gram: Floats, steps: int) -> Floats:
    """Coefficients (batch, m, k) on `basis` (batch, l, k) for each weighted row of `residuals` (batch, m, l).

    Most weights are 1, so the shared `gram` is a good preconditioner, and no system needs to be formed.
    """
    preconditioner = stable_inverse(gram)
    across = np.ascontiguousarray(transpose(basis))
    gradient = (weights * residuals) @ basis
    direction = gradient @ preconditioner
    size = row_dot(gradient, direction)
    solution = np.zeros_like(gradient)
    for remaining in reversed(range(steps)):
        image = direction @ across
        image *= weights
        image = image @ basis
        # The floor stops a row whose weights mask a direction from diverging along it.
        length = (size / (np.maximum(row_dot(direction, image), 1e-6 * size) + 1e-200))[..., None]
        solution += length * direction
        if remaining:
            gradient -= length * image
            scaled = gradient @ preconditioner
            previous = size
            size = row_dot(gradient, scaled)
            direction = scaled + (size / (previous + 1e-200))[..., None] * direction
    return solution


def robust_scores(centred: Floats, loadings: Floats, residual_scales: Floats, marginal_scales: Floats) -> Floats:
    """The scores (n, k) that minimise each row's inner sum of (5), by reweighted least squares.

    A row's residual scales start as wide as its median residual, so that a poor start does not reject every cell.

    Parameters
    ----------
    centred : ndarray of shape (n, d)
        The rows less the centre, with NaN.
    loadings : ndarray of shape (d, k)
    residual_scales, marginal_scales : ndarray of shape (d,)
        The first projection ignores the cells that are far out on the scale of their own column.
    """
    observed = ~np.isnan(centred)
    residuals = zero_missing(centred)[None]
    sizes = centred / marginal_scales
    scores = np.zeros((len(centred), loadings.shape[1]))
    for _ in range(SCORE_ROUNDS):
        weights = CELL_TANH.weight(sizes / np.fmax(MAD_FACTOR * median(np.abs(sizes)), 1)[:, None])
        scores += improve_scores(residuals, weights[None], loadings[None], SOLVER_STEPS)[0]
        sizes = np.where(observed, residuals[0] / residual_scales, np.nan)
    return scores
