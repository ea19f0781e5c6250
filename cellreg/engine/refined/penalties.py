"""The ridge penalty, by cross-validation of a weighted regression on the repaired rows."""

import numpy as np

from cellreg.engine.numerics.arrays import (
    Floats,
    Indices,
    chunks,
    diagonal,
    eigh,
    inverse,
    ratio,
    subsample,
    transpose,
    weighted_grams,
    zero_missing,
)
from cellreg.engine.numerics.ridge import MOST_USED, PENALTIES
from cellreg.engine.problem import Options, deal_folds
from cellreg.engine.refined import equations
from cellreg.engine.refined.model.responses import ResponseScale
from cellreg.engine.refined.readings import Reader
from cellreg.engine.refined.state import State

PLENTY = 12  # rows for each penalised column, from which the default is no penalty at all
LEAST_IF_SATURATED = 1e-3  # where the columns could fit the rows exactly
MAX_RESPONSES, MAX_COORDINATES = 16, 400  # beyond these, some responses speak for all, and the folds are two


def cross_validate(
    design: Floats, y: Floats, weights: Floats, penalty: Floats, ridges: Floats, fold: Indices, units: Floats
) -> Floats:
    """The weighted mean squared error (ridges,) of `y` (n, q), times `units` (q,), on the `design` (n, k)."""
    out, y, size = np.zeros(len(ridges)), zero_missing(y), design.shape[1]
    fold = fold % 2 if size > MAX_COORDINATES else fold
    members = fold == np.unique(fold)[:, None]
    for some in chunks(len(units), len(members) * max(size * size, len(y)), 1 << 15):
        shares = ratio(weights[:, some], weights[:, some].sum(0)).T
        held = shares[:, None] * members  # (responses, folds, n)
        grams = weighted_grams(design, held.reshape(-1, len(y))).reshape(*held.shape[:2], size, size)
        crosses, totals = (held * y.T[some, None]) @ design, np.maximum(1 - held.sum(2, keepdims=True), 1e-12)
        grams = (grams.sum(1, keepdims=True) - grams) / totals[..., None]
        crosses = (crosses.sum(1, keepdims=True) - crosses) / totals
        # One decomposition diagonalises both the sums of squares and the penalty, and so serves every ridge.
        traces = diagonal(grams).sum(2).mean(1)[:, None, None, None]
        pivots, jitter = traces / max(np.trace(penalty), 1e-300), 1e-10 * traces / size + 1e-100
        whiten = inverse(np.linalg.cholesky(grams + (pivots * penalty + jitter * np.eye(size))))
        values, axes = eigh(whiten @ (pivots * penalty) @ transpose(whiten))
        axes, values = transpose(whiten) @ axes, np.clip(values, 0, 1)[..., None]
        solutions = axes @ (transpose(crosses[:, :, None] @ axes) / (1 - values + values * ridges / pivots + 1e-12))
        for index, rows in enumerate(members):
            errors = y[rows].T[some, :, None] - design[rows] @ solutions[:, index]
            out += np.einsum("jn,jnl->l", units[some, None] ** 2 * shares[:, rows], errors**2)
    return out / len(units)


def own_ridge(
    reader: Reader,
    design: Floats,
    y: Floats,
    weights: Floats,
    scale: ResponseScale,
    options: Options,
    most: int = MAX_RESPONSES,
) -> tuple[float, Floats]:
    """The ridge that judges the cells in a weighted regression of `y` (n, q) on the `design` (n, k), and any table."""
    basis, rows = reader.basis, (y == y).sum(0).min()
    if rows >= PLENTY * (basis.units > 0).sum() and not reader.suspects.problem.crowded:
        return 0.0, np.empty((0, 2))
    table = _table(reader, design, y, weights, scale, _default_grid(reader), options, most)
    return _leaving_residuals(reader, table[table[:, 0] >= _best(table), 0]), table


def _leaving_residuals(reader: Reader, ridges: Floats) -> float:
    """The first of the ascending `ridges` under which cells can be judged.

    A fit that all but interpolates may predict best, but its error scale collapses, and good responses then look bad.
    """
    if can_interpolate(reader):
        gram = reader.anchors.T @ reader.anchors / len(reader.anchors)
        for ridge in ridges:
            used = np.sum(equations.step_matrices(gram[None], ridge * reader.basis.penalty) * gram)
            if used <= MOST_USED * len(reader.anchors):
                return float(ridge)
    return float(ridges[0])


def asked_ridge(state: State, table: Floats, options: Options) -> tuple[float, Floats]:
    """The ridge that `options` ask for, and the cross-validation's table (candidates, 2). `table` is `own_ridge`'s."""
    if not state.reader.basis.units.any():
        return 0.0, np.empty((0, 2))
    default, usual = _best(table) if len(table) else 0.0, _default_grid(state.reader)
    if options.penalties is None:
        if not len(table):  # only to be shown
            table = _table(state.reader, *repaired_rows(state), state.scale, usual, options)
        return default, table
    grid = np.array(options.penalties)
    if usual[0]:  # there is no fit without a penalty
        grid = np.unique(np.where(grid == 0, default, grid))
    if len(grid) == 1:
        return float(grid[0]), np.empty((0, 2))
    table = _table(state.reader, *repaired_rows(state), state.scale, grid, options)
    return _best(table), table


def repaired_rows(state: State) -> tuple[Floats, Floats, Floats]:
    """The design (n, k) in each row's likeliest reading, the responses (n, q), and their weights."""
    best = state.fit.best
    weights = state.fit.by_row(equations.weights(state.fit, state.terms)) * ~state.readings.patterns.y[best]
    return state.readings.design[best], state.rows.y, weights


def can_interpolate(reader: Reader) -> bool:
    """Whether the design has columns enough to fit some response exactly."""
    endog = reader.suspects.problem.endog
    return bool(reader.basis.axes.shape[1] >= (endog == endog).sum(0).min() - 1)


def _default_grid(reader: Reader) -> Floats:
    basis, saturated = reader.basis, reader.suspects.problem.crowded or can_interpolate(reader)
    grid = PENALTIES[LEAST_IF_SATURATED * saturated <= PENALTIES]
    return grid * np.mean((basis.scales[basis.units > 0] / basis.units[basis.units > 0]) ** 2)


def _table(
    reader: Reader,
    design: Floats,
    y: Floats,
    weights: Floats,
    scale: ResponseScale,
    ridges: Floats,
    options: Options,
    most: int = MAX_RESPONSES,
) -> Floats:
    units = np.ones(y.shape[1]) if options.standardize else scale.scale
    fold = deal_folds(reader.suspects.problem, options)
    asked = subsample(y.shape[1], most)
    errors = cross_validate(design, y[:, asked], weights[:, asked], reader.basis.penalty, ridges, fold, units[asked])
    return np.column_stack([ridges, errors])


def _best(table: Floats) -> float:
    return float(table[np.argmax(table[:, 1] <= table[:, 1].min() * (1 + 1e-9)), 0])
