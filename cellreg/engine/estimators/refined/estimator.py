"""The refinement behind the interface of `engine.api`."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.builder import Inspection
from cellreg.engine.distribution import Bootstrap
from cellreg.engine.estimate import Estimate
from cellreg.engine.estimators.refined.fit import Refined, fit_refined
from cellreg.engine.estimators.refined.inspection import inspect_refined
from cellreg.engine.estimators.refined.reference import Reference, complete_reference
from cellreg.engine.estimators.refined.suitability import PRECAUTIONS, Misfits, find_misfits, misfit_findings
from cellreg.engine.findings import Finding, clear, found
from cellreg.engine.models.responses import ResponseScale
from cellreg.engine.numerics.arrays import Flags
from cellreg.engine.prepared import Prepared
from cellreg.engine.problem import Options, Problem
from cellreg.parallel import Workers


@dataclass(frozen=True)
class RefinedModel:
    refined: Refined
    options: Options
    reasons: tuple[Finding, ...]  # for which it was chosen over cellMR

    @property
    def estimate(self) -> Estimate:
        refined = self.refined
        findings = (
            *self.reasons,
            found("mostly outliers") if refined.mostly_outliers else clear("mostly outliers"),
            _check_shifted_rows(refined),
            check_second_fit(refined),
            check_limits(refined.trained.scale),
            check_support(refined.table, refined.inliers),
        )
        return Estimate(
            estimator="refined",
            coefficients=refined.coefficients,
            means=refined.means,
            rank=refined.rank,
            ridge=refined.ridge,
            cv=refined.cv,
            converged=refined.converged,
            collinear=refined.table.collinear,
            ridge_forced=refined.ridge_forced,
            levels_shrunk=refined.table.basis.crowded,
            findings=findings,
        )

    @property
    def reference(self) -> Reference:
        return complete_reference(self.refined)

    def distribution(self, workers: Workers) -> Bootstrap:
        return self.refined.resample(self.options)

    def inspect(self) -> Inspection:
        return inspect_refined(self.refined, self.refined.states[0], self.refined.coefficients)


def fit_refinement(problem: Problem, options: Options, workers: Workers) -> RefinedModel:
    """Fit the refinement, because the options call for it."""
    refined = fit_refined(problem, options)
    return replace(refined_model(refined, options, find_misfits(refined.trained, options)), reasons=())


def refined_model(refined: Refined, options: Options, misfits: Misfits) -> RefinedModel:
    """From a fit of a table that departs from cellMR's model by these `misfits`."""
    # Under cellMR's model the typical response is the mean, and the two need not be compared.
    gaussian = misfits.keys() <= PRECAUTIONS
    compared = options.target == "auto" and not gaussian and not refined.means.all()
    reasons = misfit_findings(misfits, refined.problem)
    return RefinedModel(refined=replace(refined, compared=compared), options=options, reasons=reasons)


def check_second_fit(refined: Refined) -> Finding:
    """Report another fit of a short table that is about as likely, and the rows on which the two differ."""
    if refined.rival is None:
        return clear("second fit")
    return found(
        "second fit",
        rows=refined.rows[(refined.rival.inliers != refined.inliers).any(1)],
        responses=np.arange(len(refined.means)),
        changes=(refined.rival.coefficients - refined.trained.coefficients)[1:],
    )


def check_limits(scale: ResponseScale) -> Finding:
    """Report the responses that pile up at a floor or a ceiling."""
    responses = np.flatnonzero(~np.isnan(scale.limits))
    if not len(responses):
        return clear("response limit")
    return found("response limit", responses=responses, limits=scale.limits[responses])


def check_support(table: Prepared, inliers: Flags) -> Finding:
    """Find the first response with coefficients all of whose rows are not among the `inliers` (n, q)."""
    unsupported = table.unsupported(inliers)
    for response in np.flatnonzero(unsupported.any(0)):
        return found("only outliers", response=response, columns=np.flatnonzero(unsupported[:, response]))
    return clear("only outliers")


def _check_shifted_rows(refined: Refined) -> Finding:
    state = refined.trained
    set_aside = state.shifted_rows.members(state.problem) & ~state.kept
    count = round(len(refined.problem.endog) * float(np.mean(set_aside)))
    return found("shifted rows", count=count) if count else clear("shifted rows")
