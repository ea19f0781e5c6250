"""The ridge penalty, by cross-validation of a weighted regression on the repaired rows.

Each row is left out in turn, which needs no random folds. Clusters are left out whole, a fold at a time.
"""

import numpy as np

from cellreg.engine.estimators.refined import equations
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.basis import Basis
from cellreg.engine.models.constants import PLENTY
from cellreg.engine.numerics.arrays import Flags, Floats, eigh, inverse, ratio, subsample, zero_missing
from cellreg.engine.numerics.ridge import MOST_USED, PENALTIES
from cellreg.engine.problem import Options, Problem

LEAST_IF_SATURATED = 1e-3  # where the columns could fit the rows exactly
NEGLIGIBLE = 1e-4  # a row's weight, over the largest
MAX_RESPONSES = 16  # beyond these, some speak for all


def classifying_ridge(
    problem: Problem,
    basis: Basis,
    design: Floats,
    y: Floats,
    weights: Floats,
    options: Options,
    units: Floats | float = 1,
) -> tuple[float, Floats]:
    """The ridge under which cells are judged, in a regression of `y` (n, q) on the `design` (n, k); and any table."""
    if (y == y).sum(0).min() >= PLENTY * (basis.units > 0).sum() and not problem.crowded:
        return 0.0, np.empty((0, 2))
    grid = _default_grid(problem, basis, weights)
    table = cross_validate(problem, basis, design, y * units, weights, grid, options.folds)
    ridges, gram = table[table[:, 0] >= _best(table), 0], design.T @ design / len(design)
    # A fit that all but interpolates may predict best, but its error scale collapses, and good responses look bad.
    for ridge in ridges if can_interpolate(basis, problem.endog == problem.endog) else ():
        if np.sum(equations.step_matrices(gram[None], ridge * basis.penalty) * gram) <= MOST_USED * len(design):
            return float(ridge), table
    return float(ridges[0]), table


def choose_ridges(state: State, options: Options) -> tuple[float, float, Floats]:
    """The ridge that judges the cells, the one that `options` ask for, and the latter's table (candidates, 2)."""
    problem, basis, best = state.problem, state.basis, state.fit.best
    if not basis.units.any():
        return 0.0, 0.0, np.empty((0, 2))
    weights = state.fit.by_row(equations.weights(state.fit, state.terms)) * ~state.configurations.patterns.y[best]
    design, units = state.configurations.design[best], 1 if options.standardize else state.scale.scale
    judging, table = classifying_ridge(problem, basis, design, state.rows.y, weights, options, units)
    default, grid = _best(table) if len(table) else 0.0, _default_grid(problem, basis, weights)
    if options.penalties is not None:
        asked = np.array(options.penalties)
        grid = np.unique(np.where((asked == 0) & (grid[0] > 0), default, asked))  # a saturated fit needs a penalty
        if len(grid) == 1:
            return judging, float(grid[0]), np.empty((0, 2))
    if options.penalties is not None or not len(table):  # with plenty of rows the table is only shown
        table = cross_validate(problem, basis, design, state.rows.y * units, weights, grid, options.folds)
    return judging, default if options.penalties is None else _best(table), table


def can_interpolate(basis: Basis, counted: Flags) -> bool:
    """Whether the columns could all but fit the `counted` cells (n, q) of some response exactly."""
    return bool(basis.axes.shape[1] > MOST_USED * counted.sum(0).min())


def cross_validate(
    problem: Problem, basis: Basis, design: Floats, y: Floats, weights: Floats, ridges: Floats, folds: int
) -> Floats:
    """The `ridges` beside the weighted mean squared errors of the rows left out; shape (ridges, 2)."""
    asked, out = np.arange(y.shape[1])[subsample(y.shape[1], MAX_RESPONSES)], np.zeros(len(ridges))
    for column, shares in zip(zero_missing(y[:, asked]).T, ratio(weights, weights.sum(0))[:, asked].T, strict=True):
        if problem.clusters is None:
            rows, gains = _ridge_path(design, shares, basis.penalty, ridges)
            left = np.maximum(1 - shares[:, None] * (rows**2 @ gains), 1e-6)
            residuals = column[:, None] - rows @ (((shares * column) @ rows)[:, None] * gains)
            # A row that alone shows some level cannot be predicted under any penalty.
            out += shares @ (residuals / left * (left[:, -1:] > 1e-4)) ** 2
            continue
        for fold in np.unique(problem.clusters % folds):
            held = problem.clusters % folds == fold
            rest = ratio(shares * ~held, shares @ ~held)
            rows, gains = _ridge_path(design, rest, basis.penalty, ridges)
            out += shares[held] @ (column[held, None] - rows[held] @ (((rest * column) @ rows)[:, None] * gains)) ** 2
    return np.column_stack([ridges, out / len(asked)])


def _ridge_path(design: Floats, shares: Floats, penalty: Floats, ridges: Floats) -> tuple[Floats, Floats]:
    """The rows (n, k) on axes that diagonalise their sums of squares and the penalty; and the gains (k, ridges)."""
    gram = (design.T * shares) @ design
    pivot = np.trace(gram) / max(np.trace(penalty), 1e-300) + 1e-100
    whiten = inverse(
        np.linalg.cholesky(gram + pivot * penalty + (1e-10 * np.diag(gram).mean() + 1e-100) * np.eye(len(gram)))
    )
    values, axes = eigh(whiten @ (pivot * penalty) @ whiten.T)
    values = np.clip(values, 0, 1)[:, None]
    return design @ (whiten.T @ axes), 1 / (1 - values + values * ridges / pivot + 1e-12)


def _default_grid(problem: Problem, basis: Basis, weights: Floats) -> Floats:
    """Without the least penalties if the rows that have `weights` could be fitted exactly: all would look perfect."""
    saturated = problem.crowded or can_interpolate(basis, weights > NEGLIGIBLE * weights.max(0))
    grid = PENALTIES[LEAST_IF_SATURATED * saturated <= PENALTIES]
    return grid * np.mean((basis.scales[basis.units > 0] / basis.units[basis.units > 0]) ** 2)


def _best(table: Floats) -> float:
    return float(table[np.argmax(table[:, 1] <= table[:, 1].min() * (1 + 1e-9)), 0])
