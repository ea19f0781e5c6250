"""(9): one verdict for each cell. Its flag, residual, weight and repair all follow from the posterior."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.builder import floor_by_probability
from cellreg.engine.diagnostics.cleaner import OddsCleaner, make_cleaner, overruled
from cellreg.engine.diagnostics.noise import Margins, fit_margins
from cellreg.engine.estimate import Cleaned
from cellreg.engine.estimators.refined import equations
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.estimators.refined.targets import ImputedRows, Mean
from cellreg.engine.estimators.refined.whole import weigh_chunks
from cellreg.engine.models.constants import CLEARED, CONFIRMING, LEAST_LEFT, LEAST_SIZE
from cellreg.engine.numerics.arrays import Flags, Floats, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class Classification:
    """Of n rows. The m variables come before the q responses."""

    values: Floats  # (n, m) with the bad and missing ones repaired
    deviations: Floats  # (n, m) of the repairs
    expected: Floats  # (n, m) each variable given the rest of its row
    outlier_prob: Floats  # (n, m + q) the chance that a cell is bad; 1 where missing
    residuals: Floats  # (n, m + q) standard normal in good cells; NaN where missing
    unimputed: Floats  # (n, q) the responses' residuals at the predictors as given
    errors: Floats  # (n, q) over their scales, with the shape that they have
    row_outlier_prob: Floats  # (n,)

    @property
    def cleaned(self) -> Cleaned:
        return Cleaned(self.values, self.deviations)


def classify_cells(
    trained: State, problem: Problem, mean: Mean | None, means: Flags
) -> tuple[Classification, Floats, OddsCleaner]:
    """The verdicts on all rows, the errors' deviations (q,) over their scales, and a cleaner that repeats the repairs.

    The `mean` judges the responses (q,) whose `means` are estimated.
    """
    x_outlier_prob, m = trained.x_outlier_prob, problem.variables.shape[1]
    plain = np.hstack([_misfits(trained, x_outlier_prob), _errors(trained, x_outlier_prob > 0.5, trained, 1)])
    good = (
        (1 - np.hstack([x_outlier_prob, trained.outlier_prob[1]]))
        * (1 - trained.fit.row_outlier_prob[:, None])
        * (plain == plain)
    )
    # Ties would shrink a scale to nothing; and a variable in an exact relation is not to be flagged for its rounding.
    tied = np.append(trained.candidates.model.transforms.tied, trained.scale.is_discrete)
    least = np.maximum(tied, np.append(np.full(m, LEAST_SIZE), trained.scale.least / trained.errors.scales))
    margins = fit_margins(plain, good, least)
    out: dict[str, Floats] = {}
    cleaner, exceptions = make_cleaner(trained.candidates, trained.outlier_prob[0] > 0.5, trained.evidence), []
    for rows, state in weigh_chunks(trained, problem):
        found = _judge(state, margins, trained, len(trained.rows.y) / len(problem.endog))
        if mean is not None:
            found = _for_means(found, state, mean, means)
        for name, values in vars(found).items():
            out.setdefault(name, np.empty((len(problem.endog), *values.shape[1:])))[rows] = values
        exceptions.append(overruled(cleaner, state.problem, found.outlier_prob[:, :m] > 0.5))
    known, repairs = map(np.vstack, zip(*exceptions, strict=True))
    return (
        Classification(**out),
        np.where(means, 1, margins.deviations[m:]),
        replace(cleaner, known=known, classification=repairs),
    )


def _misfits(state: State, outlier_prob: Floats) -> Floats:
    """The variables' residuals (n, m) given the rest of their rows, over their deviations."""
    candidates = state.candidates
    return candidates.model.residuals(candidates.scored, candidates.odd, (outlier_prob < 0.5) & state.kept[:, None])


def _errors(state: State, repaired: Flags, trained: State, share: float) -> Floats:
    """The residuals (n, q) with these variables (n, m) `repaired`, over their deviations.

    Those count the doubt about repairs, and the error of the plane, which `trained` has from this `share` of the rows.
    """
    configurations, rows = state.candidates.configure_once(repaired, np.isnan(state.rows.y), state.basis), state.rows
    reach = trained.reach(configurations.design) * share
    left = np.maximum(1 - state.fit.by_row(equations.weights(state.fit, state.terms)) * reach, LEAST_LEFT)
    # A row has no pull at a design that the fit did not use for it.
    left = np.where((repaired == (state.x_outlier_prob > 0.5)).all(1, keepdims=True), left, 1)
    variances = (state.errors.scales * rows.relative_scales) ** 2 * left * (left + rows.weights * reach)
    variances += (
        configurations.imputation_root.having(configurations.imputation_root.values @ state.solution).padded() ** 2
    ).sum(1)
    return np.clip((rows.y - configurations.design @ state.solution) / np.sqrt(variances), -FARTHEST, FARTHEST)


def _judge(state: State, margins: Margins, trained: State, share: float) -> Classification:
    candidates, bad_row, x_outlier_prob = state.candidates, state.fit.row_outlier_prob, state.x_outlier_prob
    bad, masked, every = x_outlier_prob > 0.5, candidates.odd, np.ones(x_outlier_prob.shape, dtype=bool)
    values, deviations = candidates.imputed(np.arange(len(bad)), bad | candidates.missing)
    expected = candidates.model.moments(candidates.scored, masked, every)[0].reshape(bad.shape)

    misfits, errors, m = _misfits(state, x_outlier_prob), _errors(state, bad, trained, share), bad.shape[1]
    x, y = np.hsplit(margins.scores(np.hstack([misfits, errors])), [m])
    trust = np.clip(-state.evidence * (1 - bad_row[:, None]) / CONFIRMING, 0, 1) * (1 - x_outlier_prob)
    x = np.copysign(np.sqrt(x**2 - trust * np.maximum(x**2 - CLEARED**2, 0)), x)

    y_outlier_prob = state.outlier_prob[1].copy()
    worst = np.arange(len(y)), zero_missing(np.abs(y)).argmax(1)
    y_outlier_prob[worst] = np.maximum(
        y_outlier_prob[worst], bad_row
    )  # so that a row is never set aside without a cell to show
    unimputed = margins.scores(np.hstack([misfits, _errors(state, ~every, trained, share)]))[:, m:] if bad.any() else y
    outlier_prob = np.where(np.isnan(np.hstack([x, y])), 1, np.hstack([x_outlier_prob, y_outlier_prob]))
    residuals = floor_by_probability(np.hstack([x, y]), outlier_prob, CELL_CUTOFF)
    unimputed = np.where(bad.any(1, keepdims=True), unimputed, residuals[:, m:])
    return Classification(
        values, deviations, expected, outlier_prob, residuals, unimputed, errors / margins.deviations[m:], bad_row
    )


def _for_means(found: Classification, state: State, mean: Mean, means: Flags) -> Classification:
    """With the mean's own verdicts in those responses (q,)."""
    rows, m = ImputedRows.of(state), found.values.shape[1]
    judged, y = mean.judge(rows), state.rows.y
    bad_row, outlier_prob = 1.0 * judged.dropped if means.all() else found.row_outlier_prob, judged.outlier_prob
    worst = np.arange(len(y)), zero_missing(np.abs(judged.residuals)).argmax(1)
    outlier_prob[worst] = np.maximum(outlier_prob[worst], judged.dropped)
    residuals = floor_by_probability(judged.residuals, outlier_prob, CELL_CUTOFF)
    given = mean.judge(ImputedRows.of(state, repair=False)).residuals
    errors = (y - rows.configurations.design @ mean.state.solution) / (
        mean.state.errors.scales * state.rows.relative_scales
    )
    unimputed = np.where((found.outlier_prob[:, :m] > 0.5).any(1, keepdims=True), given, residuals)
    return replace(
        found,
        outlier_prob=np.hstack(
            [found.outlier_prob[:, :m], np.where(means & (y == y), outlier_prob, found.outlier_prob[:, m:])]
        ),
        residuals=np.hstack([found.residuals[:, :m], np.where(means, residuals, found.residuals[:, m:])]),
        unimputed=np.where(means, unimputed, found.unimputed),
        errors=np.where(means, errors, found.errors),
        row_outlier_prob=bad_row,
    )
