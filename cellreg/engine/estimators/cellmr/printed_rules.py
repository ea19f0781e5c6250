"""Section 3: the outlier map and the cellmaps, by the paper's own rules."""

import numpy as np

from cellreg.engine.diagnostics.builder import Diagnostics, rsquared
from cellreg.engine.diagnostics.cases import deviation_cutoff
from cellreg.engine.diagnostics.noise import gaussian_noise
from cellreg.engine.estimate import Cleaned
from cellreg.engine.estimators.cellmr.cleaning import BlendCleaner, cleaning_rank, fit_subspace_cleaner
from cellreg.engine.estimators.cellmr.fit import CellMR
from cellreg.engine.numerics.arrays import Floats, zero_missing
from cellreg.engine.numerics.conditional import condition
from cellreg.engine.numerics.distances import shrunken_correlation
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.mscale import column_scales
from cellreg.engine.numerics.standardise import FARTHEST, Standardiser
from cellreg.engine.robust_pca.cellcov import cellcov
from cellreg.engine.robust_pca.macropca import macropca, screen


def diagnose_as_printed(fit: CellMR, seed: int) -> tuple[BlendCleaner, Cleaned, Diagnostics]:
    """For a `fit` whose predictors are all continuous."""
    problem, whole, weights = fit.table.problem, fit.table.standardiser, fit.weights
    p, x, none = problem.p, fit.table.z[:, : problem.p], np.empty(0)
    rank, screening = cleaning_rank(x), screen(x)
    standardiser = Standardiser(whole.centre[:p], whole.scale[:p], none, none, np.empty((0, p)))
    cleaner = BlendCleaner(standardiser, fit_subspace_cleaner(screening, rank))
    cleaned, projected = cleaner.clean(problem.exog, fit.table.fixed), cleaner.blender.blend(x).expected
    fitted = fit.coefficients[0] + cleaned.values @ fit.slopes
    errors, deviations = (
        problem.endog - fitted,
        np.maximum(np.sqrt(np.abs(np.diag(fit.error_cov))), 1e-8 * whole.scale[p:]),
    )
    y_residuals = np.clip(errors / deviations, -FARTHEST, FARTHEST)

    scatter = cellcov(x, macropca(screening, rank), rank, exact=True)
    inside, outside = (part.T @ part for part in np.split(scatter.root[0], [rank]))
    lengths = np.sqrt(np.diag(outside))
    cov_x = inside + shrunken_correlation(outside, len(x)) * np.outer(lengths, lengths)
    cutoff = deviation_cutoff(weights.total_deviation, weights.residual_root, weights.residual_scales, 0, seed)
    added = cleaned.deviations**2 @ fit.slopes**2
    good = np.abs(y_residuals) < 1.5 * CELL_CUTOFF
    found = Diagnostics(
        expected=np.hstack([standardiser.centre + standardiser.scale * projected, fitted]),
        cell_residuals=np.hstack([(x - projected) / column_scales(x - projected), y_residuals]),
        cell_weights=weights.cells,
        case_weights=weights.cases,
        case_flags=weights.total_deviation > cutoff,
        residual_distance=_distances(y_residuals, fit.error_cov / np.outer(deviations, deviations)),
        predictor_distance=_distances(x - scatter.mean[0], cov_x),
        total_deviation=weights.total_deviation,
        deviation_cutoff=cutoff,
        resid_cov=fit.error_cov,
        rsquared=rsquared(fitted, errors, added, 1.0 * good, True),
        noise=gaussian_noise(deviations, p),
    )
    return cleaner, cleaned, found


def _distances(z: Floats, cov: Floats) -> Floats:
    """Mahalanobis distances (n,) over each row's observed cells; NaN where it has none."""
    precision, gaps = np.linalg.inv(cov + 1e-10 * np.eye(len(cov))), np.isnan(z)
    squared = condition(zero_missing(z), gaps, precision[None], np.zeros(len(z), dtype=int)).distances
    return np.where(gaps.all(1), np.nan, np.sqrt(squared))
