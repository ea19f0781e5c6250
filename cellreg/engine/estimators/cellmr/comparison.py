"""cellMR's coefficients beside the refinement's."""

import numpy as np

from cellreg.engine.estimators.cellmr.fit import CellMRFit
from cellreg.engine.estimators.refined.fit import Refined
from cellreg.engine.numerics.arrays import Floats

# Two fits disagree if their fitted values differ by more than both of these.
MIN_DIFFERENCE = 0.5  # in standard deviations of the errors
MIN_STANDARD_ERRORS = 5.0
CLEARLY_SMALLER = 0.9  # a ratio of two fits' residuals


def disagrees(refined: Refined, coefficients: Floats, ridge: float) -> bool:
    """Whether `coefficients` (1 + P, q) at this `ridge` lie far from the refinement's, over its cleaned rows."""
    state = refined.trained
    inliers = refined.inliers
    if len(state.solution) > len(inliers) / 4:  # each is then too imprecise for the other to contradict it
        return False
    shrunk = state.shrunk(ridge)
    shrinkage = np.linalg.norm(shrunk.solution - state.solution, axis=0)  # the two penalise a little differently
    units = state.scale.scale * (np.maximum(state.errors.scales, 1e-3) + shrinkage)
    change = (coefficients - shrunk.coefficients) / units
    counts = np.maximum(inliers.sum(0), 1)
    distances = np.sqrt((inliers * (change[0] + state.exog @ change[1:]) ** 2).sum(0) / counts)
    standard_errors = np.sqrt(len(state.solution) / counts)
    return bool((distances > np.maximum(MIN_DIFFERENCE, MIN_STANDARD_ERRORS * standard_errors)).any())


def collapsed(fit: CellMRFit) -> bool:
    """Whether cellMR kept only the rows on a hyperplane of the predictors, which the table as a whole does not lie on.

    Rounded percentages are an example, since most of them add up to exactly 100. A Gaussian has no such point mass.
    """
    p = fit.table.problem.p
    kept = (fit.weights.cases > 0.5) & (fit.weights.cells[:, :p] > 0.5).all(1)
    x = fit.table.z[kept, :p]
    x = x[~np.isnan(x).any(1)]
    if np.any(fit.table.collinear) or not 0 < 2 * p < len(x):
        return False
    return bool(np.linalg.matrix_rank(np.cov(x.T), hermitian=True) < p)


def fits_better(fit: CellMRFit, coefficients: Floats, refined: Refined) -> bool:
    """Whether `coefficients` (1 + P, q) fit the cells that cellMR kept clearly better than the refinement's do.

    The two then disagree on which values are errors, and neither can be recommended over the other.
    """
    problem = fit.table.problem
    design = refined.trained.basis.missing.fill(problem.exog)[0]
    weights = fit.weights
    kept_rows = (weights.cases > 0.5) & (weights.cells[:, : problem.p] > 0.5).all(1)
    kept = kept_rows[:, None] & (weights.cells[:, problem.p :] > 0.5)

    def residual_norms(each: Floats) -> Floats:
        return np.linalg.norm(np.where(kept, problem.endog - each[0] - design @ each[1:], 0), axis=0)

    own = residual_norms(coefficients)
    other = residual_norms(refined.coefficients)
    return bool((own < CLEARLY_SMALLER * other).any() and not (other < CLEARLY_SMALLER * own).any())
