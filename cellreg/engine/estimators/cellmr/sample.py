"""The sample that is corrected and resampled: without its far outliers, and with its missing cells filled in."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.cellmr.fastcellcov import descent
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, row_dot, symmetric_root, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE, MIN_LEFT, Conditional, condition, left_out, masked_scatter
from cellreg.engine.numerics.distances import calibrate
from cellreg.engine.numerics.distributions import normal_cdf, t_quantile
from cellreg.engine.prepared import Prepared
from cellreg.engine.screening.filling import column_normals
from cellreg.engine.screening.flagging import (
    ROW_CUTOFF,
    Flagging,
    classify,
    first_flagging,
    fold_moments,
    iterate,
    mean_and_cov,
    shrink,
    start_from_root,
    trimmed_loss,
    univariate_start,
)
from cellreg.engine.screening.shifted import find_shift
from cellreg.engine.settings import Settings

SCREENING_SCHEDULE: tuple[float, ...] = (0.1, 0, 0, 0)
SCREENING_ROWS = 10_000  # a longer table is screened in random parts
FAR_CELL = np.array([3.4, 4.4])  # normal scores, between which a cell's weight falls from 1 to 0
FAR_ROW = (ROW_CUTOFF - 0.6, ROW_CUTOFF)  # the same for a row's distance
CLEAR_GAIN = 0.2  # in minus twice the log-likelihood, for each row
SHORT = 50  # rows
ROWS_TO_FILL = 3  # for each column; with fewer, the covariance by which cells are filled in is shrunk
EXACT_VARIANCE = 0.1  # of standardised residuals; a column with less is in an exact relation
MAX_EM_ROUNDS = 50
EM_TOLERANCE = 0.01  # of a round's largest change in the covariance, in standard errors


@dataclass(frozen=True)
class Start:
    """cellCov of the standardised table, from which the screening starts."""

    mean: Floats  # (d,)
    root: Floats  # (m, d) its cross-product is the scatter
    cell_weights: Floats  # (N, d) of all the table's rows


@dataclass(frozen=True)
class Sample:
    z: Floats  # (n, d) standardised; NaN only where the cells are not filled in
    rows: Indices  # (n,) in the table
    shares: Floats  # (n,) the weight that the screening left to each row
    candidates: Indices  # (N,) the rows of the table that were screened, kept or not
    retained: Floats  # (N, d) the weight that it left to their cells; 0 where missing
    filled: Indices  # (g,) the rows of `z` with cells that were drawn
    mirrored: Floats  # (g, d) those rows with the opposite draws, so that the draws' mean is 0
    draw_error: Floats  # (d, d) the draws' expected covariance, less the one that they happen to have
    widening: Floats | None  # (d, d) T = (I - C K)⁻¹, for what filled cells hide of a resample's change


@dataclass(frozen=True)
class _Gaussian:
    mean: Floats  # (d,)
    cov: Floats  # (d, d)
    precision: Floats  # (d, d)
    row_share: float  # of one row in the covariance

    def given(self, centred: Floats, masked: Flags) -> Conditional:
        """Each cell of the `centred` rows (n, d), given the row's other cells that are not `masked`."""
        return condition(centred, masked, self.precision[None], np.zeros(len(centred), dtype=int))

    def blend(self, z: Floats, weights: Floats) -> Floats:
        """The rows `z` (n, d), with each cell that lacks weight moved toward its mean given the others, as in (12)."""
        expected = self.mean + self.given(z - self.mean, weights < 1).expected
        return np.where(weights == 1, z, expected + weights * zero_missing(z - expected))

    def masked_scatter(self, masked: Flags) -> Floats:
        """The sum (d, d) of the conditional covariances of the `masked` cells (n, d)."""
        return masked_scatter(masked, self.precision[None], np.zeros(len(masked), dtype=int))[0][0]


def plain_sample(z: Floats, rows: Indices) -> Sample:
    """The standardised `rows` (n,) of a table, `z` (n, d), as they are."""
    return Sample(
        z=z,
        rows=rows,
        shares=np.ones(len(z)),
        candidates=rows,
        retained=1.0 * ~np.isnan(z),
        filled=rows[:0],
        mirrored=z[:0],
        draw_error=np.zeros((z.shape[1], z.shape[1])),
        widening=None,
    )


def take_sample(table: Prepared, start: Start, settings: Settings) -> Sample:
    """Take the weight off the rows and cells that lie far out under the full covariance, and fill those cells in.

    FastCellCov's case weights miss a cluster of outliers, and its low rank misses a response that is far off for
    its predictors but ordinary in its column. Around a missing cell it would rest each covariance on other rows than
    the next, and strong correlations magnify that mismatch several times.
    """
    # FastCellCov would count a row without responses in some covariances and not in others.
    rows = np.arange(len(table.z))[table.rows(answered=settings.screening)]
    z = table.z[rows]
    if not settings.screening:
        return plain_sample(z, rows)
    n, d = z.shape
    p = table.problem.p
    fill = settings.completed
    cutoffs = t_quantile(max(n - d, n / 2) / 2, normal_cdf(FAR_CELL))
    shares = np.empty(n)
    retained = np.empty(z.shape)
    draws = np.zeros(z.shape)
    expected_scatter = np.zeros((d, d))
    lost = np.zeros((d, d))
    flagging: Flagging | None = None
    n_parts = math.ceil(n / max(SCREENING_ROWS, 100 * d))
    for part in map(np.sort, np.array_split(np.random.default_rng(0).permutation(n), n_parts)):
        if flagging is None:
            flagging = _first_screening(z[part], start.mean, start.root, start.cell_weights[rows[part]], p)
        else:
            flagging = _without_shifted_rows(z[part], _next_screening(z[part], flagging), p)
        model = _fit_gaussian(z[part], flagging)
        retained[part], shares[part] = _screening_weights(z[part], flagging, model, cutoffs)
        if not fill:
            retained[part] = retained[part] > 0.5
            z[part] = np.where(retained[part] > 0, z[part], np.nan)
        elif (retained[part][shares[part] > 0] < 1).any():
            z[part], draws[part], scatter = _complete(z[part], model, retained[part], shares[part])
            expected_scatter += scatter
            lost += scatter @ model.precision

    kept = shares > 0
    candidates = rows
    z = z[kept]
    rows = rows[kept]
    shares = shares[kept]
    draws = draws[kept]
    if fill and table.fixed.size and not table.basis.crowded:
        z = _without_fixed_effects(z, table.basis.vectors[rows], shares)
    filled = np.flatnonzero(draws.any(1))
    return Sample(
        z=z + draws,
        rows=rows,
        shares=shares,
        candidates=candidates,
        retained=retained,
        filled=filled,
        mirrored=z[filled] - draws[filled],
        draw_error=(expected_scatter - (draws[filled].T * shares[filled]) @ draws[filled]) / shares.sum(),
        widening=np.linalg.inv(np.eye(d) - lost / shares.sum()) if len(filled) else None,
    )


def _first_screening(z: Floats, mean: Floats, root: Floats, cell_weights: Floats, p: int) -> Flagging:
    """Screen `z` (n, d) from each column alone and from cellCov, and keep the latter only if it is clearly likelier.

    cellCov withstands far more outliers. But with few rows, or at a rank near d, it can fit most rows exactly by
    giving up a good cell in each, and those would stay masked.
    """
    alone = univariate_start(z, False)
    if len(z) < SHORT:
        return _without_shifted_rows(z, iterate(z, alone, SCREENING_SCHEDULE), p)
    robust = iterate(z, start_from_root(z, mean, root, cell_weights), SCREENING_SCHEDULE)
    robust = _without_shifted_rows(z, robust, p)
    # The two compete on the cells alone, since a model that absorbs a cluster of outliers can be the likelier one.
    plain = iterate(z, replace(alone, kept=alone.kept & robust.kept), SCREENING_SCHEDULE)
    if trimmed_loss(z, robust) < trimmed_loss(z, plain) - CLEAR_GAIN * len(z):
        return robust
    return _without_shifted_rows(z, plain, p)


def _next_screening(z: Floats, earlier: Flagging) -> Flagging:
    """Screen more rows `z` (n, d). They start from the model of the `earlier` ones, and so need only one round."""
    mean = earlier.models.means[0]
    first = first_flagging(z, ~(np.abs(z - mean) <= FAR_ALONE), mean, np.linalg.inv(earlier.models.precisions[0]))
    return iterate(z, classify(z, first, first.models), SCREENING_SCHEDULE[-1:])


def _without_shifted_rows(z: Floats, flagging: Flagging, p: int) -> Flagging:
    if shift := find_shift(z, np.arange(z.shape[1]), flagging, p):
        regular = ~shift.members(z)
        flagging = iterate(z, replace(flagging, kept=flagging.kept & regular), (0,))
        flagging = replace(flagging, kept=flagging.kept & regular)
    return flagging


def _fit_gaussian(z: Floats, flagging: Flagging) -> _Gaussian:
    """By EM, from the rows and cells of `z` (n, d) that the screening kept."""
    # Shrinkage weakens every relation in the filled cells, so it fades as the rows become enough to do without it.
    scarcity = np.clip(ROWS_TO_FILL - len(z) / z.shape[1], 0, 1)
    shrinkage = max(scarcity * flagging.models.shrinkage, 1e-6)
    mean, cov = mean_and_cov(fold_moments(z, flagging)[1].sum(0))
    masked = flagging.cells.masked[flagging.kept]
    z = z[flagging.kept]
    row_share = (1 - shrinkage) / len(z)
    for _ in range(MAX_EM_ROUNDS):
        shrunken = shrink(cov, shrinkage)
        model = _Gaussian(mean=mean, cov=shrunken, precision=np.linalg.inv(shrunken), row_share=row_share)
        filled = np.where(masked, mean + model.given(z - mean, masked).expected, z)
        mean = filled.mean(0)
        previous = cov
        cov = ((filled - mean).T @ (filled - mean) + model.masked_scatter(masked)) / len(z)
        scales = np.sqrt(np.diag(model.precision))
        if np.abs((cov - previous) * np.outer(scales, scales)).max() < EM_TOLERANCE / math.sqrt(len(z)):
            break
    return model


def _screening_weights(z: Floats, flagging: Flagging, model: _Gaussian, cutoffs: Floats) -> tuple[Floats, Floats]:
    """The weights of the cells (n, d) and of the rows (n,). They fall gradually, so that the estimate does not jump.

    Each cell and row is measured as if it had been left out of the `model`, whether or not the screening did that.
    """
    masked = flagging.cells.masked
    cells = model.given(z - model.mean, masked)
    plain = zero_missing(np.abs(z - model.mean - cells.expected) / np.sqrt(cells.variances))
    fitted = ~masked & flagging.kept[:, None]
    residuals = np.where(fitted, left_out(plain, cells, model.row_share), plain)
    variances = ratio((residuals**2 * fitted).sum(0), fitted.sum(0))
    inexact = variances > EXACT_VARIANCE
    residuals /= np.sqrt(variances[inexact].mean()) if inexact.any() else 1.0
    cell_weights = descent(residuals, *cutoffs) * ~np.isnan(z)

    inflation = 1 / np.maximum(1 - model.row_share * cells.distances * flagging.kept, MIN_LEFT)
    calibration = calibrate((cells.distances * inflation)[flagging.kept], (~masked).sum(1)[flagging.kept])
    blended = model.blend(z, cell_weights) - model.mean
    squared = row_dot(blended @ model.precision, blended)
    scores = np.nan_to_num(calibration.scores(squared * inflation, cell_weights.sum(1)), nan=np.inf)
    # A row that the screening dropped for a borderline cell or so is left to those gradual weights.
    borderline = (masked == np.isnan(z)).all(1) & (cell_weights < ~masked).any(1)
    return cell_weights, descent(scores, *FAR_ROW) * (flagging.kept | borderline)


def _complete(z: Floats, model: _Gaussian, retained: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Fill in each cell of `z` (n, d), to the extent that it is not `retained` (n, d), given the rest of its row.

    Returns
    -------
    centres : ndarray of shape (n, d)
        The rows with each cell moved toward its conditional mean, as in (12).
    draws : ndarray of shape (n, d)
        Draws from the conditional distributions about those means.
    scatter : ndarray of shape (d, d)
        The expected cross-product of the draws, over rows with these `shares` (n,).
    """
    masked = retained < 1
    # A draw from the model, less what its visible cells foretell, is a draw given those.
    draws = column_normals(z) @ symmetric_root(model.cov)
    draws -= model.given(draws, masked).expected
    draws *= 1 - retained
    # Rows with whole weights have an exact expectation. The few others stand for themselves.
    whole = (shares == 1) & (masked == (retained == 0)).all(1)
    scatter = model.masked_scatter(masked[whole]) + (draws[~whole].T * shares[~whole]) @ draws[~whole]
    return model.blend(z, retained), draws, scatter


def _without_fixed_effects(z: Floats, basis: Floats, shares: Floats) -> Floats:
    """The rows `z` (n, d) less their weighted regression on the fixed columns' `basis` (n, r); the mean stays.

    Each column was standardised by a robust regression of its own. Those differ by chance, which acts as measurement
    error in the predictors. One linear projection of all columns leaves the slopes between them as they are.
    """
    centred = basis - ratio(shares @ basis, shares.sum())
    root = np.sqrt(shares)[:, None]
    return z - centred[:, 1:] @ np.linalg.lstsq(centred[:, 1:] * root, z * root, rcond=1e-7)[0]
