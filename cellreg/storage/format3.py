"""Read format 3: turn its records into those of format 4."""

from typing import Any

import numpy as np

from cellreg.engine.findings import Finding, found, not_run
from cellreg.storage.records import Record

_SAME = ("coefficients", "means", "rank", "ridge", "cv", "converged", "collinear", "ridge_forced")


def migrate(old: Record) -> Record:
    """The same fit in format 4, which names its estimator, and keeps its findings as records."""
    estimate = old["estimate"]
    options = dict(old["options"])
    asked = dict(old["asked"])
    del options["refine"]
    method = {"auto": "auto", False: "cellMR", True: "refined"}[asked.pop("refine")]
    estimator = estimate["method"]
    if options["penalty"] != "ridge":
        estimator = "lasso"
    elif estimate["many"]:
        estimator = "many responses"
    n_variables = old["diagnostics"]["cell_residuals"].shape[1] - len(estimate["means"])
    findings = _findings(estimate, n_variables)
    if estimator in ("lasso", "many responses", "paper"):
        codes = ("mean differs", "concentrated outliers", "point mass", "dependent rows")
        findings += [not_run(code, "the release that made this fit had no such checks for it") for code in codes]
    design = old["design"]
    bootstrap = old["bootstrap"]
    if bootstrap is not None:
        student = bootstrap["student"]
        bootstrap = bootstrap | {"sandwich": None, "student": student and student | {"satterthwaite": None}}
    return old | {
        "design": design | {"random": None, "table": design["table"] | {"groups": None}},
        "mixed": None,
        "group_effects": None,
        "options": options | {"method": "paper" if options["paper"] else method},
        "asked": asked,
        "estimate": {key: estimate[key] for key in _SAME}
        | {
            "estimator": estimator,
            "levels_shrunk": estimate["crowded"],
            "factor_covariance": estimate["many"],
            "findings": [vars(finding) for finding in findings],
        },
        "bootstrap": bootstrap,
    }


def _findings(estimate: Record, n_variables: int) -> list[Finding]:
    """Format 3 had a field for each, and packed several of them into arrays of floats."""
    findings = [
        found(
            "gaussian model",
            reason=reason,
            variables=[j for j in columns if j < n_variables],
            responses=[j - n_variables for j in columns if j >= n_variables],
        )
        for reason, columns in estimate["misfits"].items()
    ]
    if estimate["replicates"]:
        findings.append(found("dependent rows"))
    if estimate["unlike_precisions"]:
        findings.append(found("weights are no precisions"))
    if estimate["shifted"]:
        findings.append(found("shifted rows", count=estimate["shifted"]))
    if estimate["parting"].size:
        term, response, typical, mean, std_error = estimate["parting"]
        places: dict[str, Any] = {"column": int(term) - 1 if term else None, "response": int(response)}
        findings.append(found("mean differs", typical=typical, mean=mean, std_error=std_error, **places))
    for key, code, names in (
        ("gathered", "concentrated outliers", ("column", "row", "response", "side", "in_level", "total")),
        ("lone_level", "level in few clusters", ("column", "row", "clusters")),
    ):
        if estimate[key].size:
            findings.append(found(code, **dict(zip(names, estimate[key].astype(int), strict=True))))
    if estimate["rival"].size:
        responses = np.arange(len(estimate["means"]))
        findings.append(
            found("second fit", rows=estimate["disputed"], responses=responses, changes=estimate["rival"][1:])
        )
    for variable, value, slope, slope_without in estimate["heaps"]:
        slopes = {} if np.isnan(slope) else {"slope": slope, "slope_without": slope_without}
        findings.append(found("point mass", variable=int(variable), value=value, **slopes))
    limited = np.flatnonzero(~np.isnan(estimate["limits"]))
    if len(limited) and not estimate["many"]:
        findings.append(found("response limit", responses=limited, limits=estimate["limits"][limited]))
    for response in np.flatnonzero(estimate["unsupported"].any(0))[:1]:
        columns = np.flatnonzero(estimate["unsupported"][:, response])
        findings.append(found("only outliers", response=response, columns=columns))
    return findings
