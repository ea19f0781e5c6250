"""A problem, or a small part of a wide one, fitted by the refinement: the checks of the assumptions run on it."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.refined.fit import Refined, fit_refined
from cellreg.engine.models.constants import CLEAR
from cellreg.engine.models.levels import find_concentrations
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, zero_missing
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import MIN_ROWS, Options, Problem


@dataclass(frozen=True)
class Reference:
    """The refinement of some columns on all rows, and the places of those columns in the whole problem."""

    refined: Refined
    columns: Indices  # of the design, without the intercept
    variables: Indices
    responses: Indices
    representative: bool = False  # its responses stand in for others that were fitted too


def take_columns(problem: Problem, columns: Indices, responses: Indices) -> tuple[Problem, Indices]:
    """The problem with these ascending design `columns` and `responses`, and the variables that it keeps."""
    chosen = np.isin(np.arange(problem.exog.shape[1]), columns)
    sources = problem.depends[chosen].any(0) | chosen.all()
    variables = np.flatnonzero(np.concatenate([chosen[problem.continuous], sources, chosen[problem.tied]]))
    fillers = median(problem.sources.T)

    def rebuild(rows: Indices, kept: Floats) -> Floats:
        values = np.tile(fillers, (len(rows), 1))  # the other sources enter no column that is kept
        values[:, sources] = kept
        return problem.rebuild(rows, values)[:, columns]

    verified = None
    if problem.verified is not None:
        verified = np.hstack([problem.verified_variables[:, variables], problem.verified_responses[:, responses]])
    part = replace(
        problem,
        exog=problem.exog[:, columns],
        endog=problem.endog[:, responses],
        sources=problem.sources[:, sources],
        continuous=problem.continuous[columns],
        tied=problem.tied[columns],
        depends=problem.depends[columns][:, sources],
        rebuild=rebuild,
        terms=problem.terms[columns],
        verified=verified,
    )
    return part, variables


def telling_response(problem: Problem, residuals: Floats, far: Flags) -> int | None:
    """Choose the response to check; None if each has too few cells.

    It is one whose far values gather in a level, or else one that is clearly skewed, or else the one of median
    skewness. The most extreme of thousands would set off the checks by chance.

    Parameters
    ----------
    problem : Problem
        With n rows and q responses.
    residuals : ndarray of shape (n, q)
        NaN where missing.
    far : ndarray of shape (n, q)
        The cells that are outliers under symmetric errors.
    """
    counts = (~np.isnan(residuals)).sum(0)
    eligible = counts >= max(MIN_ROWS, problem.exog.shape[1] + 2)
    if not eligible.any():
        return None
    for gathering in find_concentrations(problem, zero_missing(np.sign(residuals)) * far):
        if eligible[gathering.response]:
            return gathering.response
    # The distance from the median to the mean, in the mean's standard errors.
    centred = zero_missing(residuals - median(residuals.T))
    skewness = ratio(np.abs(centred.sum(0)), np.linalg.norm(centred, axis=0))
    ranked = np.flatnonzero(eligible)[np.argsort(skewness[eligible], kind="stable")]
    return int(ranked[-1] if skewness[ranked[-1]] > CLEAR else ranked[len(ranked) // 2])


def fit_reference(problem: Problem, options: Options, columns: Indices, response: int, mean: bool) -> Reference | None:
    """Fit one `response` on these design `columns`. None if that does not converge."""
    responses = np.array([response])
    part, variables = take_columns(problem, columns, responses)
    refined = fit_refined(part, replace(options, ranks=None, penalty="ridge", penalties=None))
    reference = whole_reference(refined, options, np.array([mean]))
    return reference and replace(
        reference, columns=columns, variables=variables, responses=responses, representative=True
    )


def whole_reference(refined: Refined, options: Options, means: Flags) -> Reference | None:
    """From a fit of the whole problem, in which `means` (q,) aim at the mean. None if it did not converge."""
    if not refined.converged:
        return None
    return complete_reference(replace(refined, means=means, compared=options.target == "auto" and not means.all()))


def complete_reference(refined: Refined) -> Reference:
    """For a fit of all columns."""
    problem = refined.problem
    return Reference(
        refined=refined,
        columns=np.arange(problem.exog.shape[1]),
        variables=np.arange(problem.variables.shape[1]),
        responses=np.arange(problem.endog.shape[1]),
    )
