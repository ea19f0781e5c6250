"""Whether rows look like replicates, whose errors go together."""

import numpy as np

from cellreg.engine.numerics.arrays import Indices, ratio, zero_missing
from cellreg.engine.refined.state import State

LEAST_CORRELATION, CLEAR = 0.4, 4.5  # of paired rows' residuals, and in standard errors
TWINS = 0.1  # rows this close in every predictor, in deviations
MOST_COLUMNS = 30


def has_replicates(state: State) -> bool:
    """Pair each row with the next, with a twin, and with one that shares a predictor's value; compare their errors."""
    fit, x = state.fit, state.problem.variables[:, :MOST_COLUMNS]
    errors = fit.residuals[fit.best] / (state.errors.scales * state.rows.spreads)
    errors = np.clip(errors, -2, 2) * (state.errors.scales > 1e-4) * ~state.scale.coarse
    z = zero_missing(
        (x - state.reader.suspects.model.marginals.centre[:MOST_COLUMNS])
        / state.reader.suspects.model.marginals.widths[:MOST_COLUMNS]
    )

    def alike(order: Indices, paired: Indices | slice) -> bool:
        first, second = errors[order[:-1][paired]], errors[order[1:][paired]]
        correlation = ratio((first * second).sum(0), (first**2 + second**2).sum(0) / 2).mean()
        return len(first) >= len(x) / 3 and correlation > max(LEAST_CORRELATION, CLEAR / np.sqrt(len(first)))

    # In a table that is sorted by a column, neighbours resemble each other for that reason alone.
    steps = np.diff(np.hstack([x, state.problem.endog]), axis=0)
    if np.minimum((steps > 0).mean(0), (steps < 0).mean(0)).min() > 0.05 and alike(np.arange(len(x)), slice(None)):
        return True
    if x.shape[1] > 1:
        order = np.argsort(z @ np.sqrt(1 + np.arange(x.shape[1])), kind="stable")
        if alike(order, np.abs(np.diff(z[order], axis=0)).max(1) < TWINS):
            return True
    orders = np.argsort(x, axis=0, kind="stable").T
    return any(alike(order, np.diff(column[order]) == 0) for order, column in zip(orders, x.T, strict=True))
