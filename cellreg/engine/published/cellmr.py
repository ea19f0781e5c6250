"""Section 2, cellMR from end to end: tune, estimate the scatter of the standardised table, and plug it in."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimate import Weights
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, compress, ratio, row_dot, subsample, zero_missing
from cellreg.engine.numerics.distances import calibrate
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.ridge import PENALTIES, RidgePath, path_from_root
from cellreg.engine.prepared import Prepared
from cellreg.engine.problem import Options, deal_folds
from cellreg.engine.published import tuning
from cellreg.engine.published.cellcov import CellCov, cellcov
from cellreg.engine.published.coefficients import (
    FixedStep,
    assemble,
    fixed_step,
    imitate_intercept,
    raw_intercepts,
    raw_slopes,
)
from cellreg.engine.published.macropca import Screening, macropca, screen
from cellreg.engine.screening.filling import Filled, draw_gaps, fill_bad_cells
from cellreg.errors import CellRegError
from cellreg.parallel import Workers

FORCED_PENALTY = 1e-8  # of the predictors' least variance
MAX_REALIGNMENTS = 4
MAX_MISALIGNMENT = 0.5  # in residual deviations
REMOTE_SCORE = 3.3  # a normal score; strict, since the MCD's own distances have long tails
NEARLY_EXACT = 0.1  # a residual deviation, over the response's own


@dataclass(frozen=True)
class CellMR:
    table: Prepared
    units: Floats  # (p,) the penalty acts on the standardised predictors times these
    rank: int
    ridge: float
    ridge_forced: bool
    cv: Floats
    converged: bool
    weights: Weights
    slopes: Floats  # (p, q) in the data's units
    rest: Floats  # (1 + r, q) the intercepts, and the coefficients of the fixed columns
    fixed_step: FixedStep | None
    filled: Filled | None  # the standardised predictors, where the steps after the plug-in need them
    error_cov: Floats  # (q, q)
    mean: Floats  # (d,) cellCov's, of the standardised table
    root: Floats  # (m, d) its cross-product is cellCov's scatter

    @property
    def believed(self) -> Flags:
        """The response cells (n, q) on which the fixed columns' coefficients rest."""
        return self.fixed_step.believed if self.fixed_step else ~np.isnan(self.table.problem.endog)

    def origin(self, ridge: float) -> Floats:
        """The proportions (P,) in which the columns stand in for an intercept that the model lacks; see `assemble`."""
        if self.table.problem.intercept or self.filled is None:
            return np.zeros(len(self.table.problem.continuous))
        return imitate_intercept(*self._design(ridge))

    def origin_errors(self, ridge: float) -> Floats:
        """A root (r, P) of the covariance of `origin`."""
        design, penalties = self._design(ridge)
        units, (n, size) = ratio(np.ones(1), np.linalg.norm(design, axis=0)), design.shape
        bread = np.linalg.pinv((design * units).T @ (design * units) + np.diag(n * penalties * units**2), 1e-12)
        misses = (1 - design @ imitate_intercept(design, penalties)) * np.sqrt(n / max(n - size, 1))
        return compress(misses[:, None] * (design * units) @ bread) * units

    def _design(self, ridge: float) -> tuple[Floats, Floats]:
        """The cleaned design (n, P), and its columns' penalties (P,)."""
        assert self.filled is not None
        problem, standardiser, fixed = self.table.problem, self.table.standardiser, self.table.fixed
        design, penalties, p = np.empty(problem.exog.shape), np.zeros(len(problem.continuous)), problem.p
        design[:, problem.continuous] = (
            standardiser.baseline(fixed)[..., :p] + standardiser.scale[:p] * self.filled.values
        )
        design[:, ~problem.continuous] = standardiser.fixed_means + zero_missing(fixed - standardiser.fixed_means)
        penalties[problem.continuous] = ridge * (standardiser.scale[:p] / self.units) ** 2
        return design, penalties

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, q), the intercept first."""
        return assemble(self.table.problem, self.rest, self.slopes, self.origin(self.ridge))


def cellmr(table: Prepared, options: Options, workers: Workers, screening: Screening | None = None) -> CellMR:
    """Fit the prepared `table`, whose `screening` may be known."""
    for _ in range(1 + MAX_REALIGNMENTS):
        fit = _fit(table, options, workers, screening)
        if (effects := _realigned_effects(fit)) is None:
            break
        table, screening = replace(table, standardiser=replace(table.standardiser, effects=effects)), None
    return fit


def _fit(table: Prepared, options: Options, workers: Workers, screening: Screening | None) -> CellMR:
    problem, standardiser, settings, p = table.problem, table.standardiser, options.settings, table.problem.p
    rows = table.rows()
    z, units = table.z[rows], np.ones(len(standardiser.scale)) if options.standardize else standardiser.scale

    singular = bool(table.collinear[problem.continuous].any()) or p >= len(table.z)
    variances = units[:p] ** 2 if p else np.ones(1)
    forced = FORCED_PENALTY * float(variances.min())
    penalties = PENALTIES * variances.mean() if options.penalties is None else np.array(options.penalties)
    penalties = np.unique(np.where(singular & (penalties == 0), forced, penalties))
    ranks = check_ranks(options.ranks or tuning.default_ranks(len(z), options.folds, p, z.shape[1] - p), z)
    if screening is None or np.isnan(z).any():
        screening = screen(draw_gaps(z) if settings.drawn_gaps else z, by_position=not settings.ordered_rows)
    rank, ridge, cv = ranks[0], float(penalties[0]), np.empty((0, 3))
    if p and any(grid is None or len(grid) > 1 for grid in (options.ranks, options.penalties)):
        part, repeats = problem.take(np.arange(len(table.z))[rows]), tuning.repeats(len(z), settings)
        deals = np.array([deal_folds(part, options, repeat) for repeat in range(repeats)])
        cv, (rank, ridge) = tuning.tune(screening, z, units, deals, ranks, penalties, p, settings, workers)
    start, filled_in = macropca(screening, rank), screening.data
    del screening  # a million rows leave no room to spare
    scatter = cellcov(filled_in, start, rank)

    path, free = path_from_root(scatter.mean, scatter.root, units[:p]), table.free_slopes(units[:p])
    free = free if settings.shared_effects else None
    path = path if free is None else path.within(free, units[:p])
    if ridge == 0 and _is_singular(path, p if free is None else free.shape[1]):
        ridge, singular = forced, True
    # D of (11) goes on after the plug-in, which gives the same.
    (intercepts,), (slopes,) = path.coefficients(ridge)
    error_cov = path.error_cov(ridge)[0] * np.outer(*[standardiser.scale[p:]] * 2)
    raw, weights, converged = (
        raw_slopes(standardiser, slopes),
        _weights(scatter, rows, table.z),
        scatter.pca.converged,
    )
    rest, step, filled = raw_intercepts(standardiser, intercepts, raw), None, None
    if table.fixed.size or not problem.intercept:
        filled = _filled_predictors(table.z[:, :p], weights)
        if table.fixed.size:
            step = fixed_step(table.basis, standardiser, table.fixed, table.z[:, p:], filled, slopes)
            rest = step.coefficients
    moments = error_cov, scatter.mean[0], compress(scatter.root[0])
    return CellMR(table, units[:p], rank, ridge, singular, cv, converged, weights, raw, rest, step, filled, *moments)


def check_ranks(ranks: list[int], z: Floats) -> list[int]:
    """Refuse `ranks` that the rows `z` (n, d) cannot support."""
    if max(ranks) > tuning.max_rank(*z.shape):
        raise CellRegError(
            f"rank {max(ranks)} is too high for the {len(z)} rows that gaps leave to the fit. Give at most "
            f"{tuning.max_rank(*z.shape)}, or leave it as None."
        )
    return ranks


def _realigned_effects(fit: CellMR) -> Floats | None:
    """The fixed columns' effects (r, d), with the responses' as the fit implies; None if they are close enough.

    Each column's baseline comes from a robust regression of its own, so they obey the model only up to sampling
    error. That is lost in ordinary noise, but would blur a relation that is exact, or nearly so.
    """
    p, old, step = len(fit.units), fit.table.standardiser, fit.fixed_step
    if step is None or not p or fit.table.basis.crowded:
        return None
    effects = step.coefficients[1:] + old.effects[:, :p] @ fit.slopes
    misalignment = (zero_missing(fit.table.fixed - old.fixed_means) @ (effects - old.effects[:, p:])).std(0)
    noise = np.fmax(mscale(step.residuals) * step.scale, 1e-7 * old.scale[p:])
    off = (misalignment > MAX_MISALIGNMENT * noise) & (noise < NEARLY_EXACT * old.scale[p:])
    return np.hstack([old.effects[:, :p], np.where(off, effects, old.effects[:, p:])]) if off.any() else None


def _is_singular(path: RidgePath, size: int) -> bool:
    values = path.eigenvalues[0]
    return bool(len(values)) and (len(values) < size or values[0] <= 1e-13 * values[-1])


def _filled_predictors(x: Floats, weights: Weights) -> Filled:
    filled = fill_bad_cells(x)
    # A far cell that the joint fit accepted is a good leverage point, and stays.
    trusted = weights.cells[:, : x.shape[1]] * weights.cases[:, None] > 0.5
    return Filled(np.where(trusted, x, filled.values), filled.variances * ~trusted)


def _weights(fit: CellCov, rows: Indices | slice, z: Floats) -> Weights:
    """Of all rows of `z`; those that took no part have weight 0, and no total deviation."""
    pca, (_, count, rank), n = fit.pca, fit.pca.scores.shape, len(z)
    cells, cases, deviation = np.zeros((n, fit.mean.shape[1])), np.zeros(n), np.full(n, np.nan)
    cells[rows], cases[rows], deviation[rows] = pca.cell_weights[0], pca.case_weights[0], pca.total_deviation[0]
    offsets, remote = pca.scores[0] - fit.scores.centre[0], np.zeros(n, dtype=bool)
    squared, df = row_dot(offsets @ np.linalg.pinv(fit.scores.cov[0]), offsets), np.full(count, rank)
    remote[rows] = calibrate(squared, df).scores(squared, df) > REMOTE_SCORE
    remote &= ~((cells < 0.5) & (z == z)).any(1)  # a bad cell can throw a row's scores far out on its own
    # A far row has central scores if the fit gave up its cells before it could project them.
    remote[rows] |= ((cells == 0) & (np.abs(z) > CELL_CUTOFF)).sum(1)[rows] > (z == z).sum(1)[rows] / 2
    return Weights(
        cells * (z == z), cases, deviation, remote, fit.root[0, rank:][subsample(count, 500)].copy(), pca.cell_scales[0]
    )
