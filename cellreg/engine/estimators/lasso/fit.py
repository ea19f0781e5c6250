"""Sparse effects: a lasso on the imputed design, whose held-out errors classify the cells."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.builder import imputation_variances
from cellreg.engine.estimate import Cleaned
from cellreg.engine.estimators.lasso.candidates import first_candidates, log_likelihood_ratios, update_prior_odds
from cellreg.engine.estimators.lasso.constants import MOST_CHECKED, ROWS_PER_COLUMN, SPARSE_ROUNDS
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
from cellreg.engine.estimators.wide.constants import FIRST_RATE, LEAST_RATE, MOST_TERMS
from cellreg.engine.estimators.wide.mixture import (
    classify_long_tailed,
    classify_skewed,
    outlier_probabilities,
    ramp,
)
from cellreg.engine.estimators.wide.typical import Responses
from cellreg.engine.models.candidates import Candidates
from cellreg.engine.models.constants import TAME
from cellreg.engine.models.missing import MissingModel, fit_missing_model
from cellreg.engine.models.responses import ResponseScale, scale_responses
from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    Indices,
    ratio,
    zero_missing,
)
from cellreg.engine.numerics.conditional import FAR_ALONE
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.problem import Options, Problem, deal_folds
from cellreg.parallel import Workers


@dataclass(frozen=True)
class LassoFit:
    candidates: Candidates
    evidence: Floats  # (n, m) the responses' log likelihood ratio for a candidate being an outlier
    missing: MissingModel
    cleaned: Cleaned
    exog: Floats  # (n, P) cleaned
    scale: ResponseScale
    means: Flags  # (q,)
    outlier_prob: Floats  # (n, q)
    scores: Floats  # (n, q) normal
    weights: Floats  # (n, q) in the fit
    error_sds: Floats  # (q,) of the held-out errors, in units of `scale`
    selection: Selection
    robust: RobustWeights  # their part in `weights`
    reference: Reference | None  # on which the assumptions are checked

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, q), the intercept first."""
        out = self.selection.coefficients * self.scale.scale
        out[0] += self.scale.centre
        return out


@dataclass(frozen=True)
class _HeldOut:
    """The held-out errors under (W1) with light tails. Arrays are of shape (n, q) unless marked."""

    errors: Floats  # NaN where missing
    standardised: Floats
    variances: Floats
    imputation_weights: Floats  # 1 / (1 + w D) in (W5)
    sds: Floats  # (q,)
    df: Floats  # (q,)
    outlier_prob: Floats
    rate: float


def fit_sparse(problem: Problem, options: Options, workers: Workers) -> LassoFit:
    """Alternate between the lasso and the classification of the cells, by the algorithm of docs/wide.md."""
    rows = np.arange(len(problem.endog))
    folds = deal_folds(problem, options)
    scale = scale_responses(problem.endog, problem.exog[:, :MOST_TERMS], problem.intercept)
    y = np.clip(scale.apply(problem.endog), -FARTHEST, FARTHEST)
    unverified = ~np.isnan(y) & ~problem.verified_responses & (problem.endog != scale.limits)
    means = np.where(options.target == "auto", scale.is_discrete, options.target == "mean")

    # Step 1
    plain = _plain_refinement(problem, options)
    candidates, imputed = first_candidates(problem, plain)
    missing = fit_missing_model(candidates.design(candidates.likely), problem.continuous, y - scale.middle)
    outlier_prob = (unverified & (np.abs(y - scale.middle) > np.where(means, TAME, FAR_ALONE))).astype(float)
    unpenalised = None
    if plain is not None and not too_many(problem, len(means)):
        unpenalised = refinement_weights(plain, ~means)

    rate = FIRST_RATE
    imputation_weights = np.ones(y.shape)
    robust = even_weights(*y.shape)
    for index in range(SPARSE_ROUNDS):
        # Step 2
        values, imputation_sds = candidates.imputed(rows, imputed | candidates.missing)
        cleaned = Cleaned(values=values, deviations=imputation_sds)
        exog = missing.fill(problem.design(rows, values))[0]
        clean = np.where(means, ramp(outlier_prob), 1 - outlier_prob) * ~np.isnan(y)
        weights = (problem.weights * problem.sampling_weights)[:, None] * clean * imputation_weights * robust.weights
        selection = select(problem, exog, zero_missing(y), weights, scale.scale, folds, options, workers)
        if index == SPARSE_ROUNDS - 1:
            break

        # Step 3. At first every candidate may be imputed, which says nothing of the proportion of outliers.
        slopes = selection.coefficients[1:]
        added = imputation_variances(problem, cleaned, missing, slopes)
        held_out = _classify_under_light_tails(problem, scale, y - selection.held_out, added, unverified, rate)
        rate = held_out.rate
        imputation_weights = held_out.imputation_weights
        prior_rate = LEAST_RATE + (float(ratio(imputed.sum(), imputed.size)) if index > 0 else 0)
        columns = strongest_columns(problem, exog, slopes, MOST_CHECKED)
        outlier_prob, scores = _classify_for_target(problem, scale, held_out, unverified, means, columns, prior_rate)

        # Step 4
        if not means.all():
            responses = _typical_responses(problem, scale, y, outlier_prob, unverified, imputation_weights, ~means)
            robust, clean = unpenalised or robust_weights(problem, exog, selection, folds, responses, ~means)
            outlier_prob = np.where(means, outlier_prob, (1 - clean) * unverified)

        # Step 5
        evidence = log_likelihood_ratios(
            candidates, imputed, selection, folds, held_out.errors, held_out.variances, held_out.df, rate
        )
        candidates = update_prior_odds(candidates, evidence)
        imputed = candidates.cells & (candidates.log_odds + evidence > 0)

    far = held_out.outlier_prob > 0.5
    return LassoFit(
        candidates=candidates,
        evidence=evidence,
        missing=missing,
        cleaned=cleaned,
        exog=exog,
        scale=scale,
        means=means,
        outlier_prob=outlier_prob,
        scores=scores,
        weights=weights,
        error_sds=held_out.sds,
        selection=selection,
        robust=robust,
        reference=_reference(problem, options, exog, selection, y - selection.held_out, far, means, plain),
    )


def _classify_under_light_tails(
    problem: Problem, scale: ResponseScale, errors: Floats, added: Floats, unverified: Flags, rate: float
) -> _HeldOut:
    """Alternate between (W1) and the errors' standard deviations, from a median scale.

    Parameters
    ----------
    problem : Problem
    scale : ResponseScale
    errors, added : ndarray of shape (n, q)
        The held-out errors, with NaN where missing, and the variances that imputed predictors add to them.
    unverified : ndarray of shape (n, q)
        The cells that may be outliers.
    rate : float
        The proportion of outliers to start from.
    """
    precisions = problem.weights[:, None]
    observed = ~np.isnan(errors)
    added = added * precisions
    sds = np.fmax(MAD_FACTOR * median((np.abs(errors) * np.sqrt(precisions)).T), scale.least)
    df = np.maximum(observed.sum(0) / 2, 3)
    for _ in range(3):
        imputation_weights = sds**2 / (sds**2 + added)
        standardised = errors * np.sqrt(imputation_weights * precisions) / sds
        outlier_prob, rate = outlier_probabilities(standardised, df, unverified, rate)
        clean = (1 - outlier_prob) * observed
        mean_squares = ratio((clean * zero_missing(standardised) ** 2).sum(0), clean.sum(0), 1)
        sds = np.maximum(sds * np.sqrt(mean_squares), scale.least)
    return _HeldOut(
        errors=errors,
        standardised=standardised,
        variances=(sds**2 + added) / precisions,
        imputation_weights=imputation_weights,
        sds=sds,
        df=df,
        outlier_prob=outlier_prob,
        rate=rate,
    )


def _classify_for_target(
    problem: Problem,
    scale: ResponseScale,
    held_out: _HeldOut,
    unverified: Flags,
    means: Flags,
    columns: Indices,
    prior_rate: float,
) -> tuple[Floats, Floats]:
    """The outlier probabilities and normal scores (n, q): by (10) for the `means` (q,), else by (W1) with (W7).

    Far values that are concentrated in a level of the design's `columns` are kept in a mean.
    """
    outlier_prob = np.empty(unverified.shape)
    scores = np.empty(unverified.shape)
    if means.any():
        outlier_prob[:, means], scores[:, means] = classify_skewed(
            take_columns(problem, columns, np.flatnonzero(means))[0],
            scale.take(means),
            (held_out.standardised * held_out.sds)[:, means],
            held_out.outlier_prob[:, means],
            unverified[:, means],
            prior_rate,
        )
    typical = ~means
    if typical.any():
        outlier_prob[:, typical], scores[:, typical] = classify_long_tailed(
            held_out.standardised[:, typical],
            held_out.df[typical],
            unverified[:, typical],
            (scale.least / held_out.sds)[typical],
            np.ones(typical.sum(), dtype=bool),
        )
    return outlier_prob, scores


def _typical_responses(
    problem: Problem,
    scale: ResponseScale,
    y: Floats,
    outlier_prob: Floats,
    unverified: Flags,
    imputation_weights: Floats,
    typical: Flags,
) -> Responses:
    """The input of (W8). The `typical` (q,) responses lend their tails, and the other arrays are (n, q)."""
    precisions = problem.weights[:, None] * imputation_weights
    return Responses(
        y=zero_missing(y),
        clean=np.maximum(1 - outlier_prob, 1e-100) * ~np.isnan(y),
        unverified=unverified,
        weights=precisions,
        variances=1 / precisions,
        units=np.ones(len(typical)),
        min_scales=scale.least,
        lenders=typical,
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
    most = min(len(exog) // ROWS_PER_COLUMN, MOST_CHECKED)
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
    most = min(n / ROWS_PER_COLUMN, MOST_TERMS)
    if size + problem.endog.shape[1] > most:
        return None
    return fit_refined(problem, replace(options, penalty="ridge", penalties=None, target="typical"))
