"""Many responses: each has its own regression, and they share a prior variance, the rows' scales and a few factors."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimate import Bootstrap, StudentErrors
from cellreg.engine.numerics.arrays import Flags, Floats, chunks, eigh, ratio, triangular_root, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.standardise import FARTHEST, positive_scale
from cellreg.engine.numerics.univariate import median
from cellreg.engine.outliers import cases
from cellreg.engine.outliers.cells import Verdicts, at_least, judge_cells
from cellreg.engine.outliers.cleaner import OddsCleaner
from cellreg.engine.outliers.diagnostics import Diagnostics, Inspection, cutoff, repair_variances, rsquared
from cellreg.engine.outliers.noise import gaussian_noise
from cellreg.engine.problem import MIN_OBSERVED, Options, Problem
from cellreg.engine.refined.constants import COARSE_STEP
from cellreg.engine.refined.estimator import Refined, fit_refined
from cellreg.engine.refined.model.levels import term_levels
from cellreg.engine.refined.model.responses import ResponseScale, scale_responses
from cellreg.engine.wide import constants
from cellreg.engine.wide.judging import Cells, Judged, factor_scores, judge, products, regress, widen_crowded
from cellreg.engine.wide.mixture import normal_scores, skewed_verdicts
from cellreg.engine.wide.moderated import Moderated, moderated_fit
from cellreg.engine.wide.rows import RowScales
from cellreg.parallel import Workers

MOST_FULL = 400  # columns, for which a full covariance still gives intervals
BOUND = 3.0  # in deviations: a cell counts as no farther out toward a factor


def has_many(problem: Problem, options: Options) -> bool:
    """Whether the responses are too many for a full covariance, and the design small enough for a regression each."""
    (n, q), size = problem.endog.shape, problem.exog.shape[1] + 1
    if (
        options.refine is False
        or options.penalty != "ridge"
        or any(options.penalties or [])
        or problem.time is not None
    ):
        return False
    if options.full or q <= constants.FEWEST_MANY or n - size < constants.LEAST_SPARE or size > constants.MOST_TERMS:
        return False
    many = q > min(n / 2, constants.ALWAYS_MANY) and problem.p <= n / 4
    return many or q > MOST_FULL or not usable_responses(problem).all()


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
class Many:
    """Arrays of responses hold only the `usable` ones."""

    problem: Problem
    proxy: Refined  # of the responses' leading components; it judges the predictors
    verdicts: Verdicts  # the proxy's
    cleaner: OddsCleaner
    exog: Floats  # (n, P) cleaned
    usable: Flags  # (q,)
    scale: ResponseScale
    means: Flags
    judged: Judged  # given the design and the factors
    scores: Floats  # (n, u) the cells' normal scores
    rows: RowScales  # given the design alone
    factors: Floats  # (n, f)
    fit: Moderated

    def widened(self, values: Floats, filler: float = np.nan) -> Floats:
        """From `values` (..., u) to those (..., q) of all responses."""
        out = np.full((*values.shape[:-1], len(self.usable)), filler, dtype=values.dtype)
        out[..., self.usable] = values
        return out

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, q), the intercept first."""
        out = self.proxy.learnt.basis.coefficients(self.fit.solution) * self.scale.scale
        out[0] += self.scale.centre
        return self.widened(out)

    def resample(self) -> Bootstrap:
        basis, fit, centre = self.proxy.learnt.basis, self.fit, self.coefficients
        roots = fit.roots @ basis.coefficients(np.eye(len(fit.solution))).T * self.scale.scale[:, None, None]
        errors = fit.errors if len(fit.errors) <= fit.errors.shape[1] else triangular_root(fit.errors)
        lengths = np.linalg.norm(errors, axis=0)
        loadings = np.where(lengths > 0, ratio(errors, lengths), len(errors) ** -0.5)
        student = StudentErrors(self.widened(roots.T).T, self.widened(fit.df, 1), self.widened(loadings, 0).T)
        return Bootstrap("moderated t", centre, np.empty((0, *centre.shape)), 0.0, True, 0, student=student)

    def inspect(self) -> Inspection:
        problem, found, judged, scale = self.problem, self.verdicts, self.judged, self.scale
        (m, q), state = (found.values.shape[1], len(self.usable)), self.proxy.learnt
        scores = at_least(self.scores, judged.badness, CELL_CUTOFF)
        residuals = np.hstack([found.residuals[:, :m], self.widened(scores)])
        flags = (self.rows.excess[:, 0] > constants.BAD_ROW) | cases.crowded_rows(
            judged.badness > 0.5, scores == scores
        )
        up = cutoff(q) * np.maximum(self.rows.excess[:, 0] / constants.BAD_ROW, 1.001 * flags)
        total, limit = cases.total_deviations(residuals * judged.rows.excess, flags)
        plane, deviations = self.coefficients, self.fit.deviations * scale.scale
        fitted, y = plane[0, self.usable] + self.exog @ plane[1:, self.usable], problem.endog[:, self.usable]
        believed = (judged.badness < 0.5) * (~flags * problem.weights * problem.sampling_weights)[:, None]
        loadings = self.factors.T @ ratio(self.fit.errors, np.linalg.norm(self.fit.errors, axis=0)) / np.sqrt(len(y))
        own = np.sqrt(np.maximum(1 - (loadings**2).sum(0), 0))
        diagnostics = Diagnostics(
            expected=np.hstack([found.expected, self.widened(scale.centre + scale.scale * judged.expected)]),
            cell_residuals=residuals,
            cell_weights=np.hstack([1 - found.badness[:, :m], self.widened((1 - judged.badness) * (y == y), 0)]),
            case_weights=self.rows.weights[:, 0],
            case_flags=flags,
            residual_distance=up,
            predictor_distance=cases.predictor_distances(problem, state.suspects),
            total_deviation=total,
            deviation_cutoff=limit,
            resid_cov=self.widened(np.vstack([own, loadings]) * deviations).T,
            rsquared=self.widened(rsquared(fitted, y - fitted, np.zeros((len(y), 1)), believed, problem.intercept)),
            noise=gaussian_noise(self.widened(deviations), self.exog.shape[1]),
        )
        return Inspection(self.cleaner, state.basis.gaps, self.exog, diagnostics)


def fit_many(problem: Problem, options: Options, workers: Workers) -> Many:
    """Judge the predictors, then the cells, and regress each response on its good ones."""
    usable = usable_responses(problem)
    raw = problem.endog[:, usable]
    scale = scale_responses(raw, problem.exog, problem.intercept)
    y, seen = zero_missing(np.clip(scale.apply(raw), -FARTHEST, FARTHEST)), raw == raw
    proxy = _fit_proxy(problem, options, np.clip(y - scale.middle, -BOUND, BOUND) * seen)
    state, m = proxy.learnt, problem.variables.shape[1]
    verdicts, _, cleaner = judge_cells(state, proxy.problem, None, proxy.means)
    exog = state.basis.gaps.fill(problem.design(np.arange(len(y)), verdicts.values))[0]
    design, doubted = (
        state.basis.coordinates(exog),
        seen & ~problem.verified_responses[:, usable] & (raw != scale.limits),
    )
    units = scale.scale / np.median(scale.scale)
    cells = Cells(y, seen, doubted, problem.weights[:, None], np.clip(units, 1e-30, 1e30), scale.least)
    widened, first = widen_crowded(cells, judge(design, cells, workers), [levels for _, levels in term_levels(problem)])
    trust = cells.trust(first.badness)
    counted = trust * cells.precisions / first.rows.variances
    fitted = regress(design, y, counted)[0]
    added, deviations = np.zeros((len(y), 1)), np.maximum(first.deviations, widened.least)
    if (verdicts.badness[:, :m] > 0.5).any() or np.isnan(problem.exog).any():
        slopes = state.basis.axes @ np.linalg.lstsq(design, fitted, rcond=None)[0]
        added = repair_variances(problem, verdicts.cleaned, state.basis.gaps, slopes) / deviations**2
    z = np.clip((y - fitted) * np.sqrt(trust * cells.precisions) / first.rows.own / deviations, -BOUND, BOUND)
    most = min(len(y) // constants.ROWS_PER_FACTOR, constants.MOST_FACTORS, (len(y) - design.shape[1]) // 4)
    factors = factor_scores(ratio(z, np.sqrt(np.mean(z**2, axis=0))), min([most, *(options.ranks or [])]))
    row_variances = first.rows.variances / cells.precisions
    widened = replace(widened, precisions=1 / (1 / cells.precisions + added))
    judged = judge(np.hstack([design, factors * first.rows.own / np.sqrt(cells.precisions)]), widened, workers, first)
    scores = normal_scores(judged.errors, judged.df)
    # Among thousands of rounded measurements, some look coarse by chance, and should not get another target for that.
    coarse = scale.coarse & ((scale.coarse.mean() > 0.5) | (scale.rounding > COARSE_STEP))
    means = np.where(options.target == "auto", coarse, options.target == "mean")
    if means.any():
        errors = np.where(seen, (y - fitted) / np.sqrt(row_variances + added), np.nan)[:, means]
        rate = constants.LEAST_RATE + int((verdicts.badness[:, :m] > 0.5).sum()) / max(problem.variables.size, 1)
        parts = raw[:, means], scale.take(means), errors, judged.badness[:, means], doubted[:, means]
        judged.badness[:, means], scores[:, means] = skewed_verdicts(*parts, rate)
    variances = np.broadcast_to(row_variances + added, y.shape)
    rows = (problem.weights * problem.sampling_weights)[:, None] * first.rows.weights
    weights = np.where(means, rows * row_variances, 1) / variances
    fit = moderated_fit(design, cells, cells.trust(judged.badness), weights, variances, problem.clusters)
    return Many(problem, proxy, verdicts, cleaner, exog, usable, scale, means, judged, scores, first.rows, factors, fit)


def _fit_proxy(problem: Problem, options: Options, z: Floats) -> Refined:
    """The refinement of a few components of the bounded responses `z` (n, u). They are found without the design."""
    components = factor_scores(z - z.mean(0), min(constants.PROXIES, len(z) // 5), clear=False)
    verified = None
    if problem.verified is not None:
        verified = np.hstack([problem.verified_variables, np.zeros(components.shape, dtype=bool)])
    plain = replace(options, ranks=None, penalties=[0.0], target="typical")
    return fit_refined(replace(problem, endog=components, verified=verified), plain)
