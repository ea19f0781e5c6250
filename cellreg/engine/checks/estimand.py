"""Whether a fit aims where its reader will take it to: at the mean, under weights that are precisions."""

import numpy as np

from cellreg.engine.estimators.refined.fit import Refined
from cellreg.engine.estimators.refined.targets import ImputedRows
from cellreg.engine.models.constants import CLEAR, PARTED_LEVEL, PARTED_SLOPE
from cellreg.engine.models.levels import find_concentrations, term_levels
from cellreg.engine.models.variance import log_sizes
from cellreg.engine.numerics.arrays import Floats, label_sums, ratio, zero_missing
from cellreg.engine.problem import Problem

SLOWEST_FALL = -0.2  # of the errors' log size with the log weight; precisions give -0.5
FEWEST_CLUSTERS = 3  # that show a level


def find_parting(refined: Refined) -> Floats:
    """Where a typical plane lies farthest from the mean's, if it lies far: empty, or five numbers.

    They are the coefficient, the response, its two values, and the mean's standard error. Coefficient 0 stands for the
    plane's height at the average row.
    """
    if not refined.compared:
        return np.empty(0)
    typical, mean = refined.solved
    state = mean.state
    contrasts = state.basis.coefficients(np.eye(len(state.solution)))
    contrasts[0] = state.configurations.design.mean(0)
    values = np.array([contrasts @ each.state.solution for each in (typical, mean)]) * state.scale.scale
    values[:, 0] += state.scale.centre
    errors = np.sqrt(mean.sandwich.variances(contrasts)) * state.scale.scale
    apart = ratio(np.abs(values[0] - values[1]), errors) * ~refined.means
    apart[0], apart[1:] = apart[0] / PARTED_LEVEL, apart[1:] / PARTED_SLOPE
    apart[0] *= not (apart[1:] > 1).any()  # a slope says more
    at = np.unravel_index(apart.argmax(), apart.shape)
    return np.array([*at, values[0][at], values[1][at], errors[at]]) if apart[at] > 1 else np.empty(0)


def find_gathered(refined: Refined) -> Floats:
    """The level in which far responses gather most clearly: empty, or six numbers.

    They are a design column of its term, a row at that level among those learnt from, the response, 1 for high or -1
    for low values, and their counts in the level and in all.
    """
    state = refined.trained
    far = ~state.inliers & ~refined.means
    found = (
        find_concentrations(state.problem, zero_missing(np.sign(ImputedRows.of(state).errors)) * far)
        if far.any()
        else []
    )
    found += (
        [each for each in refined.mean.concentrations if refined.means[each.response]] if refined.means.any() else []
    )
    for each in found[:1]:
        row = each.members(state.problem).argmax()
        return np.array([each.columns[0], row, each.response, each.side, each.count, each.total], dtype=float)
    return np.empty(0)


def unlike_precisions(refined: Refined) -> bool:
    """Whether the errors clearly fail to shrink as the weights grow."""
    state = refined.trained
    logs = np.log(state.problem.weights) - np.log(state.problem.weights).mean()
    if not logs.std() > 0.1:
        return False
    errors, counted = state.fit.residuals[state.fit.best] / state.errors.scales, 1.0 * (state.rows.y == state.rows.y)
    sizes, noise = log_sizes(np.clip(errors, -20, 20), counted)
    squares = logs**2 @ counted
    slopes = ratio(logs @ (counted * (sizes - ratio((sizes * counted).sum(0), counted.sum(0)))), squares)
    return bool(((slopes > SLOWEST_FALL) & ((slopes + 0.5) * np.sqrt(squares / noise) > CLEAR)).all())


def find_lone_level(problem: Problem) -> Floats:
    """A level that too few clusters show: empty, or a design column of its term, a row at it, and their number."""
    for columns, levels in () if problem.clusters is None else term_levels(problem):
        assert problem.clusters is not None
        total = problem.clusters.max() + 1
        pairs = np.unique(levels * total + problem.clusters) // total
        counts = label_sums(np.ones(len(pairs)), pairs)
        for level in np.flatnonzero((counts < FEWEST_CLUSTERS) & (counts <= total / 2)):
            row = np.argmax(levels == level)
            # A term with a level for each cluster only takes their differences out.
            if len(counts) <= total / 2 and not np.isnan(problem.exog[row, columns]).any():
                return np.array([columns[0], row, counts[level]])
    return np.empty(0)
