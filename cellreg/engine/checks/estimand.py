"""Whether a fit estimates what its reader will take it to: the mean, under weights that are precisions."""

import numpy as np

from cellreg.engine.estimators.refined.fit import Refined
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.estimators.refined.targets import ImputedRows
from cellreg.engine.findings import Finding, clear, found
from cellreg.engine.models.constants import CLEAR, PARTED_LEVEL, PARTED_SLOPE
from cellreg.engine.models.levels import find_concentrations, term_levels
from cellreg.engine.models.variance import log_sizes
from cellreg.engine.numerics.arrays import label_sums, ratio, zero_missing
from cellreg.engine.numerics.distributions import t_quantile
from cellreg.engine.problem import Problem

FAMILY_LEVEL = 0.05  # of the comparison with the mean, over all coefficients (Bonferroni)
SLOWEST_FALL = -0.2  # of the errors' log size with the log weight; precisions give -0.5
MIN_LOG_WEIGHT_SD = 0.1  # weights that vary less change no estimate
MIN_CLUSTERS = 3  # that show a level
MANY_MISSING = 0.05  # chosen: the proportion of a response's cells from which dropout can matter
SOME_RESPONSES = 0.1  # chosen: the proportion of the responses that must lack so many


def check_mean(refined: Refined) -> Finding:
    """Find the coefficient in which the typical response lies farthest from the mean, if it lies far.

    A "column" of None stands for the fitted value at the average row.
    """
    if not refined.compared:
        return clear("mean differs")
    typical, mean = refined.solved
    state = mean.state
    contrasts = state.basis.coefficients(np.eye(len(state.solution)))
    contrasts[0] = state.configurations.design.mean(0)
    values = np.array([contrasts @ each.state.solution for each in (typical, mean)]) * state.scale.scale
    values[:, 0] += state.scale.centre
    std_errors = np.sqrt(mean.sandwich.variances(contrasts)) * state.scale.scale
    distances = ratio(np.abs(values[0] - values[1]), std_errors) * ~refined.means
    # A difference must be large beside the mean's standard error, and also significant beside its own.
    changes = contrasts @ (typical.sandwich.moves(typical.sandwich.root) - mean.sandwich.moves(mean.sandwich.root))
    relative_errors = ratio(np.linalg.norm(changes, axis=0) * state.scale.scale, std_errors)
    n_tests = len(contrasts) * np.sum(~refined.means)
    critical = t_quantile(mean.sandwich.df, 1 - FAMILY_LEVEL / n_tests / 2)
    material = np.append(PARTED_LEVEL, np.full(len(contrasts) - 1, PARTED_SLOPE))[:, None]
    if not (distances > np.maximum(material, critical * relative_errors)).any():
        return clear("mean differs")
    distances /= material
    if (distances[1:] > 1).any():  # a slope says more
        distances[0] = 0
    term, response = np.unravel_index(distances.argmax(), distances.shape)
    return found(
        "mean differs",
        column=term - 1 if term else None,
        response=response,
        typical=values[0, term, response],
        mean=values[1, term, response],
        std_error=std_errors[term, response],
    )


def check_concentration(refined: Refined) -> Finding:
    """Find the level in which a response's outliers on one side are most clearly concentrated.

    The level is given by a design column of its term, and a row that has it.
    """
    state = refined.trained
    outlying = ~state.inliers & ~refined.means
    concentrations = []
    if outlying.any():
        sides = zero_missing(np.sign(ImputedRows.of(state).errors)) * outlying
        concentrations += find_concentrations(state.problem, sides)
    if refined.means.any():
        concentrations += [each for each in refined.mean.concentrations if refined.means[each.response]]
    if not concentrations:
        return clear("concentrated outliers")
    clearest = concentrations[0]
    return found(
        "concentrated outliers",
        column=clearest.columns[0],
        row=clearest.members(state.problem).argmax(),
        response=clearest.response,
        side=clearest.side,
        in_level=clearest.count,
        total=clearest.total,
    )


def check_precisions(state: State) -> Finding:
    """Test whether the errors clearly fail to shrink as the weights grow."""
    code = "weights are no precisions"
    log_weights = np.log(state.problem.weights)
    log_weights -= log_weights.mean()
    if log_weights.std() <= MIN_LOG_WEIGHT_SD:
        return clear(code)
    errors = state.fit.residuals[state.fit.best] / state.errors.scales
    observed = 1.0 * ~np.isnan(state.rows.y)
    sizes, variances = log_sizes(np.clip(errors, -20, 20), observed)
    squares = log_weights**2 @ observed
    centred = observed * (sizes - ratio((sizes * observed).sum(0), observed.sum(0)))
    slopes = ratio(log_weights @ centred, squares)
    too_flat = (slopes > SLOWEST_FALL) & ((slopes + 0.5) * np.sqrt(squares / variances) > CLEAR)
    return found(code) if too_flat.all() else clear(code)


def check_sparse_clusters(problem: Problem) -> Finding:
    """Find a level that too few clusters show. It is given by a design column of its term, and a row that has it."""
    for clusters in problem.clusters, problem.second_clusters:
        if clusters is None:
            continue
        total = clusters.max() + 1
        for columns, levels in term_levels(problem):
            pairs = np.unique(levels * total + clusters) // total
            counts = label_sums(np.ones(len(pairs)), pairs)
            if len(counts) > total / 2:  # a term with a level for each cluster only takes their differences out
                continue
            for level in np.flatnonzero((counts < MIN_CLUSTERS) & (counts <= total / 2)):
                row = np.argmax(levels == level)
                if not np.isnan(problem.exog[row, columns]).any():
                    return found("level in few clusters", column=columns[0], row=row, clusters=int(counts[level]))
    return clear("level in few clusters")


def check_incomplete_clusters(problem: Problem) -> Finding:
    """Find responses that are often missing where their cluster has other values, on which dropout may depend."""
    missing = np.isnan(problem.endog)
    partly_observed = np.zeros(missing.shape, dtype=bool)
    for clusters in problem.clusters, problem.second_clusters:
        if clusters is not None:
            partly_observed |= (label_sums((~missing).astype(np.float32), clusters) > 0)[clusters]
    counts = (missing & partly_observed).sum(0)
    if np.mean(counts >= MANY_MISSING * len(missing)) < SOME_RESPONSES:
        return clear("incomplete clusters")
    return found("incomplete clusters", response=counts.argmax(), count=counts.max())
