"""(W1) and (W2): classify each cell of many responses by its error when it is left out of its own regression."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.wide import constants
from cellreg.engine.estimators.wide.mixture import outlier_probabilities
from cellreg.engine.estimators.wide.moderation import Prior, fit_prior
from cellreg.engine.estimators.wide.rows import RowScales, first_scales
from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    Indices,
    chunks,
    eigh,
    label_sums,
    stable_inverse,
    weighted_grams,
    zero_missing,
)
from cellreg.engine.numerics.distributions import binomial_tail
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.parallel import Workers

MIN_CLEAN_WEIGHT = 1e-6  # so that a level whose cells all look outlying keeps an estimate, with a huge error
MAD_EFFICIENCY = 0.37
MIN_RESIDUAL_DF = 0.01  # one minus a cell's leverage, below which its residual says nothing


def products(design: Floats) -> Floats:
    """Each row's outer product with itself, (n, k * k)."""
    return (design[:, :, None] * design[:, None]).reshape(len(design), -1)


def weighted_solutions(design: Floats, y: Floats, weights: Floats) -> Floats:
    """The coefficients (k, q) of each response (n, q) on the `design` (n, k), under its own `weights` (n, q)."""
    k = design.shape[1]
    solutions = np.empty((k, y.shape[1]))
    for part in chunks(y.shape[1], k * k + len(y)):
        inverses = stable_inverse(weighted_grams(design, weights[:, part].T))
        solutions[:, part] = np.einsum("jab,bj->aj", inverses, design.T @ (weights[:, part] * y[:, part]))
    return solutions


def regress(design: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Weighted least squares for each response.

    Parameters
    ----------
    design : ndarray of shape (n, k)
    y, weights : ndarray of shape (n, q)

    Returns
    -------
    fitted, unit_leverages : ndarray of shape (n, q)
        The second is xᵀ(XᵀWX)⁻¹x, the variance of a fitted value over that of an error with the weight 1.
    """
    k = design.shape[1]
    pairs = products(design)
    fitted = np.empty(y.shape)
    unit_leverages = np.empty(y.shape)
    for part in chunks(y.shape[1], k * k + len(y)):
        inverses = stable_inverse((weights[:, part].T @ pairs).reshape(-1, k, k))
        fitted[:, part] = design @ np.einsum("jab,bj->aj", inverses, design.T @ (weights[:, part] * y[:, part]))
        unit_leverages[:, part] = pairs @ inverses.reshape(-1, k * k).T
    return fitted, unit_leverages


@dataclass(frozen=True)
class Cells:
    """The responses (n, q), standardised, and what is known of them beforehand."""

    y: Floats  # 0 where missing
    observed: Flags
    unverified: Flags
    precisions: Floats  # (n, q) or (n, 1) relative
    units: Floats  # (q,) in which variances are compared
    min_scales: Floats  # (q,) of the errors

    def take(self, chosen: Flags) -> "Cells":
        """Some of the responses."""
        return Cells(
            y=self.y[:, chosen],
            observed=self.observed[:, chosen],
            unverified=self.unverified[:, chosen],
            precisions=np.broadcast_to(self.precisions, self.y.shape)[:, chosen],
            units=self.units[chosen],
            min_scales=self.min_scales[chosen],
        )

    def clean_weights(self, outlier_prob: Floats) -> Floats:
        """Shape (n, q). The floor falls with the value, or a code such as 99999 would still swell the variance."""
        return self.observed * np.maximum(1 - outlier_prob, MIN_CLEAN_WEIGHT / (1 + self.y**2))


@dataclass(frozen=True)
class ResponseClassification:
    """The cells of the responses under light tails."""

    outlier_prob: Floats  # (n, q); 0 where missing
    errors: Floats  # (n, q) of a cell when left out, over their standard deviations; NaN where missing
    df: Floats  # (q,) of those
    expected: Floats  # (n, q) a cell's value when left out
    error_sds: Floats  # (q,)
    rows: RowScales
    rate: float  # the proportion of outliers


@dataclass(frozen=True)
class _LeftOut:
    """Each cell, predicted from the rest of its response. All are of shape (n, q)."""

    expected: Floats
    errors: Floats  # over the root of their relative variances; NaN where missing
    residual_df: Floats  # one minus the leverage

    def informative(self, values: Floats) -> Floats:
        """The `values` (n, q), with NaN in the cells that the design fits exactly."""
        return np.where(self.residual_df > MIN_RESIDUAL_DF, values, np.nan)


def start_weights(design: Floats, cells: Cells, workers: Workers) -> tuple[Floats, RowScales]:
    """Step 2, on the `design` (n, k): the cells' weights (n, q) and the rows' scales, under a median scale."""
    # Two cells that contradict each other, and nothing else, are told apart by their column.
    values = np.where(cells.observed, cells.y, np.nan)
    offsets = values - median(values.T)
    marginal = cells.observed / (1 + cells.unverified * zero_missing(offsets / constants.MARGINAL_HALF_WIDTH) ** 2)
    clean = marginal
    rows = first_scales(offsets * np.sqrt(cells.precisions))
    df = MAD_EFFICIENCY * np.maximum(cells.observed.sum(0) - design.shape[1], 0)
    for index in workers.track(range(constants.START_ROUNDS), "initial fits"):
        left_out = _leave_out(design, cells, clean, rows)
        squares = (MAD_FACTOR * zero_missing(median(left_out.informative(np.abs(left_out.errors)).T))) ** 2 * df
        prior = fit_prior(squares * cells.units**2, df)
        errors = left_out.errors / _moderated_sds(prior, squares, df, cells)
        clean = marginal / (1 + cells.unverified * zero_missing(errors / constants.START_HALF_WIDTH) ** 2)
        if index > 0:
            rows = rows.updated(left_out.informative(errors), design)
    return clean, rows


def classify_responses(
    design: Floats, cells: Cells, clean: Floats, rows: RowScales, rate: float, workers: Workers
) -> ResponseClassification:
    """Step 3: alternate between the regressions, (W3), (W1) under light tails and the rows' scales of (W2).

    Parameters
    ----------
    design : ndarray of shape (n, k)
    cells : Cells
    clean : ndarray of shape (n, q)
        The cells' weights to start from.
    rows, rate : RowScales, float
        The rows' scales and the proportion of outliers to start from.
    workers : Workers
    """
    for index in workers.track(range(constants.ROUNDS), "classifying cells"):
        left_out = _leave_out(design, cells, clean, rows)
        own_squares = clean * zero_missing(left_out.errors) ** 2
        squares = (own_squares * left_out.residual_df).sum(0)
        df = (clean * left_out.residual_df).sum(0)
        prior = fit_prior(squares * cells.units**2, df)
        # A cell is left out of its variance too.
        sds = _moderated_sds(prior, np.maximum(squares - own_squares, 0), np.maximum(df - clean, 0), cells)
        errors = left_out.errors / sds
        error_df = np.maximum(df + prior.df - 1, 2)
        outlier_prob, rate = outlier_probabilities(errors, error_df, cells.unverified, rate)
        clean = cells.clean_weights(outlier_prob)
        if index < constants.ROUNDS - 1:
            rows = rows.updated(left_out.informative(errors), design)
    return ResponseClassification(
        outlier_prob=outlier_prob,
        errors=errors,
        df=error_df,
        expected=left_out.expected,
        error_sds=_moderated_sds(prior, squares, df, cells),
        rows=rows,
        rate=rate,
    )


def _leave_out(design: Floats, cells: Cells, clean: Floats, rows: RowScales) -> _LeftOut:
    """Under the `design` (n, k) and the weights `clean` (n, q), from the leverages and without a refit."""
    precisions = cells.precisions / rows.variances
    fitted, unit_leverages = regress(design, cells.y, clean * precisions)
    residual_df = np.maximum(1 - clean * precisions * unit_leverages, 1e-9)
    residuals = (cells.y - fitted) / residual_df
    variances = rows.own**2 / cells.precisions + unit_leverages / residual_df
    return _LeftOut(
        expected=np.where(residual_df > MIN_RESIDUAL_DF, cells.y - residuals, fitted),
        errors=np.where(cells.observed, residuals / np.sqrt(variances), np.nan),
        residual_df=residual_df,
    )


def _moderated_sds(prior: Prior, squares: Floats, df: Floats, cells: Cells) -> Floats:
    """The root of (W3), from sums of `squares` (..., q) on `df` (..., q) degrees of freedom."""
    variances, _ = prior.moderate(squares * cells.units**2, df)
    return np.sqrt(np.maximum(variances / cells.units**2, cells.min_scales**2))


def widen_for_levels(
    cells: Cells, classification: ResponseClassification, groupings: list[Indices]
) -> tuple[Cells, ResponseClassification]:
    """Step 4: start again, on a wider scale, where a response has too many outliers for them to be errors.

    That is more than the table's rate makes plausible, in all rows or at a level of one of the `groupings` (n,), or
    most of a level's. So a gene that is on in some samples and off in the others keeps both kinds.
    """
    outlying = classification.outlier_prob > 0.5
    rate = max(classification.rate, constants.FIRST_RATE)
    # With many rows, a response's own tails and variance function account for a minority of far cells.
    short = cells.observed.sum(0) < constants.TAIL_ROWS
    too_many = np.zeros(len(short), dtype=bool)
    for labels in [np.zeros(len(outlying), dtype=int), *groupings]:
        counts = label_sums(outlying.astype(float), labels)
        trials = label_sums(cells.observed.astype(float), labels)
        several = counts > 1
        unlikely = np.zeros(counts.shape, dtype=bool)
        unlikely[several] = binomial_tail(counts[several], trials[several], rate) < constants.EXCESS_OUTLIERS_LEVEL
        too_many |= ((unlikely & short) | (several & (counts > trials / 2))).any(0)
    sizes = np.abs(cells.y - classification.expected) * np.sqrt(cells.precisions) / classification.rows.own
    min_scales = np.where(too_many, median(np.where(outlying, sizes, np.nan).T) / constants.START_HALF_WIDTH, 0)
    widened = replace(cells, min_scales=np.maximum(cells.min_scales, min_scales))
    return widened, replace(classification, outlier_prob=classification.outlier_prob * ~too_many)


def factor_scores(z: Floats, most: int, above_noise: bool = True) -> Floats:
    """The scores (n, f) of the leading principal components.

    Parameters
    ----------
    z : ndarray of shape (n, q)
        Standardised values.
    most : int
        The upper bound on f.
    above_noise : bool
        Keep only the components whose eigenvalues exceed 1.1 times Marchenko and Pastur's bound for noise.
    """
    n, q = z.shape
    values, axes = eigh(z @ z.T if n <= q else z.T @ z)
    values = values[::-1][:most]
    axes = axes[:, ::-1][:, :most]
    noise_bound = 1.1 * np.mean(z**2) * (np.sqrt(n) + np.sqrt(q)) ** 2
    kept = values > (noise_bound if above_noise else 1e-9 * values[:1])
    return np.sqrt(n) * (axes[:, kept] if n <= q else z @ axes[:, kept] / np.sqrt(values[kept]))
