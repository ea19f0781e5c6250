"""(9): one verdict for each cell. Its flag, residual, weight and repair all follow from the posterior."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimate import Cleaned
from cellreg.engine.numerics.arrays import Flags, Floats, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.outliers.cleaner import OddsCleaner, make_cleaner, overruled
from cellreg.engine.outliers.noise import Margins, fit_margins
from cellreg.engine.problem import Problem
from cellreg.engine.refined import equations
from cellreg.engine.refined.constants import CLEARED, CONFIRMING, LEAST_LEFT, LEAST_SIZE, MOST_EVIDENCE
from cellreg.engine.refined.state import State
from cellreg.engine.refined.targets import Mean, Repaired
from cellreg.engine.refined.whole import read_all


@dataclass(frozen=True)
class Verdicts:
    """Of n rows. The m variables come before the q responses."""

    values: Floats  # (n, m) with the bad and missing ones repaired
    deviations: Floats  # (n, m) of the repairs
    expected: Floats  # (n, m) each variable given the rest of its row
    badness: Floats  # (n, m + q) the chance that a cell is bad; 1 where missing
    residuals: Floats  # (n, m + q) standard normal in good cells; NaN where missing
    unrepaired: Floats  # (n, q) the responses' residuals at the predictors as given
    errors: Floats  # (n, q) over their scales, with the shape that they have
    row_badness: Floats  # (n,)

    @property
    def cleaned(self) -> Cleaned:
        return Cleaned(self.values, self.deviations)


def judge_cells(
    learnt: State, problem: Problem, mean: Mean | None, means: Flags
) -> tuple[Verdicts, Floats, OddsCleaner]:
    """The verdicts on all rows, the errors' deviations (q,) over their scales, and a cleaner that repeats the repairs.

    The `mean` judges the responses (q,) whose `means` are estimated.
    """
    x_badness, m = learnt.x_badness, problem.variables.shape[1]
    plain = np.hstack([_misfits(learnt, x_badness), _errors(learnt, x_badness > 0.5, learnt, 1)])
    good = (1 - np.hstack([x_badness, learnt.badness[1]])) * (1 - learnt.fit.row_badness[:, None]) * (plain == plain)
    # Ties would shrink a scale to nothing; and a variable in an exact relation is not to be flagged for its rounding.
    tied = np.append(learnt.suspects.model.shapes.heaped, learnt.scale.coarse)
    least = np.maximum(tied, np.append(np.full(m, LEAST_SIZE), learnt.scale.least / learnt.errors.scales))
    margins = fit_margins(plain, good, least)
    out: dict[str, Floats] = {}
    cleaner, exceptions = make_cleaner(learnt.suspects, learnt.badness[0] > 0.5, learnt.evidence), []
    for rows, state in read_all(learnt, problem):
        found = _judge(state, margins, learnt, len(learnt.rows.y) / len(problem.endog))
        if mean is not None:
            found = _for_means(found, state, mean, means)
        for name, values in vars(found).items():
            out.setdefault(name, np.empty((len(problem.endog), *values.shape[1:])))[rows] = values
        exceptions.append(overruled(cleaner, state.problem, found.badness[:, :m] > 0.5))
    known, repairs = map(np.vstack, zip(*exceptions, strict=True))
    return Verdicts(**out), np.where(means, 1, margins.deviations[m:]), replace(cleaner, known=known, verdicts=repairs)


def _misfits(state: State, badness: Floats) -> Floats:
    """The variables' residuals (n, m) given the rest of their rows, over their deviations."""
    suspects = state.suspects
    return suspects.model.residuals(suspects.scored, suspects.odd, (badness < 0.5) & state.kept[:, None])


def _errors(state: State, repaired: Flags, learnt: State, share: float) -> Floats:
    """The residuals (n, q) with these variables (n, m) `repaired`, over their deviations.

    Those count the doubt about repairs, and the error of the plane, which `learnt` has from this `share` of the rows.
    """
    readings, rows = state.suspects.read_once(repaired, np.isnan(state.rows.y), state.basis), state.rows
    reach = learnt.reach(readings.design) * share
    left = np.maximum(1 - state.fit.by_row(equations.weights(state.fit, state.terms)) * reach, LEAST_LEFT)
    # A row has no pull at a design that the fit did not use for it.
    left = np.where((repaired == (state.x_badness > 0.5)).all(1, keepdims=True), left, 1)
    variances = (state.errors.scales * rows.spreads) ** 2 * left * (left + rows.weights * reach)
    variances += (readings.doubt.having(readings.doubt.values @ state.solution).padded() ** 2).sum(1)
    return np.clip((rows.y - readings.design @ state.solution) / np.sqrt(variances), -FARTHEST, FARTHEST)


def _judge(state: State, margins: Margins, learnt: State, share: float) -> Verdicts:
    suspects, bad_row, x_badness = state.suspects, state.fit.row_badness, state.x_badness
    bad, hidden, every = x_badness > 0.5, suspects.odd, np.ones(x_badness.shape, dtype=bool)
    values, deviations = suspects.repaired(np.arange(len(bad)), bad | suspects.gaps)
    expected = suspects.model.moments(suspects.scored, hidden, every)[0].reshape(bad.shape)

    misfits, errors, m = _misfits(state, x_badness), _errors(state, bad, learnt, share), bad.shape[1]
    x, y = np.hsplit(margins.scores(np.hstack([misfits, errors])), [m])
    trust = np.clip(-state.evidence * (1 - bad_row[:, None]) / CONFIRMING, 0, 1) * (1 - x_badness)
    x = np.copysign(np.sqrt(x**2 - trust * np.maximum(x**2 - CLEARED**2, 0)), x)

    y_badness = state.badness[1].copy()
    worst = np.arange(len(y)), zero_missing(np.abs(y)).argmax(1)
    y_badness[worst] = np.maximum(y_badness[worst], bad_row)  # so that a row is never set aside without a cell to show
    unrepaired = margins.scores(np.hstack([misfits, _errors(state, ~every, learnt, share)]))[:, m:] if bad.any() else y
    badness = np.where(np.isnan(np.hstack([x, y])), 1, np.hstack([x_badness, y_badness]))
    residuals = at_least(np.hstack([x, y]), badness, CELL_CUTOFF)
    unrepaired = np.where(bad.any(1, keepdims=True), unrepaired, residuals[:, m:])
    return Verdicts(
        values, deviations, expected, badness, residuals, unrepaired, errors / margins.deviations[m:], bad_row
    )


def _for_means(found: Verdicts, state: State, mean: Mean, means: Flags) -> Verdicts:
    """With the mean's own verdicts in those responses (q,)."""
    rows, m = Repaired.of(state), found.values.shape[1]
    judged, y = mean.judge(rows), state.rows.y
    bad_row, badness = 1.0 * judged.dropped if means.all() else found.row_badness, judged.badness
    worst = np.arange(len(y)), zero_missing(np.abs(judged.residuals)).argmax(1)
    badness[worst] = np.maximum(badness[worst], judged.dropped)
    residuals = at_least(judged.residuals, badness, CELL_CUTOFF)
    given = mean.judge(Repaired.of(state, repair=False)).residuals
    errors = (y - rows.readings.design @ mean.state.solution) / (mean.state.errors.scales * state.rows.spreads)
    unrepaired = np.where((found.badness[:, :m] > 0.5).any(1, keepdims=True), given, residuals)
    return replace(
        found,
        badness=np.hstack([found.badness[:, :m], np.where(means & (y == y), badness, found.badness[:, m:])]),
        residuals=np.hstack([found.residuals[:, :m], np.where(means, residuals, found.residuals[:, m:])]),
        unrepaired=np.where(means, unrepaired, found.unrepaired),
        errors=np.where(means, errors, found.errors),
        row_badness=bad_row,
    )


def at_least(distances: Floats, badness: Floats, cutoff: float) -> Floats:
    """Signed `distances`, raised to those that their chances of being bad imply: even odds lie at the `cutoff`."""
    odds = np.minimum(np.log(badness + 1e-300) - np.log1p(1e-15 - np.minimum(badness, 1)), MOST_EVIDENCE / 2)
    return np.copysign(np.sqrt(np.maximum(distances**2, cutoff**2 + 2 * odds)), distances)
