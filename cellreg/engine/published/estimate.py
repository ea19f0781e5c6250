"""cellMR from end to end: standardise, tune, estimate the covariance, and read off the regression."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, from_eigen, subsample, zero_missing
from cellreg.engine.numerics.collinearity import Relations, collinear_columns, find_relations
from cellreg.engine.numerics.fixed_effects import FixedBasis, fixed_basis
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.ridge import RidgePath, path_from_root
from cellreg.engine.numerics.standardise import Standardiser, fit_standardiser
from cellreg.engine.problem import MIN_OBSERVED, MIN_ROWS, Options, Problem
from cellreg.engine.published import tuning
from cellreg.engine.published.cellcov import CellCov, cellcov
from cellreg.engine.published.cleaning import Filled, fill_bad_cells
from cellreg.engine.published.coefficients import (
    FixedStep,
    assemble,
    fixed_step,
    imitate_intercept,
    raw_intercepts,
    raw_slopes,
)
from cellreg.engine.published.macropca import macropca, screen
from cellreg.engine.published.predictors import fit_predictor_model
from cellreg.engine.refined.refine import Refinement, refine
from cellreg.errors import CellRegError
from cellreg.parallel import Workers

FORCED_PENALTY = 1e-8  # of the predictors' least variance
MAX_UNANSWERED = 0.25  # the share of rows without a response beyond which they take no part
LOW_RANK = 3
MAX_REALIGNMENTS = 4
MAX_MISALIGNMENT = 0.5  # in residual deviations
NEARLY_EXACT = 0.1  # a residual deviation, over the response's own


@dataclass(frozen=True)
class Weights:
    """How the fit treated each of the n rows and d joint columns."""

    cells: Floats  # (n, d)
    cases: Floats  # (n,)
    total_deviation: Floats  # (n,) from cellPCA
    centre: Floats  # (d,) cellCov's
    to_scores: Floats  # (d, k) from centred rows to scores in its subspace, sphered by their MCD
    residual_root: Floats  # (m, d) a sample of its weighted residuals
    residual_scales: Floats  # (d,)


@dataclass(frozen=True)
class Estimate:
    coefficients: Floats  # (1 + P, q), the intercept first
    resid_cov: Floats  # (q, q) the plug-in
    rank: int
    ridge: float
    penalties: Floats  # (p,) what it adds to each standardised predictor's variance
    cv: Floats  # (candidates, 3) rank, ridge, criterion; empty where nothing was tuned
    converged: bool
    collinear: Flags  # (P,)
    ridge_forced: bool  # the predictors' scatter is singular, so that 0 could not be used
    crowded: bool  # the fixed columns' effects were shrunk
    standardiser: Standardiser  # of the joint columns
    fixed: Floats  # (n, r) with gaps where a source is missing or far out
    fixed_step: FixedStep | None
    origin: Floats  # (P,) see `assemble`
    weights: Weights
    refinement: Refinement | None  # of the informative rows

    def slopes(self, problem: Problem) -> Floats:
        """The slopes (p, q) that go with `fixed_step`: those from before a fit was forced through the origin."""
        assert self.fixed_step is not None
        moved = np.outer(self.origin, self.fixed_step.coefficients[0])
        return (self.coefficients[1:] - moved)[problem.continuous]


@dataclass(frozen=True)
class _Core:
    """The fit of a standardised table."""

    path: RidgePath
    response_scatter: Floats  # (q, q)
    rank: int
    ridge: float
    cv: Floats
    converged: bool
    weights: Weights
    refinement: Refinement | None


def estimate(problem: Problem, options: Options, workers: Workers) -> Estimate:
    """Fit cellMR, or its refinement."""
    fixed = _fixed_columns(problem)
    basis = fixed_basis(fixed, problem.sources)
    standardiser = fit_standardiser(problem.joint(), fixed, basis)
    relations = find_relations(problem.exog[:, problem.continuous], fixed)
    for _ in range(1 + MAX_REALIGNMENTS):
        result = _estimate(problem, options, workers, fixed, basis, standardiser, relations)
        realigned = _realign(problem, result)
        if realigned is None:
            break
        standardiser = realigned
    return result


def _realign(problem: Problem, fit: Estimate) -> Standardiser | None:
    """Give the responses the baseline that the fit implies; None if theirs is close enough to that.

    Each column's baseline comes from a robust regression of its own, so they obey the model only up to sampling
    error. That is lost in ordinary noise, but would blur a relation that is exact, or nearly so.
    """
    p, old, step = problem.p, fit.standardiser, fit.fixed_step
    if step is None or not p or fit.crowded:
        return None
    effects = step.coefficients[1:] + old.effects[:, :p] @ fit.slopes(problem)
    misalignment = (zero_missing(fit.fixed - old.fixed_means) @ (effects - old.effects[:, p:])).std(0)
    noise = np.fmax(mscale(step.residuals) * step.scale, 1e-7 * old.scale[p:])
    off = (misalignment > MAX_MISALIGNMENT * noise) & (noise < NEARLY_EXACT * old.scale[p:])
    if not off.any():
        return None
    return replace(old, effects=np.hstack([old.effects[:, :p], np.where(off, effects, old.effects[:, p:])]))


def _estimate(
    problem: Problem,
    options: Options,
    workers: Workers,
    fixed: Floats,
    basis: FixedBasis,
    standardiser: Standardiser,
    relations: Relations,
) -> Estimate:
    p, plain = problem.p, bool(problem.continuous.all()) and problem.intercept
    z = standardiser.apply(problem.joint(), fixed)
    rows = informative_rows(z)
    # cellPCA fits a row without responses too easily, so many such rows distort the slopes. EM is not misled.
    if not options.refine and np.isnan(z[rows, p:]).all(1).mean() > MAX_UNANSWERED:
        rows = answered_rows(z, p)

    units = penalty_units(standardiser, options)
    collinear = _collinear(problem, fixed, relations)
    free = relations.free_slopes(standardiser.scale[:p], units[:p])
    singular = bool(collinear[problem.continuous].any()) or p >= len(z)
    variances = units[:p] ** 2 if p else np.ones(1)
    forced = FORCED_PENALTY * float(variances.min())
    penalties = tuning.PENALTIES * variances.mean() if options.penalties is None else np.array(options.penalties)
    penalties = np.unique(np.where(singular & (penalties == 0), forced, penalties))
    core = _fit_core(z[rows], units, p, penalties, options, workers)
    ridge, weights = core.ridge, _spread(core.weights, rows, len(z))
    path = core.path if free is None else core.path.within(free, units[:p])
    if ridge == 0 and _is_singular(path, p if free is None else free.shape[1]):
        ridge, singular = forced, True

    (intercepts,), (slopes,) = path.coefficients(ridge)
    resid_cov = _positive_semidefinite(core.response_scatter - path.explained(ridge)[0])
    resid_cov *= np.outer(standardiser.scale[p:], standardiser.scale[p:])
    step, origin = None, np.zeros(len(problem.continuous))
    rest = raw_intercepts(standardiser, intercepts, raw_slopes(standardiser, slopes))
    if not plain:
        filled = _filled_predictors(z[:, :p], weights)
        if fixed.size:
            step = fixed_step(basis, standardiser, fixed, z[:, p:], filled, slopes)
            rest = step.coefficients
        if not problem.intercept:
            origin, misfit = _through_origin(problem, standardiser, fixed, filled, ridge / units[:p] ** 2)
            resid_cov = resid_cov + misfit * np.outer(rest[0], rest[0])

    return Estimate(
        coefficients=assemble(problem, rest, raw_slopes(standardiser, slopes), origin),
        resid_cov=resid_cov,
        rank=core.rank,
        ridge=ridge,
        penalties=ridge / units[:p] ** 2,
        cv=core.cv,
        converged=core.converged,
        collinear=collinear,
        ridge_forced=singular,
        crowded=basis.crowded,
        standardiser=standardiser,
        fixed=fixed,
        fixed_step=step,
        origin=origin,
        weights=weights,
        refinement=core.refinement,
    )


def informative_rows(z: Floats) -> Indices | slice:
    """The rows of the standardised table `z` (n, d) that hold a cell. Gaps in the fixed columns can empty a row."""
    observed = ~np.isnan(z)
    rows = observed.any(1)
    if rows.sum() < MIN_ROWS or observed.sum(0).min() < MIN_OBSERVED:
        raise CellRegError(
            "Too few rows are left once those with a missing or far-out value in a discrete column, an interaction, "
            "a polynomial or a spline are set aside. Drop the terms that have many gaps, or add rows."
        )
    return slice(None) if rows.all() else np.flatnonzero(rows)


def answered_rows(z: Floats, p: int) -> Indices | slice:
    """The rows of `z` (n, p + q) that hold a response; if those are too few for some column, the informative rows."""
    rows = np.flatnonzero(~np.isnan(z[:, p:]).all(1))
    if len(rows) == len(z) or len(rows) < MIN_ROWS or (~np.isnan(z[rows])).sum(0).min() < MIN_OBSERVED:
        return informative_rows(z)
    return rows


def penalty_units(standardiser: Standardiser, options: Options) -> Floats:
    """The factors (d,) that take standardised columns to the scale of the penalty and of the criterion."""
    return np.ones(len(standardiser.scale)) if options.standardize else standardiser.scale


def _fit_core(z: Floats, units: Floats, p: int, penalties: Floats, options: Options, workers: Workers) -> _Core:
    n, d = z.shape
    screening = screen(z)
    ranks = options.ranks or tuning.default_ranks(n, options.folds, p, d - p)
    if max(ranks) > tuning.max_rank(n, d):
        raise CellRegError(
            f"rank {max(ranks)} is too high for the {n} rows that gaps leave to the fit. Give at most "
            f"{tuning.max_rank(n, d)}, or leave it as None."
        )
    rank, ridge, cv = ranks[0], float(penalties[0]), np.empty((0, 3))
    if p and _is_tuned(options) and not (options.refine and len(ranks) == 1):
        cv = tuning.tune(screening, units, p, ranks, penalties, options, workers)
        rank, ridge = tuning.best(cv)
    start = macropca(screening, rank)
    # A high rank sees bad rows best, but can pass through bad cells. So the refinement also starts from a low one.
    low = [cellcov(z, macropca(screening, LOW_RANK), LOW_RANK)] if options.refine and rank > 2 * LOW_RANK else []
    del screening  # a million rows leave no room to spare
    fit = cellcov(z, start, rank)
    if not options.refine:
        path, responses = path_from_root(fit.mean, fit.root, units[:p]), fit.root[0, :, p:]
        scatter = responses.T @ responses - np.diag(fit.excess[0, p:])
        return _Core(path, scatter, rank, ridge, cv, fit.pca.converged, _weights(fit), None)

    refinement = refine(z, p, [fit, *low])
    if p and len(penalties) > 1:
        cv = tuning.tune_refined(refinement, z, units, p, rank, penalties, options)
        rank, ridge = tuning.best(cv)
    path, (scatter,) = refinement.path(z, units[:p])
    weights = replace(_weights(fit), cells=1.0 * ~refinement.hidden, cases=1.0 * refinement.kept)
    return _Core(path, scatter, rank, ridge, cv, refinement.converged, weights, refinement)


def _collinear(problem: Problem, fixed: Floats, relations: Relations) -> Flags:
    """The design columns (P,) that are collinear, in all complete rows or in all but a few bad ones."""
    exog, continuous = problem.exog, problem.continuous
    if problem.sources.size:  # a row with a far-out source takes no part, so it cannot tell columns apart
        exog = exog.copy()
        exog[:, ~continuous] = fixed
    found = collinear_columns(exog[relations.rows] if relations.vectors.size else exog, problem.intercept)
    # Those rows may lack a level that others have, so dependencies among the fixed columns are sought apart.
    found &= found[continuous].any()
    found[~continuous] |= collinear_columns(fixed, problem.intercept)
    return found


def _is_tuned(options: Options) -> bool:
    return any(grid is None or len(grid) > 1 for grid in (options.ranks, options.penalties))


def _is_singular(path: RidgePath, size: int) -> bool:
    values = path.eigenvalues[0]
    return bool(len(values)) and (len(values) < size or values[0] <= 1e-13 * values[-1])


def _fixed_columns(problem: Problem) -> Floats:
    """The discrete and derived columns, with a gap wherever a derived one comes from a far-out source cell."""
    fixed = problem.exog[:, ~problem.continuous]
    if problem.sources.size:
        weights = fit_predictor_model(problem).clean(problem.variables(), problem.exog[:, problem.discrete]).weights
        fixed[(weights[:, problem.p :] < 0.5) @ problem.depends[~problem.continuous].T] = np.nan
    return fixed


def _filled_predictors(x: Floats, weights: Weights) -> Filled:
    filled = fill_bad_cells(x)
    # A far cell that the joint fit accepted is a good leverage point, and stays.
    trusted = weights.cells[:, : x.shape[1]] * weights.cases[:, None] > 0.5
    return Filled(np.where(trusted, x, filled.values), filled.variances * ~trusted)


def origin_at(problem: Problem, fit: Estimate, penalties: Floats) -> Floats:
    """What `fit.origin` would be under other `penalties` (p,)."""
    if problem.intercept or np.array_equal(penalties, fit.penalties):
        return fit.origin
    x = fit.standardiser.apply(problem.joint(), fit.fixed)[:, : problem.p]
    return _through_origin(problem, fit.standardiser, fit.fixed, _filled_predictors(x, fit.weights), penalties)[0]


def _through_origin(
    problem: Problem, standardiser: Standardiser, fixed: Floats, filled: Filled, penalties: Floats
) -> tuple[Floats, float]:
    p, scale = problem.p, standardiser.scale
    design, raw_penalties = np.empty(problem.exog.shape), np.zeros(len(problem.continuous))
    design[:, problem.continuous] = standardiser.baseline(fixed)[..., :p] + scale[:p] * filled.values
    design[:, ~problem.continuous] = standardiser.fixed_means + zero_missing(fixed - standardiser.fixed_means)
    raw_penalties[problem.continuous] = penalties * scale[:p] ** 2
    return imitate_intercept(design, raw_penalties)


def _weights(fit: CellCov) -> Weights:
    pca, (_, n, rank) = fit.pca, fit.pca.scores.shape
    return Weights(
        cells=pca.cell_weights[0],
        cases=pca.case_weights[0],
        total_deviation=pca.total_deviation[0],
        centre=fit.mean[0],
        to_scores=np.linalg.pinv(fit.root[0, :rank], 1e-6),
        residual_root=fit.root[0, rank:][subsample(n, 500)].copy(),
        residual_scales=pca.cell_scales[0],
    )


def _spread(weights: Weights, rows: Indices | slice, n: int) -> Weights:
    """Give the rows that took no part weight 0, and no total deviation."""
    if len(weights.cases) == n:
        return weights
    padded = {}
    for name, filler in ("cells", 0.0), ("cases", 0.0), ("total_deviation", np.nan):
        values = getattr(weights, name)
        padded[name] = np.full((n, *values.shape[1:]), filler)
        padded[name][rows] = values
    return replace(weights, **padded)


def _positive_semidefinite(cov: Floats) -> Floats:
    """Remove the negative eigenvalues that rounding, or uneven gaps, can leave in an error covariance."""
    values, axes = np.linalg.eigh(cov)
    cov = cov if values[0] >= 0 else from_eigen(np.maximum(values, 0), axes)
    return (cov + cov.T) / 2
