"""Which estimator ran and why, and whether its numbers can be trusted."""

from cellreg.engine.findings import found_under
from cellreg.engine.select import CELLMR, unsupported_features
from cellreg.fitted import Fit, variable_names
from cellreg.formula.checks import listing

# The keys are those of saved files.
_MISFITS = {
    "shape": "the good values of {} are skewed, clustered or otherwise not Gaussian",
    "relation": "the relations of {} with the other predictors are curved or of unequal variance",
    "ties": "many values of {} are tied",
    "errors": "the errors of {} are skewed, heavy-tailed or otherwise not Gaussian",
    "spread": "the errors of {} have an uneven spread (heteroscedasticity)",
    "singular": "the predictors {} are almost collinear",
    "gaps": "half or more of the values are missing in {}",
    "dropout": "whether {} is missing depends on other columns",
    "few rows": "fewer than 80 rows cannot show that the data are Gaussian, as cellMR assumes",
    "few clusters": "fewer than 20 clusters are too few to resample",
    "small levels": "the discrete predictors have fewer than 20 rows for each level",
    "small group": "a level of a discrete predictor has fewer than 20 rows",
    "missing beside factors": "values of {} are missing, which can bias cellMR's effects of discrete and derived terms",
    "many columns": "the columns are too many for cellMR's bias correction and intervals",
    "exact": "the fit of {} is closer than cellMR's bias correction can resolve",
    "discrete gaps": "a discrete predictor has missing values",
    "rejected": "over a third of the values in {} count as outliers",
    "twins": "most rows are near copies of others",
    "hyperplane": "most rows, but not all, obey an exact relation among the predictors",
    "convergence": "cellMR did not converge",
    "capture": "outliers draw cellMR's coefficients far from those that the good cells follow",
}


def method_note(fit: Fit) -> str:
    """Which estimator ran, and why."""
    estimator = fit.estimator
    if not estimator.gives_reason:
        return f"{estimator.description}."
    if fit.options.method != "auto":
        reason = f"method='{fit.options.method}' asks for it"
    elif unsupported := unsupported_features(CELLMR, fit.problem, fit.options):
        reason = f"it alone takes {unsupported[0]}"
    elif fit.estimate.factor_covariance:
        reason = "it can set aside responses that are constant or nearly empty"
    else:
        reason = _misfits(fit) or "the good cells look Gaussian, and the errors have a constant variance"
    return f"{estimator.description}, since {reason}."


def method_caveats(fit: Fit) -> list[str]:
    """Of an estimator that does not suit the table, or did not converge."""
    findings = fit.estimate.findings
    gaussian = fit.estimator.assumes_gaussian
    caveats = []
    if found_under(findings, "cellMR fits better"):
        caveats.append(
            f"cellMR's model may not hold, since {_misfits(fit)}. Yet it fits the cells that it kept more closely "
            "than the refinement does, so those that it set aside may be errors, such as values in other units. Check "
            "the cells with cell_weights below 0.5. If they are errors, correct them; if they are real, the relation "
            "is not linear over their range."
        )
    elif gaussian and (misfits := _misfits(fit)):
        caveats.append(
            f"cellMR's numbers cannot be trusted on this table, since {misfits}. Its slopes may be biased, "
            "and its intervals wrong. Use method='refined'."
        )
    if not fit.estimate.converged:
        remedy = (
            "Use method='refined'." if gaussian else "Look at diagnostic_plot(), and drop or transform odd columns."
        )
        if fit.mixed is not None:
            remedy = "Look at diagnostic_plot(), and transform a skewed response or simplify the random terms."
        caveats.append(f"The fit did not converge, so the estimates are unreliable. {remedy}")
    return caveats


def _misfits(fit: Fit) -> str:
    """The ways in which the table departs from cellMR's model; empty if there are none."""
    layout = fit.design.layout
    variables = variable_names(layout)
    reasons = []
    for finding in found_under(fit.estimate.findings, "gaussian model"):
        names = [variables[j] for j in finding.values["variables"]]
        names += [layout.responses[j] for j in finding.values["responses"]]
        reasons.append(_MISFITS[finding.values["reason"]].format(listing(names, 4)))
    return "; ".join(reasons)
