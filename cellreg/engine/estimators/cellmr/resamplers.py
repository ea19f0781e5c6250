"""Step 3 of cellBoot: the mean and covariance of each resample, by FastCellCov and indirect inference."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.cellmr import fastcellcov
from cellreg.engine.estimators.cellmr.fastcellcov import FastCellCov, moments, weighted_sums
from cellreg.engine.estimators.cellmr.indirect import (
    Simulator,
    invert,
    iterate_as_printed,
    literal_simulator,
    make_simulator,
    nearest_admissible,
)
from cellreg.engine.estimators.cellmr.sample import Sample
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, subsample, zero_missing
from cellreg.engine.numerics.fixed_point import pack, unpack
from cellreg.engine.robust_pca.macropca import screen
from cellreg.engine.settings import DEFAULT, Settings

MAX_AUXILIARY_RANK = 3
SIMULATED_SAMPLES = 25  # the paper's H, for the observed sample under a shared simulation
AUTHORS_SAMPLES = 40  # H in the authors' code
SIMULATED_CELLS = (150_000, 10_000_000)  # H rises to steady a small table's estimate, and falls for a huge one
SAMPLE_RANGE = (4, 200)  # of H
RESAMPLE_ROWS_PER_COLUMN = 15
MIN_RESAMPLE_ROWS = 300  # simulated for the change from the sample to a resample
STEP_GAIN = 1.3  # FastCellCov moves by about three quarters of a change in the covariance
SAMPLE_TOLERANCE = 0.01  # of the sampling error
RESAMPLE_TOLERANCE = 0.1  # of the resample's distance from the sample; the step then taken removes most of the rest
MAX_TUNING_ROWS = 20_000
TRIAL_RESAMPLES = 12
MIN_LINEAR_UNITS = 50
MIN_LINEAR_SHARE = 2 / 3  # that are observed in each column
# In standard errors: the error that one gain may always make, and may where the small simulation does no better.
LINEAR_ERRORS = 0.3, 0.6
MAX_PILOT_ROWS = 2000
PILOT_RESAMPLES = 40
WHOLE_ROW_MARGIN = 1.2


@dataclass(frozen=True)
class IndirectResampler:
    """Every resample inverts the same smooth map near the same point.

    So under a shared simulation the observed sample is corrected with a large one, and a small one, whose error at
    that point is known, supplies only the change from there.
    """

    estimator: FastCellCov
    values: Floats  # (n, d) on the estimator's scale, 0 where missing
    observed: Floats  # (n, d) 0 or 1
    cells: Floats | None  # (n, d) weights
    rows: Floats  # (n,) weights
    auxiliary: Floats  # (d + 1, d) FastCellCov of the observed sample
    solution: Floats  # (d + 1, d) corrected, before its projection
    simulator: Simulator
    offset: Floats  # (d + 1, d) the large simulation's bias less the small one's
    converged: bool
    owners: Indices  # (n,) the sample's row behind each; one with drawn cells comes twice, at half weight
    widening: Floats | None  # (d, d) as in `Sample`, on the estimator's scale
    sums: Floats | None = None  # (units, 2, d + 1, d) where rows are resampled together
    gain: float | None = None  # of the corrected moments over FastCellCov's; None to invert for each resample

    @property
    def size(self) -> int:
        """The rows or units that are resampled."""
        return int(self.owners.max()) + 1 if self.sums is None else len(self.sums)

    def by_units(self, units: Indices) -> "IndirectResampler":
        """A resampler of whole `units` (n,), which are numbered from 0. It keeps only their sums."""
        units = units[self.owners]
        members = np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])
        sums = [
            weighted_sums(self.values[at], None if self.cells is None else self.cells[at], self.rows[at])
            for at in members
        ]
        return replace(
            self,
            sums=np.array(sums),
            values=self.values[:0],
            observed=self.observed[:0],
            cells=None,
            rows=self.rows[:0],
        )

    def linearised(self, coefficients: Callable[[Floats], Floats], rng: np.random.Generator) -> "IndirectResampler":
        """A resampler that needs no simulation; or this one, if that would misplace the `coefficients` (b, P, q).

        Some trial resamples are simulated to learn one gain, and to see how far the inversion would move them on.
        """
        small = self.simulator
        observed = np.ones(small.normals.shape, dtype=bool) if small.observed is None else small.observed > 0
        # Beside many missing cells (24) converges slowly, so one step would not show how far it goes.
        if (completeness := observed.mean(0).min()) < MIN_LINEAR_SHARE or self.size * completeness < MIN_LINEAR_UNITS:
            return self
        changes = moments(self._sums(draw_counts(self.size, TRIAL_RESAMPLES, rng))) - self.auxiliary
        simulator = make_simulator(self.estimator, observed, 4 * len(observed), rng)

        def moves(steps: Floats) -> Floats:
            return coefficients(self._finish(self.solution + steps)) - coefficients(self.centre[None])

        def inverted(under: Simulator) -> Floats:
            biases = under.bias(self.solution + np.concatenate([0 * changes[:1], changes]))
            return moves(changes + biases[1:] - biases[0])  # one step of (24)

        truth = inverted(simulator)
        units = ratio(np.ones(1), np.linalg.norm(truth, axis=0))
        true_size, plain_size = (np.asarray(np.linalg.norm(each * units)) for each in (truth, moves(changes)))
        gain = float(ratio(true_size, plain_size))
        linear, simulated = (
            np.sqrt((((each - truth) * units) ** 2).sum(0).mean(1).max())
            for each in (moves(gain * changes), inverted(small))
        )
        return replace(self, gain=gain) if linear <= np.clip(simulated, *LINEAR_ERRORS) else self

    @property
    def centre(self) -> Floats:
        """The corrected moments (d + 1, d) of the observed sample."""
        return self._finish(self.solution)

    def resample(self, counts: Floats) -> tuple[Floats, Flags]:
        """The moments (b, d + 1, d) for the row `counts` (b, n), NaN where a column is empty, and which converged."""
        sums = self._sums(counts)
        auxiliary = moments(sums)
        if self.widening is not None:
            mean, cov = unpack(auxiliary - self.auxiliary)
            auxiliary = self.auxiliary + pack(mean @ self.widening.T, self.widening @ cov @ self.widening.T)
        change = (self.gain or STEP_GAIN) * (auxiliary - self.auxiliary)
        solutions = self.solution + change
        converged = np.ones(len(counts), dtype=bool)
        if self.gain is None:
            tolerance = RESAMPLE_TOLERANCE * np.linalg.norm(change, axis=(1, 2)) + 1e-5
            if self.estimator.settings.shared_simulation:
                solutions, converged = invert(self.simulator, auxiliary + self.offset, solutions, tolerance, STEP_GAIN)
            else:
                solutions, converged = iterate_as_printed(self.simulator, auxiliary + self.offset, tolerance)
        out = self._finish(solutions)
        out[(sums[:, 1, 0] == 0).any(1)] = np.nan
        return out, converged

    def _sums(self, counts: Floats) -> Floats:
        if self.sums is not None:
            return np.tensordot(counts, self.sums, 1)
        return weighted_sums(self.values, self.cells, self.rows * counts[:, self.owners])

    def _finish(self, solutions: Floats) -> Floats:
        mean, cov = unpack(nearest_admissible(solutions))
        scales = self.estimator.scales
        return pack(self.estimator.centre + scales * mean, cov * scales * scales[:, None])


def draw_counts(n: int, count: int, rng: np.random.Generator) -> Floats:
    """How often (count, n) each of n units appears in each of `count` resamples."""
    picks = rng.integers(n, size=(count, n)) + n * np.arange(count)[:, None]
    return 1.0 * np.bincount(picks.ravel(), minlength=count * n).reshape(count, n)


def indirect_resampler(
    sample: Sample, rank: int, rng: np.random.Generator, p: int, settings: Settings = DEFAULT
) -> IndirectResampler:
    """Tune and correct FastCellCov on a `sample`, which has p predictors and was fitted at `rank`."""
    z = sample.z
    n, d = z.shape
    estimator = _tuned_estimator(sample, rank, settings)
    values = zero_missing(estimator.standardise(z))
    observed = ~np.isnan(z)
    if settings.whole_rows and (observed.all() or _whole_rows_suffice(estimator, values, observed, p, rng)):
        estimator = replace(estimator, whole_rows=True)
    owners = np.append(np.arange(n), sample.filled)
    values = np.vstack([values, estimator.standardise(sample.mirrored)])
    cells, rows = estimator.weights(values, None if observed.all() else 1.0 * observed)
    rows = rows * (sample.shares / np.bincount(owners))[owners]
    auxiliary = moments(weighted_sums(values, cells, rows))
    target = auxiliary + pack(np.zeros(d), sample.draw_error / np.outer(estimator.scales, estimator.scales))

    tolerance = SAMPLE_TOLERANCE * d / math.sqrt(n)
    if settings.shared_simulation:
        few = max(RESAMPLE_ROWS_PER_COLUMN * d, MIN_RESAMPLE_ROWS)
        samples = int(np.clip(np.clip(SIMULATED_SAMPLES * z.size, *SIMULATED_CELLS) // z.size, *SAMPLE_RANGE))
        solution = target[None]
        if n > MAX_TUNING_ROWS:  # a good start saves steps with the large simulation
            solution = invert(make_simulator(estimator, observed, n // 4, rng), solution, solution, tolerance)[0]
        large = make_simulator(estimator, observed, max(samples * n, 4 * few), rng)
        solution, converged = invert(large, target[None], solution, tolerance, STEP_GAIN)
        simulator = make_simulator(estimator, observed, few, rng)
        offset = (solution - simulator.bias(solution))[0] - auxiliary
    else:
        simulator = literal_simulator(estimator, n, AUTHORS_SAMPLES, rng)
        solution, converged = iterate_as_printed(simulator, target[None], tolerance)
        offset = target - auxiliary
    return IndirectResampler(
        estimator=estimator,
        values=values,
        observed=1.0 * observed,
        cells=cells,
        rows=rows,
        auxiliary=auxiliary,
        solution=solution[0],
        simulator=simulator,
        offset=offset,
        converged=bool(converged[0]),
        owners=owners,
        widening=None if sample.widening is None else sample.widening * estimator.scales / estimator.scales[:, None],
    )


def _tuned_estimator(sample: Sample, rank: int, settings: Settings) -> FastCellCov:
    n, d = sample.z.shape
    rows = subsample(n, MAX_TUNING_ROWS if settings.shared_simulation else n)
    z = sample.z[rows]
    if settings.low_rank:
        rank = min(max(d // 5, 1), MAX_AUXILIARY_RANK, d - 1, n // 3)
    if settings.screening:
        return fastcellcov.tune(z, fastcellcov.classical_structure(z, sample.shares[rows], rank), settings)
    screening = screen(z, by_position=not settings.ordered_rows)
    return fastcellcov.tune(z, fastcellcov.robust_structure(screening, rank, not settings.shared_start), settings)


def _whole_rows_suffice(
    estimator: FastCellCov, values: Floats, observed: Flags, p: int, rng: np.random.Generator
) -> bool:
    """Whether weighting whole rows gives the slopes on the first p columns about as precisely as weighting cells.

    With cell weights, each covariance rests on other rows than the next. Strong correlations magnify that
    mismatch, so where few rows hold an outlier it costs more than those rows do.
    """
    rows = subsample(len(values), MAX_PILOT_ROWS)
    values, d = values[rows], values.shape[1]
    variants = [replace(estimator, whole_rows=whole).weights(values, 1.0 * observed[rows]) for whole in (True, False)]
    if not p or variants[0][1].sum() < max(len(values) / 2, 2 * d):
        return False
    counts = rng.poisson(size=(PILOT_RESAMPLES, len(values)))
    std_errors = []
    for cells, weights in variants:
        cov = np.array([moments(weighted_sums(values, cells, weights * each))[1:] for each in counts])
        slopes = np.linalg.solve(cov[:, :p, :p] + 1e-5 * np.eye(p), cov[:, :p, p:])
        std_errors.append(np.median(slopes.std(0)))
    return bool(std_errors[0] < WHOLE_ROW_MARGIN * std_errors[1])
