"""Flag the cells and rows of a table under its full covariance, classifying each row by a model fitted without it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    Indices,
    diagonal,
    eigh,
    from_eigen,
    ratio,
    transpose,
    weighted_grams,
    zero_missing,
)
from cellreg.engine.numerics.conditional import Conditional, Gain, condition, masked_scatter, search
from cellreg.engine.numerics.distances import calibrate
from cellreg.engine.numerics.distributions import binomial_tail
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.screening.outlier_density import log_odds

FOLDS = 5
SHORT_ROWS = 150  # up to this many rows, each row is a fold
SHORT_WORK = 30_000  # likewise for rows times squared columns
ROWS_PER_COLUMN = 100  # with more, a row cannot mask itself, and one model serves all
SHRINKAGES = np.array([1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 0.003, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 0.5, 0.7, 0.9, 1])
ROW_CUTOFF = 3.3  # a normal score
ROW_LEVEL = 5e-4  # the matching tail probability
USUAL_CUTOFF = 3.0
STRICT_CUTOFF = 1.7
ASYMMETRY_CUTOFF = 1.3  # a chi-squared statistic for equal tails, averaged over the columns
EXACT_RESIDUAL = 1e-3  # what the least shrinkage amounts to, in standard deviations
TRIMMED = 0.75
TAIL_DF = 20  # clean cells get a t density's tails, since their conditional variance is itself estimated


@dataclass(frozen=True)
class Models:
    """Gaussian models of a table. Row i is classified by number `of_row[i]`."""

    of_row: Indices  # (n,)
    means: Floats  # (models, d)
    precisions: Floats  # (models, d, d)
    shrinkage: float  # toward the diagonal


@dataclass(frozen=True)
class Flagging:
    """The state of the flagging after a round."""

    models: Models
    cells: Conditional  # about each row's own mean
    inflation: Floats  # (d,) how much wider the residuals are than their model says
    kept: Flags  # (n,) rows that are not outliers as a whole
    outlier_prob: Floats  # (n, d) each cell's posterior outlier probability

    @property
    def expected(self) -> Floats:
        return self.cells.expected + self.models.means[self.models.of_row]


def first_flagging(z: Floats, masked: Flags, mean: Floats, cov: Floats) -> Flagging:
    """The flagging that a start amounts to: these masked cells, under one given model."""
    models = Models(
        of_row=np.zeros(len(z), dtype=int), means=mean[None], precisions=np.linalg.inv(cov)[None], shrinkage=1.0
    )
    cells = condition(z - mean, masked, models.precisions, models.of_row)
    return Flagging(
        models=models,
        cells=cells,
        inflation=np.ones(z.shape[1]),
        kept=~masked.all(1),
        outlier_prob=masked.astype(float),
    )


def start_from_root(z: Floats, mean: Floats, root: Floats, weights: Floats) -> Flagging:
    """Classify `z` under the scatter `root.T @ root`, first masking the cells to which its fit gave little weight."""
    first = first_flagging(z, weights < 0.2, mean, shrink(root.T @ root, 0.05))
    return classify(z, first, first.models)


def univariate_start(z: Floats, strict: bool | None) -> Flagging:
    """Mask the cells that are far out in their own column.

    Outliers on one side inflate a symmetric scale and stay below the usual cutoff. So a `strict` start uses a
    low cutoff, with the scale of each column's tighter side. None makes it strict if the columns are asymmetric.
    """
    offset = z - median(z.T)
    above, below = (median(np.where(side >= 0, side, np.nan).T) for side in (offset, -offset))
    limits = STRICT_CUTOFF * np.fmax(MAD_FACTOR * np.minimum(above, below), 0.5)
    if strict is None:
        high = (offset > limits).sum(0)
        low = (offset < -limits).sum(0)
        strict = bool(np.mean(ratio((high - low) ** 2, high + low)) > ASYMMETRY_CUTOFF + 3 / math.sqrt(z.shape[1]))
    masked = ~(np.abs(offset) <= (limits if strict else USUAL_CUTOFF))
    visible = np.where(masked, 0, z)
    count = np.maximum((~masked).sum(0), 1)
    mean = visible.sum(0) / count
    return first_flagging(z, masked, mean, np.diag(np.maximum((visible**2).sum(0) / count - mean**2, 1e-2)))


def iterate(z: Floats, flagging: Flagging, least_shrinkages: tuple[float, ...]) -> Flagging:
    """Alternate between models and flags, one round for each least shrinkage."""
    for shrinkage in least_shrinkages:
        flagging = classify(z, flagging, fit_models(z, flagging, shrinkage))
    return flagging


@lru_cache(4)
def _folds(n: int, d: int) -> Indices:
    if n <= SHORT_ROWS and n * d * d <= SHORT_WORK:  # random folds would decide the flags of a short table
        return np.arange(n)
    # A seeded shuffle, so that a periodic order of the rows cannot line up with the folds.
    return np.random.default_rng(0).permutation(n) % FOLDS


def fold_moments(z: Floats, flagging: Flagging) -> tuple[Indices, Floats]:
    """Each row's fold, and each fold's expected sums of products (folds, d + 1, d + 1) of a one and the kept rows."""
    n, d = z.shape
    fold = _folds(n, d)
    kept = flagging.kept
    models = flagging.models
    filled = np.column_stack([np.ones(n), np.where(flagging.cells.masked, flagging.expected, z)])
    sums = weighted_grams(filled, kept & (fold == np.arange(fold.max() + 1)[:, None]))
    precisions = np.broadcast_to(models.precisions, (len(sums), d, d))
    sums[:, 1:, 1:] += masked_scatter(flagging.cells.masked[kept], precisions, fold[kept])[0]
    return fold, sums


def mean_and_cov(sums: Floats) -> tuple[Floats, Floats]:
    """The moments behind sums of products (..., d + 1, d + 1) whose first variable is a one."""
    averages = sums / np.maximum(sums[..., :1, :1], 1)
    mean = averages[..., 0, 1:]
    return mean, averages[..., 1:, 1:] - mean[..., None] * mean[..., None, :]


def shrink(cov: Floats, amount: float) -> Floats:
    """Shrink covariances (..., d, d) of standardised columns toward their diagonal."""
    return (1 - amount) * cov + amount * np.maximum(diagonal(cov), 1e-4)[..., None] * np.eye(cov.shape[-1])


def fit_models(z: Floats, flagging: Flagging, least_shrinkage: float) -> Models:
    """One EM update for each fold's complement, shrunk by the amount that fits the folds themselves best.

    Parameters
    ----------
    z : ndarray of shape (n, d)
        The standardised table, with NaN.
    flagging : Flagging
        The previous round, whose conditional moments stand in for the masked cells.
    least_shrinkage : float
        A lower bound on s in (1 - s) C + s diag(C). Otherwise s maximises the held-out Gaussian likelihood.
    """
    n, d = z.shape
    fold, sums = fold_moments(z, flagging)
    means, covs = mean_and_cov(sums.sum(0) - sums)
    scales = np.sqrt(np.maximum(diagonal(covs), 1e-4))[..., None]
    values, axes = eigh(covs / scales / transpose(scales))
    axes = axes / scales
    centring = np.concatenate([-means[:, None] @ axes, axes], axis=1)
    held_out = np.einsum("fij,fij->fj", centring, sums @ centring)
    candidates = (1 - SHRINKAGES[:, None, None]) * np.maximum(values, 0) + SHRINKAGES[:, None, None]
    # The overall size is profiled out: `inflation` corrects it later.
    losses = d * np.log(np.maximum((held_out / candidates).sum((1, 2)), 1e-300)) + np.log(candidates).sum(2).mean(1)
    shrinkage = max(float(SHRINKAGES[losses.argmin()]), least_shrinkage)
    precisions = from_eigen(1 / ((1 - shrinkage) * np.maximum(values, 0) + shrinkage), axes)
    if n > ROWS_PER_COLUMN * d:
        return Models(
            of_row=np.zeros(n, dtype=int),
            means=means.mean(0)[None],
            precisions=precisions.mean(0)[None],
            shrinkage=shrinkage,
        )
    return Models(of_row=fold, means=means, precisions=precisions, shrinkage=shrinkage)


def classify(z: Floats, flagging: Flagging, models: Models) -> Flagging:
    """Revise the masked cells and the kept rows under new models.

    The gain of masking a cell is twice its posterior log odds of contamination: the density of outliers at its
    value, times the prior odds, over a t density of its conditional residual.

    Parameters
    ----------
    z : ndarray of shape (n, d)
        The standardised table, with NaN.
    flagging : Flagging
        The previous round, from which the search starts.
    models : Models
        The Gaussian model of each row.
    """
    centred = z - models.means[models.of_row]
    cells = condition(centred, flagging.cells.masked, models.precisions, models.of_row)
    inflation = _inflation(centred, cells, flagging.kept)
    cost = -2 * log_odds(z, flagging.outlier_prob, flagging.kept) - math.log(2 * math.pi)
    gain = Gain(df=TAIL_DF, inflation=inflation, cost=cost, alone=np.zeros(z.shape[1], dtype=bool))
    cells = search(centred, cells.masked, models.precisions, models.of_row, gain)
    gains = gain(slice(None), centred - cells.expected, cells.variances)
    outlier_prob = zero_missing(0.5 + 0.5 * np.tanh(gains / 4))
    kept = _regular_rows(np.isnan(z), cells, flagging.kept)
    return Flagging(models=models, cells=cells, inflation=inflation, kept=kept, outlier_prob=outlier_prob)


def _inflation(centred: Floats, cells: Conditional, kept: Flags) -> Floats:
    """A robust variance of each column's standardised residuals, shrunk toward that of all columns."""
    size = np.abs(centred - cells.expected) / np.sqrt(cells.variances)
    size[cells.masked | ~kept[:, None]] = np.nan
    count = np.count_nonzero(~np.isnan(size), axis=0)
    own = np.log(np.fmax(MAD_FACTOR * median(size.T), 0.05))
    # A column in an exact relation has far smaller residuals than any model allows, and would drag the others down.
    exact = MAD_FACTOR * median((size * np.sqrt(cells.variances)).T) < EXACT_RESIDUAL
    pooled = np.where(exact, own, median(own if exact.all() else own[~exact]))
    return np.exp(2 * (pooled + (own - pooled) * count / (count + 50)))


def _regular_rows(missing: Flags, cells: Conditional, kept: Flags) -> Flags:
    """Rows that neither lie far out on their visible cells nor have implausibly many flags."""
    observed = (~missing).sum(1)
    visible = (~cells.masked).sum(1)
    rate = max(float(ratio((observed - visible)[kept].sum(), observed[kept].sum())), 0.01)
    p_value = binomial_tail(observed - visible, observed, rate)
    scores = calibrate(cells.distances[kept], visible[kept]).scores(cells.distances, visible)
    regular = (scores <= ROW_CUTOFF) & (p_value > ROW_LEVEL)
    # Outliers are a minority by definition: a result that rejects half the rows is discarded.
    return regular if regular.sum() > (observed > 0).sum() / 2 else visible > 0


def trimmed_loss(z: Floats, flagging: Flagging) -> float:
    """Minus twice the held-out penalised log-likelihood of the three quarters of the rows that fit best.

    Parameters
    ----------
    z : ndarray of shape (n, d)
        The standardised table, with NaN.
    flagging : Flagging
        Its unmasked cells count by their Gaussian density, and its flagged cells by the density of outliers.
    """
    models = flagging.models
    cells = flagging.cells
    kept = flagging.kept
    visible = (~cells.masked).sum(1)
    size = max(float(ratio(cells.distances[kept].sum(), visible[kept].sum(), 1)), 1e-8)
    logdet = -np.linalg.slogdet(models.precisions)[1][models.of_row]
    logdet -= masked_scatter(cells.masked, models.precisions, models.of_row)[1]
    flags = np.where(cells.masked, zero_missing(log_odds(z, flagging.outlier_prob, kept)), 0).sum(1)
    log_all_clean = np.log1p(-np.minimum(ratio(flagging.outlier_prob[kept].sum(0), kept.sum()), 0.5)).sum()
    losses = cells.distances / size + logdet + visible * math.log(2 * math.pi * size) - 2 * (flags + log_all_clean)
    return float(np.sort(losses)[: math.ceil(TRIMMED * len(z))].sum())
