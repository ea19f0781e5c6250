"""The paper's robust cross-validation of the rank and the ridge penalty."""

import math
from dataclasses import dataclass

import numpy as np

from cellreg.engine.arrays import Floats, Indices, chunks, ratio, row_dot, transpose, zero_missing
from cellreg.engine.cellcov import cellcov
from cellreg.engine.macropca import Screening, macropca
from cellreg.engine.mscale import SMALLEST_SCALE, mscale
from cellreg.engine.ridge import RidgePath, path_from_root
from cellreg.engine.tanh import weight

PENALTIES = np.array([0, 1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100])
SMALL_RANKS = (1, 2, 3, 5, 8, 12, 20)
MAX_DEFAULT_RANK = 64


@dataclass(frozen=True)
class Folds:
    """A split of n rows. Equal sizes make the folds one batch, at the cost of at most one training row each."""

    train: Indices  # (folds, n - m)
    test: Indices  # (folds, m) filled up with a row of another fold
    fold: Indices  # (n,) each row's fold
    place: Indices  # (n,) and its place in `test`

    def out_of_fold(self, predictions: Floats) -> Floats:
        """Turn predictions (folds, candidates, m, q) for `test` into (candidates, n, q)."""
        return np.swapaxes(predictions[self.fold, :, self.place], 0, 1)


@dataclass(frozen=True)
class Target:
    """What the folds are asked to predict."""

    x: Floats  # (n, p) cleaned predictors
    y: Floats  # (n, q) with NaN
    x_units: Floats  # (p,) the penalty acts on the predictors times these
    y_units: Floats  # (q,) and errors count in these


def make_folds(n: int, count: int, rng: np.random.Generator) -> Folds:
    """Deal n rows into `count` folds at random."""
    order, size = rng.permutation(n), math.ceil(n / count)
    starts = np.arange(count) * n // count
    rotated = order[(starts[:, None] + np.arange(n)) % n]
    position = np.argsort(order)
    fold = np.searchsorted(starts, position, side="right") - 1
    return Folds(np.sort(rotated[:, size:]), rotated[:, :size], fold, position - starts[fold])


def max_rank(n: int, d: int) -> int:
    """The largest rank that leaves a residual, and two rows for each score in the MCD."""
    return max(min(d - 1, n // 2), 1)


def default_ranks(n: int, p: int, q: int) -> list[int]:
    """Small ranks, and p and p + 1, where the subspace can hold the regression plane itself; n is a fold's rows."""
    most = min(max_rank(n, p + q), MAX_DEFAULT_RANK)
    return sorted({k for k in (*(k for k in SMALL_RANKS if k < max(0.75 * p, 4)), p, p + 1) if k <= most})


def fold_path(screening: Screening, rank: int, folds: Folds, units: Floats) -> RidgePath:
    """cellCov of every training set at this rank, as ridge paths."""
    fit = cellcov(screening.data, macropca(screening, rank), rank, folds.train)
    return path_from_root(fit.mean, fit.root, units)


def score_rank(screening: Screening, rank: int, folds: Folds, target: Target, penalties: Floats) -> Floats:
    """The criterion (penalties,) at this rank."""
    return score_path(fold_path(screening, rank, folds, target.x_units), folds, target, penalties)


def score_path(path: RidgePath, folds: Folds, target: Target, penalties: Floats) -> Floats:
    """The criterion (penalties,) of the folds' fits."""
    x = target.x[folds.test]
    scores = [
        criterion((target.y - folds.out_of_fold(path.predict(x, penalties[part]))) * target.y_units, folds)
        for part in chunks(len(penalties), x.size + target.y.size)
    ]
    return np.concatenate(scores)


def criterion(residuals: Floats, folds: Folds) -> Floats:
    """The weighted mean squared error (candidates,) of out-of-fold `residuals` (candidates, n, q) with NaN."""
    columns = np.ascontiguousarray(transpose(residuals))
    cell_weights = weight(columns / np.fmax(mscale(columns), 1e-150)[..., None])
    squares = zero_missing(columns) ** 2
    deviation = ratio((cell_weights * squares).sum(1), cell_weights.sum(1), np.nan)
    case_weights = weight(deviation / np.fmax(mscale(deviation), 1e-150)[:, None])
    weights = cell_weights**2 * case_weights[:, None]
    return ratio(row_dot(weights, squares), weights.sum(-1)).mean(-1)
