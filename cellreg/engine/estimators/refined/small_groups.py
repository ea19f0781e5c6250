"""(16) and (17): a small group whose errors are clearly wider than the model's gets its own variance.

The fit takes such a group's far responses for outliers, and the variance function cannot follow so few rows. The
sandwich then sees only the few that remain, which lie close together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.distribution import GroupVariances, SandwichErrors
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.levels import term_levels
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, triangular_root
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.numerics.student import t_log_density
from cellreg.engine.problem import Problem

MAX_GROUP_ROWS = 30  # chosen: a larger group has enough rows for the variance function and the sandwich
OWN_LEVERAGE = 0.9  # chosen: from which a direction is determined by the group alone
PRIOR_ODDS = 0.1  # chosen: that a group has its own variance
SCALE_RATIOS = np.geomspace(1.5, 50, 14)  # a grid: such a group's scale over the model's
# Chosen: the posterior probabilities over which its own variance takes over, without a jump. They are low, since an
# interval that is too narrow does more harm than one that is too wide.
RAMP = 0.15, 0.5


@dataclass(frozen=True)
class OwnVariance:
    """A group's errors as it shows them itself, in units of the model's scales."""

    probability: float  # that they are wider than the model's
    covariance: Floats  # (m, m) the mean squared error of the fit along the group's own directions
    df: float


def small_groups(problem: Problem, own_effect: bool = False) -> Iterator[Indices]:
    """The rows of each small level of each discrete term, or of each value of a discrete number.

    With `own_effect`, only of the terms that have a coefficient for each of their levels, as a rating has not.
    """
    for columns, levels in term_levels(problem):
        counts = np.bincount(levels)
        if own_effect and len(counts) - np.isnan(problem.exog[:, columns]).any() > len(columns) + 1:
            continue
        for level in np.flatnonzero((counts <= MAX_GROUP_ROWS) & (counts <= len(levels) / 2)):
            rows = np.flatnonzero(levels == level)
            if not np.isnan(problem.exog[rows[0], columns]).any():
                yield rows


def with_group_variances(errors: SandwichErrors, typical: State, states: list[State]) -> SandwichErrors:
    """Widen the sandwich along the directions that a small group with its own variance determines; equation (17).

    Parameters
    ----------
    errors : SandwichErrors
    typical : State
        The typical fit of the training rows, whose outlier densities and tails compete with a group's own variance.
    states : list of State
        For each of the q responses, the solution of its target on those rows.
    """
    groups = [rows for rows in small_groups(typical.problem) if len(rows) > 1]
    q, _, size = errors.empirical.shape
    added = []
    roots = []
    responses = []
    dfs = []
    for j, state in enumerate(states if groups else []):
        current = triangular_root(errors.response_root(j))
        for contrasts, moves, own in _wide_groups(state, typical, j, groups):
            weight = float(np.interp(own.probability, RAMP, [0, 1]))
            projected = current @ contrasts.T
            values, axes = np.linalg.eigh(own.covariance - projected.T @ projected)
            extra = (axes * np.sqrt(weight * np.maximum(values, 0))).T @ moves
            current = np.vstack([current, extra])
            added.append(np.zeros((q, len(extra), size)))
            added[-1][j] = extra
            roots.append(np.sqrt(weight) * triangular_root(current @ contrasts.T) @ moves)
            responses.append(j)
            dfs.append(own.df)
    if not roots:
        return errors
    variances = GroupVariances(
        roots=np.vstack(roots),
        owners=np.arange(len(roots)).repeat([len(each) for each in roots]),
        responses=np.array(responses),
        df=np.array(dfs),
    )
    return replace(errors, empirical=np.concatenate([errors.empirical, *added], axis=1), groups=variances)


def _wide_groups(
    state: State, typical: State, response: int, groups: list[Indices]
) -> Iterator[tuple[Floats, Floats, OwnVariance]]:
    """The groups that may have their own variance in one response.

    Yields
    ------
    contrasts, moves : ndarray of shape (m, 1 + P)
        The group's m own directions as contrasts of the coefficients, and how a unit error in each moves those.
    own : OwnVariance
    """
    fit = state.fit
    observed = ~np.isnan(state.rows.y[:, response])
    units = np.sqrt(fit.covariances.take(fit.best).variances[:, response])
    errors = fit.residuals[fit.best, response] / units
    design = state.configurations.design[fit.best] / units[:, None] * observed[:, None]
    gram = design.T @ design + state.penalties[response] / state.errors.scales[response] ** 2
    inverse = np.linalg.pinv(gram, hermitian=True)
    relative = state.rows.relative_scales[:, response] * np.sqrt(state.problem.weights)
    to_coefficients = state.basis.coefficients(np.eye(len(gram))) * state.scale.scale[response]
    log_outliers = typical.rows.log_outlying_cell[:, response] + np.log(units)
    outlier_prob = typical.outlier_prob[1][:, response]

    for members in groups:
        rows = members[observed[members]]
        if len(rows) < 2:
            continue
        # If the variance function is highest in this group, then it has that from the group's own few rows.
        widest_other = np.delete(relative, members).max()
        inflation = max(float(relative[rows].mean() / widest_other), 1.0)
        if np.sum((inflation * errors[rows]) ** 2) <= len(rows):
            continue
        leverages, directions = np.linalg.eigh(design[rows] @ inverse @ design[rows].T)
        directions = directions[:, leverages > OWN_LEVERAGE]
        if not 0 < directions.shape[1] < len(rows):
            continue
        # The group's own rejected cells must not raise the rate of outliers, and so confirm themselves.
        rate = (outlier_prob.sum() - outlier_prob[rows].sum() + 0.5) / (observed.sum() - len(rows) + 1)
        log_rate_ratio = np.log(min(rate / typical.contamination.rates[response], 1))
        own = own_variance(
            errors[rows], directions, log_outliers[rows] + log_rate_ratio, typical.errors.df, 1 / inflation
        )
        if own.probability > RAMP[0]:
            exog = np.column_stack([np.ones(len(rows)), typical.exog[rows]])
            contrasts = directions.T @ (exog / units[rows, None]) / state.scale.scale[response]
            moves = directions.T @ design[rows] @ inverse @ to_coefficients.T
            yield contrasts, moves, own


def own_variance(errors: Floats, directions: Floats, log_outliers: Floats, df: float, scale: float) -> OwnVariance:
    """Weigh a wider scale against outliers, as explanations of one group's residuals; equation (16).

    Parameters
    ----------
    errors : ndarray of shape (n,)
        The group's standardised residuals, the rejected ones included.
    directions : ndarray of shape (n, m)
        Orthonormal: the changes of the group's fitted values that no other row resists.
    log_outliers : ndarray of shape (n,)
        The log density of each response were it an outlier, times its odds.
    df : float
        Of the errors' t distribution.
    scale : float
        Of the errors, if the group is like the others.
    """
    n, m = directions.shape
    scales = scale * np.append(1, SCALE_RATIOS)
    ranks = np.argsort(np.argsort(-np.abs(errors), kind="stable"))
    logs = []
    covariances = []
    dfs = []
    for n_outliers in range((n - m + 1) // 2 + 1):
        kept = ranks >= n_outliers
        gram = directions[kept].T @ directions[kept]
        if np.linalg.eigvalsh(gram)[0] < 1e-8:
            break
        offset = np.linalg.solve(gram, directions[kept].T @ errors[kept])
        residuals = errors - directions @ offset
        logs.append(_log_likelihoods(residuals, kept, m, log_outliers, df, scales) - np.linalg.slogdet(gram)[1] / 2)
        dfs.append(max(kept.sum() - m, 1))
        # With none to spare, the kept rows show no variance, and those that were left out must.
        squares = np.sum(residuals[kept if kept.sum() > m else slice(None)] ** 2)
        covariances.append(squares / dfs[-1] * np.linalg.inv(gram) + np.outer(offset, offset))

    log_like_others = np.logaddexp.reduce(np.array(logs)[:, 0])
    log_wider = np.logaddexp.reduce(np.array(logs)[:, 1:], axis=1) - np.log(len(SCALE_RATIOS))
    total = np.logaddexp.reduce(log_wider)
    weights = np.exp(log_wider - total)
    return OwnVariance(
        probability=float(logistic(np.log(PRIOR_ODDS) + total - log_like_others)),
        covariance=np.tensordot(weights, np.array(covariances), 1),
        df=float(weights @ dfs),
    )


def _log_likelihoods(
    residuals: Floats, kept: Flags, n_fitted: int, log_outliers: Floats, df: float, scales: Floats
) -> Floats:
    """The restricted log likelihood (g,) at each of the `scales`, if the `kept` `residuals` (n,) are Gaussian.

    Each of the others is an outlier, or belongs to what the t distribution's tails have beyond the Gaussian's.
    """
    squares = (residuals / scales[:, None]) ** 2
    log_normal = -(squares + np.log(2 * np.pi)) / 2 - np.log(scales)[:, None]
    tails = np.exp(t_log_density(squares, df)) / scales[:, None] - np.exp(log_normal)
    log_far = np.logaddexp(np.log(np.maximum(tails, 1e-300)), log_outliers)
    return np.where(kept, log_normal, log_far).sum(1) + n_fitted * np.log(np.sqrt(2 * np.pi) * scales)
