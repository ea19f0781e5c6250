"""cellMR behind the interface of `engine.api`: as published, with its departures, and where it suits the table."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.builder import Inspection
from cellreg.engine.distribution import Bootstrap
from cellreg.engine.estimate import Estimate
from cellreg.engine.estimators.cellmr.cellboot import cellboot
from cellreg.engine.estimators.cellmr.comparison import collapsed, disagrees, fits_better
from cellreg.engine.estimators.cellmr.fit import CellMRFit, cellmr
from cellreg.engine.estimators.cellmr.printed_rules import inspect_as_printed
from cellreg.engine.estimators.refined.estimator import (
    RefinedModel,
    check_limits,
    check_second_fit,
    check_support,
    refined_model,
)
from cellreg.engine.estimators.refined.fit import Refined, fit_refined
from cellreg.engine.estimators.refined.inspection import inspect_refined
from cellreg.engine.estimators.refined.reference import Reference, complete_reference
from cellreg.engine.estimators.refined.suitability import Misfits, find_misfits, misfit_findings
from cellreg.engine.findings import Finding, clear, found, not_run
from cellreg.engine.prepared import prepare
from cellreg.engine.problem import Options, Problem
from cellreg.parallel import Workers


@dataclass(frozen=True)
class CellMRModel:
    fit: CellMRFit
    refined: Refined | None  # it classifies the cells and checks the assumptions; None for the method as published
    options: Options
    findings: tuple[Finding, ...]

    @property
    def estimate(self) -> Estimate:
        fit = self.fit
        return Estimate(
            estimator="paper" if self.refined is None else "cellMR",
            coefficients=fit.coefficients,
            means=np.zeros(fit.slopes.shape[1], dtype=bool),
            rank=fit.rank,
            ridge=fit.ridge,
            cv=fit.cv,
            converged=fit.converged,
            collinear=fit.table.collinear,
            ridge_forced=fit.ridge_forced,
            levels_shrunk=fit.table.basis.crowded,
            findings=(*self.findings, check_support(fit.table, fit.inliers)),
        )

    @property
    def reference(self) -> Reference | None:
        return None if self.refined is None else complete_reference(self.refined)

    def distribution(self, workers: Workers) -> Bootstrap:
        bootstrap = cellboot(self.fit, self.options, workers)
        if self.refined is None or fits_better(self.fit, bootstrap.corrected, self.refined):
            return bootstrap
        return replace(bootstrap, diverged=disagrees(self.refined, bootstrap.corrected, bootstrap.ridge))

    def inspect(self) -> Inspection:
        if self.refined is None or not self.options.settings.conditional_cleaning:
            return inspect_as_printed(self.fit, self.options.seed)
        weights = self.fit.weights
        inspection = inspect_refined(self.refined, self.refined.trained, self.fit.coefficients, weights.rejected)
        # The sources of derived columns have no weight in cellMR, and keep that of their classification.
        p, q = self.fit.slopes.shape
        cell_weights = inspection.diagnostics.cell_weights.copy()
        cell_weights[:, :p] = weights.cells[:, :p]
        cell_weights[:, -q:] = weights.cells[:, p:]
        diagnostics = replace(inspection.diagnostics, cell_weights=cell_weights, case_weights=weights.cases)
        return replace(inspection, diagnostics=diagnostics)


def fit_as_published(problem: Problem, options: Options, workers: Workers) -> CellMRModel:
    """Fit cellMR as its authors do, which involves no check of its assumptions."""
    codes = (
        "gaussian model",
        "response limit",
        "mean differs",
        "concentrated outliers",
        "point mass",
        "other units",
        "group set aside",
        "dependent rows",
    )
    findings = tuple(not_run(code, "the published method has no such checks") for code in codes)
    return CellMRModel(fit=cellmr(prepare(problem), options, workers), refined=None, options=options, findings=findings)


def fit_cellmr(problem: Problem, options: Options, workers: Workers) -> CellMRModel:
    """Fit cellMR, and report how the table departs from its model."""
    refined = fit_refined(problem, options)
    misfits = find_misfits(refined.trained, options)
    fit = _fit_beside(refined, options, workers)
    return _model(fit, refined, options, misfits or _failures(fit, refined))


def fit_cellmr_if_suitable(problem: Problem, options: Options, workers: Workers) -> CellMRModel | RefinedModel:
    """Fit cellMR if the table suits its model, and else the refinement, which says why."""
    refined = fit_refined(problem, options)
    misfits = find_misfits(refined.trained, options)
    if misfits:
        return refined_model(refined, options, misfits)
    fit = _fit_beside(refined, options, workers)
    if failures := _failures(fit, refined):
        return refined_model(refined, options, failures)
    if not fit.converged:
        return refined_model(refined, options, {"convergence": []})
    return _model(fit, refined, options, {})


def _fit_beside(refined: Refined, options: Options, workers: Workers) -> CellMRFit:
    """cellMR of the refinement's problem. The two share their screening, unless the refinement saw only a sample."""
    if refined.table.problem is refined.problem:
        return cellmr(refined.table, options, workers, refined.screening)
    return cellmr(prepare(refined.problem), options, workers)


def _failures(fit: CellMRFit, refined: Refined) -> Misfits:
    """The violations of cellMR's model that show only in its fit."""
    if disagrees(refined, fit.coefficients, fit.ridge):
        return {"capture": []}
    return {"hyperplane": []} if collapsed(fit) else {}


def _model(fit: CellMRFit, refined: Refined, options: Options, misfits: Misfits) -> CellMRModel:
    better = bool(misfits) and fits_better(fit, fit.coefficients, refined)
    findings = (
        *misfit_findings(misfits, refined.problem),
        found("cellMR fits better") if better else clear("cellMR fits better"),
        check_second_fit(refined),
        check_limits(refined.trained.scale),
    )
    typical = replace(refined, means=np.zeros_like(refined.means))
    return CellMRModel(fit=fit, refined=typical, options=options, findings=findings)
