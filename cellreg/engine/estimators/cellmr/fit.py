"""Section 2, cellMR from end to end: tune, estimate the scatter, correct its bias, and plug it in."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.cellmr import tuning
from cellreg.engine.estimators.cellmr.coefficients import (
    FixedStep,
    assemble,
    fixed_step,
    imitate_intercept,
    raw_intercepts,
    raw_slopes,
)
from cellreg.engine.estimators.cellmr.correction import (
    FINE_GRID,
    Correction,
    can_correct,
    correct,
    default_penalties,
    generalised_cv,
)
from cellreg.engine.estimators.cellmr.sample import Start
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, compress, ratio, row_dot, subsample, zero_missing
from cellreg.engine.numerics.distances import calibrate
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.fixed_point import unpack
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.ridge import PENALTIES, RidgePath, path_from_cov, path_from_root
from cellreg.engine.prepared import Prepared
from cellreg.engine.problem import Options, deal_folds
from cellreg.engine.robust_pca.cellcov import CellCov, cellcov
from cellreg.engine.robust_pca.macropca import Screening, macropca, screen
from cellreg.engine.robust_pca.ranks import check_ranks, start_rank
from cellreg.engine.screening.filling import Filled, draw_missing, fill_bad_cells
from cellreg.parallel import Workers

FORCED_PENALTY = 1e-8  # of the predictors' least variance
MAX_REALIGNMENTS = 4
MAX_MISALIGNMENT = 0.5  # in residual deviations
REMOTE_SCORE = 3.3  # a normal score; strict, since the MCD's own distances have long tails
NEARLY_EXACT = 0.1  # a residual deviation, over the response's own


@dataclass(frozen=True)
class Weights:
    """How a fit treated its n rows."""

    cells: Floats  # (n, p + q)
    cases: Floats  # (n,)
    total_deviation: Floats  # (n,) of (6)
    rejected: Flags  # (n,) rows that the fit gave up, though their total deviation may not show it
    residual_root: Floats  # (m, p + q) a sample of the weighted residuals from the subspace
    residual_scales: Floats  # (p + q,)


@dataclass(frozen=True)
class CellMRFit:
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
    start: Start  # cellCov
    correction: Correction | None  # None where the estimate is cellCov's own plug-in

    @property
    def inliers(self) -> Flags:
        """The response cells (n, q) on which the fixed columns' coefficients rest."""
        return self.fixed_step.inliers if self.fixed_step else ~np.isnan(self.table.problem.endog)

    def origin(self, ridge: float) -> Floats:
        """The proportions (P,) in which the columns stand in for an intercept that the model lacks; see `assemble`."""
        if self.table.problem.intercept or self.filled is None:
            return np.zeros(len(self.table.problem.continuous))
        return imitate_intercept(*self._design(ridge))

    def origin_errors(self, ridge: float) -> Floats:
        """A root (r, P) of the covariance of `origin`."""
        design, penalties = self._design(ridge)
        units = ratio(np.ones(1), np.linalg.norm(design, axis=0))
        (n, size) = design.shape
        bread = np.linalg.pinv((design * units).T @ (design * units) + np.diag(n * penalties * units**2), 1e-12)
        misses = (1 - design @ imitate_intercept(design, penalties)) * np.sqrt(n / max(n - size, 1))
        return compress(misses[:, None] * (design * units) @ bread) * units

    def _design(self, ridge: float) -> tuple[Floats, Floats]:
        """The cleaned design (n, P), and its columns' penalties (P,)."""
        assert self.filled is not None
        problem = self.table.problem
        standardiser = self.table.standardiser
        fixed = self.table.fixed
        design = np.empty(problem.exog.shape)
        penalties = np.zeros(len(problem.continuous))
        p = problem.p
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


def cellmr(table: Prepared, options: Options, workers: Workers, screening: Screening | None = None) -> CellMRFit:
    """Fit the prepared `table`, whose `screening` may be known."""
    for _ in range(1 + MAX_REALIGNMENTS):
        fit = _fit(table, options, workers, screening)
        if (effects := _realigned_effects(fit)) is None:
            break
        table = replace(table, standardiser=replace(table.standardiser, effects=effects))
        screening = None
    return fit


def _fit(table: Prepared, options: Options, workers: Workers, screening: Screening | None) -> CellMRFit:
    problem = table.problem
    standardiser = table.standardiser
    settings = options.settings
    p = problem.p
    rows = table.rows()
    z = table.z[rows]
    units = np.ones(z.shape[1]) if options.standardize else standardiser.scale
    singular = bool(table.collinear[problem.continuous].any()) or p >= len(table.z)
    grids = _Grids(units=units[:p], singular=singular)
    corrected = settings.corrected and can_correct(problem)

    if screening is None or np.isnan(z).any():
        screening = screen(draw_missing(z) if settings.drawn_missing else z, by_position=not settings.ordered_rows)
    rank, ridge, cv = _tune(table, screening, units, grids, corrected, options, workers)
    filled_in = screening.data
    first = macropca(screening, rank)
    del screening  # a million rows leave no room to spare
    scatter = cellcov(filled_in, first, rank, exact=not settings.shared_start)
    weights = _weights(scatter, rows, table.z)
    start = Start(mean=scatter.mean[0], root=compress(scatter.root[0]), cell_weights=weights.cells)

    correction = None
    converged = scatter.pca.converged
    if corrected:
        del scatter, first
        correction = correct(table, start, rank, settings)
        converged = correction.resampler.converged
        weights = _corrected_weights(weights, correction, table)
        path = path_from_cov(*unpack(correction.resampler.centre[None]), units[:p])
    else:
        path = path_from_root(scatter.mean, scatter.root, units[:p])
    free = table.free_slopes(units[:p]) if settings.shared_effects else None
    if free is not None:
        path = path.within(free, units[:p])
    if correction is not None and p and not len(cv):
        ridge, cv = _choose_penalty(path, correction, table, rank, grids, options, units[p:])
    if ridge == 0 and _is_singular(path, p if free is None else free.shape[1]):
        ridge = grids.forced
        singular = True

    # D of (11) goes on after the plug-in, which gives the same.
    (intercepts,), (slopes,) = path.coefficients(ridge)
    raw = raw_slopes(standardiser, slopes)
    rest = raw_intercepts(standardiser, intercepts, raw)
    filled = None
    step = None
    if table.fixed.size or not problem.intercept:
        filled = _filled_predictors(table.z[:, :p], weights)
        if table.fixed.size:
            step = fixed_step(table.basis, standardiser, table.fixed, table.z[:, p:], filled, slopes)
            rest = step.coefficients
    return CellMRFit(
        table=table,
        units=units[:p],
        rank=rank,
        ridge=ridge,
        ridge_forced=singular,
        cv=cv,
        converged=converged,
        weights=weights,
        slopes=raw,
        rest=rest,
        fixed_step=step,
        filled=filled,
        error_cov=path.error_cov(ridge)[0] * np.outer(standardiser.scale[p:], standardiser.scale[p:]),
        start=start,
        correction=correction,
    )


@dataclass(frozen=True)
class _Grids:
    """Makes grids of penalties for predictors in these `units` (p,), whose scatter may be `singular`."""

    units: Floats
    singular: bool

    @property
    def forced(self) -> float:
        """The penalty that stands in for 0 if the scatter is singular."""
        return FORCED_PENALTY * float(np.min(self.units**2)) if len(self.units) else FORCED_PENALTY

    def penalties(self, given: list[float] | None, default: Floats) -> Floats:
        """The `given` ones, or else the `default` ones, which are on the standardised scale."""
        variance = np.mean(self.units**2) if len(self.units) else 1.0
        grid = default * variance if given is None else np.array(given)
        return np.unique(np.where(self.singular & (grid == 0), self.forced, grid))


def _tune(
    table: Prepared,
    screening: Screening,
    units: Floats,
    grids: _Grids,
    corrected: bool,
    options: Options,
    workers: Workers,
) -> tuple[int, float, Floats]:
    """The rank, the penalty, and the table (candidates, 3) of the criterion (13), which is empty if that is not used.

    An estimate that is to be `corrected` owes only its start to the rank, and has a criterion of its own for the
    penalty. It needs (13) only to choose among ranks that the user gave.
    """
    p = table.problem.p
    rows = table.rows()
    z = table.z[rows]
    if corrected:
        ranks = options.ranks or [start_rank(len(z), z.shape[1], p)]
        penalties = grids.penalties(options.penalties, default_penalties(len(z), p, PENALTIES))
        wanted = len(ranks) > 1
    else:
        ranks = options.ranks or tuning.default_ranks(len(z), options.folds, p, z.shape[1] - p)
        penalties = grids.penalties(options.penalties, PENALTIES)
        wanted = any(grid is None or len(grid) > 1 for grid in (options.ranks, options.penalties))
    check_ranks(ranks, z)
    if not p or not wanted:
        return ranks[0], float(penalties[0]), np.empty((0, 3))
    part = table.problem.take(np.arange(len(table.z))[rows])
    deals = np.array([deal_folds(part, options, repeat) for repeat in range(tuning.repeats(len(z), options.settings))])
    cv, (rank, ridge) = tuning.tune(screening, z, units, deals, ranks, penalties, p, options.settings, workers)
    return rank, ridge, cv


def _choose_penalty(
    path: RidgePath,
    correction: Correction,
    table: Prepared,
    rank: int,
    grids: _Grids,
    options: Options,
    y_units: Floats,
) -> tuple[float, Floats]:
    """The penalty of the corrected estimate, and the table (candidates, 3) that shows the choice."""
    n_rows = len(table.z[table.rows(answered=True)])
    candidates = grids.penalties(options.penalties, default_penalties(n_rows, table.problem.p, FINE_GRID))
    if options.penalties is not None and len(candidates) == 1:
        return float(candidates[0]), np.empty((0, 3))
    n_effective = max(correction.sample.shares.sum() - table.basis.vectors.shape[1] + 1, n_rows / 4)
    ridge = float(candidates[generalised_cv(path, n_effective, candidates, y_units).argmin()])
    shown = np.union1d(grids.penalties(options.penalties, PENALTIES), ridge)
    criterion = generalised_cv(path, n_effective, shown, y_units)
    return ridge, np.column_stack([np.full(len(shown), rank), shown, criterion])[np.isfinite(criterion)]


def _corrected_weights(weights: Weights, correction: Correction, table: Prepared) -> Weights:
    """cellPCA's `weights`, with those of the cells and rows replaced by the corrected estimate's own."""
    cell_weights, case_weights = correction.weights(len(table.z))
    rejected = np.zeros(len(table.z), dtype=bool)
    rejected[correction.sample.candidates] = True
    rejected[correction.sample.rows] = False
    return replace(weights, cells=cell_weights, cases=case_weights, rejected=rejected)


def _realigned_effects(fit: CellMRFit) -> Floats | None:
    """The fixed columns' effects (r, d), with the responses' as the fit implies; None if they are close enough.

    Each column's baseline comes from a robust regression of its own, so they obey the model only up to sampling
    error. That is lost in ordinary noise, but would blur a relation that is exact, or nearly so.
    """
    p = len(fit.units)
    old = fit.table.standardiser
    step = fit.fixed_step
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
    pca = fit.pca
    (_, count, rank) = fit.pca.scores.shape
    n = len(z)
    cells = np.zeros((n, fit.mean.shape[1]))
    cases = np.zeros(n)
    deviation = np.full(n, np.nan)
    cells[rows] = pca.cell_weights[0]
    cases[rows] = pca.case_weights[0]
    deviation[rows] = pca.total_deviation[0]
    offsets = pca.scores[0] - fit.scores.centre[0]
    rejected = np.zeros(n, dtype=bool)
    squared = row_dot(offsets @ np.linalg.pinv(fit.scores.cov[0]), offsets)
    df = np.full(count, rank)
    rejected[rows] = calibrate(squared, df).scores(squared, df) > REMOTE_SCORE
    rejected &= ~((cells < 0.5) & ~np.isnan(z)).any(1)  # one outlying cell can throw the scores far out
    # A far row has central scores if the fit gave up its cells before it could project them.
    rejected[rows] |= ((cells == 0) & (np.abs(z) > CELL_CUTOFF)).sum(1)[rows] > (~np.isnan(z)).sum(1)[rows] / 2
    return Weights(
        cells * (~np.isnan(z)),
        cases,
        deviation,
        rejected,
        fit.root[0, rank:][subsample(count, 500)].copy(),
        pca.cell_scales[0],
    )
