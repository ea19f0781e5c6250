"""A Gaussian model of a table with hidden cells, shrunk so that it suits rows that it has not seen."""

import numpy as np

from cellreg.engine.models.constants import NUGGET
from cellreg.engine.numerics.arrays import Flags, Floats, eigh, from_eigen, ratio, row_dot
from cellreg.engine.numerics.conditional import Conditional, condition, left_out, masked_scatter
from cellreg.engine.screening.flagging import SHRINKAGES

PRIOR_ROWS = 20  # that a column's own residual variance borrows from the others


def given(z: Floats, masked: Flags, precision: Floats) -> Conditional:
    """Each cell of the centred rows `z` (n, d), given the row's other cells that are not `masked`."""
    return condition(z, masked, precision[None], np.zeros(len(z), dtype=int))


def fit_gaussian(z: Floats, masked: Flags, rounds: int = 3) -> tuple[Floats, Floats, float]:
    """The mean and precision of standardised `z` (n, d) by EM, and the share of one row in that covariance."""
    if (seen := ~masked.all(1)).sum() > 2:
        z, masked = z[seen], masked[seen]
    n, d = z.shape
    mean, precision = np.zeros(d), np.eye(d)
    for _ in range(rounds if masked.any() else 1):
        filled = np.where(masked, given(z - mean, masked, precision).expected + mean, z)
        unseen = masked_scatter(masked, precision[None], np.zeros(n, dtype=int))[0][0] / n
        mean = filled.mean(0)
        cov = (filled - mean).T @ (filled - mean) / n + unseen
        scales = np.sqrt(np.maximum(np.diag(cov), 1e-4))[:, None]
        values, axes = eigh(cov / scales / scales.T)
        values, turn = np.maximum(values, 0), axes / scales
        amount = _shrinkage(((filled - mean) @ turn) ** 2, row_dot(turn.T @ unseen, turn.T), values)
        values = (1 - amount) * values + amount
        precision = from_eigen(1 / values, turn)
    cells, share, counts = given(z - mean, masked, precision), (1 - amount) / (n - 1), (~masked).sum(0)
    residuals = left_out(np.where(masked, 0, z - mean - cells.expected) / np.sqrt(cells.variances), cells, share)
    squares = np.minimum(residuals**2, 25).sum(0)
    pooled = ratio(squares.sum(), counts.sum(), 1)
    # A factor for each column would bend the close relations among them, so a column only gains variance of its own.
    size = float(np.clip(pooled, 0.5, 1.5))
    own = np.maximum((squares + PRIOR_ROWS * pooled) / (counts + PRIOR_ROWS) - size, 0) / np.diag(precision)
    return mean, np.linalg.inv(size * from_eigen(values, axes * scales) + np.diag(own + NUGGET)), size * share


def _shrinkage(squares: Floats, unseen: Floats, values: Floats) -> float:
    """Toward the diagonal: the mean under each row's likelihood when it is left out. It needs no random folds.

    The rows' `squares` (n, d), and the hidden cells' variances (d,), are along the axes with these eigenvalues.
    """
    (n, d), variances = squares.shape, (1 - SHRINKAGES) * values[:, None] + SHRINKAGES
    distances = squares @ (1 / variances)
    left = np.maximum(1 - (1 - SHRINKAGES) * distances / (n - 1), 1e-12)
    size = np.maximum((distances / left).mean(0) + unseen @ (1 / variances), 1e-300)
    logs = -n / 2 * (d * np.log(size) + np.log(variances).sum(0) + np.log(left).mean(0))
    weights = np.exp(logs - logs.max())
    return float(weights @ SHRINKAGES / weights.sum())
