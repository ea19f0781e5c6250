"""Section 4.2, FastCellCov: weighted moments whose weights are tuned once, on the observed sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cellreg.engine.numerics.arrays import Floats, eigh, ratio, row_dot, transpose, weighted_grams, zero_missing
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.numerics.fixed_point import pack
from cellreg.engine.numerics.mscale import column_scales, mscale
from cellreg.engine.numerics.tanh import weight, weight_between
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.robust_pca.case_weights import case_tanh
from cellreg.engine.robust_pca.cellcov import cellcov
from cellreg.engine.robust_pca.ddc import robust_slope
from cellreg.engine.robust_pca.macropca import Screening, macropca
from cellreg.engine.screening.filling import column_orientation
from cellreg.engine.settings import Settings

# The fit's own weights start to fall at 1.5. Here that would widen the intervals by a quarter, and gain no coverage.
CELL_RANGE = (2.5, 4.0)
FEW_ROWS = 18  # with so few, every cutoff is doubled
SCALE_ROWS = 20  # over n, the proportion by which the residual scales are widened besides
SUBSPACE_LEVELS = np.array([0.99, 0.9999])  # of chi-squared, between which the subspace weight falls to 0
NEIGHBOUR_RANGE = (0.6, 0.4)  # absolute correlations: DDC's cutoff of 0.5, made gradual
MIN_SCALE = 0.1  # of a column, in M-scales
CASE_SCORES = (3.0, 6.0)  # robust z-scores of the root mean squared residual, between which the case weight does


def descent(value: Floats, full: float, none: float) -> Floats:
    """A weight that is 1 up to `full` and falls in a straight line to 0 at `none`. It overwrites `value`."""
    value -= none
    value *= 1 / (full - none)
    return value.clip(0, 1, out=value)


@dataclass(frozen=True)
class FastCellCov:
    """The tuning. It works on rows less `centre`, over `scales`: `standardise` makes those."""

    centre: Floats  # (d,)
    scales: Floats  # (d,)
    neighbour_weights: Floats  # (d, d) from DDC
    neighbour_slopes: Floats  # (d, d) times the weights
    prediction_precision: Floats  # (d,) one over the scale of each column's errors
    to_scores: Floats  # (d, k) sphered by their MCD
    from_scores: Floats  # (k, d)
    score_centre: Floats  # (k,)
    residual_precision: Floats  # (d,)
    case_range: Floats  # (2,) mean squared residuals
    subspace_range: Floats  # (2,) squared distances
    deshrinkage: Floats  # (d,)
    orientation: Floats  # (d, d) a signed permutation, which deals simulated columns to the real ones
    settings: Settings
    whole_rows: bool = False  # a row gives up the weight that its cells lose, and the cells share what is left

    def standardise(self, z: Floats) -> Floats:
        return (z - self.centre) / self.scales

    def cell_weight(self, z: Floats) -> Floats:
        """The weight of standardised residuals."""
        return descent(np.abs(z), *CELL_RANGE) if self.settings.late_weights else weight(z)

    def single_precision(self) -> "FastCellCov":
        arrays: dict[str, Any] = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **{name: values.astype(np.float32) for name, values in arrays.items()})

    def weights(self, values: Floats, observed: Floats | None) -> tuple[Floats | None, Floats]:
        """Cell weights (..., n, d), or None, and row weights (..., n). `observed` is 0 or 1; None if all are."""
        residuals, scores = self._project(self._impute(values, observed), values)
        cells = self.cell_weight(residuals * self.residual_precision)
        if observed is not None:
            cells *= observed
        scores -= self.score_centre
        totals = cells @ np.ones_like(self.scales)
        mean_square = self.mean_square(residuals, cells, totals)
        if self.settings.centred_case_weights:
            rows = descent(mean_square, *self.case_range)
        else:
            tanh = case_tanh(len(self.scales))
            rows = tanh.weight(mean_square * (tanh.c / self.case_range[1]))
        subspace_weight = descent if self.settings.late_weights else weight_between
        rows *= subspace_weight(row_dot(scores, scores), *self.subspace_range)
        if self.whole_rows:
            return None, rows * descent(totals, len(self.scales), len(self.scales) - 1)
        return cells, rows

    def mean_square(self, residuals: Floats, cells: Floats, totals: Floats) -> Floats:
        """The supplement's weighted mean squared residual, in the table's M-scales, behind the case weights."""
        return (cells * residuals * residuals) @ self.scales**2 / (totals + 1e-10)

    def _predict(self, values: Floats, observed: Floats | None) -> tuple[Floats, Floats]:
        """The supplement's prediction of each cell from its neighbours in DDC, and the filtering weights."""
        trust = self.cell_weight(values)
        if observed is not None:
            trust *= observed
        support = trust @ self.neighbour_weights
        support += 1e-10
        predicted = (trust * values) @ self.neighbour_slopes
        predicted /= support
        return predicted, trust

    def _impute(self, values: Floats, observed: Floats | None) -> Floats:
        """The supplement's imputed rows: each cell moves toward its prediction, by its two weights."""
        predicted, trust = self._predict(values, observed)
        predicted *= self.deshrinkage
        errors = values - predicted
        trust *= self.cell_weight(errors * self.prediction_precision)
        errors *= trust
        predicted += errors
        return predicted

    def _project(self, imputed: Floats, values: Floats) -> tuple[Floats, Floats]:
        scores = imputed @ self.to_scores
        return values - scores @ self.from_scores, scores


@dataclass(frozen=True)
class Structure:
    """What FastCellCov takes from a first fit of the observed sample."""

    centre: Floats  # (d,)
    scales: Floats  # (d,)
    loadings: Floats  # (d, k)
    score_centre: Floats  # (k,) relative to `centre`
    score_cov: Floats  # (k, k)
    neighbour_weights: Floats  # (d, d) of each row's column in the prediction of each column
    neighbour_slopes: Floats  # (d, d) times the weights


def robust_structure(screening: Screening, rank: int, exact: bool) -> Structure:
    """From cellCov and DDC of the screened table, as in the paper."""
    fit = cellcov(screening.data, macropca(screening, rank), rank, exact=exact)
    # DDC works on its own unit scale, which agrees with this one up to noise that the deshrinkage absorbs.
    weights, slopes = screening.neighbours.matrices()
    has_neighbours = (weights > 0).sum(0) > 1
    return Structure(
        centre=fit.mean[0],
        scales=np.maximum(np.linalg.norm(fit.root[0], axis=0), MIN_SCALE),
        loadings=fit.pca.loadings[0],
        score_centre=fit.scores.raw_centre[0] - fit.scores.centre[0],
        score_cov=fit.scores.raw_cov[0],
        neighbour_weights=weights,
        neighbour_slopes=slopes * has_neighbours,
    )


def classical_structure(z: Floats, shares: Floats, rank: int) -> Structure:
    """From the moments of rows `z` (n, d) with NaN, weighted by `shares` (n,), whose far outliers are gone.

    Unlike cellCov these are efficient, and move smoothly with the data.
    """
    counts = shares @ ~np.isnan(z)
    centre = ratio(shares @ zero_missing(z), counts)
    offsets = zero_missing(z - centre) * ratio(np.ones(1), np.sqrt(counts))
    cov = (offsets.T * shares) @ offsets
    scales = np.maximum(np.sqrt(np.diag(cov)), MIN_SCALE)
    values, axes = eigh(cov)
    correlation = cov / np.outer(scales, scales)
    weights = np.abs(correlation) * descent(np.abs(correlation), *NEIGHBOUR_RANGE)
    np.fill_diagonal(weights, 0)
    # A column also predicts itself, to the extent that it has neighbours.
    connection = np.minimum(weights.sum(0) / NEIGHBOUR_RANGE[0], 1)
    return Structure(
        centre=centre,
        scales=scales,
        loadings=axes[:, len(cov) - rank :],
        score_centre=np.zeros(rank),
        score_cov=np.diag(np.maximum(values[len(cov) - rank :], 0)),
        neighbour_weights=weights + np.eye(len(cov)),
        neighbour_slopes=weights * correlation + np.diag(connection),
    )


def tune(z: Floats, structure: Structure, settings: Settings) -> FastCellCov:
    """Learn the scales behind the weights from the standardised table `z` (n, d), which has this `structure`."""
    n, d = z.shape
    rank = structure.loadings.shape[1]
    # A tuning that few rows make too tight would hold in every resample, and take good rows out of all of them.
    margin = 1 + (FEW_ROWS / n) ** 2 if settings.late_weights else 1.0
    scale_margin = margin * min(1 + SCALE_ROWS / n, 1.5) if settings.late_weights else 1.0
    scales = structure.scales * margin
    basis = np.linalg.qr(structure.loadings)[0]
    coordinates = basis.T @ structure.loadings
    # Directions without variance, as an exact relation leaves, get some so that they can be sphered.
    root = np.linalg.cholesky(coordinates @ structure.score_cov @ coordinates.T + 1e-6 * np.eye(rank))
    ones = np.ones(d)
    model = FastCellCov(
        centre=structure.centre,
        scales=scales,
        neighbour_weights=structure.neighbour_weights,
        neighbour_slopes=structure.neighbour_slopes,
        prediction_precision=ones,
        to_scores=scales[:, None] * basis @ np.linalg.inv(root).T,
        from_scores=(basis @ root).T / scales,
        score_centre=np.linalg.solve(root, coordinates @ structure.score_centre),
        residual_precision=ones,
        case_range=ones[:2],
        subspace_range=chi2_quantile(max(rank, 1), SUBSPACE_LEVELS) * margin**4,
        deshrinkage=ones,
        orientation=column_orientation(z) if settings.ordered_rows else np.eye(d),
        settings=settings,
    )
    standardised = model.standardise(z)
    values = zero_missing(standardised)
    observed = 1.0 * ~np.isnan(z)
    predicted = model._predict(values, observed)[0]
    deshrinkage = robust_slope(standardised.T, predicted.T)
    precision = _precision(standardised - predicted * deshrinkage, scale_margin)
    model = replace(model, deshrinkage=deshrinkage, prediction_precision=precision)
    residuals = model._project(model._impute(values, observed), values)[0]
    model = replace(model, residual_precision=_precision(np.where(observed > 0, residuals, np.nan), scale_margin))

    cells = observed * model.cell_weight(residuals * model.residual_precision)
    mean_square = model.mean_square(residuals, cells, cells.sum(1))
    if not settings.centred_case_weights:
        tanh = case_tanh(d)
        return replace(model, case_range=max(float(mscale(mean_square)), 1e-12) * np.array([tanh.b, tanh.c]))
    middle = median(np.sqrt(mean_square))
    scale = max(MAD_FACTOR * float(median(np.abs(np.sqrt(mean_square) - middle))), 1e-3)
    return replace(model, case_range=(middle + margin**2 * scale * np.array(CASE_SCORES)) ** 2)


def _precision(residuals: Floats, margin: float) -> Floats:
    """One over each scale, with a margin: one that few rows make too small would make the correction diverge."""
    return 1 / np.maximum(column_scales(residuals) * margin, 0.05)


def weighted_sums(values: Floats, cells: Floats | None, rows: Floats) -> Floats:
    """Numerators and denominators (..., 2, d + 1, d) of the supplement's moments, for the weights `rows` (..., n)."""

    def products(table: Floats) -> Floats:
        if table.ndim == rows.ndim:  # many resamples of one table
            return pack(rows @ table, weighted_grams(table, rows))
        return pack((rows[..., None, :] @ table)[..., 0, :], transpose(table * rows[..., None]) @ table)

    if cells is None:
        return np.stack(np.broadcast_arrays(products(values), rows.sum(-1)[..., None, None]), axis=-3)
    return np.stack([products(cells * values), products(cells)], axis=-3)


def moments(sums: Floats) -> Floats:
    """FastCellCov's mean stacked on its second moments about the centre (..., d + 1, d); 0 where no row has weight."""
    return ratio(sums[..., 0, :, :], sums[..., 1, :, :])
