"""What a user must know about a fit, in words. The same sentences serve as warnings and as the summary's notes."""

from itertools import compress

import numpy as np

from cellreg.engine.numerics.arrays import Flags
from cellreg.engine.numerics.distributions import CELL_CUTOFF, binomial_tail
from cellreg.engine.numerics.fixed_effects import fixed_basis, undetermined
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.tanh import C
from cellreg.engine.problem import MIN_OBSERVED
from cellreg.errors import CellRegError
from cellreg.fit import Fit, fitted_terms, variable_names
from cellreg.formula.checks import listing

MAX_SCALE_RATIO = 1e5  # of unstandardised predictors; beyond it rounding swamps the smaller one
MOST_REJECTED = 0.35  # the share of a column that can pass for outliers
WILD_SPREAD = 3.0  # a standard error over the one that the middle 80% of the resamples suggest
MIDDLE_80 = 2.563  # of a standard normal


def check_estimable(fit: Fit) -> None:
    """Refuse a fit in which some level, or other fixed column, has no response to go by."""
    step = fit.estimate.fixed_step
    found = None if step is None else _unsupported(fit, ~np.isnan(step.residuals), fit.design.layout.responses)
    if found:
        raise CellRegError(
            f"The effect of {found[0]} on '{found[1]}' cannot be estimated: that response is missing in all usable "
            "rows that would show it. Drop those rows, merge the level with another, or leave out the term."
        )


def check_scales(fit: Fit) -> None:
    """Refuse unstandardised predictors whose scales are too far apart for one penalty."""
    scales, names = fit.estimate.standardiser.scale[: fit.problem.p], variable_names(fit.design.layout)
    if not fit.options.standardize and scales.size and scales.max() > MAX_SCALE_RATIO * scales.min():
        raise CellRegError(
            f"'{names[scales.argmax()]}' varies {scales.max() / scales.min():.0e} times as much as "
            f"'{names[scales.argmin()]}', which is too much for a penalty in the data's own units. Change the units "
            "of one, or leave standardize as True."
        )


def _unsupported(fit: Fit, cells: Flags, names: list[str]) -> tuple[str, str] | None:
    """Some fixed terms, and the first of `names` whose `cells` (len(names), n) do not determine their coefficients."""
    estimate = fit.estimate
    if estimate.crowded or cells.all():
        return None
    basis = fixed_basis(estimate.fixed)
    terms = list(compress(fitted_terms(fit.design.layout), ~fit.problem.continuous))
    for j in np.flatnonzero(~cells.all(1)):
        lost = undetermined(basis, estimate.standardiser.fixed_spreads, cells[j])
        if lost.any():
            return listing(list(compress(terms, lost))), names[j]
    return None


def fit_caveats(fit: Fit) -> list[str]:
    """Of the estimate."""
    estimate, layout, out = fit.estimate, fit.design.layout, []
    if not estimate.converged:
        step = "EM" if fit.options.refine else "cellPCA"
        out.append(
            f"{step} did not converge, so the estimates are unreliable. Transform or drop odd columns, or lower "
            "the rank."
        )
    if estimate.collinear.any():
        names = list(compress(fitted_terms(layout), estimate.collinear))
        derived = fit.problem.depends[estimate.collinear].any()
        out.append(
            f"The predictors {listing(names)} are collinear, so a ridge penalty was "
            "forced and they share their effect. Their separate coefficients mean little: drop one to separate them."
            + (" If they are powers, centre the variable or use poly()." if derived else "")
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
    return out + _level_caveats(fit) + _gap_caveats(fit) + _shape_caveats(fit)


def _level_caveats(fit: Fit) -> list[str]:
    step = fit.estimate.fixed_step
    if step is None:
        return []
    problem, layout, out = fit.problem, fit.design.layout, []
    sizes = np.abs(step.residuals * step.precision)
    if found := _unsupported(fit, sizes < C * np.fmax(mscale(sizes), 1e-7)[:, None], layout.responses):
        out.append(
            f"The effect of {found[0]} on '{found[1]}' is unreliable, and its interval too narrow: all of the few rows "
            "that show it count as outliers. Check those rows, or merge rare levels."
        )
    if found := _unsupported(fit, ~np.isnan(problem.exog[:, problem.continuous]).T, variable_names(layout)):
        out.append(
            f"'{found[1]}' is missing in all rows that show the effect of {found[0]}, so that effect includes whatever "
            f"is unusual about '{found[1]}' there. Leave the column out, or merge the level with another."
        )
    return out


def _joint_names(fit: Fit) -> list[str]:
    """The names of the columns of `Problem.joint`."""
    return variable_names(fit.design.layout)[: fit.problem.p] + fit.design.layout.responses


def _gap_caveats(fit: Fit) -> list[str]:
    problem, names, out = fit.problem, _joint_names(fit), []
    # Rows without a response say nothing about the slopes, but may have had to stay in the fit.
    rows = ~np.isnan(problem.endog).all(1)
    if not fit.options.refine:
        rows |= ~np.isnan(fit.estimate.weights.total_deviation)
    observed = ~np.isnan(problem.joint()[rows])
    sparse = np.flatnonzero(observed.mean(0) <= 0.5)
    scarce = sparse[sparse < problem.p]
    shared = (1.0 * observed[:, scarce]).T @ observed[:, : problem.p] if scarce.size else np.empty(0)
    if shared.size and shared.min() < MIN_OBSERVED:
        first, second = np.unravel_index(shared.argmin(), shared.shape)
        out.append(
            f"'{names[scarce[first]]}' and '{names[second]}' are observed together in {shared.min():.0f} rows, too few "
            "to tell their effects apart, so their coefficients are unreliable. Leave one of them out."
        )
    if sparse.size and not fit.options.refine:
        out.append(
            f"Half or more of the values are missing in {listing([names[j] for j in sparse])}, which can bias the "
            "slopes and unsettle the intervals. Use refine=True, which copes with many gaps, or leave such columns out."
        )
    return out


def _shape_caveats(fit: Fit) -> list[str]:
    problem, weights = fit.problem, fit.estimate.weights
    z = fit.estimate.standardiser.apply(problem.joint(), fit.estimate.fixed)
    judged = ~np.isnan(z) & (weights.cases[:, None] > 0.5)
    # cellPCA also gives low weights to ordinary cells of a column that its subspace fits almost exactly.
    rejected = (judged & (weights.cells < 0.5) & (fit.options.refine | (np.abs(z) > CELL_CUTOFF))).sum(0)
    # A wide table has many chances of one such column.
    odd = binomial_tail(rejected, judged.sum(0), MOST_REJECTED) < 0.5 / len(rejected)
    if not odd.any():
        return []
    names = _joint_names(fit)
    return [
        f"Over a third of the values in {listing(list(compress(names, odd)))} count as outliers, so the fit may "
        "describe only part of the data. If such a column is skewed, transform it, as by a logarithm; if it falls into "
        "groups, add the factor that tells them apart."
    ]


def bootstrap_caveats(fit: Fit) -> list[str]:
    """Of the resamples; this runs them."""
    result, count, out = fit.bootstrap, fit.options.n_boot, []
    if result.ridge > 0:
        out.append(
            f"The resamples need a ridge penalty of {result.ridge:.3g}, so the intervals and p-values concern a "
            "shrunken target, not the unpenalised coefficients. To avoid that, use fewer or less related predictors."
        )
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
    draws = result.draws[~np.isnan(result.draws[:, 0, 0]), 1:]
    low, high = np.quantile(draws, [0.1, 0.9], axis=0)
    errors = draws.std(0)
    # The resamples of an exact relation differ by rounding alone.
    wild = (errors > WILD_SPREAD * (high - low) / MIDDLE_80) & (errors > 0.01 * np.abs(result.corrected[1:]))
    if wild.any():
        remedy = "Drop sparse or strongly related columns" if fit.options.refine else "Compare with refine=True"
        out.append(
            "A few wild resamples dominate the standard errors of "
            f"{listing(list(compress(fitted_terms(fit.design.layout), wild.any(1))))}, so those and the joint tests "
            f"are unreliable. The data may be far from Gaussian, or too few. {remedy}."
        )
    return out
