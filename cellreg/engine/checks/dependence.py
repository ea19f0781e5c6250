"""Whether rows look like replicates, whose errors go together."""

import numpy as np

from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import CLEAR
from cellreg.engine.numerics.arrays import Floats, Indices, ratio, zero_missing

LEAST_CORRELATION = 0.25  # of paired rows' residuals
TWINS = 0.1  # rows this close in every predictor, in deviations
SAME_STEP = 0.11  # months differ by as much
SERIAL = 2.5  # in standard errors; a series is the one case where the correlation is expected
MOST_COLUMNS = 30


def has_replicates(state: State, places: Indices) -> bool:
    """Whether the errors go together in neighbours, where the rows were given at these `places`, or in tied rows.

    A curve that the model lacks makes near rows alike too, so a smooth one is taken off first.
    """
    x, errors, given = state.problem.variables[:, :MOST_COLUMNS], _errors(state), np.argsort(places)
    # A table that is sorted by a response, as a whole or within runs of a predictor, has residuals that mostly rise.
    steps, rising = np.diff(state.problem.endog[given], axis=0), np.sign(np.diff(errors[given], axis=0))
    by_response = (np.minimum((steps > 0).mean(0), (steps < 0).mean(0)) < 0.05).any() and not any(
        (np.diff(column) >= 0).all() or (np.diff(column) <= 0).all() for column in x[given].T
    )
    sawtooth = (np.abs(rising.sum(0)) > (CLEAR - 1) * np.sqrt(np.abs(rising).sum(0) / 3)).any()
    if not (by_response or sawtooth) and _alike(_without_curve(errors, given), given, slice(None)):
        return True
    for column in x.T:  # a series, in any order of the rows; its slow waves are the very thing to find
        order = np.argsort(column, kind="stable")
        steps = np.diff(column[order])
        if (
            steps[0] > 0
            and np.mean(np.abs(steps - steps[0]) <= SAME_STEP * steps[0]) > 0.8
            and _alike(errors, order, slice(None), SERIAL)
        ):
            return True
    for column in x.T:
        order = np.argsort(column, kind="stable")
        tied = np.diff(column[order]) == 0
        if tied.sum() >= len(x) / 3 and _alike(_without_curve(errors, order, column), order, tied):
            return True
    return False


def _without_curve(errors: Floats, order: Indices, column: Floats | None = None) -> Floats:
    """The `errors` (n, q) less a smooth curve along `order`, on which rows that tie in `column` share a place."""
    ranks = np.argsort(order) if column is None else np.searchsorted(column[order], column)
    waves = np.cos(np.pi * np.outer((ranks + 0.5) / len(ranks), np.arange(min(1 + len(ranks) // 20, 8))))
    return (errors - waves @ np.linalg.lstsq(waves, errors, rcond=None)[0]) * (errors != 0)


def has_twins(state: State) -> bool:
    """Whether most rows have a near copy, with the same predictors and much the same errors."""
    problem, transforms = state.problem, state.candidates.model.transforms
    z = zero_missing((problem.variables - transforms.centre) / transforms.widths)[:, :MOST_COLUMNS]
    if z.shape[1] < 2:
        return False
    z = np.hstack([z, zero_missing(problem.exog[:, problem.discrete])])
    order = np.argsort(z @ np.sqrt(1 + np.arange(z.shape[1])), kind="stable")
    return _alike(_errors(state), order, np.abs(np.diff(z[order], axis=0)).max(1) < TWINS)


def _errors(state: State) -> Floats:
    """The bounded standardised errors (n, q) of the good cells."""
    errors: Floats = state.fit.residuals[state.fit.best] / (state.errors.scales * state.rows.relative_scales)
    return np.clip(errors, -2, 2) * state.inliers * (state.errors.scales > 1e-4)


def _alike(errors: Floats, order: Indices, paired: Indices | slice, clear: float = CLEAR) -> bool:
    """Whether the `errors` (n, q) go together in the `paired` neighbours of `order`."""
    first, second = errors[order[:-1][paired]], errors[order[1:][paired]]
    correlation = ratio((first * second).sum(0), (first**2 + second**2).sum(0) / 2).mean()
    return len(first) >= len(order) / 3 and correlation > max(LEAST_CORRELATION, clear / np.sqrt(len(first)))
