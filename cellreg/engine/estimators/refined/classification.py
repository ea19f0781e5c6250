"""Equation (9): each cell's flag, residual, weight and imputation, which all follow from the posterior."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.builder import floor_by_probability, with_confirmation
from cellreg.engine.diagnostics.cleaner import OddsCleaner, make_cleaner, overruled
from cellreg.engine.diagnostics.noise import Margins, fit_margins
from cellreg.engine.estimate import Cleaned
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.estimators.refined.targets import ImputedRows, Mean, imputation_variances
from cellreg.engine.estimators.refined.whole import weigh_chunks
from cellreg.engine.models.constants import CONFIRMING, LEAST_LEFT, LEAST_SIZE
from cellreg.engine.numerics.arrays import Flags, Floats, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class Classification:
    """Of n rows. The m variables come before the q responses."""

    values: Floats  # (n, m) with the outlying and missing ones imputed
    deviations: Floats  # (n, m) the imputations' standard deviations
    expected: Floats  # (n, m) each variable given the rest of its row
    outlier_prob: Floats  # (n, m + q); 1 where missing
    residuals: Floats  # (n, m + q) standard normal in clean cells; NaN where missing
    unimputed: Floats  # (n, q) the responses' residuals at the predictors as given
    errors: Floats  # (n, q) over their scales, with the shape that they have
    row_outlier_prob: Floats  # (n,)

    @property
    def cleaned(self) -> Cleaned:
        return Cleaned(self.values, self.deviations)


def classify_cells(
    trained: State, problem: Problem, mean: Mean | None, means: Flags
) -> tuple[Classification, Floats, OddsCleaner]:
    """Classify every cell of `problem`.

    Parameters
    ----------
    trained : State
        Of the training rows.
    problem : Problem
        All n rows.
    mean : Mean or None
        It classifies the responses whose mean is estimated.
    means : ndarray of shape (q,)
        Which those are.

    Returns
    -------
    classification : Classification
    deviations : ndarray of shape (q,)
        The errors' standard deviations over their scales.
    cleaner : OddsCleaner
        For new rows. On the rows of `problem` it repeats these imputations.
    """
    n, m = problem.variables.shape
    margins = _fit_margins(trained)
    cleaner = make_cleaner(trained.candidates, trained.outlier_prob[0] > 0.5, trained.evidence)
    fields: dict[str, Floats] = {}
    exceptions = []
    for rows, state in weigh_chunks(trained, problem):
        found = _classify(state, margins, trained, len(trained.rows.y) / n)
        if mean is not None:
            found = _for_means(found, state, mean, means)
        for name, values in vars(found).items():
            fields.setdefault(name, np.empty((n, *values.shape[1:])))[rows] = values
        exceptions.append(overruled(cleaner, state.problem, found.outlier_prob[:, :m] > 0.5))
    known, masked = map(np.vstack, zip(*exceptions, strict=True))
    cleaner = replace(cleaner, known=known, classification=masked)
    return Classification(**fields), np.where(means, 1, margins.deviations[m:]), cleaner


def _fit_margins(trained: State) -> Margins:
    """The t distribution of each column's standardised residuals, among the clean cells."""
    x_outlier_prob = trained.x_outlier_prob
    m = x_outlier_prob.shape[1]
    residuals = np.hstack([_x_residuals(trained), _y_residuals(trained, x_outlier_prob > 0.5, trained, 1)])
    outlier_prob = np.hstack([x_outlier_prob, trained.outlier_prob[1]])
    weights = (1 - outlier_prob) * (1 - trained.fit.row_outlier_prob[:, None]) * ~np.isnan(residuals)
    # Ties would shrink a scale to nothing; and a variable in an exact relation is not to be flagged for its rounding.
    tied = np.append(trained.candidates.model.transforms.tied, trained.scale.is_discrete)
    least = np.append(np.full(m, LEAST_SIZE), trained.scale.least / trained.errors.scales)
    return fit_margins(residuals, weights, np.maximum(tied, least))


def _x_residuals(state: State) -> Floats:
    """The variables' standardised residuals (n, m), given the rest of their rows."""
    candidates = state.candidates
    in_model = (state.x_outlier_prob < 0.5) & state.kept[:, None]
    return candidates.model.residuals(candidates.scored, candidates.odd, in_model)


def _y_residuals(state: State, imputed: Flags, trained: State, fraction: float) -> Floats:
    """The responses' standardised leave-one-out residuals (n, q), with these variables (n, m) `imputed`.

    Their variances include those of the imputations and of the coefficients, which were `trained` on this `fraction`
    of the rows.
    """
    rows = state.rows
    configurations = state.candidates.configure_once(imputed, np.isnan(rows.y), state.basis, state.completions)
    unit_leverages = trained.unit_leverages(configurations.design) * fraction
    unfitted = np.maximum(1 - state.fit.by_row(state.working_weights) * unit_leverages, LEAST_LEFT)
    # A row has no leverage at a design that the fit did not use for it.
    as_fitted = (imputed == (state.x_outlier_prob > 0.5)).all(1, keepdims=True)
    unfitted = np.where(as_fitted, unfitted, 1)
    variances = (
        (state.errors.scales * rows.relative_scales) ** 2 * unfitted * (unfitted + rows.weights * unit_leverages)
    )
    variances += imputation_variances(configurations, state.solution)
    return np.clip((rows.y - configurations.design @ state.solution) / np.sqrt(variances), -FARTHEST, FARTHEST)


def _classify(state: State, margins: Margins, trained: State, fraction: float) -> Classification:
    """Equation (9), for the rows of `state`."""
    candidates = state.candidates
    row_outlier_prob = state.fit.row_outlier_prob
    x_outlier_prob = state.x_outlier_prob
    outlying = x_outlier_prob > 0.5
    n, m = outlying.shape
    values, deviations = candidates.imputed(np.arange(n), outlying | candidates.missing)
    expected = candidates.model.expected(candidates.scored, candidates.odd, np.ones_like(outlying)).reshape(n, m)

    x_residuals = _x_residuals(state)
    y_residuals = _y_residuals(state, outlying, trained, fraction)
    x_scores, y_scores = np.hsplit(margins.scores(np.hstack([x_residuals, y_residuals])), [m])
    confirmed = np.clip(-state.evidence * (1 - row_outlier_prob[:, None]) / CONFIRMING, 0, 1) * (1 - x_outlier_prob)
    x_scores = with_confirmation(x_scores, confirmed)
    scores = np.hstack([x_scores, y_scores])

    y_outlier_prob = _with_row_in_farthest(state.outlier_prob[1], y_scores, row_outlier_prob)
    outlier_prob = np.where(np.isnan(scores), 1, np.hstack([x_outlier_prob, y_outlier_prob]))
    residuals = floor_by_probability(scores, outlier_prob, CELL_CUTOFF)

    unimputed = residuals[:, m:]
    if outlying.any():
        as_given = _y_residuals(state, np.zeros_like(outlying), trained, fraction)
        given_scores = margins.scores(np.hstack([x_residuals, as_given]))[:, m:]
        unimputed = np.where(outlying.any(1, keepdims=True), given_scores, unimputed)
    return Classification(
        values=values,
        deviations=deviations,
        expected=expected,
        outlier_prob=outlier_prob,
        residuals=residuals,
        unimputed=unimputed,
        errors=y_residuals / margins.deviations[m:],
        row_outlier_prob=row_outlier_prob,
    )


def _with_row_in_farthest(outlier_prob: Floats, residuals: Floats, row_outlier_prob: Floats | Flags) -> Floats:
    """The responses' `outlier_prob` (n, q), so raised that no row is set aside without a cell to show for it."""
    out = outlier_prob.copy()
    farthest = (np.arange(len(out)), zero_missing(np.abs(residuals)).argmax(1))
    out[farthest] = np.maximum(out[farthest], row_outlier_prob)
    return out


def _for_means(found: Classification, state: State, mean: Mean, means: Flags) -> Classification:
    """With the classification (10) in the responses (q,) whose `means` are estimated."""
    m = found.values.shape[1]
    y = state.rows.y
    rows = ImputedRows.of(state)
    own = mean.judge(rows)
    outlier_prob = _with_row_in_farthest(own.outlier_prob, own.residuals, own.dropped)
    residuals = floor_by_probability(own.residuals, outlier_prob, CELL_CUTOFF)
    as_given = mean.judge(ImputedRows.of(state, impute=False)).residuals
    unimputed = np.where((found.outlier_prob[:, :m] > 0.5).any(1, keepdims=True), as_given, residuals)
    scales = mean.state.errors.scales * state.rows.relative_scales
    errors = (y - rows.configurations.design @ mean.state.solution) / scales

    y_outlier_prob = np.where(means & ~np.isnan(y), outlier_prob, found.outlier_prob[:, m:])
    return replace(
        found,
        outlier_prob=np.hstack([found.outlier_prob[:, :m], y_outlier_prob]),
        residuals=np.hstack([found.residuals[:, :m], np.where(means, residuals, found.residuals[:, m:])]),
        unimputed=np.where(means, unimputed, found.unimputed),
        errors=np.where(means, errors, found.errors),
        row_outlier_prob=own.dropped.astype(float) if means.all() else found.row_outlier_prob,
    )
