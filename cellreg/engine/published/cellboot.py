"""cellBoot: the bootstrap distribution of every coefficient."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, chunks
from cellreg.engine.numerics.collinearity import find_relations
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.fixed_point import unpack
from cellreg.engine.numerics.standardise import Standardiser
from cellreg.engine.problem import Options, Problem
from cellreg.engine.published.coefficients import assemble, raw_intercepts, raw_slopes
from cellreg.engine.published.estimate import Estimate, answered_rows, informative_rows, origin_at, penalty_units
from cellreg.engine.published.fixed_noise import FixedResampler, fixed_resampler
from cellreg.engine.published.resamplers import (
    IndirectResampler,
    RefinedResampler,
    indirect_resampler,
    refined_resampler,
)
from cellreg.parallel import Workers

TASK_SIZE = 50  # resamples; each task has its own seed, so that the workers do not matter
ROWS_PER_PREDICTOR = 2.5  # from here on n counts as well above p
MAX_CONDITION, MAX_REFINED_CONDITION = 1e5, 1e10  # indirect inference resolves less than EM does


@dataclass(frozen=True)
class Bootstrap:
    corrected: Floats  # (1 + P, q) the estimate on which the resamples are centred
    draws: Floats  # (resamples, 1 + P, q); NaN throughout where a resample failed
    ridge: float  # the penalty in all of them
    converged: bool  # on the observed sample
    unconverged: int  # resamples

    @property
    def failed(self) -> int:
        return int(np.isnan(self.draws[:, 0, 0]).sum())


@dataclass(frozen=True)
class _Plugin:
    """From moments to the intercept and fixed coefficients, and the slopes, in the data's units."""

    standardiser: Standardiser
    penalties: Floats  # (p,) on the standardised scale
    anchor: tuple[Floats, Floats, Floats] | None  # with fixed columns: their fit, its slopes, and the x they imply
    free: Floats | None  # (p, f) a basis of the slopes, where predictors are collinear

    def __call__(self, moments: Floats) -> tuple[Floats, Floats]:
        (mean, cov), p = unpack(moments), len(self.penalties)
        gram, cross, free = cov[..., :p, :p] + np.diag(self.penalties + 1e-14), cov[..., :p, p:], self.free
        if free is None:
            slopes = np.linalg.solve(gram, cross)
        else:
            slopes = free @ np.linalg.solve(free.T @ gram @ free, free.T @ cross)
        raw = raw_slopes(self.standardiser, slopes)
        if self.anchor is None:
            intercepts = mean[..., p:] - (mean[..., None, :p] @ slopes)[..., 0, :]
            return raw_intercepts(self.standardiser, intercepts, raw), raw
        rest, fitted_slopes, implied = self.anchor
        return rest - implied @ (raw - fitted_slopes), raw


def cellboot(problem: Problem, options: Options, estimate: Estimate, workers: Workers) -> Bootstrap:
    """Resample the fit `estimate` of `problem`."""
    p, standardiser = problem.p, estimate.standardiser
    z = standardiser.apply(problem.joint(), estimate.fixed)
    z = z[informative_rows(z)]
    resampler: IndirectResampler | RefinedResampler
    if estimate.refinement is None:
        # FastCellCov would count a row without responses in some covariances and not in others.
        z = z[answered_rows(z, p)]
        resampler = indirect_resampler(z, estimate.rank, np.random.default_rng([options.seed, 3]), p)
    else:
        resampler = refined_resampler(z, estimate.refinement)
    centre, units = resampler.centre, penalty_units(standardiser, options)[:p]
    relations = find_relations(problem.exog[:, problem.continuous], estimate.fixed)
    free = relations.free_slopes(standardiser.scale[:p], units)
    ridge = _inference_ridge(centre[1 : p + 1, :p], units, resampler.size, estimate, free)

    fixed, anchor = None, None
    # Percentile intervals lack Bessel's correction and Student's tails; this stands in for both.
    inflation = (1 + 3 / resampler.size) * (estimate.refinement.reflagging if estimate.refinement else 1)
    if estimate.fixed_step is not None:
        basis = fixed_basis(estimate.fixed)
        fixed = fixed_resampler(basis, estimate.fixed_step)
        level = standardiser.centre + standardiser.scale * centre[0] - standardiser.fixed_means @ standardiser.effects
        implied = np.vstack([level, standardiser.effects])[:, :p]
        anchor = estimate.fixed_step.coefficients, estimate.slopes(problem), implied
        # The fixed columns took degrees of freedom from the rows that are resampled.
        inflation *= np.sqrt(len(z) / max(len(z) - basis.vectors.shape[1] + 1, len(z) / 2))
    plugin = _Plugin(standardiser, ridge / units**2, anchor, free)

    tasks = [
        (resampler, fixed, plugin, part.stop - part.start, [options.seed, 4, part.start])
        for part in chunks(options.n_boot, 1, TASK_SIZE)
    ]
    parts = workers.map(_resample, tasks, "bootstrap")
    rest, slopes, noise, converged = (np.concatenate(each) for each in zip(*parts, strict=True))
    centre_rest, centre_slopes = plugin(centre)
    rest = centre_rest + inflation * (rest - centre_rest) + noise
    origin = origin_at(problem, estimate, plugin.penalties)
    draws = assemble(problem, rest, centre_slopes + inflation * (slopes - centre_slopes), origin)
    draws[~np.isfinite(draws).all((1, 2))] = np.nan
    corrected = assemble(problem, centre_rest, centre_slopes, origin)
    return Bootstrap(corrected, draws, ridge, resampler.converged, int((~converged).sum()))


def _inference_ridge(cov_x: Floats, units: Floats, n: int, estimate: Estimate, free: Floats | None = None) -> float:
    """The least that the data allow, so that the intervals cover the true slopes; with few rows, at least the fit's."""
    if free is not None:
        axes = np.linalg.qr(free)[0]
        cov_x = axes.T @ cov_x @ axes
    if not len(cov_x):
        return 0.0
    values = np.linalg.eigvalsh(cov_x)
    floor = values[-1] / (MAX_CONDITION if estimate.refinement is None else MAX_REFINED_CONDITION)
    least = floor * float(np.min(units**2)) if values[0] < floor else 0.0
    # The fit's penalty would bias every slope for the sake of a few nearly collinear columns.
    return float(least) if n >= ROWS_PER_PREDICTOR * len(units) else max(estimate.ridge, float(least))


def _resample(
    resampler: IndirectResampler | RefinedResampler,
    fixed: FixedResampler | None,
    plugin: _Plugin,
    count: int,
    seed: list[int],
) -> tuple[Floats, Floats, Floats, Flags]:
    """For `count` resamples: the two results of `plugin`, the fixed step's own error, and which converged."""
    rng, n, d = np.random.default_rng(seed), resampler.size, len(plugin.standardiser.scale)
    parts = []
    for part in chunks(count, max(n, 10 * d) * d, max(1 << 18, min(8 * n * d, 1 << 24) if n > 10_000 else 0)):
        size = part.stop - part.start
        picks = rng.integers(n, size=(size, n)) + n * np.arange(size)[:, None]
        moments, converged = resampler.resample(1.0 * np.bincount(picks.ravel(), minlength=size * n).reshape(size, n))
        rest, slopes = plugin(moments)
        parts.append((rest, slopes, np.zeros(rest.shape) if fixed is None else fixed.resample(size, rng), converged))
    rest, slopes, noise, converged = (np.concatenate(each) for each in zip(*parts, strict=True))
    return rest, slopes, noise, converged
