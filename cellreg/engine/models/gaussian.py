"""A Gaussian model of a table with masked cells, shrunk so that it suits rows that it has not seen."""

import numpy as np

from cellreg.engine.models.constants import NUGGET
from cellreg.engine.numerics.arrays import Flags, Floats, eigh, from_eigen, ratio, row_dot
from cellreg.engine.numerics.conditional import Conditional, condition, left_out, masked_scatter
from cellreg.engine.screening.flagging import SHRINKAGES

PRIOR_ROWS = 20  # that a column's own residual variance borrows from the others, which steadies it in a short table
MIN_VARIANCE = 1e-4  # of a standardised column, which may be constant once its outliers are masked
MAX_SQUARE = 25  # of a residual: an outlier that was not masked counts as five standard deviations
INFLATION_RANGE = 0.5, 1.5  # of the whole covariance; a greater misfit is particular to some columns


def given(z: Floats, masked: Flags, precision: Floats) -> Conditional:
    """Each cell of the centred rows `z` (n, d), given the row's other cells that are not `masked`."""
    return condition(z, masked, precision[None], np.zeros(len(z), dtype=int))


def fit_gaussian(z: Floats, masked: Flags, rounds: int = 3) -> tuple[Floats, Floats, float]:
    """Estimate the Gaussian model of (1) by EM, and rescale it to fit the leave-one-out residuals.

    Parameters
    ----------
    z, masked : ndarray of shape (n, d)
        Standardised rows, and the cells to treat as missing.
    rounds : int
        Of EM.

    Returns
    -------
    mean : ndarray of shape (d,)
    precision : ndarray of shape (d, d)
    row_weight : float
        The weight of one row's outer product in the covariance.
    """
    seen = ~masked.all(1)
    if seen.sum() > 2:
        z = z[seen]
        masked = masked[seen]
    n, d = z.shape
    mean = np.zeros(d)
    precision = np.eye(d)
    for _ in range(rounds if masked.any() else 1):
        filled = np.where(masked, given(z - mean, masked, precision).expected + mean, z)
        imputation_cov = masked_scatter(masked, precision[None], np.zeros(n, dtype=int))[0][0] / n
        mean = filled.mean(0)
        cov = (filled - mean).T @ (filled - mean) / n + imputation_cov
        scales = np.sqrt(np.maximum(np.diag(cov), MIN_VARIANCE))[:, None]
        values, axes = eigh(cov / scales / scales.T)
        values = np.maximum(values, 0)
        loadings = axes / scales
        imputation_variances = row_dot(loadings.T @ imputation_cov, loadings.T)
        shrinkage = _shrinkage(((filled - mean) @ loadings) ** 2, imputation_variances, values)
        values = (1 - shrinkage) * values + shrinkage
        precision = from_eigen(1 / values, loadings)

    cells = given(z - mean, masked, precision)
    row_weight = (1 - shrinkage) / (n - 1)
    residuals = left_out(np.where(masked, 0, z - mean - cells.expected) / np.sqrt(cells.variances), cells, row_weight)
    squares = np.minimum(residuals**2, MAX_SQUARE).sum(0)
    counts = (~masked).sum(0)
    pooled = ratio(squares.sum(), counts.sum(), 1)
    # A factor for each column would distort the close relations among them, so a column only gains variance of its own.
    inflation = float(np.clip(pooled, *INFLATION_RANGE))
    own = np.maximum((squares + PRIOR_ROWS * pooled) / (counts + PRIOR_ROWS) - inflation, 0) / np.diag(precision)
    cov = inflation * from_eigen(values, axes * scales) + np.diag(own + NUGGET)
    return mean, np.linalg.inv(cov), inflation * row_weight


def _shrinkage(squares: Floats, imputation_variances: Floats, values: Floats) -> float:
    """The posterior mean of the shrinkage toward the diagonal, under the leave-one-out likelihood.

    Parameters
    ----------
    squares : ndarray of shape (n, d)
        The rows' squared coordinates along the correlation matrix's eigenvectors.
    imputation_variances : ndarray of shape (d,)
        The mean conditional variance of the masked cells, along the same.
    values : ndarray of shape (d,)
        The eigenvalues.
    """
    n, d = squares.shape
    variances = (1 - SHRINKAGES) * values[:, None] + SHRINKAGES
    distances = squares @ (1 / variances)
    unexplained = np.maximum(1 - (1 - SHRINKAGES) * distances / (n - 1), 1e-12)  # one less each row's leverage
    size = np.maximum((distances / unexplained).mean(0) + imputation_variances @ (1 / variances), 1e-300)
    logs = -n / 2 * (d * np.log(size) + np.log(variances).sum(0) + np.log(unexplained).mean(0))
    weights = np.exp(logs - logs.max())
    return float(weights @ SHRINKAGES / weights.sum())
