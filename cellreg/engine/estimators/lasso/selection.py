"""The size of the sparse penalty, by cross-validation, and the fit at that size."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.lasso.path import Lasso
from cellreg.engine.estimators.wide.constants import PATIENCE, SMALLEST, STEP
from cellreg.engine.numerics.arrays import Floats, Indices, ratio
from cellreg.engine.numerics.ridge import MOST_USED
from cellreg.engine.problem import Options, Problem
from cellreg.parallel import Workers


@dataclass(frozen=True)
class Selection:
    penalty: float
    table: Floats  # (candidates, 2) penalty and criterion
    coefficients: Floats  # (1 + P, q)
    by_fold: Floats  # (folds, 1 + P, q) without each fold
    held_out: Floats  # (n, q) predictions
    converged: bool


def select(
    problem: Problem,
    exog: Floats,
    y: Floats,
    weights: Floats,
    units: Floats,
    folds: Indices,
    options: Options,
    workers: Workers,
) -> Selection:
    """For the cleaned design `exog` (n, P), and standardised responses `y` (n, q) of these `units` and `weights`."""
    x, groups, back = _standardised(problem, exog, options.standardize)
    units = np.ones(len(units)) if options.standardize else units
    y, q = y * units, y.shape[1]
    sets = [slice(None)] if options.penalty == "group" else [slice(j, j + 1) for j in range(q)]
    # The last fit leaves no row out.
    fits = [
        [
            Lasso.of(x, y[:, each], weights[:, each] * (folds != fold)[:, None], groups, problem.intercept)
            for each in sets
        ]
        for fold in range(folds.max() + 2)
    ]
    largest, shares = max(each.largest_penalty() for each in fits[-1]), ratio(weights, weights.sum(0))
    path = largest * STEP ** np.arange(np.log(SMALLEST) / np.log(STEP))
    asked = np.array(options.penalties or path)
    table, best = [], None
    for penalty in workers.track(np.union1d(path[path > asked.min()], asked)[::-1], "penalties"):
        for fit in (fit for fold in fits for fit in fold):
            fit.solve(penalty)
        if penalty not in asked:  # on the way to one that is
            continue
        found, held_out = np.array([np.hstack([fit.coefficients for fit in fold]) for fold in fits]), np.empty(y.shape)
        for fold, each in enumerate(found[:-1]):
            held_out[folds == fold] = each[0] + x[folds == fold] @ each[1:]
        table.append([penalty, (shares * (y - held_out) ** 2).sum() / q])
        least = int(np.argmin([criterion for _, criterion in table]))
        if least == len(table) - 1:
            best = penalty, found, held_out, all(fit.converged for fit in fits[-1])
        full = np.count_nonzero(found[-1, 1:], axis=0).max() > MOST_USED * len(x) * (
            q if options.penalty == "group" else 1
        )
        if options.penalties is None and (full or len(table) - least > PATIENCE):
            break
    assert best is not None
    penalty, found, held_out, converged = best
    found = back(found) / units
    return Selection(float(penalty), np.array(table[::-1]), found[-1], found[:-1], held_out / units, converged)


@dataclass(frozen=True)
class _Back:
    """From coefficients (..., 1 + P, q) of the standardised design to those of the design itself."""

    origin: Floats
    scales: Floats
    turns: list[tuple[Indices, Floats]]

    def __call__(self, coefficients: Floats) -> Floats:
        out = coefficients.copy()
        for group, turn in self.turns:
            out[..., 1 + group, :] = turn @ out[..., 1 + group, :]
        out[..., 1:, :] /= self.scales[:, None]
        out[..., 0, :] -= self.origin @ out[..., 1:, :]
        return out


def _standardised(problem: Problem, exog: Floats, standardize: bool) -> tuple[Floats, list[Indices], _Back]:
    """A term's columns are made orthonormal, so that its coding does not matter. The terms of several come second."""
    origin = problem.intercept * exog.mean(0)
    scales = np.sqrt(np.mean((exog - origin) ** 2, axis=0)) if standardize else np.ones(len(origin))
    scales = np.where(scales > 0, scales, 1)
    x, turns = (exog - origin) / scales, []
    groups = [np.flatnonzero(problem.terms == term) for term in np.flatnonzero(np.bincount(problem.terms) > 1)]
    for group in groups if standardize else ():
        values, axes = np.linalg.eigh(x[:, group].T @ x[:, group] / len(x))
        turns.append((group, axes * np.sqrt(ratio(1.0 * (values > 1e-12 * values[-1]), values))))
        x[:, group] = x[:, group] @ turns[-1][1]
    return x, groups, _Back(origin, scales, turns)
