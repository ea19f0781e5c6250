"""Steps 6 and 7 of the fit of many responses: how much each cell counts toward its response's target."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.diagnostics.cases import OUTLYING_ROW_SCALE
from cellreg.engine.estimators.refined.reference import take_columns
from cellreg.engine.estimators.wide.classification import Cells, ResponseClassification
from cellreg.engine.estimators.wide.mixture import classify_long_tailed, classify_skewed, ramp
from cellreg.engine.estimators.wide.rows import RowScales
from cellreg.engine.estimators.wide.tails import borrowed_proportion
from cellreg.engine.estimators.wide.typical import Design, Responses, fit_typical
from cellreg.engine.models.constants import TEMPERED
from cellreg.engine.models.responses import ResponseScale
from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class Classified:
    """The usable responses, once their cells have been classified under light tails."""

    problem: Problem
    scale: ResponseScale
    cells: Cells
    classification: ResponseClassification  # given the design and the factors
    rows: RowScales  # given the design alone
    residuals: Floats  # (n, q) from the design alone; NaN where missing
    imputation_variances: Floats  # (n, q) or (n, 1) D of (W2)
    widened_scales: Floats  # (q,) the least error scales, raised in a response with too many outliers

    @property
    def marginal_variances(self) -> Floats:
        """The relative variances (n, q), with any cluster effects counted in."""
        return np.broadcast_to(
            self.rows.variances / self.cells.precisions + self.imputation_variances, self.residuals.shape
        )


@dataclass(frozen=True)
class Weighted:
    """The inputs of (W4), all of shape (n, q) unless marked."""

    y: Floats  # the responses for a mean, and the pseudo-responses (W9) for the typical row
    probabilities: Floats  # of being an outlier
    scores: Floats  # normal
    clean: Floats  # p
    weights: Floats  # a
    variances: Floats  # V
    information: Floats  # h
    tail_df: Floats  # (q,) infinite for a mean
    converged: bool


def weigh_cells(found: Classified, design: Design, means: Flags, prior_rate: float) -> Weighted:
    """Classify each cell for its response's target, and weight it as the table under (W2) says.

    Parameters
    ----------
    found : Classified
    design : Design
    means : ndarray of shape (q,)
        The responses whose mean is estimated.
    prior_rate : float
        The proportion of outliers toward which (10) leans.
    """
    problem = found.problem
    cells = found.cells
    rows = found.rows
    shape = cells.y.shape
    precisions = problem.weights[:, None]
    y = cells.y.copy()
    probabilities, scores, clean = np.empty((3, *shape))
    weights = precisions * rows.variances / cells.precisions / found.marginal_variances
    variances = np.broadcast_to(rows.variances / precisions + found.imputation_variances, shape).copy()
    information = np.ones(shape)
    tail_df = np.full(shape[1], np.inf)
    converged = True

    if means.any():
        probabilities[:, means], scores[:, means] = classify_skewed(
            take_columns(problem, np.arange(problem.exog.shape[1]), np.flatnonzero(means))[0],
            found.scale.take(means),
            (found.residuals / np.sqrt(found.marginal_variances))[:, means],
            found.classification.outlier_prob[:, means],
            cells.unverified[:, means],
            prior_rate,
        )
        clean[:, means] = cells.take(means).clean_weights(1 - ramp(probabilities[:, means]))
        outlying_rows = (rows.excess > OUTLYING_ROW_SCALE) & ~problem.verified_responses.any(1, keepdims=True)
        weights[:, means] *= problem.sampling_weights[:, None] * np.where(outlying_rows, rows.weights, 1)

    if not means.all():
        own = ~means
        weights[:, own] *= rows.weights * rows.trend**-TEMPERED
        responses, scores[:, own] = _typical_responses(found, own, weights[:, own])
        fit = fit_typical(design, responses)
        y[:, own] = fit.pseudo_responses(responses.y)
        probabilities[:, own] = (1 - fit.clean) * cells.unverified[:, own]
        clean[:, own] = fit.clean
        weights[:, own] *= fit.variance_weights
        variances[:, own] *= fit.relative_scales**2
        information[:, own] = fit.information
        tail_df[own] = fit.df
        converged = fit.converged

    return Weighted(
        y=y,
        probabilities=probabilities,
        scores=scores,
        clean=clean,
        weights=weights,
        variances=variances,
        information=information,
        tail_df=tail_df,
        converged=converged,
    )


def _typical_responses(found: Classified, chosen: Flags, weights: Floats) -> tuple[Responses, Floats]:
    """The `chosen` responses, classified by (W1) under the tails of (W7), and their cells' normal scores."""
    cells = found.cells.take(chosen)
    classification = found.classification
    widened = found.widened_scales[chosen]
    # The wider scale of a response with many outliers stands in for tails that its few rows cannot show.
    min_scales = np.maximum(cells.min_scales, widened * borrowed_proportion(cells.observed.sum(0)))
    lenders = widened <= cells.min_scales
    probabilities, scores = classify_long_tailed(
        classification.errors[:, chosen],
        classification.df[chosen],
        cells.unverified,
        min_scales / classification.error_sds[chosen],
        lenders,
    )
    responses = Responses(
        y=cells.y,
        clean=cells.clean_weights(probabilities),
        unverified=cells.unverified,
        weights=weights,
        variances=found.marginal_variances[:, chosen],
        units=cells.units,
        min_scales=min_scales,
        lenders=lenders,
    )
    return responses, scores
