"""Whether the rows of a fit look like replicates or a time series, whose errors are correlated."""

import numpy as np

from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import CLEAR
from cellreg.engine.numerics.arrays import Floats, Indices, ratio, zero_missing

MIN_CORRELATION = 0.25  # of paired rows' residuals
NEAR_COPY = 0.1  # rows this close in every predictor, in standard deviations
SAME_STEP = 0.11  # months differ by as much
SERIAL = 2.5  # in standard errors; a series is the one case where the correlation is expected
MAX_COLUMNS = 30


def has_replicates(state: State, places: Indices) -> bool:
    """Whether the errors are correlated in neighbours, where the rows were given at these `places`, or in tied rows.

    A curve that the model lacks makes near rows alike too, so a smooth one is taken off first.
    """
    x = state.problem.variables[:, :MAX_COLUMNS]
    errors = _bounded_errors(state)
    given = np.argsort(places)
    if not _sorted_by_response(x[given], state.problem.endog[given], errors[given]):
        detrended = _without_curve(errors, given)
        if _correlated(detrended, given, slice(None)):
            return True
    for column in x.T:
        order = np.argsort(column, kind="stable")
        steps = np.diff(column[order])
        # In a series the slow waves are the very thing to find, so no curve is taken off.
        is_series = steps[0] > 0 and np.mean(np.abs(steps - steps[0]) <= SAME_STEP * steps[0]) > 0.8
        if is_series and _correlated(errors, order, slice(None), SERIAL):
            return True
        tied = steps == 0
        if tied.sum() >= len(x) / 3 and _correlated(_without_curve(errors, order, column), order, tied):
            return True
    return False


def has_near_copies(state: State) -> bool:
    """Whether most rows have a near copy, with the same predictors and much the same errors."""
    problem = state.problem
    transforms = state.candidates.model.transforms
    z = zero_missing((problem.variables - transforms.centre) / transforms.widths)[:, :MAX_COLUMNS]
    if z.shape[1] < 2:
        return False
    z = np.hstack([z, zero_missing(problem.exog[:, problem.discrete])])
    order = np.argsort(z @ np.sqrt(1 + np.arange(z.shape[1])), kind="stable")
    return _correlated(_bounded_errors(state), order, np.abs(np.diff(z[order], axis=0)).max(1) < NEAR_COPY)


def _sorted_by_response(x: Floats, y: Floats, errors: Floats) -> bool:
    """Whether the rows are sorted by a response, as a whole or within runs of a predictor, so that residuals rise."""
    steps = np.diff(y, axis=0)
    monotone = (np.minimum((steps > 0).mean(0), (steps < 0).mean(0)) < 0.05).any()
    by_predictor = any((np.diff(column) >= 0).all() or (np.diff(column) <= 0).all() for column in x.T)
    signs = np.sign(np.diff(errors, axis=0))
    sawtooth = (np.abs(signs.sum(0)) > (CLEAR - 1) * np.sqrt(np.abs(signs).sum(0) / 3)).any()
    return bool((monotone and not by_predictor) or sawtooth)


def _without_curve(errors: Floats, order: Indices, column: Floats | None = None) -> Floats:
    """The `errors` (n, q) less a smooth curve along `order`, on which rows that tie in `column` share a place."""
    ranks = np.argsort(order) if column is None else np.searchsorted(column[order], column)
    waves = np.cos(np.pi * np.outer((ranks + 0.5) / len(ranks), np.arange(min(1 + len(ranks) // 20, 8))))
    return (errors - waves @ np.linalg.lstsq(waves, errors, rcond=None)[0]) * (errors != 0)


def _bounded_errors(state: State) -> Floats:
    """The standardised errors (n, q) of the clean cells, clipped at 2; 0 in the others, and in an exact fit."""
    errors: Floats = state.fit.residuals[state.fit.best] / (state.errors.scales * state.rows.relative_scales)
    return np.clip(errors, -2, 2) * state.inliers * (state.errors.scales > 1e-4)


def _correlated(errors: Floats, order: Indices, paired: Indices | slice, critical: float = CLEAR) -> bool:
    """Whether the `errors` (n, q) are clearly correlated in the `paired` neighbours of `order`."""
    first = errors[order[:-1][paired]]
    second = errors[order[1:][paired]]
    if len(first) < len(order) / 3:
        return False
    correlation = ratio((first * second).sum(0), (first**2 + second**2).sum(0) / 2).mean()
    return bool(correlation > max(MIN_CORRELATION, critical / np.sqrt(len(first))))
