"""The paper's robust cross-validation of the rank and the ridge penalty."""

import math
from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, chunks, ratio, row_dot, subsample, zero_missing
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.ridge import RidgePath, path_from_root
from cellreg.engine.numerics.tanh import weight, weight_between
from cellreg.engine.problem import Options
from cellreg.engine.published.cellcov import cellcov
from cellreg.engine.published.cleaning import fill_bad_cells
from cellreg.engine.published.macropca import Screening, macropca, screen
from cellreg.engine.refined.refine import Refinement
from cellreg.parallel import Workers

PENALTIES = np.array([0, 1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.06, 0.1, 0.2, 0.4, 1, 3, 10, 30, 100])
SMALL_RANKS = (1, 2, 3, 5, 8, 12, 20)
MAX_DEFAULT_RANK = 64
MAX_TUNING_ROWS = 2000  # a longer table is tuned on a subsample
# The rank, over the rows, up to which the folds share one MacroPCA. Beyond it, imputed cells leak held-out rows.
MAX_SHARED_START = 1 / 3
CLOSE = 1.1
SHARED_RANGE = (1.7, 3.5)  # in deviations: where the weights that candidates share fall from 1 to 0


@dataclass(frozen=True)
class Folds:
    """A split of n rows. Equal sizes make the folds one batch, at the cost of at most one training row each."""

    train: Indices  # (folds, n - m)
    test: Indices  # (folds, m) filled up with a row of another fold
    fold: Indices  # (n,) each row's fold
    place: Indices  # (n,) and its place in `test`


@dataclass(frozen=True)
class Target:
    """What the folds are asked to predict."""

    x: Floats  # (n, p) cleaned predictors
    y: Floats  # (n, q) with NaN
    x_units: Floats  # (p,) the penalty acts on the predictors times these
    y_units: Floats  # (q,) and errors count in these


def make_folds(n: int, count: int, seed: int) -> Folds:
    """Deal n rows into `count` folds at random; with fewer rows than that, one row to each."""
    count = min(count, n)
    order, size = np.random.default_rng(seed).permutation(n), math.ceil(n / count)
    starts = np.arange(count) * n // count
    rotated = order[(starts[:, None] + np.arange(n)) % n]
    position = np.argsort(order)
    fold = np.searchsorted(starts, position, side="right") - 1
    return Folds(np.sort(rotated[:, size:]), rotated[:, :size], fold, position - starts[fold])


def max_rank(n: int, d: int) -> int:
    """The largest rank that leaves a residual, and enough rows for the scores' MCD."""
    return min(d - 1, max(n * 3 // 5, 1))


def default_ranks(n: int, folds: int, p: int, q: int) -> list[int]:
    """Small ranks, and p and p + 1, at which the subspace can hold the regression plane itself."""
    most = min(max_rank(n - math.ceil(n / folds), p + q), MAX_DEFAULT_RANK)
    if not p:
        return [min(1, most)]
    return sorted({k for k in (*(k for k in SMALL_RANKS if k < max(0.75 * p, 4)), p, p + 1) if k <= most})


def tune(
    screening: Screening, units: Floats, p: int, ranks: list[int], penalties: Floats, options: Options, workers: Workers
) -> Floats:
    """The table (candidates, 3) of rank, penalty and criterion. The first p columns are the predictors."""
    n, d = screening.data.shape
    z = screening.data[subsample(n, max(MAX_TUNING_ROWS, 10 * d))]
    target = Target(fill_bad_cells(z[:, :p]).values, z[:, p:], units[:p], units[p:])
    if len(z) < n:
        screening = screen(z)
    folds = make_folds(len(z), options.folds, options.seed)
    tasks = [(screening, rank, folds, target, penalties) for rank in ranks]
    return _table(ranks, penalties, criterion(np.concatenate(workers.map(rank_residuals, tasks, "cross-validation"))))


def tune_refined(
    refinement: Refinement, z: Floats, units: Floats, p: int, rank: int, penalties: Floats, options: Options
) -> Floats:
    """The same table for the refined fit of `z`, whose flags say which responses are fit to be predicted."""
    n, d = z.shape
    rows = subsample(n, max(10 * MAX_TUNING_ROWS, 10 * d))
    z, refinement = z[rows], refinement.restricted(rows)
    unfit = refinement.hidden[:, p:] | ~refinement.kept[:, None]
    x = refinement.predictors(z, p) if refinement.filled is None else fill_bad_cells(z[:, :p]).values
    target = Target(x, np.where(unfit, np.nan, z[:, p:]), units[:p], units[p:])
    folds = make_folds(len(unfit), options.folds, options.seed)
    path, _ = refinement.path(z, target.x_units, folds.fold != np.arange(len(folds.test))[:, None])
    residuals = path_residuals(path, folds, target, penalties)
    return _table([rank], penalties, _weighted_error(residuals, 1.0 * ~np.isnan(target.y.T)))


def best(table: Floats) -> tuple[int, float]:
    """The rank and penalty of least criterion; of those equal up to rounding, the first."""
    scores = table[:, 2]
    rank, penalty, _ = table[np.argmax(scores <= scores.min() * (1 + 1e-9))]
    return int(rank), float(penalty)


def _table(ranks: list[int], penalties: Floats, scores: Floats) -> Floats:
    return np.column_stack([np.repeat(ranks, len(penalties)), np.tile(penalties, len(ranks)), scores])


def rank_residuals(screening: Screening, rank: int, folds: Folds, target: Target, penalties: Floats) -> Floats:
    """Out-of-fold residuals (penalties, q, n) of cellMR at this rank."""
    if rank <= MAX_SHARED_START * len(screening.data):
        fits = [cellcov(screening.data, macropca(screening, rank), rank, folds.train)]
    else:
        every_row = np.arange(folds.train.shape[1])[None]
        parts = (screening.restricted(rows) for rows in folds.train)
        fits = [cellcov(part.data, macropca(part, rank), rank, every_row) for part in parts]
    mean, root = np.concatenate([fit.mean for fit in fits]), np.concatenate([fit.root for fit in fits])
    return path_residuals(path_from_root(mean, root, target.x_units), folds, target, penalties)


def path_residuals(path: RidgePath, folds: Folds, target: Target, penalties: Floats) -> Floats:
    """Out-of-fold residuals (penalties, q, n) of the folds' fits."""
    predictions = path.predict(target.x[folds.test], penalties)[folds.fold, :, folds.place]
    return np.ascontiguousarray(((target.y[:, None] - predictions) * target.y_units).transpose(1, 2, 0))


def criterion(residuals: Floats) -> Floats:
    """The weighted mean squared error (candidates,) of out-of-fold `residuals` (candidates, q, n) with NaN.

    The paper's score gives each candidate its own weights, which are noisy and hide much of a biased fit's error.
    So it only finds the candidates close to the best, and all are scored under milder weights averaged over those.
    """
    parts = list(chunks(len(residuals), residuals[0].size, 1 << 16))
    own = np.concatenate([paper_criterion(residuals[part]) for part in parts])
    close = residuals[own <= CLOSE * own.min()]
    shared = sum(
        weight_between(np.abs(_standardised(close[part])), *SHARED_RANGE).sum(0)
        for part in chunks(len(close), close[0].size, 1 << 16)
    )
    return np.concatenate([_weighted_error(residuals[part], np.asarray(shared)) for part in parts])


def paper_criterion(residuals: Floats) -> Floats:
    """The same under each candidate's own cell and case weights."""
    cells = weight(_standardised(residuals))
    deviation = ratio((cells * zero_missing(residuals) ** 2).sum(1), cells.sum(1), np.nan)
    return _weighted_error(residuals, cells**2 * weight(_standardised(deviation))[:, None])


def _standardised(values: Floats) -> Floats:
    return values / np.fmax(mscale(values), 1e-100)[..., None]


def _weighted_error(residuals: Floats, weights: Floats) -> Floats:
    return ratio(row_dot(weights, zero_missing(residuals) ** 2), weights.sum(-1)).mean(-1)
