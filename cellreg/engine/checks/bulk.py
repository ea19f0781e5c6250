"""Errors in bulk, and large groups that the fit sets aside. Only the user can say what such cells are."""

import numpy as np

from cellreg.engine.estimators.refined.equations import step_matrices
from cellreg.engine.estimators.refined.fit import Refined
from cellreg.engine.estimators.refined.rescaled import rescaled_prob
from cellreg.engine.estimators.refined.start.units_of_measure import MIN_CELLS, MIN_LOG_FACTOR, MIN_PROPORTION
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.findings import Finding, clear, found
from cellreg.engine.models.constants import MOST_EVIDENCE
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, zero_missing
from cellreg.engine.numerics.student import t_log_density
from cellreg.engine.numerics.univariate import MAD_FACTOR, commonest, median
from cellreg.engine.problem import Problem

LARGE_GROUP = 0.1  # of the rows; a smaller group is reported only if it is shifted in the predictors too
ONE_SIDED = 0.8  # of a group's residuals that have one sign
COMPACT = 1 / 3  # their MAD over their median; a long tail has more
DISTINGUISHING = 2.0  # in the other rows' scales: a predictor's difference that helps to describe a group
MAX_CONVERTED_ERROR = 1.5  # the median absolute standardised residual of converted responses; clean ones have 0.7
MIN_GAIN = 3.0  # the log likelihood ratio, 20 to 1, by which a factor must beat a common shift
AT_THE_MEAN = 0.005  # in standard deviations: what rounding the mean may move it by
COMMONER = 3  # a filled value, than any other


def check_rescaled(refined: Refined) -> list[Finding]:
    """Find the predictors and responses of which many cells are their expected value times one factor."""
    state = refined.trained
    n = len(state.rows.y)
    fewest = max(MIN_CELLS, MIN_PROPORTION * n)
    findings = []
    rescaling = state.candidates.model.rescaling
    if rescaling is not None:
        cells = rescaled_prob(state) > 0.5
        for j in np.flatnonzero(cells.sum(0) >= fewest):
            rows = np.flatnonzero(cells[:, j])
            findings.append(found("other units", variable=j, factor=rescaling.factors[j], rows=rows, of=n))
    rejected = _rejected(refined)
    for j in np.flatnonzero(rejected.sum(0) >= fewest):
        factor, rows = _response_factor(state, int(j), np.flatnonzero(rejected[:, j]))
        if len(rows) >= fewest:
            findings.append(found("other units", response=j, factor=factor, rows=rows, of=n))
    return findings or [clear("other units")]


def _rejected(refined: Refined) -> Flags:
    return ~refined.inliers & ~np.isnan(refined.trained.rows.y)


def _response_factor(state: State, response: int, rows: Indices) -> tuple[float, Indices]:
    """The median ratio of these `rows`' responses to their fitted values, and the rows that it explains.

    There are none unless a common factor explains most of them, and better than a common shift does.
    """
    y = state.problem.endog[rows, response]
    coefficients = state.coefficients[:, response]
    fitted = coefficients[0] + state.exog[rows] @ coefficients[1:]
    factor = float(np.median(ratio(y, fitted)))
    if factor <= 0 or abs(np.log(factor)) < MIN_LOG_FACTOR or commonest(y[None])[1][0] > len(y) / 2:
        return factor, rows[:0]
    scales = state.errors.scales[response] * state.scale.scale[response] * state.rows.relative_scales[rows, response]
    converted = (y / factor - fitted) / scales
    shifted = (y - fitted - np.median(y - fitted)) / scales
    gains = t_log_density(converted**2, state.errors.df) - np.log(factor) - t_log_density(shifted**2, state.errors.df)
    # Errors as wide as the values themselves would let any factor explain any outlier.
    informative = np.median(np.abs(fitted) / scales) > 1 / COMPACT
    if (
        not informative
        or np.clip(gains, -MOST_EVIDENCE, MOST_EVIDENCE).sum() < MIN_GAIN
        or np.median(np.abs(converted)) > MAX_CONVERTED_ERROR
    ):
        return factor, rows[:0]
    return factor, rows[np.abs(converted) < 1 / COMPACT]


def check_group(refined: Refined) -> Finding:
    """Describe a large, coherent group of rows that is set aside, and the slope that it would change most."""
    state = refined.trained
    rejected = _rejected(refined)
    n = len(rejected)
    group = rejected.sum(1) > (~np.isnan(state.rows.y)).sum(1) / 2
    shifted = group & state.shifted_rows.members(state.problem)
    residuals = state.fit.residuals[state.fit.best] / state.errors.scales
    if shifted.sum() >= max(MIN_CELLS, group.sum() / 2):
        group = shifted
    elif group.sum() < max(2 * MIN_CELLS, LARGE_GROUP * n) or not _is_coherent(residuals[group]):
        return clear("group set aside")

    with_group = _with_rows(state, group, refined.inliers)
    without = refined.coefficients
    effects = np.abs(with_group - without)[1:] * state.basis.scales[:, None] / state.scale.scale
    values = {}
    response = np.abs(np.median(residuals[group], axis=0)).argmax()
    if effects.size:
        column, response = np.unravel_index(effects.argmax(), effects.shape)
        values = {
            "column": column,
            "slope": without[1 + column, response],
            "slope_with": with_group[1 + column, response],
        }
    y = state.problem.endog[:, response]
    return found(
        "group set aside",
        rows=np.flatnonzero(group),
        of=n,
        response=response,
        medians=median(np.array([np.where(group, y, np.nan), np.where(group, np.nan, y)])),
        **values,
        **_distinguishing(state.problem.variables, group),
    )


def _is_coherent(residuals: Floats) -> bool:
    """Whether the `residuals` (g, q) of a group lie together in the response where they are largest."""
    middles = np.median(residuals, axis=0)
    j = np.abs(middles).argmax()
    one_sided = np.mean(residuals[:, j] * middles[j] > 0) >= ONE_SIDED
    return bool(one_sided and MAD_FACTOR * np.median(np.abs(residuals[:, j] - middles[j])) < COMPACT * abs(middles[j]))


def _with_rows(state: State, group: Flags, inliers: Flags) -> Floats:
    """The coefficients (1 + P, q) of least squares on the `inliers` (n, q) and on the `group` (n,) as it was given."""
    as_given = state.basis.coordinates(state.candidates.design(np.zeros_like(state.candidates.cells)))
    design = np.where(group[:, None], as_given, state.configurations.design[state.fit.best])
    weights = ((inliers | group[:, None]) & ~np.isnan(state.rows.y)) * state.problem.weights[:, None]
    inverses = step_matrices(design.T * weights.T[:, None] @ design, state.penalties)
    solution = np.einsum("jab,bj->aj", inverses, design.T @ (weights * zero_missing(state.rows.y)))
    coefficients = state.basis.coefficients(solution) * state.scale.scale
    coefficients[0] += state.scale.centre
    return coefficients


def _distinguishing(x: Floats, group: Flags) -> dict[str, object]:
    """The variable of `x` (n, m) in which the `group` (n,) differs most from the other rows, if it clearly does."""
    inside = median(x[group].T)
    outside = median(x[~group].T)
    distances = zero_missing(ratio(np.abs(inside - outside), MAD_FACTOR * median(np.abs(x[~group] - outside).T)))
    if distances.max(initial=0) < DISTINGUISHING:
        return {}
    j = distances.argmax()
    return {"variable": j, "variable_medians": np.array([inside[j], outside[j]])}


def check_mean_filled(problem: Problem) -> list[Finding]:
    """Find the variables and responses whose commonest value is the mean of their other values, and stands out."""
    findings = []
    for kind, table in ("variable", problem.variables), ("response", problem.endog):
        modes, counts = commonest(table.T)
        for j in np.flatnonzero(counts >= max(MIN_CELLS, MIN_PROPORTION * len(table))):
            others = table[(table[:, j] != modes[j]) & ~np.isnan(table[:, j]), j]
            other_counts = np.unique(others, return_counts=True)[1]
            # A centre point of a designed experiment is the mean too, but of few values.
            if len(other_counts) < 2 * MIN_CELLS or counts[j] < COMMONER * other_counts.max():
                continue
            if abs(others.mean() - modes[j]) < AT_THE_MEAN * others.std():
                findings.append(found("filled with the mean", **{kind: j}, value=modes[j], count=counts[j]))
    return findings or [clear("filled with the mean")]
