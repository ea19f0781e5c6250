"""Whether a heap at the end of a predictor, as at a detection limit, lies off the line that the other values follow."""

import numpy as np

from cellreg.engine.estimators.refined.penalties import MAX_RESPONSES
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import CLEAR, LIMIT_SHARE
from cellreg.engine.numerics.arrays import Floats, stable_inverse, subsample, zero_missing
from cellreg.engine.problem import MIN_OBSERVED, MIN_ROWS

MATERIAL = 0.15  # a change of the slope, over the slope


def bending_heaps(state: State) -> Floats:
    """A row (h, 4) for each such heap: its variable, its value, the slope as fitted, and that of the other rows.

    A column with so few values that each is common has no heap. A source has no one slope, and gets NaN for both.
    """
    problem, out = state.problem, []
    x = np.where(state.outlier_prob[0] > 0.5, np.nan, problem.variables)
    axes, design = problem.by_variable(state.basis.axes), state.configurations.design[state.fit.best]
    for end in np.fmin.reduce(x), np.fmax.reduce(x):
        piled, observed = problem.variables == end, (x == x).sum(0)
        counts = piled.sum(0)
        for j in np.flatnonzero(
            (counts >= np.maximum(LIMIT_SHARE * observed, MIN_OBSERVED)) & (observed - counts >= MIN_ROWS)
        ):
            others = np.unique(x[~piled[:, j] & (x[:, j] == x[:, j]), j], return_counts=True)[1]
            if counts[j] > 2 * others.max() and (slopes := _slopes(state, design, 1.0 * piled[:, j], axes[j])):
                out.append([j, end[j], *slopes])
    return np.array(out).reshape(-1, 4)


def _slopes(state: State, design: Floats, heap: Floats, axis: Floats) -> tuple[float, float] | None:
    """Along `axis` (k,), without and with a term for the `heap` (n,), in the response where that matters most."""
    found, inliers, q = (0.0, 0.0, 0.0), state.inliers * state.rows.weights, state.rows.y.shape[1]
    residuals = state.fit.residuals[state.fit.best]
    for j in np.arange(q)[subsample(q, MAX_RESPONSES)]:
        weights = inliers[:, j] * state.fit.tail_weights[state.fit.best]
        taken = stable_inverse((design.T * weights) @ design + state.penalties[j]) @ design.T @ (weights * heap)
        left = heap - design @ taken
        size, pulls = weights @ left**2, weights * left * zero_missing(residuals[:, j])
        if size < 1e-6 * weights @ heap:  # the model has such a term already
            continue
        slope, change = axis @ state.solution[:, j], -(axis @ taken) * pulls.sum() / size
        score = abs(pulls.sum()) / (np.linalg.norm(pulls) + 1e-100)
        if score > max(found[0], CLEAR - 1) and abs(change) >= MATERIAL * abs(slope):
            unit = state.scale.scale[j] if axis.any() else np.nan
            found = score, slope * unit, (slope + change) * unit
    return found[1:] if found[0] else None
