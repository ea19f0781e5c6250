"""Section 3: the outlier map and the cellmaps, by the paper's own rules."""

import numpy as np

from cellreg.engine.diagnostics.builder import Diagnostics, Inspection, rsquared
from cellreg.engine.diagnostics.cases import deviation_cutoff
from cellreg.engine.diagnostics.noise import gaussian_noise
from cellreg.engine.estimators.cellmr.cleaning import BlendCleaner, cleaning_rank, fit_subspace_cleaner
from cellreg.engine.estimators.cellmr.fit import CellMRFit
from cellreg.engine.models.missing import mean_imputation
from cellreg.engine.numerics.arrays import Floats, zero_missing
from cellreg.engine.numerics.conditional import condition
from cellreg.engine.numerics.distances import shrunken_correlation
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.mscale import column_scales
from cellreg.engine.numerics.standardise import FARTHEST, Standardiser
from cellreg.engine.robust_pca.cellcov import cellcov
from cellreg.engine.robust_pca.macropca import Screening, macropca, screen

INLIER_CUTOFF = 1.5 * CELL_CUTOFF  # for R², which a cut at the flags' own cutoff would overstate


def inspect_as_printed(fit: CellMRFit, seed: int) -> Inspection:
    """For a `fit` whose predictors are all continuous."""
    problem = fit.table.problem
    weights = fit.weights
    p = problem.p
    centre = fit.table.standardiser.centre
    scale = fit.table.standardiser.scale
    x = fit.table.z[:, :p]
    rank = cleaning_rank(x)
    screening = screen(x)
    standardiser = Standardiser(
        centre=centre[:p], scale=scale[:p], fixed_means=np.empty(0), fixed_sds=np.empty(0), effects=np.empty((0, p))
    )
    cleaner = BlendCleaner(standardiser=standardiser, blender=fit_subspace_cleaner(screening, rank))
    cleaned = cleaner.clean(problem.exog, fit.table.fixed)
    projected = cleaner.blender.blend(x).expected

    fitted = fit.coefficients[0] + cleaned.values @ fit.slopes
    errors = problem.endog - fitted
    error_sds = np.maximum(np.sqrt(np.abs(np.diag(fit.error_cov))), 1e-8 * scale[p:])
    y_residuals = np.clip(errors / error_sds, -FARTHEST, FARTHEST)
    cutoff = deviation_cutoff(weights.total_deviation, weights.residual_root, weights.residual_scales, 0, seed)
    inliers = 1.0 * (np.abs(y_residuals) < INLIER_CUTOFF)
    diagnostics = Diagnostics(
        expected=np.hstack([centre[:p] + scale[:p] * projected, fitted]),
        cell_residuals=np.hstack([(x - projected) / column_scales(x - projected), y_residuals]),
        cell_weights=weights.cells,
        case_weights=weights.cases,
        case_flags=weights.total_deviation > cutoff,
        residual_distance=_distances(y_residuals, fit.error_cov / np.outer(error_sds, error_sds)),
        predictor_distance=_predictor_distances(screening, rank),
        total_deviation=weights.total_deviation,
        deviation_cutoff=cutoff,
        resid_cov=fit.error_cov,
        rsquared=rsquared(fitted, errors, cleaned.deviations**2 @ fit.slopes**2, inliers, True),
        noise=gaussian_noise(error_sds, p),
    )
    missing = mean_imputation(np.zeros(p))
    return Inspection(cleaner=cleaner, missing=missing, exog=cleaned.values, diagnostics=diagnostics)


def _predictor_distances(screening: Screening, rank: int) -> Floats:
    """Under cellCov of the screened predictors, with its orthogonal part shrunk so that it can be inverted."""
    x = screening.data
    scatter = cellcov(x, macropca(screening, rank), rank, exact=True)
    inside, outside = (part.T @ part for part in np.split(scatter.root[0], [rank]))
    sds = np.sqrt(np.diag(outside))
    return _distances(x - scatter.mean[0], inside + shrunken_correlation(outside, len(x)) * np.outer(sds, sds))


def _distances(z: Floats, cov: Floats) -> Floats:
    """Mahalanobis distances (n,) over each row's observed cells; NaN where it has none."""
    precision = np.linalg.inv(cov + 1e-10 * np.eye(len(cov)))
    missing = np.isnan(z)
    squared = condition(zero_missing(z), missing, precision[None], np.zeros(len(z), dtype=int)).distances
    return np.where(missing.all(1), np.nan, np.sqrt(squared))
