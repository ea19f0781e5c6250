"""Prepare, choose, estimate. Only this module asks which estimator runs."""

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from cellreg.engine.checks.dependence import has_replicates, has_twins
from cellreg.engine.checks.estimand import find_gathered, find_lone_level, find_parting, unlike_precisions
from cellreg.engine.checks.normality import find_misfits
from cellreg.engine.checks.point_masses import bending_heaps
from cellreg.engine.diagnostics.builder import Diagnostics, Inspection, diagnose
from cellreg.engine.estimate import Bootstrap, Estimate
from cellreg.engine.estimators.cellmr.cellboot import cellboot
from cellreg.engine.estimators.cellmr.fit import CellMR, cellmr
from cellreg.engine.estimators.cellmr.printed_rules import diagnose_as_printed
from cellreg.engine.estimators.lasso.fit import LassoFit, fit_sparse
from cellreg.engine.estimators.many.fit import ManyResponseFit, fit_many, has_many, too_many, usable_responses
from cellreg.engine.estimators.many.set_aside import widen_bootstrap, widen_estimate, widen_inspection
from cellreg.engine.estimators.refined.classification import classify_cells
from cellreg.engine.estimators.refined.fit import Refined, fit_refined
from cellreg.engine.estimators.refined.penalties import can_interpolate
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.estimators.wide.reference import Reference, take_columns
from cellreg.engine.models.missing import mean_imputation
from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.engine.numerics.collinearity import collinear_columns
from cellreg.engine.order import order_by_value
from cellreg.engine.prepared import prepare
from cellreg.engine.problem import Options, Problem
from cellreg.engine.settings import PAPER
from cellreg.parallel import Workers

PRECAUTIONS = {"few rows", "small levels", "missing beside factors", "many columns"}  # the data may well be Gaussian
CLEARLY_SMALLER = 0.9  # a ratio of two fits' residuals
ASTRAY = 0.5, 5.0  # two planes disagree beyond this many error deviations, and times their sampling error


@dataclass(frozen=True)
class Outcome:
    """A fit whose later stages can still be run. The refinement also serves cellMR, as the judge of its cells."""

    problem: Problem  # in the engine's order
    order: Indices  # (n,) where its rows were given
    options: Options
    estimate: Estimate
    published: CellMR | None
    refined: Refined | None

    def resample(self, workers: Workers) -> Bootstrap:
        if self.published is None:
            assert self.refined is not None
            return self.refined.resample(self.options)
        found = cellboot(self.published, self.options, workers)
        if self.refined is None or _fits_better(self.published, found.corrected, self.refined):
            return found
        return replace(found, diverged=_astray(self.refined, found.corrected, found.ridge))

    def inspect(self) -> Inspection:
        """The cleaned rows and their diagnostics, in the order in which the rows were given."""
        problem, back = self.problem, np.argsort(self.order)
        if self.published is not None and not self.options.settings.conditional_cleaning:
            printed, cleaned, diagnostics = diagnose_as_printed(self.published, self.options.seed)
            return Inspection(
                printed, mean_imputation(np.zeros(problem.p)), cleaned.values[back], diagnostics.take(back)
            )
        assert self.refined is not None
        refined = self.refined
        state = refined.trained if self.published else refined.states[0]
        mean = replace(refined.mean, state=refined.states[-1]) if refined.means.any() else None
        classification, sizes, cleaner = classify_cells(state, problem, mean, refined.means)
        exog = state.basis.missing.fill(problem.design(np.arange(len(back)), classification.values))[0]
        if mean is not None:
            solution, scales = (
                refined.by_target([part(state), part(mean.state)])
                for part in map(attrgetter, ("solution", "errors.scales"))
            )
            state = replace(state, solution=solution, errors=replace(state.errors, scales=scales))
        # The plane that predicts best may pass through the rows, and then its residuals say nothing.
        answered = state.problem.endog == state.problem.endog
        plane = state.coefficients if can_interpolate(state.basis, answered) else self.estimate.coefficients
        remote = self.published.weights.remote if self.published else False
        diagnostics = diagnose(problem, exog, plane, state, classification, sizes, remote)
        if self.published is not None:
            diagnostics = _with_own_weights(diagnostics, self.published)
        return Inspection(cleaner, state.basis.missing, exog[back], diagnostics.take(back))


@dataclass(frozen=True)
class WideOutcome:
    """The same for many responses, or for a sparse fit."""

    order: Indices
    estimate: Estimate
    wide: ManyResponseFit | LassoFit | Outcome  # the last is of the usable responses, where those are not many

    def resample(self, workers: Workers) -> Bootstrap:
        if isinstance(self.wide, Outcome):
            return widen_bootstrap(self.wide.resample(workers), self._usable)
        return self.wide.resample()

    def inspect(self) -> Inspection:
        if isinstance(self.wide, Outcome):
            return widen_inspection(self.wide.inspect(), self._usable)
        return self.wide.inspect().take(np.argsort(self.order))

    @property
    def _usable(self) -> Flags:
        return ~np.isnan(self.estimate.coefficients[0])


def fit(problem: Problem, options: Options, workers: Workers) -> Outcome | WideOutcome:
    """Run cellMR or the refinement, as `options` say or as the table calls for."""
    order = order_by_value(problem) if options.settings.ordered_rows else np.arange(len(problem.endog))
    problem = problem.take(order)
    if options.penalty != "ridge" or has_many(problem, options):
        return _fit_wide(problem, order, options, workers)
    refined = None if options.settings == PAPER else fit_refined(problem, options)
    misfits = {} if refined is None else find_misfits(refined.trained)
    if refined is not None and has_twins(refined.trained):
        misfits["twins"] = []
    if options.refine is False or options.ranks:  # who sets cellMR's rank means to use it; cellBoot warns if unsteady
        misfits = {kind: columns for kind, columns in misfits.items() if not kind.startswith("few")}
    if options.refine is False:  # a precaution of the default, and no sign of trouble
        misfits.pop("missing beside factors", None)
    if refined is None or options.refine is False or (options.refine is None and not misfits):
        if refined is not None and refined.table.problem is problem:
            published = cellmr(refined.table, options, workers, refined.screening)
        else:
            published = cellmr(prepare(problem), options, workers)
        if refined is not None and not misfits and _astray(refined, published.coefficients, published.ridge):
            misfits = {"capture": []}
        elif not published.converged and options.refine is None:
            misfits = {"convergence": []}
        if options.refine is False or not misfits:
            if misfits and refined is not None and _fits_better(published, published.coefficients, refined):
                misfits["fits better"] = []
            refined = refined and replace(refined, means=np.zeros_like(refined.means))
            return Outcome(problem, order, options, _describe(published, refined, misfits, order), published, refined)
    assert refined is not None
    # Under the paper's model the typical plane is the mean's.
    refined = replace(
        refined, compared=options.target == "auto" and not misfits.keys() <= PRECAUTIONS and not refined.means.all()
    )
    return Outcome(problem, order, options, _describe(None, refined, misfits, order), None, refined)


def _fit_wide(problem: Problem, order: Indices, options: Options, workers: Workers) -> WideOutcome:
    wide: ManyResponseFit | LassoFit
    if options.penalty == "ridge":
        usable = usable_responses(problem)
        if not usable.all() and not too_many(problem, int(usable.sum())):
            return _fit_usable(problem.take(np.argsort(order)), usable, options, workers)
        wide = fit_many(problem, options, workers)
        own: dict[str, Any] = {
            "rank": wide.factors.shape[1],
            "ridge": 0.0,
            "cv": np.empty((0, 3)),
            "converged": wide.converged,
            "many": True,
            "collinear": wide.proxy.table.collinear,
            "limits": wide.widened(wide.scale.limits),
            "means": wide.widened(wide.means, options.target == "mean"),
        }
    else:
        wide = fit_sparse(problem, options, workers)
        table = wide.selection.table
        own = {
            "rank": 0,
            "ridge": wide.selection.penalty,
            "cv": np.column_stack([np.zeros(len(table)), table]) if len(table) > 1 else np.empty((0, 3)),
            "converged": wide.selection.converged and wide.robust.converged,
            "collinear": collinear_columns(problem.exog, problem.intercept),
            "limits": wide.scale.limits,
            "means": wide.means,
        }
    lone_level = find_lone_level(problem)
    lone_level[1:2] = order[lone_level[1:2].astype(int)]
    estimate = Estimate(
        method="refined",
        coefficients=wide.coefficients,
        ridge_forced=False,
        crowded=False,
        misfits={},
        unsupported=np.zeros((problem.exog.shape[1], problem.endog.shape[1]), dtype=bool),
        rival=np.empty((0, 0)),
        disputed=np.empty(0, dtype=int),
        lone_level=lone_level,
        **own,
        **_check_reference(wide.reference, order),
    )
    return WideOutcome(order=order, estimate=estimate, wide=wide)


def _fit_usable(problem: Problem, usable: Flags, options: Options, workers: Workers) -> WideOutcome:
    """The refinement of the `usable` responses, so that a constant one does not change the others' estimator."""
    part, variables = take_columns(problem, np.arange(problem.exog.shape[1]), np.flatnonzero(usable))
    outcome = fit(part, replace(options, refine=True, full=True), workers)
    assert isinstance(outcome, Outcome)
    estimate = widen_estimate(outcome.estimate, usable, len(variables), options.target)
    return WideOutcome(order=outcome.order, estimate=estimate, wide=outcome)


def _check_reference(reference: Reference | None, order: Indices) -> dict[str, Any]:
    """The findings of the checks on a wide fit's `reference`, with the indices of the whole problem."""
    if reference is None:
        none = np.empty(0)
        return {
            "parting": none,
            "gathered": none,
            "heaps": np.empty((0, 4)),
            "replicates": False,
            "unlike_precisions": False,
        }
    refined = reference.refined
    state = refined.trained
    places = order[refined.rows]
    parting = find_parting(refined)
    if parting.size:
        parting[0] = np.append(0, 1 + reference.columns)[int(parting[0])]
        parting[1] = reference.responses[int(parting[1])]
    gathered = find_gathered(refined)
    if gathered.size:
        gathered[0] = reference.columns[int(gathered[0])]
        gathered[1] = places[int(gathered[1])]
        gathered[2] = reference.responses[int(gathered[2])]
    heaps = bending_heaps(state)
    heaps[:, 0] = reference.variables[heaps[:, 0].astype(int)]
    independent = refined.problem.clusters is None and refined.problem.time is None
    return {
        "parting": parting,
        "gathered": gathered,
        "heaps": heaps,
        "replicates": independent and (has_twins(state) or has_replicates(state, places)),
        "unlike_precisions": unlike_precisions(refined),
    }


def _with_own_weights(diagnostics: Diagnostics, fit: CellMR) -> Diagnostics:
    """With cellMR's own weights. The sources of derived columns have none, and keep those of their classification."""
    p = fit.table.problem.p
    q = fit.table.problem.endog.shape[1]
    cell_weights = diagnostics.cell_weights.copy()
    cell_weights[:, :p] = fit.weights.cells[:, :p]
    cell_weights[:, -q:] = fit.weights.cells[:, p:]
    return replace(diagnostics, cell_weights=cell_weights, case_weights=fit.weights.cases)


def _astray(refined: Refined, coefficients: Floats, ridge: float) -> bool:
    """Whether a plane lies far from the refinement's, over the rows as that has cleaned them."""
    state, inliers = refined.trained, refined.inliers
    if len(state.solution) > len(inliers) / 4:  # each is then too unsure for the other to contradict it
        return False
    shrunk = state.shrunk(ridge)
    shrinkage = np.linalg.norm(shrunk.solution - state.solution, axis=0)  # the two penalise a little differently
    change = (
        (coefficients - shrunk.coefficients) / state.scale.scale / (np.maximum(state.errors.scales, 1e-3) + shrinkage)
    )
    counts = np.maximum(inliers.sum(0), 1)
    distance = np.sqrt((inliers * (change[0] + state.exog @ change[1:]) ** 2).sum(0) / counts)
    return bool((distance > np.maximum(ASTRAY[0], ASTRAY[1] * np.sqrt(len(state.solution) / counts))).any())


def _fits_better(published: CellMR, coefficients: Floats, refined: Refined) -> bool:
    """Whether these `coefficients` (1 + P, q) fit the cells that cellMR kept clearly better than the refinement's do.

    The two then disagree on which values are errors, and neither can be recommended over the other.
    """
    problem = published.table.problem
    design = refined.trained.basis.missing.fill(problem.exog)[0]
    weights = published.weights
    kept_rows = (weights.cases > 0.5) & (weights.cells[:, : problem.p] > 0.5).all(1)
    kept = kept_rows[:, None] & (weights.cells[:, problem.p :] > 0.5)
    own, other = (
        np.linalg.norm(np.where(kept, problem.endog - each[0] - design @ each[1:], 0), axis=0)
        for each in (coefficients, refined.coefficients)
    )
    return bool((own < CLEARLY_SMALLER * other).any() and not (other < CLEARLY_SMALLER * own).any())


def _shifted_rows(state: State, total: int) -> int:
    return round(total * np.mean(state.shifted_rows.members(state.problem) & ~state.kept))


def _describe(
    published: CellMR | None, refined: Refined | None, misfits: dict[str, list[int]], order: Indices
) -> Estimate:
    fit = published or refined
    assert fit is not None
    table, state = fit.table, refined.trained if refined else None
    rival, disputed = np.empty((0, 0)), np.empty(0, dtype=int)
    if refined is not None and refined.rival is not None:
        rival = refined.rival.coefficients - refined.trained.coefficients
        disputed = np.sort(order[refined.rows][(refined.rival.inliers != refined.inliers).any(1)])
    gathered, lone_level = np.empty(0), np.empty(0)
    if refined is not None:
        gathered, lone_level = find_gathered(refined), find_lone_level(refined.problem)
        gathered[1:2] = order[refined.rows][gathered[1:2].astype(int)]
        lone_level[1:2] = order[lone_level[1:2].astype(int)]
    return Estimate(
        method="refined" if published is None else "paper" if refined is None else "cellMR",
        coefficients=fit.coefficients,
        rank=fit.rank,
        ridge=fit.ridge,
        cv=fit.cv,
        converged=fit.converged,
        collinear=table.collinear,
        ridge_forced=fit.ridge_forced,
        crowded=table.basis.crowded,
        unsupported=table.unsupported(fit.inliers),
        misfits=misfits,
        limits=np.full(table.problem.endog.shape[1], np.nan) if state is None else state.scale.limits,
        replicates=refined is not None
        and table.problem.clusters is None
        and table.problem.time is None
        and ("twins" in misfits or has_replicates(refined.trained, order[refined.rows])),
        rival=rival,
        disputed=disputed,
        heaps=np.empty((0, 4)) if state is None else bending_heaps(state),
        means=refined.means if refined else np.zeros(table.problem.endog.shape[1], dtype=bool),
        parting=find_parting(refined) if refined else np.empty(0),
        gathered=gathered,
        lone_level=lone_level,
        unlike_precisions=refined is not None and unlike_precisions(refined),
        shifted=0 if published or state is None else _shifted_rows(state, len(order)),
    )
