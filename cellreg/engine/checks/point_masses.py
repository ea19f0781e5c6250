"""Whether a point mass at a predictor's end, as at a detection limit, lies off the line of the other values."""

import numpy as np

from cellreg.engine.estimators.refined.penalties import MAX_RESPONSES
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.findings import Finding, clear, found
from cellreg.engine.models.constants import CLEAR, LIMIT_SHARE
from cellreg.engine.numerics.arrays import Floats, stable_inverse, subsample, zero_missing
from cellreg.engine.problem import MIN_OBSERVED, MIN_ROWS

MATERIAL = 0.15  # a change of the slope, over the slope


def check_point_masses(state: State) -> list[Finding]:
    """For each such point mass: its variable, its value, the slope as fitted, and that of the other rows.

    A column with so few values that each is common has none. The source of a derived column has no single slope.
    """
    problem = state.problem
    clean = np.where(state.outlier_prob[0] > 0.5, np.nan, problem.variables)
    observed = ~np.isnan(clean)
    axes = problem.by_variable(state.basis.axes)
    findings = []
    for end in np.fmin.reduce(clean), np.fmax.reduce(clean):
        at_end = problem.variables == end
        counts = at_end.sum(0)
        large = counts >= np.maximum(LIMIT_SHARE * observed.sum(0), MIN_OBSERVED)
        for j in np.flatnonzero(large & (observed.sum(0) - counts >= MIN_ROWS)):
            other_counts = np.unique(clean[~at_end[:, j] & observed[:, j], j], return_counts=True)[1]
            slopes = _slopes(state, 1.0 * at_end[:, j], axes[j]) if counts[j] > 2 * other_counts.max() else None
            if slopes is not None:
                known = {"slope": slopes[0], "slope_without": slopes[1]} if axes[j].any() else {}
                findings.append(found("point mass", variable=j, value=end[j], **known))
    return findings or [clear("point mass")]


def _slopes(state: State, indicator: Floats, axis: Floats) -> tuple[float, float] | None:
    """The slope along `axis` (k,), without and with the `indicator` (n,) as a term; None if that changes little.

    It is that of the response with the largest score test for the indicator.
    """
    best = state.fit.best
    design = state.configurations.design[best]
    residuals = zero_missing(state.fit.residuals[best])
    all_weights = state.inliers * state.rows.weights * state.fit.tail_weights[best, None]
    q = residuals.shape[1]
    largest = CLEAR - 1
    slopes = None
    for j in np.arange(q)[subsample(q, MAX_RESPONSES)]:
        weights = all_weights[:, j]
        gram = (design.T * weights) @ design + state.penalties[j]
        projection = stable_inverse(gram) @ design.T @ (weights * indicator)
        orthogonal = indicator - design @ projection
        information = weights @ orthogonal**2
        if information < 1e-6 * weights @ indicator:  # the model has such a term already
            continue
        scores = weights * orthogonal * residuals[:, j]
        statistic = abs(scores.sum()) / (np.linalg.norm(scores) + 1e-100)
        slope = axis @ state.solution[:, j]
        change = -(axis @ projection) * scores.sum() / information
        if statistic > largest and abs(change) >= MATERIAL * abs(slope):
            largest = statistic
            slopes = slope * state.scale.scale[j], (slope + change) * state.scale.scale[j]
    return slopes
