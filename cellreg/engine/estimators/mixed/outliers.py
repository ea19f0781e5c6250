"""(M5) to (M8): the probabilities that responses and groups are outlying."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import BAD_RATE, INVERSE_DFS, TAIL_PRIOR
from cellreg.engine.numerics.arrays import Floats, Indices, ratio, subsample, transpose
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.numerics.student import t_log_density, t_squared_scale
from cellreg.engine.screening.outlier_density import WIDE_SCALE

DELETED = 1 - 1e-6  # of a row's weight; the rest keeps a row with a coefficient of its own finite
PRIOR_GROUPS = 30  # that the prior rate of outlying groups is worth
MOST_RATE = 0.1  # of outliers; a higher one would feed on long tails
LEARNT_FROM = 8000  # rows or groups, at most, for the degrees of freedom

LogDensity = Callable[[Floats], Floats]  # of standardised errors


def falling(values: Floats, start: float, stop: float) -> Floats:
    """1 up to `start`, 0 from `stop` on, and straight in between."""
    return np.clip((stop - values) / (stop - start), 0, 1)


def scaled_log_density(density: LogDensity, errors: Floats, variances: Floats) -> Floats:
    """Of errors in column widths. A value that nothing predicts is no less likely than a contaminated one."""
    return density(errors / np.sqrt(variances)) - np.log(np.minimum(variances, WIDE_SCALE**2)) / 2


@dataclass(frozen=True)
class Residuals:
    """Of the n rows of a weighted fit."""

    values: Floats
    fitted_variances: Floats  # over σ²
    weights: Floats  # ω
    noise: Floats  # the squared scale of each error
    variance: float  # σ²

    def deleted(self) -> tuple[Floats, Floats]:
        """Each row's residual (n,) from the fit without it, and its squared scale (n,)."""
        left = self._left()
        return self.values / left, self.noise + self.variance * self.fitted_variances / left

    def _left(self) -> Floats:
        return np.maximum(1 - DELETED * self.weights * self.fitted_variances, 1 - DELETED)

    def regular_log_density(
        self, rivals: Indices, covariances: Floats, contamination: Floats, density: LogDensity
    ) -> Floats:
        """(M5) and (M6): the log density (n,) of each response if it is regular, whether its rival is or not.

        Parameters
        ----------
        rivals : ndarray of shape (n,)
            Each row's rival; the row itself if it has none.
        covariances : ndarray of shape (n,)
            Of the two fitted values, over σ².
        contamination : ndarray of shape (n,)
            The logarithm of η.
        density : callable
        """
        alone = rivals == np.arange(len(rivals))
        covariances = np.where(alone, 0, covariances)
        left = self._left()
        pull = DELETED * self.weights * covariances
        rival_pull = DELETED * self.weights[rivals] * covariances
        determinant = np.maximum(left * left[rivals] - pull * rival_pull, (1 - DELETED) ** 2)
        mine = (left[rivals] * self.values + rival_pull * self.values[rivals]) / determinant
        theirs = (left * self.values[rivals] + pull * self.values) / determinant
        own = self.fitted_variances
        scale = self.variance / determinant
        my_variance = self.noise + scale * (left[rivals] * own + rival_pull * covariances)
        their_variance = self.noise[rivals] + scale * (left * own[rivals] + pull * covariances)
        shared_variance = scale * (left[rivals] * covariances + rival_pull * own[rivals])

        def given(first: Floats, second: Floats, variance: Floats, other: Floats, least: Floats) -> Floats:
            slope = shared_variance / other
            remaining = np.maximum(variance - slope * shared_variance, least)
            return scaled_log_density(density, first - slope * second, remaining)

        only_mine = scaled_log_density(density, mine, my_variance)
        only_theirs = scaled_log_density(density, theirs, their_variance)
        both = only_theirs + given(mine, theirs, my_variance, their_variance, self.noise)
        both += only_mine + given(theirs, mine, their_variance, my_variance, self.noise[rivals])
        return np.logaddexp(only_mine + contamination[rivals], both / 2) - np.logaddexp(
            only_theirs, contamination[rivals]
        )


def outlier_weights(probabilities: Floats, rivals: Indices) -> Floats:
    """The t (n,) of (M2). Two rows that share the blame both lose their weight."""
    disputed = 3 * np.minimum(probabilities, probabilities[rivals]) * (rivals != np.arange(len(rivals)))
    return falling(np.maximum(probabilities, disputed), 0.1, 0.9)


def learn_inverse_df(squares: Floats, dimensions: Indices, contamination: Floats, known: float = 0.0) -> float:
    """The posterior mean of 1 / ν.

    Long tails and contamination explain the same far values, so each ν on the grid gets its own scale and rate.

    Parameters
    ----------
    squares, dimensions : ndarray of shape (n,)
        Squared standardised deleted residuals, and how many variables each covers.
    contamination : ndarray of shape (n,)
        The log density of a contaminated value, on their scale.
    known : float
        What estimating their scale adds to 1 / ν.
    """
    some = subsample(len(squares), LEARNT_FROM)
    squares = squares[some]
    dimensions = dimensions[some]
    contamination = contamination[some]
    dfs = 1 / (known + INVERSE_DFS[:, None])
    scales = np.ones(dfs.shape)
    rates = np.full(dfs.shape, 0.05)
    for _ in range(4):
        regular = t_log_density(squares / scales, dfs, dimensions) - dimensions * np.log(scales) / 2 + np.log1p(-rates)
        logs = np.logaddexp(regular, contamination + np.log(rates))
        shares = np.exp(regular - logs)
        rates = ((1 - shares).sum(1, keepdims=True) + 0.5) / (len(squares) + 1)
        scales = t_squared_scale(squares, dimensions, shares, dfs, scales, 0.25)
    posterior = logs.sum(1) - TAIL_PRIOR * INVERSE_DFS
    weights = np.exp(posterior - posterior.max())
    return float(weights @ INVERSE_DFS / weights.sum())


@dataclass(frozen=True)
class DeletedGroups:
    """T and s of one grouping, with each group's own E taken out."""

    information: Floats  # (levels, r, r)
    scores: Floats  # (levels, r)

    def shifts(self, direction: Floats) -> tuple[Floats, Floats]:
        """Each group's deleted residual (levels,) along a `direction` (r,) of its effects, and its variance over σ²."""
        variances = 1 / np.maximum(self.information @ direction @ direction, 1e-12)
        return self.scores @ direction * variances, variances


def delete_groups(information: Floats, scores: Floats, extras: Floats) -> DeletedGroups:
    """From T (levels, r, r) and s (levels, r) under the `extras` E (levels, r, r)."""
    information = information.copy()
    scores = scores.copy()
    at = np.flatnonzero(extras.any((1, 2)))
    undo = np.linalg.inv(np.eye(scores.shape[1]) - information[at] @ extras[at])
    scores[at] = np.einsum("grs,gs->gr", undo, scores[at])
    information[at] = undo @ information[at]
    return DeletedGroups(information=(information + transpose(information)) / 2, scores=scores)


@dataclass(frozen=True)
class GroupClassification:
    """All arrays are (levels,)."""

    probabilities: Floats
    squares: Floats  # the second distance of (M7)

    @property
    def weights(self) -> Floats:
        """The a of (M8)."""
        return np.maximum(falling(self.probabilities, 0.2, 0.8), least_group_weights(self.squares))


def least_group_weights(squares: Floats) -> Floats:
    """So small that a group at these squared distances has no pull, and no smaller, which would cost precision."""
    return np.clip(0.01 / np.maximum(squares, 1), 1e-9, 1e-3)


def judge_groups(
    deleted: DeletedGroups, spreads: Floats, variance: float, weights: Floats, rows: Floats, between: int
) -> GroupClassification:
    """(M7): which groups of one grouping are outlying.

    Parameters
    ----------
    deleted : DeletedGroups
    spreads : ndarray of shape (levels, r, r)
        About the covariance of each group's own estimate of its effects, over σ².
    variance : float
        σ².
    weights : ndarray of shape (levels,)
        The groups' weights a in the fit.
    rows : ndarray of shape (levels,)
        How many of their rows have weight. With only one, it is the response that is outlying.
    between : int
        The number of fixed columns that are constant in the groups.
    """
    values, axes = np.linalg.eigh(deleted.information)
    informed = values * np.einsum("grs,grt,gts->gs", axes, spreads, axes) > 1e-6
    along = np.einsum("grs,gr->gs", axes, deleted.scores)
    squares = (informed * ratio(along**2, values)).sum(1) / variance
    dimensions = informed.sum(1)
    count = max(weights @ (dimensions > 0) - between, 2)
    squares *= (count - weights) / np.maximum(count - weights**2 * squares, 0.02 * count)
    # Hotelling's factor: the other groups' covariance has an error in every direction.
    squares *= np.maximum(count - weights - dimensions + 1, 1) / (count - weights)
    spare = max(count - dimensions.max() + 1, 2)
    contamination = t_log_density(squares / WIDE_SCALE**2, 1.0, dimensions) - dimensions * np.log(WIDE_SCALE)
    df = 1 / (1 / (spare - weights.mean()) + learn_inverse_df(squares, dimensions, contamination, 1 / spare))
    # No group may confirm itself, and a single outlying one must not change the classification of the rest.
    others = np.maximum(np.sum(1 - weights) - (1 - weights) - 1, 0)
    rate = np.minimum((others + PRIOR_GROUPS * BAD_RATE) / (len(weights) + PRIOR_GROUPS), MOST_RATE)
    probabilities = logistic(np.log(rate / (1 - rate)) + contamination - t_log_density(squares, df, dimensions))
    return GroupClassification(
        probabilities=probabilities * np.clip(rows - 1, 0, 1) * (dimensions > 0),
        squares=squares,
    )
