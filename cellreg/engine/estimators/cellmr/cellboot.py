"""Section 4.3, cellBoot: the bootstrap distribution of every coefficient."""

import math
from dataclasses import dataclass, fields

import numpy as np

from cellreg.engine.distribution import Bootstrap
from cellreg.engine.estimators.cellmr.coefficients import assemble, raw_intercepts, raw_slopes
from cellreg.engine.estimators.cellmr.correction import Correction, correct
from cellreg.engine.estimators.cellmr.fit import CellMRFit
from cellreg.engine.estimators.cellmr.fixed_noise import FixedResampler, fixed_resampler
from cellreg.engine.estimators.cellmr.resamplers import IndirectResampler, draw_counts
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, chunks, zero_missing
from cellreg.engine.numerics.fixed_point import unpack
from cellreg.engine.numerics.ridge import matching_ridge, path_from_cov
from cellreg.engine.numerics.standardise import Standardiser
from cellreg.engine.problem import ROWS_PER_PREDICTOR, Options, Problem
from cellreg.parallel import Workers

TASK_SIZE = 50  # resamples; each task has its own seed, so that the number of workers does not matter
MOST_UNITS = 2000  # the rows of a longer table are resampled in as many random blocks
DF_PROPORTION = 0.7  # of the residual degrees of freedom, in a robust estimate's variance
MIN_DF = 4  # Student's t has no fourth moment below this
MAX_CONDITION = 1e5  # the paper's, below which it needs no penalty


@dataclass(frozen=True)
class _FixedEffects:
    """The fixed columns' coefficients in the fit, and how they follow a change in its slopes."""

    coefficients: Floats  # (1 + r, q)
    slopes: Floats  # (p, q)
    predictor_effects: Floats  # (1 + r, p) the regression of the continuous predictors on those columns


@dataclass(frozen=True)
class _Regression:
    """(2) for moments (b, d + 1, d): the intercept and fixed coefficients, and the slopes, in the data's units."""

    standardiser: Standardiser
    units: Floats  # (p,)
    ridge: float
    fixed: _FixedEffects | None
    free: Floats | None  # (p, f) a basis of the slopes, where predictors are collinear

    def __call__(self, moments: Floats) -> tuple[Floats, Floats]:
        failed = np.isnan(moments[:, :1, :1])
        path = path_from_cov(*unpack(np.where(failed, 0, moments)), self.units)
        if self.free is not None:
            path = path.within(self.free, self.units)
        intercepts, standardised = path.coefficients(self.ridge)
        slopes = raw_slopes(self.standardiser, standardised)
        if self.fixed is None:
            rest = raw_intercepts(self.standardiser, intercepts, slopes)
        else:
            rest = self.fixed.coefficients - self.fixed.predictor_effects @ (slopes - self.fixed.slopes)
        return np.where(failed, np.nan, rest), slopes


@dataclass(frozen=True)
class _Resamples:
    rest: Floats  # (b, 1 + r, q) the intercept and the fixed columns' coefficients
    slopes: Floats  # (b, p, q)
    fixed_errors: Floats  # (b, 1 + r, q) the fixed step's own errors, given the slopes
    converged: Flags  # (b,), or one for each row of a jackknife

    @classmethod
    def joined(cls, parts: list["_Resamples"]) -> "_Resamples":
        return cls(
            **{field.name: np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)}
        )


def cellboot(fit: CellMRFit, options: Options, workers: Workers) -> Bootstrap:
    """Steps 2 and 3, after the `fit` of step 1."""
    table = fit.table
    problem = table.problem
    settings = options.settings
    p = problem.p
    correction = fit.correction or correct(table, fit.start, fit.rank, settings, options.seed)
    centre = correction.resampler.centre
    n = correction.resampler.size
    free = table.free_slopes(fit.units) if settings.shared_effects else None
    target_ridge = ridge = fit.ridge
    if settings.least_ridge:
        target_ridge, ridge = _ridges(centre[1 : p + 1, :p], fit, n, free)
    units = _resampling_units(problem, correction, options)
    resampler = correction.resampler if units is None else correction.resampler.by_units(units)
    regression = _Regression(
        standardiser=table.standardiser, units=fit.units, ridge=ridge, fixed=_fixed_effects(fit, centre[0]), free=free
    )
    fixed = None if fit.fixed_step is None else fixed_resampler(table.basis, fit.fixed_step, problem.clusters)

    jackknifed = settings.least_ridge and n < ROWS_PER_PREDICTOR * p
    if jackknifed:
        resamples = _jackknife(resampler, fixed, regression, options)
    else:
        resamples = _bootstrap(resampler, fixed, regression, options, workers)

    # The fixed columns took degrees of freedom from the rows that are resampled.
    n_fixed = table.basis.vectors.shape[1]
    stretch = np.sqrt(n / max(n - n_fixed + 1, n / 4))
    rng = np.random.default_rng([options.seed, 8])
    tails = np.ones((1, 1, 1))
    if settings.stretch and not jackknifed:  # percentile intervals lack Bessel's correction, and Student's tails
        stretch *= 1 + 3 / resampler.size
        df = max(DF_PROPORTION * (resampler.size - (p if units is None else 0) - n_fixed), MIN_DF)
        tails = np.sqrt(df / rng.chisquare(df, (options.n_boot, 1, 1)))
    (centre_rest,), (centre_slopes,) = regression(centre[None])
    rest = centre_rest + tails * (stretch * (resamples.rest - centre_rest) + resamples.fixed_errors)
    slopes = centre_slopes + tails * stretch * (resamples.slopes - centre_slopes)
    origin = fit.origin(ridge)
    draws = assemble(problem, rest, slopes, origin)
    if not problem.intercept:  # what the columns miss of the intercept that they stand in for is an error too
        root = fit.origin_errors(ridge)
        draws[:, 1:] += tails * (rng.standard_normal((len(draws), len(root))) @ root)[..., None] * centre_rest[0]
    draws[~np.isfinite(draws).all((1, 2))] = np.nan
    return Bootstrap(
        name="cellBoot, jackknifed" if jackknifed else "cellBoot",
        corrected=assemble(problem, centre_rest, centre_slopes, origin),
        draws=draws,
        ridge=target_ridge,
        converged=resampler.converged,
        unconverged=int((~resamples.converged).sum()),
    )


def _resampling_units(problem: Problem, correction: Correction, options: Options) -> Indices | None:
    """The cluster or the random block (n,) of each row of the sample; None to resample single rows."""
    rows = correction.sample.rows
    if problem.clusters is not None:
        return np.unique(problem.clusters[rows], return_inverse=True)[1]
    d = correction.sample.z.shape[1]
    if len(rows) > max(2, (d + 1) / 4) * MOST_UNITS and options.settings.shared_simulation:
        return np.random.default_rng([options.seed, 5]).permutation(len(rows)) % MOST_UNITS
    return None


def _fixed_effects(fit: CellMRFit, mean: Floats) -> _FixedEffects | None:
    """For a fit whose standardised columns have this `mean` (d,)."""
    if fit.fixed_step is None:
        return None
    standardiser = fit.table.standardiser
    intercepts = standardiser.centre + standardiser.scale * mean - standardiser.fixed_means @ standardiser.effects
    effects = np.vstack([intercepts, standardiser.effects])[:, : len(fit.units)]
    return _FixedEffects(coefficients=fit.rest, slopes=fit.slopes, predictor_effects=effects)


def _ridges(cov_x: Floats, fit: CellMRFit, n: int, free: Floats | None) -> tuple[float, float]:
    """The least penalty that the data allow, whose coefficients the intervals cover; and the one that estimates it."""
    scatter = cov_x * fit.units * fit.units[:, None]
    if free is not None:
        axes = np.linalg.qr(free)[0]
        cov_x = axes.T @ cov_x @ axes
    if not len(cov_x):
        return 0.0, 0.0
    eigenvalues = np.linalg.eigvalsh(cov_x)
    floor = eigenvalues[-1] / MAX_CONDITION
    least = float(floor * np.min(fit.units**2)) if eigenvalues[0] < floor else 0.0
    if n >= ROWS_PER_PREDICTOR * len(fit.units):
        return least, least
    eigenvalues = np.maximum(np.linalg.eigvalsh(scatter), 0)

    def df_per_row(ridge: float) -> float:
        return float((eigenvalues / (eigenvalues + ridge)).sum()) / n

    ridge, target = matching_ridge(max(fit.ridge, least, 1e-8), df_per_row)
    return target, ridge


def _jackknife(
    resampler: IndirectResampler, fixed: FixedResampler | None, regression: _Regression, options: Options
) -> _Resamples:
    """Draws from Student's t with the jackknife's covariance.

    A resample holds only 63% of the rows. With about as many predictors as rows, it would be shrunk more than they are.
    """
    n = resampler.size
    count = options.n_boot
    rng = np.random.default_rng([options.seed, 4])
    parts = [resampler.resample(counts) for counts in np.array_split(1 - np.eye(n), math.ceil(n / 10))]
    left_out = regression(np.concatenate([moments for moments, _ in parts]))
    normals = rng.standard_normal((count, n)) * np.sqrt((n - 1) / n * (n - 1) / rng.chisquare(n - 1, (count, 1)))
    rest, slopes = (
        centre + np.tensordot(normals, zero_missing(each - np.nanmean(each, axis=0)), 1)
        for each, centre in zip(left_out, regression(resampler.centre[None]), strict=True)
    )
    rng = np.random.default_rng([options.seed, 6])
    return _Resamples(
        rest=rest,
        slopes=slopes,
        fixed_errors=np.zeros(rest.shape) if fixed is None else fixed.resample(count, rng),
        converged=np.concatenate([converged for _, converged in parts]),
    )


def _bootstrap(
    resampler: IndirectResampler,
    fixed: FixedResampler | None,
    regression: _Regression,
    options: Options,
    workers: Workers,
) -> _Resamples:
    """All resamples, in tasks."""
    if options.settings.linearised and options.settings.shared_simulation:
        rng = np.random.default_rng([options.seed, 7])
        resampler = resampler.linearised(lambda moments: np.hstack(regression(moments)), rng)
    tasks = [
        (resampler, fixed, regression, part.stop - part.start, [options.seed, 4, part.start])
        for part in chunks(options.n_boot, 1, TASK_SIZE)
    ]
    return _Resamples.joined(workers.map(_resample, tasks, "bootstrap"))


def _resample(
    resampler: IndirectResampler, fixed: FixedResampler | None, regression: _Regression, count: int, seed: list[int]
) -> _Resamples:
    """One task of `count` resamples."""
    rng = np.random.default_rng(seed)
    n = resampler.size
    d = len(regression.standardiser.scale)
    parts = []
    for part in chunks(count, max(n, 10 * d) * d, 1 << 20):
        size = part.stop - part.start
        moments, converged = resampler.resample(draw_counts(n, size, rng))
        rest, slopes = regression(moments)
        fixed_errors = np.zeros(rest.shape) if fixed is None else fixed.resample(size, rng)
        parts.append(_Resamples(rest=rest, slopes=slopes, fixed_errors=fixed_errors, converged=converged))
    return _Resamples.joined(parts)
