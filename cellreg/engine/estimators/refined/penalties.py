"""The ridge penalty, by cross-validation of a weighted regression on the imputed rows.

Each row is left out in turn, which needs no random folds. Clusters are left out whole, a fold at a time.
"""

import numpy as np

from cellreg.engine.estimators.refined import equations
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.basis import Basis
from cellreg.engine.models.constants import PLENTY
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, eigh, inverse, ratio, subsample, zero_missing
from cellreg.engine.numerics.ridge import MOST_USED, PENALTIES
from cellreg.engine.problem import Options, Problem

LEAST_IF_SATURATED = 1e-3  # chosen: the least ridge where the columns could fit the rows exactly
NEGLIGIBLE = 1e-4  # chosen: a row's weight over the largest, or one less its leverage, that counts as 0
MAX_RESPONSES = 16  # chosen for speed: beyond these, a subsample stands for all


def classifying_ridge(
    problem: Problem,
    basis: Basis,
    design: Floats,
    y: Floats,
    weights: Floats,
    options: Options,
    units: Floats | float = 1,
) -> tuple[float, Floats]:
    """The ridge under which cells are classified.

    Parameters
    ----------
    design : ndarray of shape (n, k)
    y, weights : ndarray of shape (n, q)
        The standardised responses, with NaN, and their working weights.
    units : float or ndarray of shape (q,)
        By which the responses are multiplied in the criterion.

    Returns
    -------
    ridge : float
    table : ndarray of shape (candidates, 2)
        Each ridge and its criterion; empty where the rows are too many to need a penalty.
    """
    if (~np.isnan(y)).sum(0).min() >= PLENTY * (basis.units > 0).sum() and not problem.crowded:
        return 0.0, np.empty((0, 2))
    grid = _default_grid(problem, basis, weights)
    table = cross_validate(problem, basis, design, y * units, weights, grid, options.folds)
    ridges = table[table[:, 0] >= _best(table), 0]
    if can_interpolate(basis, ~np.isnan(problem.endog)):
        # A fit that all but interpolates may predict best, but its error scale collapses, and clean cells are rejected.
        gram = design.T @ design / len(design)
        for ridge in ridges:
            used = np.sum(equations.step_matrices(gram[None], ridge * basis.penalty) * gram)
            if used <= MOST_USED * len(design):
                return float(ridge), table
    return float(ridges[0]), table


def choose_ridges(state: State, options: Options) -> tuple[float, float, Floats]:
    """The ridge that classifies the cells, the one that `options` ask for, and the latter's table (candidates, 2)."""
    problem = state.problem
    basis = state.basis
    if not basis.units.any():
        return 0.0, 0.0, np.empty((0, 2))
    best = state.fit.best
    weights = state.fit.by_row(state.working_weights) * ~state.configurations.patterns.y[best]
    design = state.configurations.design[best]
    units = 1 if options.standardize else state.scale.scale
    classifying, table = classifying_ridge(problem, basis, design, state.rows.y, weights, options, units)
    default = _best(table) if len(table) else 0.0
    grid = _default_grid(problem, basis, weights)

    if options.penalties is None:
        if not len(table):  # with plenty of rows the table is only shown
            table = cross_validate(problem, basis, design, state.rows.y * units, weights, grid, options.folds)
        return classifying, default, table
    asked = np.array(options.penalties)
    grid = np.unique(np.where((asked == 0) & (grid[0] > 0), default, asked))  # a saturated fit needs a penalty
    if len(grid) == 1:
        return classifying, float(grid[0]), np.empty((0, 2))
    table = cross_validate(problem, basis, design, state.rows.y * units, weights, grid, options.folds)
    return classifying, _best(table), table


def can_interpolate(basis: Basis, counted: Flags) -> bool:
    """Whether the columns could all but fit the `counted` cells (n, q) of some response exactly."""
    return bool(basis.axes.shape[1] > MOST_USED * counted.sum(0).min())


def cross_validate(
    problem: Problem, basis: Basis, design: Floats, y: Floats, weights: Floats, ridges: Floats, folds: int
) -> Floats:
    """The `ridges` beside the weighted mean squared errors of the rows left out; shape (ridges, 2)."""
    responses = np.arange(y.shape[1])[subsample(y.shape[1], MAX_RESPONSES)]
    normalised = ratio(weights, weights.sum(0))
    total = np.zeros(len(ridges))
    for j in responses:
        column = zero_missing(y[:, j])
        if problem.clusters is None:
            total += _leave_one_out(design, column, normalised[:, j], basis.penalty, ridges)
        else:
            total += _leave_folds_out(design, column, normalised[:, j], basis.penalty, ridges, problem.clusters % folds)
    return np.column_stack([ridges, total / len(responses)])


def _leave_one_out(design: Floats, y: Floats, weights: Floats, penalty: Floats, ridges: Floats) -> Floats:
    """The criterion (ridges,) for one response `y` (n,), with `weights` (n,) that add up to 1."""
    rows, gains = _ridge_path(design, weights, penalty, ridges)
    unfitted = np.maximum(1 - weights[:, None] * (rows**2 @ gains), 1e-6)
    residuals = y[:, None] - rows @ (((weights * y) @ rows)[:, None] * gains)
    # A row that alone shows some level cannot be predicted under any penalty.
    predictable = unfitted[:, -1:] > NEGLIGIBLE
    return weights @ (residuals / unfitted * predictable) ** 2


def _leave_folds_out(
    design: Floats, y: Floats, weights: Floats, penalty: Floats, ridges: Floats, folds: Indices
) -> Floats:
    """The same, given each row's fold (n,)."""
    total = np.zeros(len(ridges))
    for fold in np.unique(folds):
        held = folds == fold
        training = ratio(weights * ~held, weights @ ~held)
        rows, gains = _ridge_path(design, training, penalty, ridges)
        predicted = rows[held] @ (((training * y) @ rows)[:, None] * gains)
        total += weights[held] @ (y[held, None] - predicted) ** 2
    return total


def _ridge_path(design: Floats, weights: Floats, penalty: Floats, ridges: Floats) -> tuple[Floats, Floats]:
    """The rows (n, k) on axes that diagonalise their sums of squares and the penalty; and the gains (k, ridges)."""
    gram = (design.T * weights) @ design
    pivot = np.trace(gram) / max(np.trace(penalty), 1e-300) + 1e-100
    jitter = (1e-10 * np.diag(gram).mean() + 1e-100) * np.eye(len(gram))
    whiten = inverse(np.linalg.cholesky(gram + pivot * penalty + jitter))
    values, axes = eigh(whiten @ (pivot * penalty) @ whiten.T)
    values = np.clip(values, 0, 1)[:, None]
    return design @ (whiten.T @ axes), 1 / (1 - values + values * ridges / pivot + 1e-12)


def _default_grid(problem: Problem, basis: Basis, weights: Floats) -> Floats:
    """Without the least penalties if the rows that have `weights` could be fitted exactly: all would look perfect."""
    saturated = problem.crowded or can_interpolate(basis, weights > NEGLIGIBLE * weights.max(0))
    grid = PENALTIES[PENALTIES >= LEAST_IF_SATURATED] if saturated else PENALTIES
    penalised = basis.units > 0
    return grid * np.mean((basis.scales[penalised] / basis.units[penalised]) ** 2)


def _best(table: Floats) -> float:
    """The least ridge among those whose criterion is the best, to within rounding."""
    return float(table[np.argmax(table[:, 1] <= table[:, 1].min() * (1 + 1e-9)), 0])
