"""The weights that make a lasso aim at the typical row: the refinement's, or else those of (W8)."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.lasso.constants import MOST_CHECKED
from cellreg.engine.estimators.lasso.selection import Selection
from cellreg.engine.estimators.refined.fit import Refined
from cellreg.engine.estimators.refined.whole import weigh_chunks
from cellreg.engine.estimators.wide.constants import LEAST_SLOPE
from cellreg.engine.estimators.wide.typical import Design, Responses, fit_typical
from cellreg.engine.models.constants import PLENTY, TEMPERED
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class RobustWeights:
    """All are 1 in a response whose mean is estimated."""

    tail_weights: Floats  # (n, q) with a mean of 1 over the clean cells
    relative_scales: Floats  # (n, q) the variance function
    inflation: Floats  # (q,) of a standard error, since the tail weights follow the coefficients
    converged: bool

    @property
    def weights(self) -> Floats:
        """Shape (n, q)."""
        return self.tail_weights * self.relative_scales**-TEMPERED

    def error_sizes(self, response: int, errors: Floats, df: float) -> Floats:
        """The factors f σ (n,) of (W6), from one response's weighted `errors` (n,) on `df` degrees of freedom."""
        sizes = self.relative_scales[:, response] ** (1 - TEMPERED / 2)
        return sizes * np.sqrt(self.tail_weights[:, response] @ (errors / sizes) ** 2 / df)


def even_weights(n: int, q: int) -> RobustWeights:
    """Those of least squares."""
    return RobustWeights(
        tail_weights=np.ones((n, q)), relative_scales=np.ones((n, q)), inflation=np.ones(q), converged=True
    )


def strongest_columns(problem: Problem, exog: Floats, slopes: Floats, most: int) -> Indices:
    """At `most` so many columns of `exog` (n, P): all, or else the whole terms whose `slopes` (P, q) do the most."""
    if len(slopes) <= most:
        return np.arange(len(slopes))
    strengths = np.bincount(problem.terms, exog.var(0) * (slopes**2).sum(1))
    ranked = np.argsort(-strengths, kind="stable")[: np.count_nonzero(strengths)]
    kept = ranked[np.cumsum(np.bincount(problem.terms)[ranked]) <= most]
    return np.flatnonzero(np.isin(problem.terms, kept))


def refinement_weights(plain: Refined, typical: Flags) -> tuple[RobustWeights, Floats]:
    """The weights of (6) in the fit without a penalty, and each cell's probability (n, q) of being clean.

    Only the `typical` (q,) responses get them. With these weights, a negligible penalty gives that fit back.
    """
    problem = plain.problem
    n, q = problem.endog.shape
    clean = np.empty((n, q))
    relative_scales = np.empty((n, q))
    tail_weights = np.empty((n, q))
    slopes = np.empty((n, q))
    for rows, state in weigh_chunks(plain.trained, problem):
        fit = state.fit
        responsibilities = fit.shares[:, None] * ~state.configurations.patterns.y
        clean[rows] = np.minimum(fit.by_row(responsibilities), 1)
        relative_scales[rows] = state.rows.relative_scales * np.sqrt(problem.weights[rows, None])
        # The derivative of a response's weighted error, averaged over the responses of its row.
        slope = fit.tail_weights * (1 - 2 * ratio(fit.distances, fit.counts) / (fit.df + fit.distances))
        tail_weights[rows] = ratio(fit.by_row(responsibilities * fit.tail_weights[:, None]), clean[rows], 1)
        slopes[rows] = ratio(fit.by_row(responsibilities * slope[:, None]), clean[rows], 1)
    mean_weight = ratio((clean * tail_weights).sum(0), clean.sum(0), 1)
    mean_slope = np.maximum(ratio((clean * slopes).sum(0), clean.sum(0), 1), LEAST_SLOPE)
    weights = RobustWeights(
        tail_weights=np.where(typical, tail_weights / mean_weight, 1),
        relative_scales=np.where(typical, relative_scales, 1),
        inflation=np.where(typical, mean_weight / mean_slope, 1),
        converged=plain.converged or not typical.any(),
    )
    return weights, clean


def robust_weights(
    problem: Problem, exog: Floats, selection: Selection, folds: Indices, responses: Responses, typical: Flags
) -> tuple[RobustWeights, Floats]:
    """Solve (W8) for each response, on its strongest columns and the held-out prediction from the others.

    The weights are then near their fixed point at once, where reweighting the lasso itself would take many paths.

    Parameters
    ----------
    problem : Problem
    exog : ndarray of shape (n, P)
        The imputed design.
    selection : Selection
        The last lasso, which left out each of the `folds` (n,) in turn.
    responses : Responses
    typical : ndarray of shape (q,)
        The responses whose typical row is estimated.

    Returns
    -------
    weights : RobustWeights
    clean : ndarray of shape (n, q)
        The probability that a cell is no outlier.
    """
    n, q = responses.y.shape
    tail_weights = np.ones((n, q))
    relative_scales = np.ones((n, q))
    inflation = np.ones(q)
    clean = responses.clean.copy()
    converged = True
    for j in np.flatnonzero(typical):
        most = min(int(np.count_nonzero(clean[:, j])) // PLENTY, MOST_CHECKED)
        columns = strongest_columns(problem, exog, selection.coefficients[1:, [j]], most)
        others = np.setdiff1d(np.flatnonzero(selection.by_fold[:, 1:, j].any(0)), columns)
        centred = exog[:, others] - problem.intercept * exog[:, others].mean(0)
        rest = (centred * selection.by_fold[:, 1 + others, j][folds]).sum(1)
        design = _small_design(problem, exog, columns, rest)
        fit = fit_typical(design, responses.take([int(j)]))
        clean[:, j] = fit.clean[:, 0]
        mean_weight = np.average(fit.tail_weights[:, 0], weights=clean[:, j])
        tail_weights[:, j] = fit.tail_weights[:, 0] / mean_weight
        relative_scales[:, j] = fit.relative_scales[:, 0]
        inflation[j] = mean_weight / fit.mean_slope[0]
        converged = converged and fit.converged
    weights = RobustWeights(
        tail_weights=tail_weights, relative_scales=relative_scales, inflation=inflation, converged=converged
    )
    return weights, clean


def _small_design(problem: Problem, exog: Floats, columns: Indices, rest: Floats) -> Design:
    """Of these `columns`, and of what the `rest` (n,) of them predict, if anything."""
    x = exog[:, columns]
    discrete = problem.discrete[columns]
    if rest.any():
        x = np.column_stack([x, rest])
        discrete = np.append(discrete, False)
    centred = x - problem.intercept * x.mean(0)
    lengths = np.linalg.norm(centred, axis=0)
    vectors, sizes, rotation = np.linalg.svd(ratio(centred, lengths), full_matrices=False)
    kept = sizes > 1e-7
    # Without an intercept its column is 0, which gets a coefficient of 0.
    constant = np.full(len(x), problem.intercept / np.sqrt(len(x)))
    axes = ratio(rotation[kept].T / sizes[kept], lengths[:, None])
    return Design(
        coordinates=np.column_stack([constant, vectors[:, kept]]),
        exog=x,
        axes=np.column_stack([np.zeros(len(axes)), axes]),
        discrete=discrete,
    )
