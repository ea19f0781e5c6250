"""Section 4.3, cellBoot: the bootstrap distribution of every coefficient."""

import math
from dataclasses import dataclass

import numpy as np

from cellreg.engine.distribution import Bootstrap
from cellreg.engine.estimators.cellmr.coefficients import assemble, raw_intercepts, raw_slopes
from cellreg.engine.estimators.cellmr.correction import correct
from cellreg.engine.estimators.cellmr.fit import CellMRFit
from cellreg.engine.estimators.cellmr.fixed_noise import FixedResampler, fixed_resampler
from cellreg.engine.estimators.cellmr.resamplers import IndirectResampler, draw_counts
from cellreg.engine.numerics.arrays import Flags, Floats, chunks, zero_missing
from cellreg.engine.numerics.fixed_point import unpack
from cellreg.engine.numerics.ridge import matching_ridge, path_from_cov
from cellreg.engine.numerics.standardise import Standardiser
from cellreg.engine.problem import ROWS_PER_PREDICTOR, Options
from cellreg.parallel import Workers

TASK_SIZE = 50  # resamples; each task has its own seed, so that the workers do not matter
MOST_UNITS = 2000  # the rows of a longer table are resampled in as many random blocks
DF_SHARE, FEWEST_DF = 0.7, 4  # of the residual degrees of freedom, in a robust estimate's variance
MAX_CONDITION = 1e5  # the paper's, below which it needs no penalty


@dataclass(frozen=True)
class _Regression:
    """(2) for moments (b, d + 1, d): the intercept and fixed coefficients, and the slopes, in the data's units."""

    standardiser: Standardiser
    units: Floats  # (p,)
    ridge: float
    anchor: tuple[Floats, Floats, Floats] | None  # with fixed columns: their fit, its slopes, and the x they imply
    free: Floats | None  # (p, f) a basis of the slopes, where predictors are collinear

    def __call__(self, moments: Floats) -> tuple[Floats, Floats]:
        failed = np.isnan(moments[:, :1, :1])
        path = path_from_cov(*unpack(np.where(failed, 0, moments)), self.units)
        intercepts, slopes = (path if self.free is None else path.within(self.free, self.units)).coefficients(
            self.ridge
        )
        raw = raw_slopes(self.standardiser, slopes)
        if self.anchor is None:
            return np.where(failed, np.nan, raw_intercepts(self.standardiser, intercepts, raw)), raw
        rest, fitted_slopes, implied = self.anchor
        return np.where(failed, np.nan, rest - implied @ (raw - fitted_slopes)), raw


def cellboot(fit: CellMRFit, options: Options, workers: Workers) -> Bootstrap:
    """Steps 2 and 3, after the `fit` of step 1."""
    table, settings = fit.table, options.settings
    problem, standardiser, p = table.problem, table.standardiser, table.problem.p
    correction = fit.correction or correct(table, fit.start, fit.rank, settings, options.seed)
    resampler = correction.resampler
    centre, free, n = (
        resampler.centre,
        table.free_slopes(fit.units) if settings.shared_effects else None,
        resampler.size,
    )
    target, ridge = _ridges(centre[1 : p + 1, :p], fit, n, free) if settings.least_ridge else (fit.ridge, fit.ridge)

    clusters = None
    if problem.clusters is not None:
        clusters = np.unique(problem.clusters[correction.sample.rows], return_inverse=True)[1]
    elif n > max(2, len(centre) / 4) * MOST_UNITS and settings.shared_simulation:
        clusters = np.random.default_rng([options.seed, 5]).permutation(n) % MOST_UNITS
    if clusters is not None:
        resampler = resampler.by_units(clusters)
    # Percentile intervals lack Bessel's correction.
    stretch, fixed, anchor = 1 + 3 / resampler.size * settings.stretch, None, None
    if fit.fixed_step is not None:
        fixed = fixed_resampler(table.basis, fit.fixed_step, problem.clusters)
        level = standardiser.centre + standardiser.scale * centre[0] - standardiser.fixed_means @ standardiser.effects
        anchor = fit.rest, fit.slopes, np.vstack([level, standardiser.effects])[:, :p]
        # The fixed columns took degrees of freedom from the rows that are resampled.
        stretch *= np.sqrt(n / max(n - table.basis.vectors.shape[1] + 1, n / 4))
    regression = _Regression(standardiser, fit.units, ridge, anchor, free)

    if settings.least_ridge and n < ROWS_PER_PREDICTOR * p:
        name, (rest, slopes, converged) = (
            "cellBoot, jackknifed",
            _jackknife(resampler, regression, options.n_boot, options.seed),
        )
        stretch /= 1 + 3 / resampler.size * settings.stretch  # these have those tails already
        noise = (
            np.zeros(1) if fixed is None else fixed.resample(options.n_boot, np.random.default_rng([options.seed, 6]))
        )
    else:
        if settings.linearised and settings.shared_simulation:
            resampler = resampler.linearised(
                lambda each: np.hstack(regression(each)), np.random.default_rng([options.seed, 7])
            )
        parts = [
            (part.stop - part.start, [options.seed, 4, part.start]) for part in chunks(options.n_boot, 1, TASK_SIZE)
        ]
        found = workers.map(_resample, [(resampler, fixed, regression, *part) for part in parts], "bootstrap")
        name, (rest, slopes, noise, converged) = "cellBoot", (np.concatenate(each) for each in zip(*found, strict=True))
    (centre_rest,), (centre_slopes,) = regression(centre[None])
    rng, tails = np.random.default_rng([options.seed, 8]), np.ones((1, 1, 1))
    if settings.stretch and name == "cellBoot":
        df = max(DF_SHARE * (resampler.size - p * (clusters is None) - table.basis.vectors.shape[1]), FEWEST_DF)
        tails = np.sqrt(df / rng.chisquare(df, (len(rest), 1, 1)))
    origin, rest = fit.origin(ridge), centre_rest + tails * (stretch * (rest - centre_rest) + noise)
    draws = assemble(problem, rest, centre_slopes + tails * stretch * (slopes - centre_slopes), origin)
    if not problem.intercept:  # what the columns miss of the intercept that they stand in for is an error too
        root = fit.origin_errors(ridge)
        draws[:, 1:] += tails * (rng.standard_normal((len(draws), len(root))) @ root)[..., None] * centre_rest[0]
    draws[~np.isfinite(draws).all((1, 2))] = np.nan
    corrected = assemble(problem, centre_rest, centre_slopes, origin)
    return Bootstrap(name, corrected, draws, target, resampler.converged, int((~converged).sum()))


def _ridges(cov_x: Floats, fit: CellMRFit, n: int, free: Floats | None) -> tuple[float, float]:
    """The penalty of the intervals' target, which is the least that the data allow; and the one that estimates it."""
    scatter = cov_x * fit.units * fit.units[:, None]
    if free is not None:
        axes = np.linalg.qr(free)[0]
        cov_x = axes.T @ cov_x @ axes
    if not len(cov_x):
        return 0.0, 0.0
    values = np.linalg.eigvalsh(cov_x)
    least = float(values[-1] / MAX_CONDITION * np.min(fit.units**2)) * bool(values[0] < values[-1] / MAX_CONDITION)
    if n >= ROWS_PER_PREDICTOR * len(fit.units):
        return least, least
    values = np.maximum(np.linalg.eigvalsh(scatter), 0)
    ridge, target = matching_ridge(
        max(fit.ridge, least, 1e-8), lambda each: float((values / (values + each)).sum()) / n
    )
    return target, ridge


def _jackknife(
    resampler: IndirectResampler, regression: _Regression, count: int, seed: int
) -> tuple[Floats, Floats, Flags]:
    """`count` draws of the two results of `regression`, from Student's t with the jackknife's covariance.

    A resample holds only 63% of the rows. With about as many predictors as rows, it would be shrunk more than they are.
    """
    n, rng = resampler.size, np.random.default_rng([seed, 4])
    counts = np.array_split(1 - np.eye(n), math.ceil(n / 10))
    moments, converged = (np.concatenate(each) for each in zip(*map(resampler.resample, counts), strict=True))
    normals = rng.standard_normal((count, n)) * np.sqrt((n - 1) / n * (n - 1) / rng.chisquare(n - 1, (count, 1)))
    rest, slopes = (
        centre + np.tensordot(normals, zero_missing(each - np.nanmean(each, axis=0)), 1)
        for each, centre in zip(regression(moments), regression(resampler.centre[None]), strict=True)
    )
    return rest, slopes, converged


def _resample(
    resampler: IndirectResampler,
    fixed: FixedResampler | None,
    regression: _Regression,
    count: int,
    seed: list[int],
) -> tuple[Floats, Floats, Floats, Flags]:
    """For `count` resamples: the two results of `regression`, the fixed step's own error, and which converged."""
    rng, n, d = np.random.default_rng(seed), resampler.size, len(regression.standardiser.scale)
    parts = []
    for part in chunks(count, max(n, 10 * d) * d, 1 << 20):
        size = part.stop - part.start
        moments, converged = resampler.resample(draw_counts(n, size, rng))
        rest, slopes = regression(moments)
        parts.append((rest, slopes, np.zeros(rest.shape) if fixed is None else fixed.resample(size, rng), converged))
    rest, slopes, noise, converged = (np.concatenate(each) for each in zip(*parts, strict=True))
    return rest, slopes, noise, converged
