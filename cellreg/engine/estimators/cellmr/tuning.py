"""Section 2.3: robust cross-validation of the rank and the ridge penalty."""

import math
from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.cellmr.cleaning import cleaning_rank, fit_subspace_cleaner
from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    Indices,
    chunks,
    ratio,
    row_dot,
    subsample,
    transpose,
    zero_missing,
)
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.ridge import path_from_root
from cellreg.engine.numerics.tanh import weight, weight_between
from cellreg.engine.robust_pca.case_weights import case_tanh
from cellreg.engine.robust_pca.cellcov import cellcov
from cellreg.engine.robust_pca.macropca import Screening, macropca, screen
from cellreg.engine.robust_pca.ranks import MAX_DEFAULT_RANK, max_rank
from cellreg.engine.screening.filling import fill_bad_cells
from cellreg.engine.settings import Settings
from cellreg.parallel import Workers

SMALL_RANKS = (1, 2, 3, 5, 8, 12, 20)
MAX_TUNING_ROWS = 2000  # a longer table is tuned on a subsample
# The rank, over the rows, up to which the folds share one MacroPCA. Beyond it, imputed cells leak held-out rows.
MAX_SHARED_START = 1 / 3
MIN_KEPT_WEIGHT = 0.5
CLOSE = 1.1
REPEATED_ROWS = 160
MOST_REPEATS = 6  # a short table's folds are dealt again, until so many rows were held out
PLENTY = 12  # rows for each predictor, from which a penalty must clearly win
MARGINS = 1.0, 2.0  # in standard errors of a difference: by which a rank, and such a penalty, must win
SHORT = 80  # rows, beyond which the margins fade, since the criterion is then a better guide than the plain choice
SHARED_RANGE = (1.7, 3.5)  # in standard deviations: where the weights that candidates share fall from 1 to 0


@dataclass(frozen=True)
class Folds:
    train: list[Indices]
    test: list[Indices]


@dataclass(frozen=True)
class Target:
    """What the folds are asked to predict."""

    x: Floats  # (n, p) cleaned predictors
    y: Floats  # (n, q) with NaN
    x_units: Floats  # (p,) the penalty acts on the predictors times these
    y_units: Floats  # (q,) and errors count in these


def make_folds(deals: Indices, equal: bool) -> Folds:
    """From each row's fold in some `deals` (repeats, n). Training sets of `equal` size make one batch."""
    held = [fold == each for fold in np.atleast_2d(deals) for each in np.unique(fold)]
    train = [np.flatnonzero(~each) for each in held]
    if equal:
        train = [rows[subsample(len(rows), min(map(len, train)))] for rows in train]
    return Folds(train, [np.flatnonzero(each) for each in held])


def repeats(n: int, settings: Settings) -> int:
    """How often the folds of n rows are dealt."""
    return min(max(REPEATED_ROWS // n, 1), MOST_REPEATS) if settings.steady_choice else 1


def default_ranks(n: int, folds: int, p: int, q: int) -> list[int]:
    """Small ranks, and p and p + 1, at which the subspace can hold the regression itself."""
    most = min(max_rank(n - math.ceil(n / folds), p + q), MAX_DEFAULT_RANK)
    if not p:
        return [min(1, most)]
    return sorted({k for k in (*(k for k in SMALL_RANKS if k < max(0.75 * p, 4)), p, p + 1) if k <= most})


def tune(
    screening: Screening,
    z: Floats,
    units: Floats,
    deals: Indices,
    ranks: list[int],
    penalties: Floats,
    p: int,
    settings: Settings,
    workers: Workers,
) -> tuple[Floats, tuple[int, float]]:
    """The table (candidates, 3) of rank, penalty and criterion, and the choice. The rows `z` (n, d) have these folds.

    `deals` (repeats, n) holds one set of folds or several.
    """
    n, d = z.shape
    if settings.shared_start and n > max(MAX_TUNING_ROWS, 10 * d):
        rows = subsample(n, max(MAX_TUNING_ROWS, 10 * d))
        z = z[rows]
        deals = deals[:, rows]
        screening = screen(screening.data[rows])
    folds = make_folds(deals, settings.shared_start)
    if settings.conditional_cleaning:
        x = fill_bad_cells(z[:, :p]).values
    else:
        x = np.empty((len(z), p))
        rank = cleaning_rank(z[:, :p])
        for train, test in zip(folds.train, folds.test, strict=True):
            x[test] = fit_subspace_cleaner(screen(z[train, :p]), rank).blend(z[test, :p]).values
    target = Target(x, z[:, p:], units[:p], units[p:])
    tasks = [(screening, rank, folds, target, penalties, settings) for rank in ranks]
    residuals = np.concatenate(workers.map(rank_residuals, tasks, "cross-validation"))
    candidates = np.column_stack([np.repeat(ranks, len(penalties)), np.tile(penalties, len(ranks))])
    if settings.shared_weights:
        losses = shared_losses(residuals).reshape(len(candidates), len(deals), -1).sum(1)
    else:
        losses = paper_criterion(residuals)[:, None]
    table = np.column_stack([candidates, losses.sum(1)])
    rank, penalty = candidates[_choose(candidates, losses, p, settings.steady_choice and settings.shared_weights)]
    return table[np.isfinite(table[:, 2])], (int(rank), float(penalty))


def _choose(candidates: Floats, losses: Floats, p: int, steady: bool) -> int:
    """By each row's part in the criterion, `losses` (candidates, n). Of those equal up to rounding, the first.

    A `steady` choice leaves the plain one only for a clear gain. That is rank p, at which the subspace is the
    regression, or the lowest if the rows cannot bear p; and the least penalty, where rows are plenty.
    """
    scores = losses.sum(1)
    n = losses.shape[1]
    best = int(np.argmax(scores <= scores.min() * (1 + 1e-9)))
    if not steady:
        return best

    def behind(margin: float) -> Flags:
        errors = np.sqrt(n) * (losses - losses[best]).std(1)
        return scores - scores[best] > margin * min(SHORT / n, 1) ** 2 * errors + 1e-9 * scores[best]

    ranks, penalties = candidates.T
    allowed = np.ones(len(scores), dtype=bool)
    if n >= PLENTY * p:
        allowed = penalties == penalties[~behind(MARGINS[1])].min()
        best = int(np.argmin(np.where(allowed, scores, np.inf)))
    return int(np.lexsort([scores, np.abs(ranks - (p + 0.1) * (p in ranks)), behind(MARGINS[0]) | ~allowed])[0])


def rank_residuals(
    screening: Screening, rank: int, folds: Folds, target: Target, penalties: Floats, settings: Settings
) -> Floats:
    """Out-of-fold residuals (penalties, q, repeats * n) of cellMR at this rank."""
    z = screening.data
    if not settings.shared_start:
        fits = [cellcov(z[rows], macropca(screen(z[rows]), rank), rank, exact=True) for rows in folds.train]
    elif rank <= MAX_SHARED_START * len(z):
        fits = [cellcov(z, macropca(screening, rank), rank, np.array(folds.train))]
    else:
        parts = (screening.restricted(rows) for rows in folds.train)
        fits = [cellcov(part.data, macropca(part, rank), rank, np.arange(len(part.data))[None]) for part in parts]
    out = np.empty((len(penalties), target.y.shape[1], sum(map(len, folds.test))))
    tests = iter(folds.test)
    done = 0
    for fit in fits:
        path = path_from_root(fit.mean, fit.root, target.x_units)
        for index in range(len(fit.mean)):
            rows = next(tests)
            errors = (target.y[rows] - path.predict(index, target.x[rows], penalties)) * target.y_units
            out[..., done - done % len(z) + rows] = transpose(errors)
            done += len(rows)
    return out


def paper_criterion(residuals: Floats) -> Floats:
    """(13) for each candidate's out-of-fold `residuals` (candidates, q, n) with NaN, with the supplement's weights.

    As in the authors' code, the folds are pooled, and a candidate that keeps too little weight is ruled out.
    """
    criterion, kept = _weighted_errors(residuals)
    return np.where(kept >= min(MIN_KEPT_WEIGHT, kept.max()), criterion, np.inf)


def _weighted_errors(residuals: Floats) -> tuple[Floats, Floats]:
    """Each candidate's weighted mean squared error, and the mean weight of its observed cells."""
    squares = zero_missing(residuals) ** 2
    cell_weights = weight(_standardised(residuals))
    deviation = ratio((cell_weights * squares).sum(1), cell_weights.sum(1), np.nan)
    case_weights = case_tanh(residuals.shape[1]).weight(_standardised(deviation))
    weights = cell_weights**2 * case_weights[:, None]
    errors = ratio(row_dot(weights, squares), weights.sum(-1)).mean(-1)
    return errors, weights.sum((1, 2)) / np.count_nonzero(~np.isnan(residuals), axis=(1, 2))


def shared_losses(residuals: Floats) -> Floats:
    """Each row's part (candidates, n) in the same, under milder weights that those close to the best share.

    A candidate's own weights are noisy, and hide much of a biased fit's error.
    """
    parts = list(chunks(len(residuals), residuals[0].size, 1 << 16))
    own = np.concatenate([_weighted_errors(residuals[part])[0] for part in parts])
    close = residuals[own <= CLOSE * own.min()]
    shared = sum(
        weight_between(np.abs(_standardised(close[part])), *SHARED_RANGE).sum(0)
        for part in chunks(len(close), close[0].size, 1 << 16)
    )
    shares = ratio(np.asarray(shared), np.sum(shared, axis=-1, keepdims=True))
    return np.concatenate([(shares * zero_missing(residuals[part]) ** 2).mean(1) for part in parts])


def _standardised(values: Floats) -> Floats:
    return values / np.fmax(mscale(values), 1e-100)[..., None]
