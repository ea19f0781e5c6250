"""The checks that every estimator gets. Each either runs, or leaves a record that it did not."""

from cellreg.engine.checks.bulk import check_group, check_mean_filled, check_rescaled
from cellreg.engine.checks.estimand import (
    check_concentration,
    check_incomplete_clusters,
    check_mean,
    check_precisions,
    check_sparse_clusters,
)
from cellreg.engine.checks.point_masses import check_point_masses
from cellreg.engine.estimators.refined.dependence import has_near_copies, has_replicates
from cellreg.engine.estimators.refined.reference import Reference
from cellreg.engine.findings import Finding, clear, found, not_run
from cellreg.engine.numerics.arrays import Indices
from cellreg.engine.problem import Options, Problem


def run_checks(problem: Problem, options: Options, reference: Reference | None, order: Indices) -> list[Finding]:
    """Check a fit of `problem`, whose rows were given at the places `order` (n,), on its `reference`."""
    findings = [] if problem.clusters is None else [check_sparse_clusters(problem)]
    # Sampling weights are the other remedy for dropout, and a mixed model would not take them.
    if problem.clusters is not None and problem.sampling_weights.min() == problem.sampling_weights.max():
        findings.append(check_incomplete_clusters(problem))
    findings += check_mean_filled(problem)
    independent = problem.clusters is None and problem.time is None
    applicable = {
        "mean differs": options.target == "auto",
        "concentrated outliers": True,
        "point mass": True,
        "other units": True,
        "group set aside": True,
        "dependent rows": independent,
        "weights are no precisions": problem.weights.min() < problem.weights.max(),
    }
    if reference is None:
        reason = "they need the refinement's fit of a response, and there is none"
        return findings + [not_run(code, reason) for code, applies in applicable.items() if applies]

    refined = reference.refined
    state = refined.trained
    partial = [check_concentration(refined), *check_point_masses(state)]
    partial += check_rescaled(refined)
    # A response in other units is such a group, and has been described already.
    if not any("factor" in finding.values and "response" in finding.values for finding in partial):
        partial.append(check_group(refined))
    if applicable["mean differs"]:
        partial.append(check_mean(refined))
    if applicable["weights are no precisions"]:
        partial.append(check_precisions(state))
    if independent:
        dependent = has_near_copies(state) or has_replicates(state, order[refined.rows])
        partial.append(found("dependent rows") if dependent else clear("dependent rows"))
    places = {
        "row": refined.rows,
        "column": reference.columns,
        "variable": reference.variables,
        "response": reference.responses,
    }
    findings += [finding.renumbered(**places) for finding in partial]
    if len(reference.responses) < problem.endog.shape[1] and reference.representative:
        findings.append(found("one response checked", responses=reference.responses))
    return findings
