"""The algorithm of docs/mixed.md."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.mixed.cells import Cells, classify_cells, make_cleaner
from cellreg.engine.estimators.mixed.groups import group_means
from cellreg.engine.estimators.mixed.identifiability import check_groups, check_separation
from cellreg.engine.estimators.mixed.imputation import Designer, Imputation
from cellreg.engine.estimators.mixed.model import (
    GroupEffects,
    MixedModel,
    Predictor,
    ResponseFit,
)
from cellreg.engine.estimators.mixed.predictors import far_cells, fit_predictors
from cellreg.engine.estimators.mixed.reml import roots
from cellreg.engine.estimators.mixed.response import PRIOR_ROWS, Response, first_error_model, step_toward
from cellreg.engine.estimators.mixed.solver import Layout, Rows, make_layout
from cellreg.engine.estimators.mixed.terms import (
    Coordinates,
    Design,
    group_terms,
    make_grouping,
    orthonormal_axes,
)
from cellreg.engine.models.constants import LEAST_RATE
from cellreg.engine.models.contamination import learn_shifts, log_bad_rows
from cellreg.engine.models.levels import Concentration
from cellreg.engine.models.missing import fit_missing_model
from cellreg.engine.numerics.arrays import Flags, Floats, diagonal
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.problem import Problem
from cellreg.errors import CellRegError

STEPS = [1.0] * 7 + [0.5] * 13 + [0.25] * 20  # of the passes; shorter ones end a cycle
RESHAPING_PASS = 3  # after which the far predictors that the responses confirm count toward their columns' shapes
REGROUPING_PASSES = 2  # in which a group that has lost many rows is tried as an outlying one
PASS_TOLERANCE = 0.02  # of the gradient of (M3), for each standard error
FINAL_TOLERANCE = 1e-4
ROW_RATE = 0.005  # the prior probability that a row is contaminated as a whole
MAX_CROSSED_EFFECTS = 3000  # each evaluation of (M3) inverts a matrix of this size
MAX_STRIP_CELLS = 20_000_000  # the largest grouping's effects times the crossed ones; a fit holds about 20 such arrays


@dataclass(frozen=True)
class MeanEstimate:
    """The coefficients of one response's mean, in the data's units."""

    coefficients: Floats  # (1 + P,)
    covariance: Floats  # (1 + P, 1 + P)


@dataclass(frozen=True)
class MixedFit:
    """A model, and what it says of the n rows that it was fitted to."""

    model: MixedModel
    means: Flags  # (q,) the responses whose mean is estimated
    variable_cells: Cells
    response_cells: Cells
    row_probabilities: Floats  # (n,) that a row is contaminated as a whole; 0 with one response
    weights: Floats  # (n, q) the t of (M2)
    errors: Floats  # (n, q) deleted residuals over their scales; NaN where missing
    fitted: Floats  # (n, q) with the groups' effects
    mean_estimates: dict[int, MeanEstimate]  # by response, where they were asked for beside the typical ones
    concentrations: list[Concentration]  # the far values that stayed in a mean, since one level holds them
    converged: bool
    passes: int


def fit_mixed(problem: Problem, means: Flags | bool = False, compare: bool = False) -> MixedFit:
    """Fit (M1) to each response.

    Parameters
    ----------
    problem : Problem
        With n rows and q responses. Random terms with equal codes are one grouping, and independent of each other.
    means : bool or ndarray of shape (q,)
        For which responses the target is the mean, and not the typical row.
    compare : bool
        Whether to estimate the mean of the other responses too, for comparison.
    """
    check_groups(problem)
    means = np.broadcast_to(means, problem.endog.shape[1]).copy()
    far = far_cells(problem.variables) & ~problem.verified_variables
    imputation = _impute(problem, far)
    shares = np.ones(len(imputation.rows))
    design = imputation.design(shares)
    layout = make_layout(imputation.designer.coordinates.groupings, design.codes, design.fixed.shape[1])
    for grouping, columns in zip(layout.groupings, design.random, strict=True):
        check_separation(problem.random[grouping.terms[0]], columns, design.fixed)
    _check_size(problem, layout)
    rows = Rows(layout, design)
    between = _between_columns(design)
    responses = [Response(imputation, rows, index, between) for index in range(len(means))]
    row_probabilities = np.zeros(len(problem.endog))
    passes = 0
    for step in STEPS:
        passes += 1
        for response in responses:
            response.refit(rows, imputation.leverage_weights(shares), PASS_TOLERANCE)
            response.judge(rows)
            response.judge_groups()
        probabilities, shifts = _classify_candidates(imputation, responses, rows, shares)
        row_probabilities = _judge_rows(imputation, responses, probabilities, row_probabilities)
        distances = [response.reweigh(row_probabilities, step) for response in responses]
        regrouped = [response.regroup(rows) for response in responses if passes <= REGROUPING_PASSES]
        wanted = imputation.shares(probabilities)
        distances.append(np.sum((wanted - shares) ** 2) / max(0.02, 1e-4 * len(problem.endog)))
        if (wanted != shares).any():
            shares = step_toward(shares, wanted, step)
            rows = Rows(layout, imputation.design(shares))
        settled = max(*distances, *(response.movement for response in responses)) < 1 and not any(regrouped)
        if far.any() and (settled or passes == RESHAPING_PASS):
            contaminated = imputation.table(probabilities) > 0.5
            if (far & ~contaminated).any():
                imputation, shares = _reshape(imputation, far & contaminated, shares)
                rows = Rows(layout, imputation.design(shares))
                settled = False
            far = np.zeros_like(far)
        for response in responses:
            response.imputation = imputation
            response.update_doubt(rows, shares)
        if settled:
            break

    candidates = imputation.candidates
    variable_cells = classify_cells(
        problem.variables,
        problem.verified_variables,
        imputation.table(probabilities),
        candidates.expected,
        candidates.deviations,
        candidates.residuals,
    )
    rate = LEAST_RATE + variable_cells.probabilities.sum() / max(variable_cells.probabilities.size, 1)
    at_mean = {}
    for response, mean in zip(responses, means, strict=True):
        if mean or compare:
            at_mean[response.index] = response if mean else copy(response)
            at_mean[response.index].aim_at_mean(rows, row_probabilities, rate)
    response_cells = _response_cells(problem, responses, rows)
    judged_variances = [response.variance for response in responses]
    for response, mean in zip(responses, means, strict=True):
        if not mean:
            response.refit(rows, imputation.leverage_weights(shares), FINAL_TOLERANCE, final=True)
    if at_mean:
        _fit_means(list(at_mean.values()), means, layout, probabilities)
    model = MixedModel(
        responses=[_summarise(*each) for each in zip(responses, judged_variances, strict=True)],
        designer=imputation.designer,
        layout=layout,
        cleaner=make_cleaner(imputation.designer, problem, variable_cells, shifts),
        mean_precision=float(problem.weights.mean()),
    )
    return MixedFit(
        model=model,
        means=means,
        variable_cells=variable_cells,
        response_cells=response_cells,
        row_probabilities=row_probabilities,
        weights=np.column_stack([response.weights for response in responses]),
        errors=np.column_stack([_standardised_errors(response) for response in responses]),
        fitted=np.column_stack([_fitted(response, rows) for response in responses]),
        mean_estimates={index: _mean_estimate(each) for index, each in at_mean.items() if not means[index]},
        concentrations=[each for response in responses for each in response.concentrations],
        converged=bool(settled) and all(response.optimised for response in responses),
        passes=passes,
    )


def _fit_means(responses: list[Response], reported: Flags, layout: Layout, probabilities: Floats) -> None:
    """Step 7 for the mean, where a candidate with these `probabilities` (S,) is either imputed or kept as it is.

    Only the responses that are `reported` (q,) need full precision.
    """
    imputation = responses[0].imputation
    shares = 1.0 * (imputation.missing | (probabilities > 0.5))
    rows = Rows(layout, imputation.design(shares))
    leverage_weights = imputation.leverage_weights(shares, probabilities)
    for response in responses:
        response.update_doubt(rows, shares)
        response.refit(rows, leverage_weights, PASS_TOLERANCE)
        if reported[response.index]:  # the variances that imputations add are relative to σ², which has changed
            response.update_doubt(rows, shares)
            response.refit(rows, leverage_weights, FINAL_TOLERANCE, final=True)


def _check_size(problem: Problem, layout: Layout) -> None:
    """Refuse crossed groupings whose dense block would take hours, or gigabytes."""
    first = layout.stages[0]
    crossed = layout.stages[-2]
    most = min(MAX_CROSSED_EFFECTS, MAX_STRIP_CELLS // (first.count * first.width))
    if crossed.count == 1 and crossed.width > most:
        names = " and ".join(f"'{problem.random[layout.groupings[each].terms[0]].name}'" for each in crossed.groupings)
        raise CellRegError(
            f"{names} would add {crossed.width:,} random effects that are crossed with the largest grouping, and the "
            f"limit for this model is {most:,}. Drop that random term, or fit the rows of fewer groups."
        )


def _impute(problem: Problem, far: Flags) -> Imputation:
    """Step 1. The `far` cells (n, m) have no say in their columns' shapes."""
    terms = problem.random
    members = group_terms(terms)
    codes = [terms[each[0]].codes for each in members]
    predictors, candidates = fit_predictors(problem, codes, far)
    anchors = np.where(candidates.cells | np.isnan(problem.variables), candidates.expected, problem.variables)
    exog = predictors.fill_discrete(problem.design(np.arange(len(anchors)), anchors), codes)
    standardised = [first_error_model(y[~np.isnan(y)]).standardise(y) for y in problem.endog.T]
    complete = not np.isnan(exog).any()
    missing = fit_missing_model(exog, problem.continuous | complete, np.column_stack(standardised))
    exog = missing.fill(exog)[0]
    coordinates = Coordinates(
        fixed=orthonormal_axes(exog, problem.intercept),
        groupings=[make_grouping(terms, each, anchors, exog) for each in members],
    )
    return Imputation(Designer(predictors=predictors, missing=missing, coordinates=coordinates), problem, candidates)


def _reshape(imputation: Imputation, excluded: Flags, shares: Floats) -> tuple[Imputation, Floats]:
    """Learn the predictors' model anew, with only the `excluded` cells (n, m) left out, and carry the `shares` over."""
    designer = imputation.designer
    predictors, candidates = fit_predictors(imputation.problem, designer.codes(imputation.problem), excluded)
    found = Imputation(replace(designer, predictors=predictors), imputation.problem, candidates)
    return found, imputation.table(shares)[found.cells]


def _between_columns(design: Design) -> list[int]:
    """For each grouping, the dimension of the fixed columns' space that is constant in its groups."""
    found = []
    for codes in design.codes:
        means = np.column_stack([group_means(column, codes) for column in design.fixed.T])
        found.append(int(np.count_nonzero(np.linalg.eigvalsh(means.T @ means) > 0.95)))
    return found


def _classify_candidates(imputation: Imputation, responses: list[Response], rows: Rows, shares: Floats) -> list[Floats]:
    """The probabilities (S,) that the candidates are contaminated, and the shifts (m,) of the variables' log odds."""
    candidates = imputation.candidates
    shifts = np.zeros(candidates.cells.shape[1])
    if not candidates.cells.any():
        return [np.zeros(len(shares)), shifts]
    evidence = imputation.table(np.sum([response.evidence(rows, shares) for response in responses], axis=0))
    single = candidates.cells & ~candidates.common & ~candidates.contradicted
    if single.any():
        shifts = learn_shifts(candidates.log_odds, evidence, single)
    log_odds = (candidates.log_odds + evidence + single * shifts)[imputation.cells]
    return [logistic(log_odds) * ~imputation.missing, shifts]


def _judge_rows(imputation: Imputation, responses: list[Response], candidates: Floats, before: Floats) -> Floats:
    """The probabilities (n,) that whole rows are contaminated, from the `candidates`' (S,) and those `before`."""
    if len(responses) == 1:
        return before
    problem = imputation.problem
    likely = imputation.table(candidates) > 0.5
    y = np.column_stack([np.where(each.seen, each.y, np.nan) for each in responses])
    contaminated = log_bad_rows(y, likely, ~np.isnan(problem.variables), np.zeros(len(y), dtype=bool))
    cellwise = sum(
        each.seen * (np.logaddexp(each.regular, each.contamination) + np.log1p(-each.errors.rate)) for each in responses
    )
    rate = min((before.sum() + PRIOR_ROWS * ROW_RATE) / (len(y) + PRIOR_ROWS), 0.3)
    return logistic(np.log(rate / (1 - rate)) + contaminated - cellwise) * ~problem.verified_responses.any(1)


def _fitted(response: Response, rows: Rows) -> Floats:
    values = rows.design.times(response.coefficients, response.solution.effects) - response.offset
    return response.errors.centre + response.errors.width * values


def _response_cells(problem: Problem, responses: list[Response], rows: Rows) -> Cells:
    expected = []
    deviations = []
    for each in responses:
        errors, variances = each.residuals.deleted()
        expected.append(_fitted(each, rows) + each.errors.width * (each.residuals.values - errors))
        deviations.append(each.errors.width * np.sqrt(variances))
    return classify_cells(
        problem.endog,
        problem.verified_responses,
        np.column_stack([each.probabilities for each in responses]),
        np.column_stack(expected),
        np.column_stack(deviations),
        np.column_stack([each.errors.normal_scores(each.z) for each in responses]),
    )


def _standardised_errors(response: Response) -> Floats:
    errors, variances = response.residuals.deleted()
    return np.where(response.seen, errors / np.sqrt(variances), np.nan)


def _coefficients(response: Response) -> tuple[Floats, Floats]:
    """The coefficients (1 + P,) in the data's units, and their derivatives (1 + P, p) by the solver's."""
    axes = response.imputation.designer.coordinates.fixed * response.errors.width
    coefficients = axes @ response.coefficients
    if response.imputation.problem.intercept:
        coefficients[0] += response.errors.centre
    return coefficients, axes


def _mean_estimate(response: Response) -> MeanEstimate:
    coefficients, axes = _coefficients(response)
    covariance = response.variance * axes @ response.solution.covariance @ axes.T
    return MeanEstimate(coefficients=coefficients, covariance=covariance)


def _summarise(response: Response, judged_variance: float) -> ResponseFit:
    problem = response.imputation.problem
    errors = response.errors
    coefficients, axes = _coefficients(response)
    variances = response.likelihood.variances(response.theta, response.variance, response.efficiency())
    scale = errors.width * float(np.sqrt(response.variance * problem.weights.mean()))
    tail_df = errors.df if errors.tails is None else np.inf
    covariances = [root @ root.T for root in roots(response.likelihood.layout, response.theta)]
    predictor = Predictor(
        coefficients=response.coefficients,
        effects=response.solution.effects,
        variances=variances,
        offset=response.offset,
        judged_variance=judged_variance,
    )
    return ResponseFit(
        coefficients=coefficients,
        inference=variances.of_coefficients(axes),
        residual_sd=scale / float(np.sqrt(1 - 2 / tail_df)),
        residual_scale=scale,
        tail_df=tail_df,
        groupings=_group_effects(response, covariances),
        errors=errors,
        predictor=predictor,
    )


def _group_effects(response: Response, covariances: list[Floats]) -> list[GroupEffects]:
    likelihood = response.likelihood
    # With unlimited information on the coefficients, the effects' variances are those given the coefficients.
    strips = [strip.copy() for strip in likelihood.cross_products]
    strips[-2][0, :, :-1] += 1e30 * np.eye(len(response.coefficients))
    information = replace(likelihood, cross_products=strips).solve(response.theta).information
    found = []
    for place, grouping in enumerate(likelihood.layout.groupings):
        transform = grouping.transform * response.errors.width
        prior = covariances[place] + likelihood.extras[place]
        posterior = response.variance * transform @ (prior - prior @ information[place] @ prior) @ transform.T
        effects = GroupEffects(
            terms=grouping.terms,
            covariance=response.variance * transform @ covariances[place] @ transform.T,
            singular=bool(np.linalg.matrix_rank(covariances[place], hermitian=True) < grouping.width),
            modes=response.solution.effects[place] @ transform.T,
            mode_deviations=np.sqrt(np.maximum(diagonal(posterior), 0)),
            probabilities=response.groups[place].probabilities,
            weights=response.group_weights[place],
        )
        found.append(effects)
    return found
