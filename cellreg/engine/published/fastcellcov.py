"""Section 4.2, FastCellCov: weighted moments whose weights are tuned once, on the observed sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cellreg.engine.numerics.arrays import Floats, ratio, row_dot, transpose, weighted_grams, zero_missing
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.numerics.fixed_point import pack
from cellreg.engine.numerics.mscale import column_scales, mscale
from cellreg.engine.numerics.tanh import B, C, weight, weight_between
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.published.cellcov import cellcov
from cellreg.engine.published.ddc import robust_slope
from cellreg.engine.published.macropca import Screening, macropca
from cellreg.engine.settings import Settings

# The fit's own weights start to fall at 1.5. Here that would widen the intervals by a quarter, and gain no coverage.
CELL_RANGE = (2.5, 4.0)
FEW_ROWS = 18  # with so few, every cutoff is doubled
SUBSPACE_LEVELS = np.array([0.99, 0.99999])  # of chi-squared, between which the subspace weight falls to 0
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
        rows = (descent if self.settings.centred_case_weights else weight_between)(
            _misfit(residuals, cells, totals), *self.case_range
        )
        rows *= (descent if self.settings.late_weights else weight_between)(
            row_dot(scores, scores), *self.subspace_range
        )
        if self.whole_rows:
            return None, rows * descent(totals, len(self.scales), len(self.scales) - 1)
        return cells, rows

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
        predicted *= self.deshrinkage if self.settings.shared_simulation else _deshrinkage(values, observed, predicted)
        errors = values - predicted
        trust *= self.cell_weight(errors * self.prediction_precision)
        errors *= trust
        predicted += errors
        return predicted

    def _project(self, imputed: Floats, values: Floats) -> tuple[Floats, Floats]:
        scores = imputed @ self.to_scores
        return values - scores @ self.from_scores, scores


def _deshrinkage(values: Floats, observed: Floats | None, predicted: Floats) -> Floats:
    """The robust slopes (..., 1, d) of the `values` (..., n, d) of each sample on their predictions."""
    n, d = values.shape[-2:]
    gapped = values if observed is None else np.where(observed > 0, values, np.nan)
    return robust_slope(*(transpose(each).reshape(-1, n) for each in (gapped, predicted))).reshape(
        *values.shape[:-2], 1, d
    )


def _misfit(residuals: Floats, cells: Floats, totals: Floats) -> Floats:
    """The supplement's weighted mean squared residual, behind the case weights."""
    return row_dot(cells * residuals, residuals) / (totals + 1e-10)


def tune(screening: Screening, rank: int, settings: Settings) -> FastCellCov:
    """Learn the tuning from cellCov, at this rank, of the screened standardised table."""
    z = screening.data
    fit = cellcov(z, macropca(screening, rank), rank)
    centre, scales = fit.mean[0], np.maximum(np.linalg.norm(fit.root[0], axis=0), 0.1)
    # A tuning that few rows make too tight would hold in every resample, and take good rows out of all of them.
    margin = 1 + (FEW_ROWS / len(z)) ** 2 * settings.late_weights
    scales = scales * margin
    # DDC works on its own unit scale, which agrees with this one up to noise that the deshrinkage absorbs.
    weights, slopes = screening.neighbours.matrices()
    connected = (weights > 0).sum(0) > settings.late_weights  # else a column without neighbours predicts itself
    basis = np.linalg.qr(fit.pca.loadings[0])[0]
    # Directions without spread, as an exact relation leaves, get some so that they can be sphered.
    coordinates = basis.T @ fit.pca.loadings[0]
    root = np.linalg.cholesky(coordinates @ fit.scores.cov[0] @ coordinates.T + 1e-6 * np.eye(rank))
    ones = np.ones(len(centre))
    model = FastCellCov(
        centre=centre,
        scales=scales,
        neighbour_weights=weights,
        neighbour_slopes=slopes * connected,
        prediction_precision=ones,
        to_scores=scales[:, None] * basis @ np.linalg.inv(root).T,
        from_scores=(basis @ root).T / scales,
        score_centre=np.zeros(rank),
        residual_precision=ones,
        case_range=ones[:2],
        subspace_range=chi2_quantile(max(rank, 1), SUBSPACE_LEVELS) * margin**4,
        deshrinkage=ones,
        settings=settings,
    )
    values, observed = zero_missing(model.standardise(z)), 1.0 * ~np.isnan(z)
    gaps = np.where(observed > 0, 0, np.nan)
    predicted = model._predict(values, observed)[0]
    (deshrinkage,) = _deshrinkage(values, observed, predicted)
    precision = _precision(values + gaps - predicted * deshrinkage) / margin
    model = replace(model, deshrinkage=deshrinkage, prediction_precision=precision)
    residuals = model._project(model._impute(values, observed), values)[0]
    model = replace(model, residual_precision=_precision(residuals + gaps) / margin)
    if not settings.late_weights:  # the paper takes both scales from cellPCA's residuals
        residual_scales = fit.pca.cell_scales[0]
        model = replace(model, prediction_precision=1 / residual_scales, residual_precision=scales / residual_scales)
        residuals = model._project(model._impute(values, observed), values)[0]
    cells = observed * model.cell_weight(residuals * model.residual_precision)
    misfit = np.sqrt(_misfit(residuals, cells, cells.sum(1)))
    if not settings.centred_case_weights:
        return replace(model, case_range=max(float(mscale(misfit**2)), 1e-12) * np.array([B, C]))
    middle = median(misfit)
    spread = max(MAD_FACTOR * float(median(np.abs(misfit - middle))), 1e-3)
    return replace(model, case_range=(middle + margin**2 * spread * np.array(CASE_SCORES)) ** 2)


def _precision(residuals: Floats) -> Floats:
    """One over each scale, with a margin: one that few rows make too small would make the correction diverge."""
    return 1 / np.maximum(column_scales(residuals) * min(1 + 20 / len(residuals), 1.5), 0.05)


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
