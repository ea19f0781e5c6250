"""What a user must know about a fit, in words. The same sentences serve as warnings and as the summary's notes."""

from itertools import compress

from cellreg.fit import Fit, fitted_columns

SHOWN_NAMES = 6


def fit_caveats(fit: Fit) -> list[str]:
    """Of the estimate."""
    estimate, layout, out = fit.estimate, fit.design.layout, []
    if not estimate.converged:
        step = "EM" if fit.options.refine else "cellPCA"
        out.append(f"{step} did not converge, so the estimates are unreliable. Try a lower rank, or fewer columns.")
    if estimate.collinear.any():
        names = list(compress(compress(layout.terms, fitted_columns(layout)), estimate.collinear))
        more = f" and {len(names) - SHOWN_NAMES} more" if len(names) > SHOWN_NAMES else ""
        out.append(
            f"The predictors {', '.join(map(repr, names[:SHOWN_NAMES]))}{more} are collinear, so a ridge penalty was "
            "forced and they share their effect. Their separate coefficients mean little: drop one to separate them."
        )
    elif estimate.ridge_forced and (fit.options.penalties == [0] or fit.problem.p < len(fit.problem.exog) / 2):
        out.append(
            f"The predictors' covariance is singular, so a ridge penalty of {estimate.ridge:.2g} was forced. Drop "
            "collinear predictors, or leave ridge as None to choose the penalty by cross-validation."
        )
    if estimate.crowded:
        out.append(
            "The discrete and derived columns number more than half the rows, so a ridge penalty was forced on them: "
            "their coefficients and intervals are shrunken. Merge rare levels, or drop terms, to avoid that."
        )
    return out


def bootstrap_caveats(fit: Fit) -> list[str]:
    """Of the resamples; this runs them."""
    result, count, out = fit.bootstrap, fit.options.n_boot, []
    if result.failed:
        out.append(
            f"{result.failed} of the {count} resamples failed, for want of a good value in some column. The intervals "
            "rest on the others, and may be too narrow. Leave out columns that are nearly empty."
        )
    if not result.converged and not fit.options.refine:
        out.append(
            "The bias correction did not converge, so the intervals may be off centre. The data may be far from "
            "Gaussian, or too few: compare with refine=True."
        )
    if result.unconverged:
        out.append(
            f"{result.unconverged} of the {count} resamples did not converge. They count with their best iterate."
        )
    return out
