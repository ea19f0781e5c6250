"""Many responses: each has its own regression, and they share a prior variance, the rows' scales and a few factors."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.builder import imputation_variances
from cellreg.engine.diagnostics.cleaner import OddsCleaner
from cellreg.engine.estimators.many.moderated import ClusterEffects, Moderated, moderated_fit, variance_components
from cellreg.engine.estimators.many.set_aside import widen
from cellreg.engine.estimators.many.weighting import Classified, Weighted, weigh_cells
from cellreg.engine.estimators.refined.classification import Classification, classify_cells
from cellreg.engine.estimators.refined.fit import Refined, fit_refined
from cellreg.engine.estimators.refined.reference import Reference, fit_reference, take_columns, telling_response
from cellreg.engine.estimators.wide import constants
from cellreg.engine.estimators.wide.classification import (
    Cells,
    ResponseClassification,
    classify_responses,
    factor_scores,
    products,
    regress,
    start_weights,
    weighted_solutions,
    widen_for_levels,
)
from cellreg.engine.estimators.wide.rows import RowScales
from cellreg.engine.estimators.wide.typical import Design
from cellreg.engine.models.constants import DISCRETE_STEP
from cellreg.engine.models.levels import term_levels
from cellreg.engine.models.responses import ResponseScale, scale_responses
from cellreg.engine.numerics.arrays import Flags, Floats, chunks, eigh, ratio, zero_missing
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.standardise import FARTHEST, positive_scale
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import MIN_OBSERVED, Options, Problem
from cellreg.parallel import Workers

MOST_FULL = 400  # columns, for which a full covariance still gives intervals
BOUND = 3.0  # in standard deviations: a cell counts as no farther out toward a factor


def suits_many(problem: Problem, options: Options) -> bool:
    """Whether the responses are more than a few, and the design and the options allow a regression for each."""
    n, q = problem.endog.shape
    size = problem.exog.shape[1] + 1
    if any(options.penalties or []) or problem.time is not None:
        return False
    return q > constants.FEWEST_MANY and n - size >= constants.LEAST_SPARE and size <= constants.MOST_TERMS


def too_many(problem: Problem, count: int) -> bool:
    """Whether `count` responses are too many for a full covariance on the rows and predictors of `problem`."""
    n = len(problem.endog)
    outnumber = count > max(constants.FEWEST_MANY, min(n / 2, constants.ALWAYS_MANY))
    return (outnumber and problem.p <= n / 4) or count > MOST_FULL


def usable_responses(problem: Problem) -> Flags:
    """Those (q,) that vary, and are observed in rows that determine every coefficient."""
    y = problem.endog
    observed = ~np.isnan(y)
    size = problem.exog.shape[1] + problem.intercept
    usable = (observed.sum(0) >= max(MIN_OBSERVED, size + 1)) & (np.fmax.reduce(y) > np.fmin.reduce(y))
    offsets = problem.exog - median(problem.exog.T)
    # A gross outlier must not be a direction of its own.
    compressed = np.arcsinh(offsets / positive_scale(offsets.T, 1e-100))
    vectors = fixed_basis(compressed).vectors
    rank = vectors.shape[1]
    incomplete = np.flatnonzero(usable & ~observed.all(0))
    for part in chunks(len(incomplete), rank * rank):
        grams = (observed[:, incomplete[part]].T @ products(vectors)).reshape(-1, rank, rank)
        usable[incomplete[part]] = eigh(grams)[0][:, 0] > 1e-9
    return usable


@dataclass(frozen=True)
class ManyResponseFit:
    """Arrays of responses hold only the `usable` ones."""

    problem: Problem
    proxy: Refined  # of the responses' leading components; it classifies the predictors' cells
    classification: Classification  # the proxy's
    cleaner: OddsCleaner
    exog: Floats  # (n, P) cleaned
    usable: Flags  # (q,)
    scale: ResponseScale
    means: Flags
    response_classification: ResponseClassification  # given the design and the factors
    scores: Floats  # (n, u) the cells' normal scores
    rows: RowScales  # given the design alone
    factors: Floats  # (n, f)
    fit: Moderated
    error_sds: Floats  # (u,) in units of `scale`
    converged: bool
    reference: Reference | None  # on which the assumptions are checked

    def widened(self, values: Floats, filler: float = np.nan) -> Floats:
        """From `values` (..., u) to those (..., q) of all responses."""
        return widen(values, self.usable, filler)

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, q), the intercept first."""
        out = self.proxy.trained.basis.coefficients(self.fit.solution) * self.scale.scale
        out[0] += self.scale.centre
        return self.widened(out)


@dataclass(frozen=True)
class _Predictors:
    """The result of step 1."""

    proxy: Refined
    classification: Classification
    cleaner: OddsCleaner
    design: Design
    n_outliers: int


def fit_many(problem: Problem, options: Options, workers: Workers) -> ManyResponseFit:
    """Fit each response by the algorithm of docs/wide.md, whose steps the functions below name."""
    usable = usable_responses(problem)
    part = take_columns(problem, np.arange(problem.exog.shape[1]), np.flatnonzero(usable))[0]
    scale = scale_responses(problem.endog[:, usable], problem.exog, problem.intercept)
    cells = _standardise(problem, usable, scale)

    predictors = _impute_predictors(problem, options, cells, scale)
    design = predictors.design
    cells = replace(cells, precisions=_marginal_precisions(problem, design.coordinates, cells, scale.middle))
    classified, factors = _classify_under_light_tails(part, options, predictors, cells, scale, workers)

    means = _choose_means(scale, options)
    reference = _reference(problem, options, usable, classified, means)
    prior_rate = constants.LEAST_RATE + predictors.n_outliers / max(problem.variables.size, 1)
    weighted = weigh_cells(classified, design, means, prior_rate)
    fit = _estimate(problem, design.coordinates, classified, weighted)

    # The pseudo-responses scatter less than the responses do.
    squares = (weighted.clean * (cells.y - design.coordinates @ fit.solution) ** 2 / weighted.variances).sum(0)
    return ManyResponseFit(
        problem=problem,
        proxy=predictors.proxy,
        classification=predictors.classification,
        cleaner=predictors.cleaner,
        exog=design.exog,
        usable=usable,
        scale=scale,
        means=means,
        response_classification=replace(classified.classification, outlier_prob=weighted.probabilities),
        scores=weighted.scores,
        rows=classified.rows,
        factors=factors,
        fit=fit,
        error_sds=fit.error_sds * np.sqrt(ratio(squares, (fit.errors**2).sum(0), 1)),
        converged=weighted.converged and (predictors.proxy.converged or problem.variables.shape[1] == 0),
        reference=reference,
    )


def _standardise(problem: Problem, usable: Flags, scale: ResponseScale) -> Cells:
    """The `usable` (q,) responses in units of their `scale`."""
    raw = problem.endog[:, usable]
    observed = ~np.isnan(raw)
    return Cells(
        y=zero_missing(np.clip(scale.apply(raw), -FARTHEST, FARTHEST)),
        observed=observed,
        unverified=observed & ~problem.verified_responses[:, usable] & (raw != scale.limits),
        precisions=problem.weights[:, None],
        units=np.clip(scale.scale / np.median(scale.scale), 1e-30, 1e30),
        min_scales=scale.least,
    )


def _impute_predictors(problem: Problem, options: Options, cells: Cells, scale: ResponseScale) -> _Predictors:
    """Step 1: the design, with the predictors' outlying and missing cells imputed."""
    proxy = _fit_proxy(problem, options, np.clip(cells.y - scale.middle, -BOUND, BOUND) * cells.observed)
    basis = proxy.trained.basis
    classification, _, cleaner = classify_cells(proxy.trained, proxy.problem, None, proxy.means)
    exog = basis.missing.fill(problem.design(np.arange(len(cells.y)), classification.values))[0]
    return _Predictors(
        proxy=proxy,
        classification=classification,
        cleaner=cleaner,
        design=Design(coordinates=basis.coordinates(exog), exog=exog, axes=basis.axes, discrete=problem.discrete),
        n_outliers=int((classification.outlier_prob[:, : problem.variables.shape[1]] > 0.5).sum()),
    )


def _classify_under_light_tails(
    problem: Problem, options: Options, predictors: _Predictors, cells: Cells, scale: ResponseScale, workers: Workers
) -> tuple[Classified, Floats]:
    """Steps 2 to 5, for a `problem` of usable responses. The second result holds the factors' scores (n, f)."""
    design = predictors.design.coordinates
    clean, rows = start_weights(design, cells, workers)
    first = classify_responses(design, cells, clean, rows, constants.FIRST_RATE, workers)
    widened, first = widen_for_levels(cells, first, [levels for _, levels in term_levels(problem)])

    rows = first.rows
    clean = cells.clean_weights(first.outlier_prob)
    fitted = regress(design, cells.y, clean * cells.precisions / rows.variances)[0]
    error_sds = np.maximum(first.error_sds, widened.min_scales)
    added = _relative_imputation_variances(problem, predictors, fitted, error_sds)
    errors = (cells.y - fitted) * np.sqrt(clean * cells.precisions) / rows.own / error_sds
    factors = _find_factors(errors, design.shape[1], options)

    with_factors = np.hstack([design, factors * rows.own / np.sqrt(cells.precisions)])
    widened = replace(widened, precisions=1 / (1 / cells.precisions + added))
    classified = Classified(
        problem=problem,
        scale=scale,
        cells=cells,
        classification=classify_responses(with_factors, widened, clean, rows, first.rate, workers),
        rows=rows,
        residuals=np.where(cells.observed, cells.y - fitted, np.nan),
        imputation_variances=added,
        widened_scales=widened.min_scales,
    )
    return classified, factors


def _relative_imputation_variances(
    problem: Problem, predictors: _Predictors, fitted: Floats, error_sds: Floats
) -> Floats:
    """D of (W2), from the `fitted` values (n, q) and `error_sds` (q,). Its shape is (n, 1) if nothing is imputed."""
    if predictors.n_outliers == 0 and not np.isnan(problem.exog).any():
        return np.zeros((len(fitted), 1))
    design = predictors.design
    slopes = design.axes @ np.linalg.lstsq(design.coordinates, fitted, rcond=None)[0]
    missing = predictors.proxy.trained.basis.missing
    return imputation_variances(problem, predictors.classification.cleaned, missing, slopes) / error_sds**2


def _find_factors(errors: Floats, n_coefficients: int, options: Options) -> Floats:
    """Step 5: the scores (n, f) of the factors in the standardised `errors` (n, q)."""
    n = len(errors)
    most = min(n // constants.ROWS_PER_FACTOR, constants.MOST_FACTORS, (n - n_coefficients) // 4)
    if options.ranks:
        most = min(most, max(options.ranks))
    bounded = np.clip(errors, -BOUND, BOUND)
    return factor_scores(ratio(bounded, np.sqrt(np.mean(bounded**2, axis=0))), most)


def _choose_means(scale: ResponseScale, options: Options) -> Flags:
    """The responses (q,) whose mean is estimated."""
    # Among thousands of rounded measurements, some happen to look discrete, and should not get another target for that.
    is_discrete = scale.is_discrete & ((scale.is_discrete.mean() > 0.5) | (scale.rounding > DISCRETE_STEP))
    return np.where(options.target == "auto", is_discrete, options.target == "mean")


def _reference(
    problem: Problem, options: Options, usable: Flags, classified: Classified, means: Flags
) -> Reference | None:
    """The refinement of one response on the whole design."""
    outlying = classified.classification.outlier_prob > 0.5
    checked = telling_response(classified.problem, classified.residuals, outlying)
    if checked is None:
        return None
    response = int(np.flatnonzero(usable)[checked])
    return fit_reference(problem, options, np.arange(problem.exog.shape[1]), response, bool(means[checked]))


def _estimate(problem: Problem, design: Floats, classified: Classified, weighted: Weighted) -> Moderated:
    """Step 7: the coefficients on the `design` (n, k), with the covariance (W4) and its degrees of freedom."""
    fit = moderated_fit(
        design,
        replace(classified.cells, y=weighted.y),
        weighted.clean,
        weighted.weights,
        weighted.variances,
        _cluster_effects(problem, classified.rows),
        weighted.information,
    )
    # An estimate from few rows inherits their long tails, however well its variance is known.
    inverse_df = 1 / fit.df + design.shape[1] / weighted.tail_df / weighted.clean.sum(0)
    return replace(fit, df=np.maximum(1 / inverse_df, 1))


def _cluster_effects(problem: Problem, rows: RowScales) -> ClusterEffects | None:
    """A cluster's effect follows the trend of the rows' scales, but neither their precisions nor their excess."""
    if problem.clusters is None:
        return None
    variances = rows.variances[:, 0] / problem.weights
    return ClusterEffects(
        labels=problem.clusters, loadings=rows.trend[:, 0] / np.sqrt(variances), row_variances=variances
    )


def _marginal_precisions(problem: Problem, design: Floats, cells: Cells, middle: Floats) -> Floats:
    """The rows' precisions (n, 1) with the clusters' effects counted in, or a precise row would look noisy."""
    precisions = cells.precisions
    if problem.clusters is None or np.ptp(precisions) == 0:
        return precisions
    bounded = middle + np.clip(cells.y - middle, -BOUND, BOUND)
    clean = cells.observed.astype(float)
    errors = (bounded - design @ weighted_solutions(design, bounded, clean * precisions)) * np.sqrt(clean * precisions)
    effects = ClusterEffects(
        labels=problem.clusters, loadings=np.sqrt(problem.weights), row_variances=1 / problem.weights
    )
    components = variance_components(design, cells, errors, clean, effects)
    if components is None:
        return precisions
    within, between, _ = components
    variance_ratio = np.median(ratio(between, within))
    return (1 + variance_ratio) / (1 / precisions + variance_ratio)


def _fit_proxy(problem: Problem, options: Options, z: Floats) -> Refined:
    """The refinement of a few components of the bounded responses `z` (n, u). They are found without the design."""
    components = factor_scores(z - z.mean(0), min(constants.PROXIES, len(z) // 5), above_noise=False)
    verified = None
    if problem.verified is not None:
        verified = np.hstack([problem.verified_variables, np.zeros(components.shape, dtype=bool)])
    plain = replace(options, ranks=None, penalties=[0.0], target="typical")
    return fit_refined(replace(problem, endog=components, verified=verified), plain)
