"""Whether a clump of like cells is bad, as from a stuck sensor, or genuine, as a dose of 0 or a second region is.

The predictors cannot tell. The responses can: they follow a genuine clump as they follow the column's other cells.
"""

import numpy as np

from cellreg.engine.estimators.refined.penalties import MAX_RESPONSES
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import COMPACT, MANY_FAR, MIN_POINT_MASS_CELLS, POINT_MASS_LEVEL, UNUSUAL
from cellreg.engine.numerics.arrays import Flags, Floats, diagonal, ratio, stable_inverse, subsample, zero_missing
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.numerics.univariate import median

REACH = 5.0  # of a cluster, in median deviations to each side


def find_clusters(x: Floats, likely_bad: Flags) -> Floats:
    """The ends (2, m) of the `likely_bad` cells of `x` (n, m) where one side of a column has too many for strays."""
    out, middle = np.full((2, x.shape[1]), np.nan), median(np.where(likely_bad, np.nan, x).T)
    sides = np.array([likely_bad & (x < middle), likely_bad & (x > middle)])
    fuller = sides.sum(1).max(0)
    for side, opposite in zip(sides, sides[::-1], strict=True):
        others = np.maximum((fuller.sum() - fuller) / max(x.shape[1] - 1, 1), opposite.sum(0))
        for j in np.flatnonzero(
            side.sum(0) >= np.maximum(np.maximum(MANY_FAR * (x == x).sum(0), UNUSUAL * others), MIN_POINT_MASS_CELLS)
        ):
            low, centre, high = np.quantile(values := x[side[:, j], j], [0.25, 0.5, 0.75])
            if high - low < COMPACT * abs(centre - middle[j]):
                out[:, j] = (
                    max(centre - REACH * (centre - low), values.min()),
                    min(centre + REACH * (high - centre), values.max()),
                )
    return out


def outlying_point_masses(state: State, clumped: Flags) -> Flags:
    """The variables (m,) whose `clumped` cells (n, m) the responses do not follow. `state` has them repaired."""
    problem, candidates, best = state.problem, state.candidates, state.fit.best
    design = state.basis.coordinates(candidates.anchors)
    repaired = candidates.imputed(np.arange(len(design)), candidates.cells | candidates.missing)[0]
    offsets = np.where(clumped, problem.variables - repaired, 0)
    axes = problem.by_variable(state.basis.axes)
    inliers = ~state.configurations.patterns.y[best] * (1 - state.fit.row_outlier_prob[:, None]) * state.rows.weights
    responses = np.arange(inliers.shape[1])[subsample(inliers.shape[1], MAX_RESPONSES)]
    against = np.zeros((2, offsets.shape[1]))  # the statistics against a genuine clump, and against a bad one
    for j in responses:
        weights, y = inliers[:, j], zero_missing(state.rows.y[:, j])
        gram = (design.T * weights) @ design
        inverse = stable_inverse(gram + state.ridge * weights.sum() * state.basis.penalty)
        solution, taken = inverse @ design.T @ (weights * y), inverse @ (design.T * weights) @ offsets
        residuals, left = y - design @ solution, offsets - design @ taken
        noise = weights @ residuals**2 / max(np.count_nonzero(weights > 1e-3) - np.sum(inverse * gram), 1)
        size = weights @ (left * offsets)
        followed, pull = ratio((weights * residuals) @ offsets, size), 1 + np.einsum("mk,km->m", axes, taken)
        doubt = ratio(pull**2, size, np.inf) + diagonal(axes @ inverse @ gram @ inverse @ axes.T)
        against += ratio(
            np.array([(pull * followed - axes @ solution) ** 2 / doubt, followed**2 * size]), np.array(noise)
        )
    # Related responses repeat each other's evidence, so they count as fewer (Satterthwaite).
    overlap = (state.errors.correlation[np.ix_(responses, responses)] ** 2).sum() / len(responses)
    asked, against, df = clumped.any(0) & axes.any(1), against / overlap, len(responses) / overlap
    bad = asked & (against[0] > chi2_quantile(df, POINT_MASS_LEVEL)) & (against[0] > 2 * against[1])
    return axes.any(1) if _bad_together(against[:, asked], df) else bad


def _bad_together(against: Floats, df: float) -> bool:
    """The same test, pooled over the statistics (2, c) of c columns.

    One fault tends to strike all columns alike, and a column with little effect has no voice of its own.
    """
    count = against.shape[1]
    genuine, stray = against.sum(1)
    if count <= 2 or genuine <= max(chi2_quantile(df * count, POINT_MASS_LEVEL), 1.3 * stray):
        return False
    return bool(np.median(against[0] - against[1]) > 0)
