"""The size of the sparse penalty, by cross-validation, and the fit at that size."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.lasso.constants import PATIENCE, SMALLEST, STEP
from cellreg.engine.estimators.lasso.path import Lasso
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
    """Minimise (W5) along a path of penalties, and keep the one with the least held-out error.

    Parameters
    ----------
    problem : Problem
    exog : ndarray of shape (n, P)
        The imputed design.
    y, weights : ndarray of shape (n, q)
        The standardised responses, and A of (W5).
    units : ndarray of shape (q,)
        The scales by which the responses were divided.
    folds : ndarray of shape (n,)
    options : Options
    workers : Workers
    """
    x, groups, standardisation = _standardised(problem, exog, options.standardize)
    units = np.ones(len(units)) if options.standardize else units
    y = y * units
    q = y.shape[1]
    together = options.penalty == "group"
    sets = [slice(None)] if together else [slice(j, j + 1) for j in range(q)]
    # The last fit leaves no row out.
    fits = [
        [
            Lasso.of(x, y[:, each], weights[:, each] * (folds != fold)[:, None], groups, problem.intercept)
            for each in sets
        ]
        for fold in range(folds.max() + 2)
    ]
    largest = max(each.largest_penalty() for each in fits[-1])
    path = largest * STEP ** np.arange(np.log(SMALLEST) / np.log(STEP))
    asked = np.array(options.penalties or path)
    proportions = ratio(weights, weights.sum(0))
    most_selected = MOST_USED * len(x) * (q if together else 1)
    table = []
    best = None
    for penalty in workers.track(np.union1d(path[path > asked.min()], asked)[::-1], "penalties"):
        for fit in (fit for fold in fits for fit in fold):
            fit.solve(penalty)
        if penalty not in asked:  # on the way to one that is
            continue
        coefficients = np.array([np.hstack([fit.coefficients for fit in fold]) for fold in fits])
        held_out = np.empty(y.shape)
        for fold, each in enumerate(coefficients[:-1]):
            held_out[folds == fold] = each[0] + x[folds == fold] @ each[1:]
        table.append([penalty, (proportions * (y - held_out) ** 2).sum() / q])
        least = int(np.argmin([criterion for _, criterion in table]))
        if least == len(table) - 1:
            best = penalty, coefficients, held_out, all(fit.converged for fit in fits[-1])
        saturated = np.count_nonzero(coefficients[-1, 1:], axis=0).max() > most_selected
        if options.penalties is None and (saturated or len(table) - least > PATIENCE):
            break
    assert best is not None
    penalty, coefficients, held_out, converged = best
    coefficients = standardisation.undo(coefficients) / units
    return Selection(
        penalty=float(penalty),
        table=np.array(table[::-1]),
        coefficients=coefficients[-1],
        by_fold=coefficients[:-1],
        held_out=held_out / units,
        converged=converged,
    )


@dataclass(frozen=True)
class _Standardisation:
    origin: Floats  # (P,)
    scales: Floats  # (P,)
    whitenings: list[tuple[Indices, Floats]]  # a term's K columns, and the matrix (K, K) that makes them orthonormal

    def undo(self, coefficients: Floats) -> Floats:
        """From `coefficients` (..., 1 + P, q) of the standardised design to those of the design itself."""
        out = coefficients.copy()
        for group, whitening in self.whitenings:
            out[..., 1 + group, :] = whitening @ out[..., 1 + group, :]
        out[..., 1:, :] /= self.scales[:, None]
        out[..., 0, :] -= self.origin @ out[..., 1:, :]
        return out


def _standardised(problem: Problem, exog: Floats, standardize: bool) -> tuple[Floats, list[Indices], _Standardisation]:
    """The standardised design (n, P), the columns of each term that has several, and the way back.

    A term's columns are made orthonormal, so that its coding does not matter.
    """
    origin = problem.intercept * exog.mean(0)
    scales = np.sqrt(np.mean((exog - origin) ** 2, axis=0)) if standardize else np.ones(len(origin))
    scales = np.where(scales > 0, scales, 1)
    x = (exog - origin) / scales
    groups = [np.flatnonzero(problem.terms == term) for term in np.flatnonzero(np.bincount(problem.terms) > 1)]
    whitenings = []
    for group in groups if standardize else ():
        values, axes = np.linalg.eigh(x[:, group].T @ x[:, group] / len(x))
        whitening = axes * np.sqrt(ratio((values > 1e-12 * values[-1]).astype(float), values))
        x[:, group] = x[:, group] @ whitening
        whitenings.append((group, whitening))
    return x, groups, _Standardisation(origin=origin, scales=scales, whitenings=whitenings)
