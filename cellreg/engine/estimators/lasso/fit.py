"""Sparse effects: a lasso on the repaired rows, whose held-out errors judge the responses and the suspects."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.builder import imputation_variances
from cellreg.engine.estimate import Cleaned
from cellreg.engine.estimators.lasso.reweighting import (
    RobustWeights,
    even_weights,
    refinement_weights,
    robust_weights,
    strongest_columns,
)
from cellreg.engine.estimators.lasso.selection import Selection, select
from cellreg.engine.estimators.many.fit import too_many
from cellreg.engine.estimators.refined.fit import Refined, fit_refined
from cellreg.engine.estimators.refined.reference import (
    Reference,
    fit_reference,
    take_columns,
    telling_response,
    whole_reference,
)
from cellreg.engine.estimators.wide import constants
from cellreg.engine.estimators.wide.mixture import (
    classify_long_tailed,
    classify_skewed,
    log_densities,
    outlier_probabilities,
    ramp,
)
from cellreg.engine.estimators.wide.typical import Responses
from cellreg.engine.models.candidates import Candidates, find_candidates
from cellreg.engine.models.constants import FAR, FIRST_THRESHOLDS, MOST_EVIDENCE, TAME
from cellreg.engine.models.contamination import fit_contamination, learn_shifts
from cellreg.engine.models.missing import MissingModel, fit_missing_model
from cellreg.engine.models.predictors import fit_predictor_model
from cellreg.engine.models.responses import ResponseScale, scale_responses
from cellreg.engine.models.transforms import fit_transforms
from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    Indices,
    ratio,
    zero_missing,
)
from cellreg.engine.numerics.conditional import FAR_ALONE
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.standardise import FARTHEST, positive_scale
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.problem import Options, Problem, deal_folds
from cellreg.parallel import Workers


@dataclass(frozen=True)
class LassoFit:
    candidates: Candidates
    evidence: Floats  # (n, m) the responses' log likelihood ratio for a suspect being bad
    missing: MissingModel
    cleaned: Cleaned
    exog: Floats  # (n, P) cleaned
    scale: ResponseScale
    means: Flags  # (q,)
    outlier_prob: Floats  # (n, q)
    scores: Floats  # (n, q) normal
    weights: Floats  # (n, q) in the fit
    deviations: Floats  # (q,) of the held-out errors, in units of `scale`
    selection: Selection
    robust: RobustWeights  # their part in `weights`
    reference: Reference | None  # on which the assumptions are checked

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, q), the intercept first."""
        out = self.selection.coefficients * self.scale.scale
        out[0] += self.scale.centre
        return out


def fit_sparse(problem: Problem, options: Options, workers: Workers) -> LassoFit:
    """Alternate between the lasso and the verdicts on the cells."""
    rows, folds = np.arange(len(problem.endog)), deal_folds(problem, options)
    plain = _plain_refinement(problem, options)
    candidates, bad = _first_verdicts(problem, plain)
    scale = scale_responses(problem.endog, problem.exog[:, : constants.MOST_TERMS], problem.intercept)
    y = np.clip(scale.apply(problem.endog), -FARTHEST, FARTHEST)
    unverified = (y == y) & ~problem.verified_responses & (problem.endog != scale.limits)
    means = np.where(options.target == "auto", scale.is_discrete, options.target == "mean")
    outlier_prob = 1.0 * (unverified & (np.abs(y - scale.middle) > np.where(means, TAME, FAR_ALONE)))
    gaps = fit_missing_model(candidates.design(candidates.likely), problem.continuous, y - scale.middle)
    evidence, rate, precise = np.zeros(candidates.cells.shape), constants.FIRST_RATE, np.ones(y.shape)
    selection: Selection | None = None
    robust = even_weights(*y.shape)
    unpenalised = None
    if plain is not None and not too_many(problem, len(means)):
        unpenalised = refinement_weights(plain, ~means)
    for index in range(constants.SPARSE_ROUNDS):
        bad = candidates.cells & (candidates.log_odds + evidence > 0) if index else bad
        cleaned = Cleaned(*candidates.imputed(rows, bad | candidates.missing))
        exog = gaps.fill(problem.design(rows, cleaned.values))[0]
        clean = np.where(means, ramp(outlier_prob), 1 - outlier_prob) * ~np.isnan(y)
        weights = (problem.weights * problem.sampling_weights)[:, None] * clean * precise * robust.weights
        selection = select(problem, exog, zero_missing(y), weights, scale.scale, folds, options, workers)
        if index == constants.SPARSE_ROUNDS - 1:
            break
        errors, slopes = y - selection.held_out, selection.coefficients[1:]
        added = imputation_variances(problem, cleaned, gaps, slopes) * problem.weights[:, None]
        sizes = np.abs(errors) * np.sqrt(problem.weights)[:, None]
        deviations, df = np.fmax(MAD_FACTOR * median(sizes.T), scale.least), np.maximum((y == y).sum(0) / 2, 3)
        for _ in range(3):
            precise = deviations**2 / (deviations**2 + added)
            standard = errors * np.sqrt(precise * problem.weights[:, None]) / deviations
            outlier_prob, rate = outlier_probabilities(standard, df, unverified, rate)
            good = (1 - outlier_prob) * (y == y)
            deviations = np.maximum(
                deviations * np.sqrt(ratio((good * zero_missing(standard) ** 2).sum(0), good.sum(0), 1)), scale.least
            )
        far = outlier_prob > 0.5
        scores = np.empty(y.shape)
        if means.any():
            share = constants.LEAST_RATE + float(ratio(bad.sum(), bad.size)) * bool(index)
            columns = strongest_columns(problem, exog, slopes, constants.MOST_CHECKED)
            outlier_prob[:, means], scores[:, means] = classify_skewed(
                take_columns(problem, columns, np.flatnonzero(means))[0],
                scale.take(means),
                (standard * deviations)[:, means],
                outlier_prob[:, means],
                unverified[:, means],
                share,
            )
        if not means.all():
            own = ~means
            outlier_prob[:, own], scores[:, own] = classify_long_tailed(
                standard[:, own],
                df[own],
                unverified[:, own],
                (scale.least / deviations)[own],
                np.ones(own.sum(), dtype=bool),
            )
            responses = Responses(
                y=zero_missing(y),
                clean=np.maximum(1 - outlier_prob, 1e-100) * ~np.isnan(y),
                unverified=unverified,
                weights=problem.weights[:, None] * precise,
                variances=1 / (problem.weights[:, None] * precise),
                units=np.ones(len(means)),
                least=scale.least,
                lenders=own,
            )
            robust, clean = unpenalised or robust_weights(problem, exog, selection, folds, responses, own)
            outlier_prob[:, own] = ((1 - clean) * unverified)[:, own]
        evidence = _ask(
            candidates, bad, selection, folds, errors, (deviations**2 + added) / problem.weights[:, None], df, rate
        )
        shifts = (
            learn_shifts(candidates.log_odds - candidates.shifts, evidence, candidates.cells)
            if bad.size
            else candidates.shifts
        )
        candidates = replace(
            candidates, shifts=shifts, log_odds=candidates.log_odds + (shifts - candidates.shifts) * candidates.cells
        )
    assert selection is not None
    residuals = np.where(np.isnan(y), np.nan, y - selection.held_out)
    return LassoFit(
        candidates=candidates,
        evidence=evidence,
        missing=gaps,
        cleaned=cleaned,
        exog=exog,
        scale=scale,
        means=means,
        outlier_prob=outlier_prob,
        scores=scores,
        weights=weights,
        deviations=deviations,
        selection=selection,
        robust=robust,
        reference=_reference(problem, options, exog, selection, residuals, far, means, plain),
    )


def _reference(
    problem: Problem,
    options: Options,
    exog: Floats,
    selection: Selection,
    residuals: Floats,
    far: Flags,
    means: Flags,
    plain: Refined | None,
) -> Reference | None:
    """The `plain` refinement if there is one; else that of one response on its strongest selected columns."""
    most = min(len(exog) // constants.ROWS_PER_COLUMN, constants.MOST_CHECKED)
    slopes = selection.coefficients[1:]
    if plain is not None and not too_many(problem, len(means)):
        return whole_reference(plain, options, means)
    columns = strongest_columns(problem, exog, slopes, most)
    response = telling_response(take_columns(problem, columns, np.arange(len(means)))[0], residuals, far)
    if response is None:
        return None
    columns = strongest_columns(problem, exog, slopes[:, [response]], most)
    if len(columns) == 0 and not problem.intercept:
        return None
    return fit_reference(problem, options, columns, response, bool(means[response]))


def _plain_refinement(problem: Problem, options: Options) -> Refined | None:
    """The fit without a sparse penalty, if there are rows to spare."""
    n, size = problem.exog.shape
    most = min(n / constants.ROWS_PER_COLUMN, constants.MOST_TERMS)
    if size + problem.endog.shape[1] > most:
        return None
    return fit_refined(problem, replace(options, penalty="ridge", penalties=None, target="typical"))


def _first_verdicts(problem: Problem, plain: Refined | None) -> tuple[Candidates, Flags]:
    """The suspects, and those (n, m) that the first fit repairs. The `plain` refinement says, if there is one."""
    if plain is None or not problem.variables.size:
        candidates = _find_suspects(problem)
        return candidates, candidates.cells  # all, so that none can earn its column a slope that then confirms it
    state = plain.trained
    if state.problem is problem:
        return state.candidates, state.x_outlier_prob > 0.5
    candidates = find_candidates(
        problem, state.candidates.model, state.candidates.contamination, state.candidates.shifts
    )
    return candidates, candidates.likely


def _find_suspects(problem: Problem) -> Candidates:
    x, discrete = problem.variables, problem.exog[:, problem.discrete]
    none, offsets = np.zeros(x.shape, dtype=bool), x - median(x.T)
    # A column that by chance has many bad cells on one side must not bend toward them. A real tail comes back by
    # degrees.
    far = np.abs(offsets) > FAR_ALONE * positive_scale(offsets.T, 1e-300)
    for _ in range(3):
        transforms = fit_transforms(x, far & ~problem.verified_variables, np.full((2, x.shape[1]), np.nan))
        far &= np.abs(transforms.scores(x)[0]) > FAR
    model = fit_predictor_model(x, discrete, fixed_basis(discrete), transforms, none, FIRST_THRESHOLDS[1:])
    contamination = fit_contamination(x, 1.0 * none, np.ones(len(x), dtype=bool), none[0])
    return find_candidates(problem, model, contamination, np.zeros(x.shape[1]))


def _ask(
    candidates: Candidates,
    bad: Flags,
    selection: Selection,
    folds: Indices,
    errors: Floats,
    variances: Floats,
    df: Floats,
    rate: float,
) -> Floats:
    """The log likelihood ratios (n, m) for bad, from held-out `errors` (n, q) with the `bad` suspects repaired."""
    problem, (rows, columns) = candidates.problem, np.nonzero(candidates.cells)
    repairs, initial = candidates.model.moments(candidates.scored, candidates.odd, candidates.cells)
    slopes = np.array([problem.by_variable(each[1:]) for each in selection.by_fold])[folds[rows], columns]
    change = np.clip(problem.variables[rows, columns] - repairs, -1e100, 1e100)[:, None] * slopes
    added, repaired = (initial[:, None] * slopes) ** 2, bad[rows, columns, None]
    kept, variances = errors[rows] - repaired * change, np.maximum(variances[rows] - repaired * added, variances.min(0))

    def log_likelihood(misses: Floats, spread: Floats) -> Floats:
        return np.logaddexp(*log_densities(misses / np.sqrt(spread), df, rate)) - np.log(spread) / 2

    out = np.zeros(bad.shape)
    with np.errstate(invalid="ignore"):
        out[rows, columns] = np.nansum(
            log_likelihood(kept + change, variances + added) - log_likelihood(kept, variances), axis=1
        )
    return np.clip(out, -MOST_EVIDENCE, MOST_EVIDENCE)
