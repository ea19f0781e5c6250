"""cellMR from end to end: standardise, tune, estimate the covariance, and read off the regression."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine import tuning
from cellreg.engine.arrays import Flags, Floats, subsample, zero_missing
from cellreg.engine.cellcov import CellCov, cellcov
from cellreg.engine.cleaning import Filled, fit_conditional_cleaner
from cellreg.engine.coefficients import FixedStep, assemble, fixed_step, imitate_intercept, raw_intercepts, raw_slopes
from cellreg.engine.collinearity import collinear_columns
from cellreg.engine.fixed_effects import fixed_basis
from cellreg.engine.macropca import macropca, screen
from cellreg.engine.mcd import squared_distances
from cellreg.engine.predictors import PredictorModel, fit_predictor_model
from cellreg.engine.problem import Options, Problem
from cellreg.engine.refine import Refinement, refine
from cellreg.engine.ridge import RidgePath, path_from_root
from cellreg.engine.standardise import Standardiser, fit_standardiser
from cellreg.parallel import Workers

FORCED_PENALTY = 1e-8  # of the predictors' mean variance


@dataclass(frozen=True)
class Weights:
    """How the fit treated each of the n rows and d joint columns."""

    cells: Floats  # (n, d)
    cases: Floats  # (n,)
    total_deviation: Floats  # (n,) from cellPCA
    score_distances: Floats  # (n,) squared, inside its subspace
    residual_root: Floats  # (m, d) a sample of its weighted residuals
    residual_scales: Floats  # (d,)


@dataclass(frozen=True)
class Estimate:
    coefficients: Floats  # (1 + P, q), the intercept first
    resid_cov: Floats  # (q, q)
    rank: int
    ridge: float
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
    refinement: Refinement | None
    predictors: PredictorModel | None  # where the fit itself needed it


def estimate(problem: Problem, options: Options, workers: Workers) -> Estimate:
    """Fit cellMR, or its refinement."""
    p, joint = problem.p, problem.joint()
    searching = p > 0 and (_is_grid(options.ranks) or _is_grid(options.penalties))
    predictors = filled = None
    if searching or not (problem.continuous.all() and problem.intercept):
        predictors, filled = fit_predictor_model(problem)
    fixed = _fixed_columns(problem, predictors)
    basis = fixed_basis(fixed)
    standardiser = fit_standardiser(joint, fixed, basis)
    z = standardiser.apply(joint, fixed)
    del joint
    if problem.sources.size:
        filled = fit_conditional_cleaner(z[:, :p])[1]
    units = penalty_units(standardiser, options)
    collinear = collinear_columns(problem.exog, problem.intercept)
    singular = bool(collinear[problem.continuous].any()) or p >= len(z)
    penalties = _penalty_grid(options.penalties, units[:p], singular)
    target = tuning.Target(z[:, :p] if filled is None else filled.values, z[:, p:], units[:p], units[p:])

    screening = screen(z)
    ranks = options.ranks or tuning.default_ranks(len(z), options.folds, p, z.shape[1] - p)
    rank, ridge, cv = ranks[0], float(penalties[0]), np.empty((0, 3))
    if searching and not (options.refine and len(ranks) == 1):
        cv = tuning.tune(screening, target, ranks, penalties, options, workers)
        rank, ridge = tuning.best(cv)

    fit = cellcov(z, macropca(screening, rank), rank)
    del screening
    refinement = refine(z, p, fit) if options.refine else None
    if refinement is None:
        path, scatter = path_from_root(fit.mean, fit.root, units[:p]), fit.root[0, :, p:].T @ fit.root[0, :, p:]
    else:
        if p and len(penalties) > 1:
            cv = tuning.tune_refined(refinement, z, target, rank, penalties, options)
            rank, ridge = tuning.best(cv)
        path, (scatter,) = refinement.path(z, units[:p])
    if ridge == 0 and _is_singular(path):
        ridge, singular = FORCED_PENALTY * float(np.mean(units[:p] ** 2)), True

    (intercepts,), (slopes,) = path.coefficients(ridge)
    resid_cov = (scatter - path.explained(ridge)[0]) * np.outer(standardiser.scale[p:], standardiser.scale[p:])
    weights = _weights(fit, refinement)
    step, origin = None, np.zeros(len(problem.continuous))
    rest = raw_intercepts(standardiser, intercepts, raw_slopes(standardiser, slopes))
    if filled is not None and not (problem.continuous.all() and problem.intercept):
        # A far cell that the joint fit accepted is a good leverage point, and stays.
        trusted = weights.cells[:, :p] * weights.cases[:, None] > 0.5
        filled = Filled(np.where(trusted, z[:, :p], filled.values), filled.variances * ~trusted)
        if fixed.size:
            step = fixed_step(basis, standardiser, fixed, z[:, p:], filled, slopes)
            rest = step.coefficients
        if not problem.intercept:
            origin, misfit = _through_origin(problem, standardiser, fixed, filled, ridge / units[:p] ** 2)
            resid_cov = resid_cov + misfit * np.outer(rest[0], rest[0])

    return Estimate(
        coefficients=assemble(problem, rest, raw_slopes(standardiser, slopes), origin),
        resid_cov=_positive_semidefinite(resid_cov),
        rank=rank,
        ridge=ridge,
        cv=cv,
        converged=fit.pca.converged if refinement is None else refinement.converged,
        collinear=collinear,
        ridge_forced=singular,
        crowded=basis.crowded,
        standardiser=standardiser,
        fixed=fixed,
        fixed_step=step,
        origin=origin,
        weights=weights,
        refinement=refinement,
        predictors=predictors,
    )


def penalty_units(standardiser: Standardiser, options: Options) -> Floats:
    """The factors (d,) that take standardised columns to the scale of the penalty and of the criterion."""
    return np.ones(len(standardiser.scale)) if options.standardize else standardiser.scale


def _is_grid(values: list[int] | list[float] | None) -> bool:
    return values is None or len(values) > 1


def _is_singular(path: RidgePath) -> bool:
    values = path.eigenvalues[0]
    return bool(len(values)) and (len(values) < path.axes.shape[1] or values[0] <= 1e-13 * values[-1])


def _penalty_grid(given: list[float] | None, units: Floats, singular: bool) -> Floats:
    variance = float(np.mean(units**2)) if len(units) else 1.0
    grid = tuning.PENALTIES * variance if given is None else np.array(given)
    return np.unique(np.where(singular & (grid == 0), FORCED_PENALTY * variance, grid))


def _fixed_columns(problem: Problem, predictors: PredictorModel | None) -> Floats:
    """The discrete and derived columns, with a gap wherever a derived one comes from a far-out source cell."""
    fixed = problem.exog[:, ~problem.continuous]
    if predictors is not None and problem.sources.size:
        weights = predictors.clean(problem.variables(), problem.exog[:, problem.discrete]).weights
        fixed[(weights[:, problem.p :] < 0.5) @ problem.depends[~problem.continuous].T] = np.nan
    return fixed


def _through_origin(
    problem: Problem, standardiser: Standardiser, fixed: Floats, filled: Filled, penalties: Floats
) -> tuple[Floats, float]:
    p, scale = problem.p, standardiser.scale
    design, raw_penalties = np.empty(problem.exog.shape), np.zeros(len(problem.continuous))
    design[:, problem.continuous] = standardiser.baseline(fixed)[..., :p] + scale[:p] * filled.values
    design[:, ~problem.continuous] = standardiser.fixed_means + zero_missing(fixed - standardiser.fixed_means)
    raw_penalties[problem.continuous] = penalties * scale[:p] ** 2
    return imitate_intercept(design, raw_penalties)


def _weights(fit: CellCov, refinement: Refinement | None) -> Weights:
    pca, rank = fit.pca, fit.pca.scores.shape[-1]
    cells, cases = pca.cell_weights[0], pca.case_weights[0]
    if refinement is not None:
        cells, cases = 1.0 * ~refinement.hidden, 1.0 * refinement.kept
    distances = squared_distances(pca.scores, fit.scores.centre, fit.scores.cov)[0] if rank else np.zeros(len(cases))
    sample = fit.root[0, rank:][subsample(len(cases), 500)].copy()
    return Weights(cells, cases, pca.total_deviation[0], distances, sample, pca.cell_scales[0])


def _positive_semidefinite(cov: Floats) -> Floats:
    """Remove the rounding error that makes an exact fit's error variance negative."""
    cov = (cov + cov.T) / 2
    np.fill_diagonal(cov, np.maximum(np.diag(cov), 0))
    return cov
