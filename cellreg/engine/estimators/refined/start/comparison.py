"""The choice between two local solutions; steps 6 and 7 of the start."""

import numpy as np

from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import (
    CLEARLY_LIKELIER,
    EXCESS_COST,
    SECOND_FIT_DISTANCE,
    SECOND_FIT_LOG_ODDS,
    TRIMMED,
    USUAL_SHARE,
)
from cellreg.engine.numerics.arrays import row_dot


def log_score(state: State, trimmed: float = 0.0) -> float:
    """The log likelihood without that proportion of the rows, and a prior against rejecting very many responses.

    Among a dozen clean rows, some seven often happen to lie close to a hyperplane, with the others on both sides of it.
    """
    y = state.rows.y
    rejected = (y - state.configurations.design[state.fit.best] @ state.solution)[~state.inliers]
    above = np.sum(rejected > 0)
    below = np.sum(rejected < 0)
    proportion = (above + below) / (~np.isnan(y)).sum() if above and below else 0.0
    best_rows = np.sort(state.fit.log_likelihood)[int(trimmed * len(y)) :]
    return float(best_rows.sum() - EXCESS_COST * max(proportion - USUAL_SHARE, 0))


def clearly_likelier(one: State, other: State) -> bool:
    """A fit through a group of outlying rows can be likelier than the true one, but not for the rows that fit best."""
    margin = CLEARLY_LIKELIER * (1 - TRIMMED) * len(one.kept)
    return log_score(one, TRIMMED) > log_score(other, TRIMMED) + margin


def choose_fit(first: State, second: State) -> tuple[State, State | None]:
    """The better of two converged fits; and the other, if it differs and is about as likely."""
    same_responses = (first.inliers == second.inliers).all()
    same_predictors = ((first.x_outlier_prob > 0.5) == (second.x_outlier_prob > 0.5)).all()
    if same_responses and same_predictors:
        return first, None  # one fit, found in two ways; a choice between them would turn on rounding
    lead = log_score(first) - log_score(second)
    if clearly_likelier(second, first) or (lead < 0 and not clearly_likelier(first, second)):
        first, second = second, first
        lead = -lead
    if same_responses or lead >= SECOND_FIT_LOG_ODDS or not _slopes_differ(first, second):
        return first, None
    return first, second


def _slopes_differ(first: State, second: State) -> bool:
    to_coefficients = first.basis.coefficients(np.eye(len(first.solution)))
    unit_errors = np.sqrt(row_dot(to_coefficients @ first.inverses, to_coefficients)).T
    standard_errors = unit_errors * first.errors.scales * first.scale.scale
    return bool((np.abs(first.coefficients - second.coefficients) > SECOND_FIT_DISTANCE * standard_errors)[1:].any())
