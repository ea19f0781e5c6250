"""Section 4.1, indirect inference: find the Gaussian under which FastCellCov would give what it gave on the data."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.cellmr.fastcellcov import FastCellCov, moments, weighted_sums
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, chunks, eigh, from_eigen
from cellreg.engine.numerics.fixed_point import pack, solve, unpack

# The parameter space, on the standardised scale.
MAX_MEAN_NORM = 1e3
MIN_EIGENVALUE = 1e-6
MAX_EIGENVALUE = 1e6
MAX_STEPS = 30
MAX_PLAIN_STEPS = 100
PATIENCE = 7  # steps without improvement
CACHE_CELLS = 1 << 16


def project(parameters: Floats) -> tuple[Floats, Floats]:
    """The projection in (24): the nearest admissible means and covariances (..., d + 1, d), and their roots."""
    mean, values, axes = _admissible(parameters)
    return pack(mean, from_eigen(values, axes)), from_eigen(np.sqrt(values), axes)


def nearest_admissible(parameters: Floats) -> Floats:
    """The same without the roots."""
    mean, values, axes = _admissible(parameters)
    return pack(mean, from_eigen(values, axes))


def _admissible(parameters: Floats) -> tuple[Floats, Floats, Floats]:
    mean, cov = unpack(parameters)
    values, axes = eigh(cov)
    values = np.clip(values, MIN_EIGENVALUE, MAX_EIGENVALUE)
    mean = mean * (MAX_MEAN_NORM / np.maximum(np.linalg.norm(mean, axis=-1, keepdims=True), MAX_MEAN_NORM))
    return mean, values, axes


@dataclass(frozen=True)
class Simulator:
    """FastCellCov on simulated rows. The same random numbers serve every parameter value."""

    estimator: FastCellCov
    normals: Floats  # (N, d)
    observed: Floats | None  # (N, d) patterns of the data's rows
    samples: int = 1  # H of (23); 1 pools the rows

    def bias(self, parameters: Floats) -> Floats:
        """The projected `parameters` (b, d + 1, d), less (23), what FastCellCov makes of rows drawn from them."""
        admissible, roots = project(parameters)
        means = admissible[:, :1].astype(self.normals.dtype)
        roots = roots.astype(self.normals.dtype)
        count, d = self.normals.shape
        sums = np.zeros((len(parameters), self.samples, 2, d + 1, d))
        # Pooled rows can be taken a part at a time; separate samples go side by side.
        step = count if self.samples > 1 else max(CACHE_CELLS // d, 1000)
        for batch in chunks(len(parameters), count * d, CACHE_CELLS):
            for part in chunks(count, 1, step):
                values = self.normals[part] @ roots[batch]
                values += means[batch]
                cells, rows = self.estimator.weights(values, None if self.observed is None else self.observed[part])
                shape = (len(values), self.samples, -1, d)
                cells = None if cells is None else cells.reshape(shape)
                sums[batch] += weighted_sums(values.reshape(shape), cells, rows.reshape(shape[:-1]))
        return admissible - moments(sums).mean(1)


def make_simulator(estimator: FastCellCov, observed: Flags, count: int, rng: np.random.Generator) -> Simulator:
    """`count` rows, whose missing cells repeat those of the rows `observed` (n, d)."""
    normals = rng.standard_normal((count, observed.shape[1]), dtype=np.float32)
    # Giving the draws exactly mean 0 and covariance I removes most of the simulation's noise.
    normals -= normals.mean(0, dtype=float).astype(np.float32)
    gram = sum(normals[part].T.astype(float) @ normals[part] for part in chunks(count, normals.shape[1]))
    values, axes = eigh(np.asarray(gram) / count)
    normals = normals @ (from_eigen(values**-0.5, axes) @ estimator.orientation).astype(np.float32)
    patterns = None if observed.all() else observed[np.resize(rng.permutation(len(observed)), count)].astype(np.float32)
    return Simulator(estimator.single_precision(), normals, patterns)


def literal_simulator(estimator: FastCellCov, n: int, samples: int, rng: np.random.Generator) -> Simulator:
    """The paper's independent `samples` of n rows each. As in the authors' code, they have no missing cells."""
    normals = rng.standard_normal((samples * n, len(estimator.scales)), dtype=np.float32)
    return Simulator(estimator.single_precision(), normals, None, samples)


def invert(
    simulator: Simulator, targets: Floats, start: Floats, tolerance: Floats | float, gain: Floats | float = 1.0
) -> tuple[Floats, Flags]:
    """Solve t = target + bias(t) for each of `targets` (b, d + 1, d); projecting t solves (22), as (24) does.

    `gain` scales each step, entry by entry, and changes only the speed.
    """

    def update(active: Indices, current: Floats) -> Floats:
        return current + gain * (targets[active] + simulator.bias(current) - current)

    return solve(update, start, tolerance, MAX_STEPS)


def iterate_as_printed(simulator: Simulator, targets: Floats, tolerance: Floats | float) -> tuple[Floats, Flags]:
    """The same by the plain steps (24), from the `targets` themselves.

    As in the authors' code, an iteration that has stopped improving ends at its best iterate.
    """
    limits = np.broadcast_to(tolerance, len(targets))
    current = targets.copy()
    solutions = targets.copy()
    smallest_step = np.full(len(targets), np.inf)
    since_best = np.zeros(len(targets), dtype=int)
    for _ in range(MAX_PLAIN_STEPS):
        active = np.flatnonzero((smallest_step > limits) & (since_best < PATIENCE))
        if not len(active):
            break
        updated = targets[active] + simulator.bias(current[active])
        steps = np.linalg.norm(updated - current[active], axis=(1, 2))
        better = steps < smallest_step[active]
        current[active] = updated
        solutions[active[better]] = updated[better]
        smallest_step[active[better]] = steps[better]
        since_best[active] = np.where(better, 0, since_best[active] + 1)
    return solutions, smallest_step <= limits
