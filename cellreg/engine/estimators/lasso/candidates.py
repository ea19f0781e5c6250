"""Steps 1 and 5 of the sparse fit: find the predictors' candidate outliers, and classify them by the responses."""

from dataclasses import replace

import numpy as np

from cellreg.engine.estimators.lasso.selection import Selection
from cellreg.engine.estimators.refined.fit import Refined
from cellreg.engine.estimators.wide.mixture import log_densities
from cellreg.engine.models.candidates import Candidates, find_candidates
from cellreg.engine.models.constants import MOST_EVIDENCE
from cellreg.engine.models.contamination import learn_shifts
from cellreg.engine.models.unsupervised import screen_predictors
from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.engine.problem import Problem


def first_candidates(problem: Problem, plain: Refined | None) -> tuple[Candidates, Flags]:
    """The candidates, and those (n, m) that the first lasso imputes. The `plain` refinement says, if there is one."""
    if plain is None or not problem.variables.size:
        candidates = screen_predictors(problem)
        return candidates, candidates.cells  # all, so that none can earn its column a slope that then confirms it
    state = plain.trained
    if state.problem is problem:
        return state.candidates, state.x_outlier_prob > 0.5
    candidates = find_candidates(
        problem, state.candidates.model, state.candidates.contamination, state.candidates.shifts
    )
    return candidates, candidates.likely


def log_likelihood_ratios(
    candidates: Candidates,
    imputed: Flags,
    selection: Selection,
    folds: Indices,
    errors: Floats,
    variances: Floats,
    df: Floats,
    rate: float,
) -> Floats:
    """The log ratio (n, m) of a row's likelihoods under the mixture of (W1), with and without a candidate imputed.

    Parameters
    ----------
    candidates : Candidates
    imputed : ndarray of shape (n, m)
        The candidates that were imputed in the last lasso.
    selection : Selection
        That lasso, which left out each of the `folds` (n,) in turn.
    errors, variances : ndarray of shape (n, q)
        Its held-out errors, with NaN where missing, and their variances.
    df : ndarray of shape (q,)
        Of the errors' t distributions.
    rate : float
        The proportion of outlying responses.
    """
    problem = candidates.problem
    rows, columns = np.nonzero(candidates.cells)
    imputations, imputation_sds = candidates.model.moments(candidates.scored, candidates.odd, candidates.cells)
    slopes = np.array([problem.by_variable(each[1:]) for each in selection.by_fold])[folds[rows], columns]
    change = np.clip(problem.variables[rows, columns] - imputations, -1e100, 1e100)[:, None] * slopes
    added = (imputation_sds[:, None] * slopes) ** 2
    was_imputed = imputed[rows, columns, None]
    errors_if_kept = errors[rows] - was_imputed * change
    variances_if_kept = np.maximum(variances[rows] - was_imputed * added, variances.min(0))

    def log_likelihood(residuals: Floats, variance: Floats) -> Floats:
        return np.logaddexp(*log_densities(residuals / np.sqrt(variance), df, rate)) - np.log(variance) / 2

    ratios = np.zeros(imputed.shape)
    with np.errstate(invalid="ignore"):
        if_imputed = log_likelihood(errors_if_kept + change, variances_if_kept + added)
        ratios[rows, columns] = np.nansum(if_imputed - log_likelihood(errors_if_kept, variances_if_kept), axis=1)
    return np.clip(ratios, -MOST_EVIDENCE, MOST_EVIDENCE)


def update_prior_odds(candidates: Candidates, evidence: Floats) -> Candidates:
    """Shift each column's log odds toward what the log likelihood ratios `evidence` (n, m) say of its candidates."""
    if not candidates.cells.size:
        return candidates
    shifts = learn_shifts(candidates.log_odds - candidates.shifts, evidence, candidates.cells)
    log_odds = candidates.log_odds + (shifts - candidates.shifts) * candidates.cells
    return replace(candidates, shifts=shifts, log_odds=log_odds)
