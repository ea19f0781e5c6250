"""The checks of a mixed model's assumptions. Most have the codes, and so the messages, of the common checks."""

import numpy as np

from cellreg.engine.estimators.mixed.fit import MixedFit
from cellreg.engine.findings import Finding, clear, found, not_run
from cellreg.engine.models.constants import CLEAR, PARTED_LEVEL, PARTED_SLOPE, SENSITIVITY, SOFTENING
from cellreg.engine.models.levels import find_concentrations
from cellreg.engine.numerics.arrays import Floats, ratio, zero_missing
from cellreg.engine.numerics.fixed_effects import unsupported_columns
from cellreg.engine.problem import Problem

MANY_LOST = 0.15  # of a response's cells; the prior allows a tenth to be contaminated
UNEVEN = 2.0  # the errors' size in the highest third of the fitted values, over that in the lowest, or the reverse
LARGEST_ERROR = 20.0  # in scales; a larger one counts as this large
_NO_CHECK = "a mixed model has no such check"


def check_assumptions(problem: Problem, fit: MixedFit) -> list[Finding]:
    """Run each check, or record that it did not run."""
    findings = [
        _check_mean(problem, fit),
        _check_concentration(problem, fit),
        _check_support(problem, fit),
        _check_losses(problem, fit),
        _check_spread(fit),
        not_run("dependent rows", _NO_CHECK),
        not_run("other units", _NO_CHECK),
        not_run("group set aside", _NO_CHECK),
    ]
    if problem.variables.size:
        findings.append(not_run("point mass", _NO_CHECK))
    if np.ptp(problem.weights) > 0:
        findings.append(not_run("weights are no precisions", _NO_CHECK))
    return findings


def _check_mean(problem: Problem, fit: MixedFit) -> Finding:
    """Find a coefficient, or else the average row's fitted value, in which the typical response is not the mean."""
    if not fit.mean_estimates:
        return clear("mean differs")
    contrasts = np.eye(1 + problem.exog.shape[1])
    contrasts[0, 1:] = fit.model.predict_from(problem, fit.variable_cells).exog.mean(0)
    for response, estimate in fit.mean_estimates.items():
        typical = contrasts @ fit.model.responses[response].coefficients
        mean = contrasts @ estimate.coefficients
        std_errors = np.sqrt(np.einsum("ha,ha->h", contrasts @ estimate.covariance, contrasts))
        distances = ratio(np.abs(typical - mean), std_errors)
        distances[1:] /= PARTED_SLOPE
        distances[0] = 0 if (distances[1:] > 1).any() else distances[0] / PARTED_LEVEL  # a slope says more
        term = distances.argmax()
        if distances[term] > 1:
            return found(
                "mean differs",
                column=term - 1 if term else None,
                response=response,
                typical=typical[term],
                mean=mean[term],
                std_error=std_errors[term],
            )
    return clear("mean differs")


def _check_concentration(problem: Problem, fit: MixedFit) -> Finding:
    """Find the level of a fixed term in which a response's outliers on one side are most clearly concentrated."""
    cells = fit.response_cells
    sides = zero_missing(np.sign(cells.residuals)) * (cells.probabilities > 0.5) * ~fit.means
    for each in [*find_concentrations(problem, sides), *fit.concentrations]:
        return found(
            "concentrated outliers",
            column=each.columns[0],
            row=each.members(problem).argmax(),
            response=each.response,
            side=each.side,
            in_level=each.count,
            total=each.total,
        )
    return clear("concentrated outliers")


def _check_support(problem: Problem, fit: MixedFit) -> Finding:
    """Find the first response with discrete columns all of whose rows have lost their weight."""
    unsupported = unsupported_columns(problem.exog[:, problem.discrete], fit.weights > 0)
    for response in np.flatnonzero(unsupported.any(0)):
        columns = np.flatnonzero(problem.discrete)[unsupported[:, response]]
        return found("only outliers", response=response, columns=columns)
    return clear("only outliers")


def _check_losses(problem: Problem, fit: MixedFit) -> Finding:
    """Find the response that has lost most of its weight, if that is more than contamination would explain."""
    counts = (~np.isnan(problem.endog)).sum(0)
    lost = 1 - fit.weights.sum(0) / counts
    response = lost.argmax()
    if lost[response] > MANY_LOST + np.sqrt(MANY_LOST / counts[response]):
        return found("many responses set aside", response=response, proportion=lost[response])
    return clear("many responses set aside")


def _check_spread(fit: MixedFit) -> Finding:
    """Find the first response whose errors clearly grow or shrink with its fitted value."""
    for response, (errors, fitted) in enumerate(zip(fit.errors.T, fit.fitted.T, strict=True)):
        observed = ~np.isnan(errors)
        low, high = np.quantile(fitted[observed], [1 / 3, 2 / 3])
        thirds = [errors[observed & (fitted < low)], errors[observed & (fitted > high)]]
        if min(map(len, thirds)) < 5:
            continue
        logs = [_log_sizes(third) for third in thirds]
        difference = logs[1].mean() - logs[0].mean()
        std_error = np.sqrt(sum(each.var(ddof=1) / len(each) for each in logs))
        if abs(difference) > max(CLEAR * std_error, SENSITIVITY * np.log(UNEVEN)):
            return found("uneven spread", response=response, ratio=np.exp(difference / SENSITIVITY))
    return clear("uneven spread")


def _log_sizes(errors: Floats) -> Floats:
    return np.log(np.minimum(np.abs(errors), LARGEST_ERROR) + SOFTENING)
