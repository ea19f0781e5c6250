"""Whether a group of like cells is contamination, as from a stuck sensor, or genuine, as a second population is.

The predictors cannot tell. The responses can: they follow a genuine group as they follow the column's other cells.
"""

import numpy as np

from cellreg.engine.estimators.refined.penalties import MAX_RESPONSES
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import COMPACT, MANY_FAR, MIN_POINT_MASS_CELLS, POINT_MASS_LEVEL, UNUSUAL
from cellreg.engine.numerics.arrays import Flags, Floats, diagonal, ratio, stable_inverse, subsample, zero_missing
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.numerics.univariate import median

HALF_WIDTH = 5.0  # chosen: of a second mode, in distances from its median to a quartile; 3.4 standard deviations
MARGIN = 2.0  # chosen: how many times worse "genuine" must fit than "contamination", where neither fits
POOLED_MARGIN = 1.3  # chosen: the same over several columns, whose sums vary less
NEGLIGIBLE = 1e-3  # a weight with which a row gives no degree of freedom


def find_second_modes(x: Floats, suspicious: Flags) -> Floats:
    """The ends (2, m) of a compact group of `suspicious` cells in each column of `x` (n, m); NaN without one.

    One side of the column must have too many of them for isolated outliers.
    """
    m = x.shape[1]
    middle = median(np.where(suspicious, np.nan, x).T)
    sides = np.array([suspicious & (x < middle), suspicious & (x > middle)])
    fuller = sides.sum(1).max(0)
    in_other_columns = (fuller.sum() - fuller) / max(m - 1, 1)
    fewest = np.maximum(MANY_FAR * (~np.isnan(x)).sum(0), MIN_POINT_MASS_CELLS)
    ends = np.full((2, m), np.nan)
    for side, opposite in zip(sides, sides[::-1], strict=True):
        usual = np.maximum(in_other_columns, opposite.sum(0))
        for j in np.flatnonzero(side.sum(0) >= np.maximum(fewest, UNUSUAL * usual)):
            values = x[side[:, j], j]
            low, centre, high = np.quantile(values, [0.25, 0.5, 0.75])
            if high - low < COMPACT * abs(centre - middle[j]):
                ends[0, j] = max(centre - HALF_WIDTH * (centre - low), values.min())
                ends[1, j] = min(centre + HALF_WIDTH * (high - centre), values.max())
    return ends


def outlying_point_masses(state: State, grouped: Flags) -> Flags:
    """The variables (m,) whose `grouped` cells (n, m) the responses do not follow; step 4 of the start."""
    problem = state.problem
    candidates = state.candidates
    design = state.basis.coordinates(candidates.anchors)
    imputed = candidates.imputed(np.arange(len(design)), candidates.cells | candidates.missing)[0]
    offsets = np.where(grouped, problem.variables - imputed, 0)
    axes = problem.by_variable(state.basis.axes)
    clean = ~state.configurations.patterns.y[state.fit.best]
    weights = clean * (1 - state.fit.row_outlier_prob[:, None]) * state.rows.weights
    q = weights.shape[1]
    responses = np.arange(q)[subsample(q, MAX_RESPONSES)]

    statistics = np.zeros((2, offsets.shape[1]))
    for j in responses:
        penalty = state.ridge * weights[:, j].sum() * state.basis.penalty
        statistics += _test_offsets(design, zero_missing(state.rows.y[:, j]), weights[:, j], penalty, offsets, axes)
    # Related responses repeat each other's evidence, so they count as fewer (Satterthwaite).
    overlap = (state.errors.correlation[np.ix_(responses, responses)] ** 2).sum() / len(responses)
    statistics /= overlap
    df = len(responses) / overlap

    tested = grouped.any(0) & axes.any(1)
    if _outlying_together(statistics[:, tested], df):
        return axes.any(1)
    against_genuine, against_outlying = statistics
    significant = against_genuine > chi2_quantile(df, POINT_MASS_LEVEL)
    return tested & significant & (against_genuine > MARGIN * against_outlying)


def _test_offsets(design: Floats, y: Floats, weights: Floats, penalty: Floats, offsets: Floats, axes: Floats) -> Floats:
    """Add each column of `offsets` in turn to a weighted regression, and test its slope.

    Parameters
    ----------
    design : ndarray of shape (n, k)
        With every candidate imputed.
    y, weights : ndarray of shape (n,)
    penalty : ndarray of shape (k, k)
    offsets : ndarray of shape (n, m)
        The grouped cells less their imputations; 0 elsewhere.
    axes : ndarray of shape (m, k)
        The map from the solution to the variables' slopes.

    Returns
    -------
    ndarray of shape (2, m)
        The Wald statistics for that slope being the variable's own, and for its being 0.
    """
    gram = (design.T * weights) @ design
    inverse = stable_inverse(gram + penalty)
    solution = inverse @ design.T @ (weights * y)
    residuals = y - design @ solution
    residual_df = max(np.count_nonzero(weights > NEGLIGIBLE) - np.sum(inverse * gram), 1)
    error_variance = weights @ residuals**2 / residual_df

    projections = inverse @ (design.T * weights) @ offsets
    squares = weights @ ((offsets - design @ projections) * offsets)
    slopes = ratio((weights * residuals) @ offsets, squares)
    # Adding the offsets also moves the variable's own slope, so the difference of the two grows by this factor.
    factors = 1 + np.einsum("mk,km->m", axes, projections)
    variances = ratio(factors**2, squares, np.inf) + diagonal(axes @ inverse @ gram @ inverse @ axes.T)
    statistics = np.array([(factors * slopes - axes @ solution) ** 2 / variances, slopes**2 * squares])
    return ratio(statistics, np.array(error_variance))


def _outlying_together(statistics: Floats, df: float) -> bool:
    """The same test, pooled over the `statistics` (2, c) of c columns.

    One fault tends to strike all columns alike, and a column with little effect gives no evidence of its own.
    """
    count = statistics.shape[1]
    against_genuine, against_outlying = statistics.sum(1)
    critical = max(chi2_quantile(df * count, POINT_MASS_LEVEL), POOLED_MARGIN * against_outlying)
    if count <= 2 or against_genuine <= critical:
        return False
    return bool(np.median(statistics[0] - statistics[1]) > 0)
