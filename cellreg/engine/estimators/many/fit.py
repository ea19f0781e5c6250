"""Many responses: each has its own regression, and they share a prior variance, the rows' scales and a few factors."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.builder import imputation_variances
from cellreg.engine.diagnostics.cleaner import OddsCleaner
from cellreg.engine.estimators.many.moderated import ClusterEffects, Moderated, moderated_fit, variance_components
from cellreg.engine.estimators.many.set_aside import widen
from cellreg.engine.estimators.many.weighting import Classified, weigh_cells
from cellreg.engine.estimators.refined.classification import Classification, classify_cells
from cellreg.engine.estimators.refined.fit import Refined, fit_refined
from cellreg.engine.estimators.refined.reference import Reference, fit_reference, take_columns, telling_response
from cellreg.engine.estimators.wide import constants
from cellreg.engine.estimators.wide.classification import (
    Cells,
    ResponseClassification,
    factor_scores,
    judge,
    products,
    regress,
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
BOUND = 3.0  # in deviations: a cell counts as no farther out toward a factor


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
    y, seen, size = problem.endog, problem.endog == problem.endog, problem.exog.shape[1] + problem.intercept
    usable = (seen.sum(0) >= max(MIN_OBSERVED, size + 1)) & (np.fmax.reduce(y) > np.fmin.reduce(y))
    offsets = problem.exog - median(problem.exog.T)
    tamed = np.arcsinh(offsets / positive_scale(offsets.T, 1e-100))  # a wild cell must not be a direction of its own
    gapped, vectors = np.flatnonzero(usable & ~seen.all(0)), fixed_basis(tamed).vectors
    for part in chunks(len(gapped), products(vectors[:1]).size):
        grams = (seen[:, gapped[part]].T @ products(vectors)).reshape(-1, vectors.shape[1], vectors.shape[1])
        usable[gapped[part]] = eigh(grams)[0][:, 0] > 1e-9
    return usable


@dataclass(frozen=True)
class ManyResponseFit:
    """Arrays of responses hold only the `usable` ones."""

    problem: Problem
    proxy: Refined  # of the responses' leading components; it judges the predictors
    classification: Classification  # the proxy's
    cleaner: OddsCleaner
    exog: Floats  # (n, P) cleaned
    usable: Flags  # (q,)
    scale: ResponseScale
    means: Flags
    judged: ResponseClassification  # given the design and the factors
    scores: Floats  # (n, u) the cells' normal scores
    rows: RowScales  # given the design alone
    factors: Floats  # (n, f)
    fit: Moderated
    deviations: Floats  # (u,) of the errors, in units of `scale`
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


def fit_many(problem: Problem, options: Options, workers: Workers) -> ManyResponseFit:
    """Judge the predictors, then the cells, and regress each response on its good ones."""
    usable = usable_responses(problem)
    raw = problem.endog[:, usable]
    scale = scale_responses(raw, problem.exog, problem.intercept)
    y, seen = zero_missing(np.clip(scale.apply(raw), -FARTHEST, FARTHEST)), raw == raw
    proxy = _fit_proxy(problem, options, np.clip(y - scale.middle, -BOUND, BOUND) * seen)
    state, m = proxy.trained, problem.variables.shape[1]
    classification, _, cleaner = classify_cells(state, proxy.problem, None, proxy.means)
    exog = state.basis.missing.fill(problem.design(np.arange(len(y)), classification.values))[0]
    design, unverified = (
        state.basis.coordinates(exog),
        seen & ~problem.verified_responses[:, usable] & (raw != scale.limits),
    )
    units = scale.scale / np.median(scale.scale)
    cells = Cells(
        y=y,
        seen=seen,
        unverified=unverified,
        precisions=problem.weights[:, None],
        units=np.clip(units, 1e-30, 1e30),
        least=scale.least,
    )
    cells = replace(cells, precisions=_marginal_precisions(problem, design, cells, scale.middle))
    widened, first = widen_for_levels(
        cells, judge(design, cells, workers), [levels for _, levels in term_levels(problem)]
    )
    trust = cells.trust(first.outlier_prob)
    counted = trust * cells.precisions / first.rows.variances
    fitted = regress(design, y, counted)[0]
    added, deviations = np.zeros((len(y), 1)), np.maximum(first.deviations, widened.least)
    if (classification.outlier_prob[:, :m] > 0.5).any() or np.isnan(problem.exog).any():
        slopes = state.basis.axes @ np.linalg.lstsq(design, fitted, rcond=None)[0]
        added = imputation_variances(problem, classification.cleaned, state.basis.missing, slopes) / deviations**2
    z = np.clip((y - fitted) * np.sqrt(trust * cells.precisions) / first.rows.own / deviations, -BOUND, BOUND)
    most = min(len(y) // constants.ROWS_PER_FACTOR, constants.MOST_FACTORS, (len(y) - design.shape[1]) // 4)
    factors = factor_scores(ratio(z, np.sqrt(np.mean(z**2, axis=0))), min(most, max(options.ranks or [most])))
    widened = replace(widened, precisions=1 / (1 / cells.precisions + added))
    judged = judge(np.hstack([design, factors * first.rows.own / np.sqrt(cells.precisions)]), widened, workers, first)
    # Among thousands of rounded measurements, some look coarse by chance, and should not get another target for that.
    is_discrete = scale.is_discrete & ((scale.is_discrete.mean() > 0.5) | (scale.rounding > DISCRETE_STEP))
    means = np.where(options.target == "auto", is_discrete, options.target == "mean")
    fitted_part = take_columns(problem, np.arange(exog.shape[1]), np.flatnonzero(usable))[0]
    residuals = np.where(seen, y - fitted, np.nan)
    checked = telling_response(fitted_part, residuals, judged.outlier_prob > 0.5)
    reference = None
    if checked is not None:
        response = int(np.flatnonzero(usable)[checked])
        reference = fit_reference(problem, options, np.arange(exog.shape[1]), response, bool(means[checked]))

    classified = Classified(
        problem=fitted_part,
        scale=scale,
        cells=cells,
        judged=judged,
        rows=first.rows,
        residuals=residuals,
        added=added,
        widened_least=widened.least,
    )
    rate = constants.LEAST_RATE + int((classification.outlier_prob[:, :m] > 0.5).sum()) / max(problem.variables.size, 1)
    columns = Design(coordinates=design, exog=exog, axes=state.basis.axes, discrete=problem.discrete)
    weighted = weigh_cells(classified, columns, means, rate)
    fit = moderated_fit(
        design,
        replace(cells, y=weighted.y),
        weighted.clean,
        weighted.weights,
        weighted.variances,
        _cluster_effects(problem, first.rows),
        weighted.information,
    )
    # An estimate from few rows inherits their long tails, however well its variance is known.
    fit = replace(fit, df=np.maximum(1 / (1 / fit.df + design.shape[1] / weighted.tail_df / weighted.clean.sum(0)), 1))
    # The pseudo-responses scatter less than the responses do.
    squares = (weighted.clean * (y - design @ fit.solution) ** 2 / weighted.variances).sum(0)
    return ManyResponseFit(
        problem=problem,
        proxy=proxy,
        classification=classification,
        cleaner=cleaner,
        exog=exog,
        usable=usable,
        scale=scale,
        means=means,
        judged=replace(judged, outlier_prob=weighted.probabilities),
        scores=weighted.scores,
        rows=first.rows,
        factors=factors,
        fit=fit,
        deviations=fit.deviations * np.sqrt(ratio(squares, (fit.errors**2).sum(0), 1)),
        converged=weighted.converged and (proxy.converged or m == 0),
        reference=reference,
    )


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
    trust = 1.0 * cells.seen
    errors = (bounded - design @ weighted_solutions(design, bounded, trust * precisions)) * np.sqrt(trust * precisions)
    effects = ClusterEffects(
        labels=problem.clusters, loadings=np.sqrt(problem.weights), row_variances=1 / problem.weights
    )
    components = variance_components(design, cells, errors, trust, effects)
    if components is None:
        return precisions
    within, between, _ = components
    variance_ratio = np.median(ratio(between, within))
    return (1 + variance_ratio) / (1 / precisions + variance_ratio)


def _fit_proxy(problem: Problem, options: Options, z: Floats) -> Refined:
    """The refinement of a few components of the bounded responses `z` (n, u). They are found without the design."""
    components = factor_scores(z - z.mean(0), min(constants.PROXIES, len(z) // 5), clear=False)
    verified = None
    if problem.verified is not None:
        verified = np.hstack([problem.verified_variables, np.zeros(components.shape, dtype=bool)])
    plain = replace(options, ranks=None, penalties=[0.0], target="typical")
    return fit_refined(replace(problem, endog=components, verified=verified), plain)
