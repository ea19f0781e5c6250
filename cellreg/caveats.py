"""What a user must know about a fit, in words. The same sentences serve as warnings and as the summary's notes."""

from itertools import compress

import numpy as np

from cellreg.engine.numerics.arrays import subsample
from cellreg.engine.numerics.fixed_effects import unsupported_columns
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import MIN_OBSERVED
from cellreg.estimability import empty_cell
from cellreg.fitted import Fit, fitted_columns, fitted_terms, variable_names
from cellreg.formula.checks import counted, listing
from cellreg.formula.columns import model_columns
from cellreg.formula.ties import MOST_LEVELS
from cellreg.options import beyond_cellmr

WILD_SPREAD = 3.0  # a standard error over the one that the middle 80% of the resamples suggest
UNCONVERGED = 0.01  # of the resamples; fewer cannot move a percentile much
FEWEST_COMPARED, RAW_SIZE = 30, 100  # responses, and a value that no logarithm reaches
HEAP = 4  # how much commoner a limit is than the next value
MIDDLE_80 = 2.563  # of a standard normal

_MISFITS = {
    "shape": "the good values of {} are skewed, clustered or otherwise not Gaussian",
    "relation": "the relations of {} with the other predictors are curved or uneven",
    "ties": "many values of {} are tied",
    "errors": "the errors of {} are skewed, heavy-tailed or otherwise not Gaussian",
    "spread": "the errors of {} have an uneven spread",
    "singular": "the predictors {} are almost collinear",
    "gaps": "half or more of the values are missing in {}",
    "dropout": "the gaps in {} depend on other columns",
    "few rows": "the rows are too few to show that cellMR's model holds, or for cellBoot to be steady",
    "few clusters": "the clusters are too few for cellBoot to be steady",
    "small levels": "the discrete predictors have fewer than 20 rows for each level",
    "missing beside factors": "values of {} are missing, which can bias cellMR's effects of discrete and derived terms",
    "many columns": "the columns are too many for cellMR's bias correction",
    "discrete gaps": "a discrete predictor has gaps",
    "rejected": "over a third of the values in {} count as outliers",
    "twins": "most rows are near copies of others",
    "convergence": "cellMR did not converge",
    "capture": "bad cells draw cellMR's plane far from the one that the good cells follow",
}


def _reasons(fit: Fit) -> str:
    names = variable_names(fit.design.layout)
    misfits = [each for each in fit.estimate.misfits.items() if each[0] != "fits better"]
    return "; ".join(_MISFITS[kind].format(listing([names[j] for j in columns], 4)) for kind, columns in misfits)


def method_note(fit: Fit) -> str:
    """Which method ran, and why."""
    method, chosen = fit.estimate.method, fit.options.refine is None
    if method == "paper":
        return "This is cellMR with cellBoot as printed, as method='paper' asks."
    if method == "cellMR":
        why = (
            "the good cells look Gaussian, and the errors have an even spread"
            if chosen
            else "method='cellMR' asks for it"
        )
        return f"cellMR was fitted, since {why}."
    if fit.estimate.many:
        return (
            "The refinement for many responses was fitted, since they are too many for a full covariance: each has its "
            "own regression on its good cells, with a moderated t test. It is no part of the published method."
        )
    needed_by = beyond_cellmr(fit.table, fit.options.target, fit.options.penalty)
    why = _reasons(fit) if chosen else f"it alone takes {needed_by}" if needed_by else "method='refined' asks for it"
    return f"The refinement was fitted in place of cellMR, since {why}. It is no part of the published method."


def cluster_note(fit: Fit) -> str:
    """Of rows that were set aside together; empty if there are none."""
    return (
        f"{fit.estimate.shifted:,} rows lie close together and off the plane of the others, and are set aside. If they "
        "are a real subgroup, these estimates do not describe it: add a column that marks it."
    ) * bool(fit.estimate.shifted)


def fit_caveats(fit: Fit) -> list[str]:
    """Of the estimate."""
    estimate, layout, out = fit.estimate, fit.design.layout, []
    refined = estimate.method == "refined"
    if "fits better" in estimate.misfits:
        out.append(
            f"cellMR's model is in doubt, since {_reasons(fit)}. Yet it fits the cells that it kept more closely "
            "than the refinement does, so those that it set aside may be errors, such as values in other units. Check "
            "the cells with cell_weights below 0.5. If they are errors, correct them; if they are real, the relation "
            "is not linear over their range."
        )
    elif estimate.misfits and not refined:
        out.append(
            f"cellMR's numbers cannot be trusted on this table, since {_reasons(fit)}. Its slopes may be biased, "
            "and its intervals wrong. Use method='refined'."
        )
    if not estimate.converged:
        step, remedy = ("The refinement", "give a larger ridge") if refined else ("cellMR", "use method='refined'")
        out.append(f"{step} did not converge, so the estimates are unreliable. Drop odd columns, or {remedy}.")
    if not estimate.crowded and (estimate.collinear.any() or "aside" in layout.roles) and (cell := empty_cell(fit)):
        out.append(
            f"There is no row where {cell}, so nothing shows that cell's mean, and the interaction's separate "
            "coefficients mean little. wald_test_terms() and marginal_means() give what can be estimated."
        )
    elif estimate.collinear.any():
        names = list(compress(fitted_terms(layout), estimate.collinear))
        derived = fit.problem.depends[estimate.collinear].any()
        out.append(
            f"The predictors {listing(names)} are collinear, so they share their effect. Their separate coefficients "
            "mean little: drop one to separate them."
            + " If they are powers, centre the variable or use poly()."
            * int(derived)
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
    if estimate.replicates:
        out.append(
            "Rows look dependent, like replicates or a time series: neighbouring or matching rows have similar "
            "residuals, so the intervals may be too narrow. Give clusters= the label of each independent unit, or "
            "time= for a series, or add the factor or the curve that those rows share."
        )
    kinds = (
        _target_caveats,
        _design_caveats,
        _rival_caveats,
        _limit_caveats,
        _heap_caveats,
        _level_caveats,
        _gap_caveats,
    )
    return out + [caveat for kind in kinds for caveat in kind(fit)]


def _level_name(fit: Fit, column: float, row: float) -> str:
    """The level that a used `row` has in the term of a fitted design `column`."""
    design, place = fit.design, np.flatnonzero(fitted_columns(fit.design.layout))[int(column)]
    block = next(each for each in design.blocks if each.start <= place < each.stop)
    values = model_columns(design, fit.table)[fit.table.used].iloc[[int(row)]]
    names = dict.fromkeys(name for i in block.term for name in design.factors[i].columns.values())
    return " and ".join(f"'{name}' is {values[name].tolist()[0]!r}" for name in names)


def _target_caveats(fit: Fit) -> list[str]:
    estimate, layout, said = fit.estimate, fit.design.layout, []
    if estimate.gathered.size:
        column, row, response, side, count, total = estimate.gathered
        fact = (
            f"The far {'high' if side > 0 else 'low'} values of '{layout.responses[int(response)]}' gather where "
            f"{_level_name(fit, column, row)}: {count:.0f} of {total:.0f} lie there"
        )
        if estimate.means[int(response)]:
            return [f"{fact}. So they are taken as real, and count toward the mean. If they are errors, make them NaN."]
        said.append(f"{fact}. They are set aside as outliers, but may be that level's effect.")
    if estimate.parting.size:
        term, response, typical, mean, error = estimate.parting
        name = layout.responses[int(response)]
        what = f"the effect of '{fitted_terms(layout)[int(term) - 1]}' on '{name}'" if term else f"'{name}'"
        decimals = max(int(np.ceil(-np.log10(error))) + 1, 0)
        said.append(
            f"These estimates describe the typical row, which here is not the mean: {what} is {typical:.{decimals}f} "
            f"typically, but {mean:.{decimals}f} ± {error:.{decimals}f} on average."
        )
    advice = 'For differences in means, as least squares estimates them, give target="mean". sensitivity() shows both.'
    return [" ".join([*said, advice])] if said else []


def _design_caveats(fit: Fit) -> list[str]:
    estimate, out = fit.estimate, []
    if estimate.unlike_precisions:
        out.append(
            "The weights do not behave as precisions: rows with more weight have no smaller errors. If they are survey "
            "or inverse-probability weights, give them as sampling_weights=, since these estimates are then biased."
        )
    if estimate.lone_level.size:
        column, row, count = estimate.lone_level
        out.append(
            f"Only {counted(int(count), 'cluster')} can show the effect where {_level_name(fit, column, row)}. Its "
            "interval holds only if clusters vary there as they do elsewhere, which the data cannot check. Read it "
            "with care, or add clusters."
        )
    return out


def _rival_caveats(fit: Fit) -> list[str]:
    estimate, layout = fit.estimate, fit.design.layout
    if not estimate.rival.size:
        return []
    sizes = (
        np.abs(estimate.rival[1:]) * np.nanstd(fit.problem.exog, axis=0)[:, None] / np.nanstd(fit.problem.endog, axis=0)
    )
    term, response = np.unravel_index(sizes.argmax(), sizes.shape)
    slope, rows = estimate.coefficients[1 + term, response], fit.table.index[fit.table.used][estimate.disputed]
    return [
        f"This short table has a second fit that is about as likely. The two differ on which of the rows "
        f"{listing(rows.tolist(), 6)} are outliers: the effect of '{fitted_terms(layout)[term]}' on "
        f"'{layout.responses[response]}' is {slope:.3g} here, and {slope + estimate.rival[1 + term, response]:.3g} in "
        "the other. The intervals do not allow for that doubt. Check those rows."
    ]


def _limit_caveats(fit: Fit) -> list[str]:
    if fit.estimate.many:
        return _many_caveats(fit)
    out = []
    for name, column, limit in zip(fit.design.layout.responses, fit.problem.endog.T, fit.estimate.limits, strict=True):
        values, counts = np.unique(column[column == column], return_counts=True)
        if np.isnan(limit) or len(values) <= MOST_LEVELS:  # a scale or a 0/1
            continue
        at = np.searchsorted(values, limit)
        if counts[at] > HEAP * np.sort(counts[max(at - 1, 0) : at + 2])[-2]:  # else the zeros of a count
            end = "floor" if np.sum(column > limit) >= np.sum(column < limit) else "ceiling"
            out.append(
                f"'{name}' piles up at a {end} of {limit:g}, in {np.mean(column[column == column] == limit):.0%} "
                f"of the rows. The estimates describe the values as recorded, {end} included. If the {end} hides other "
                "values, as a detection limit does, their slopes are steeper, and need a censored regression."
            )
    return out


def _many_caveats(fit: Fit) -> list[str]:
    """One sentence for each kind of trouble, however many responses have it."""
    y, out = fit.problem.endog, []
    if aside := list(compress(fit.design.layout.responses, np.isnan(fit.estimate.coefficients[0]))):
        out.append(
            f"{counted(len(aside), 'response')} of {y.shape[1]:,} could not be fitted, and so have NaN: "
            f"{listing(aside, 4)}. Each is constant, nearly empty, or missing in nearly all of a level. Leave them out "
            "to avoid this."
        )
    some = y[:, subsample(y.shape[1], 2000)]
    centres, spreads = median(some.T), median(np.abs(some - median(some.T)).T)
    varied = (centres > 0) & (spreads > 0)
    if not (some < 0).any() and varied.sum() > FEWEST_COMPARED and np.nanmax(some) > RAW_SIZE:
        logs = np.log([centres[varied], spreads[varied]])
        if np.ptp(np.quantile(logs[0], [0.1, 0.9])) > np.log(5) and np.corrcoef(logs)[0, 1] > 0.8:
            out.append(
                "The responses look like raw counts or intensities: their spread grows with their size. Their long "
                "tails then pass for bad cells, and the tests lose power. Take logarithms first, as with "
                "np.log2(counts + 1), after scaling the samples to a common total."
            )
    return out


def _heap_caveats(fit: Fit) -> list[str]:
    out = []
    for j, value, fitted, without in fit.estimate.heaps:
        name, column = variable_names(fit.design.layout)[int(j)], fit.problem.variables[:, int(j)]
        end = "least" if value < np.nanmean(column) else "greatest"
        change = f": a slope of {fitted:.3g} is {without:.3g} among the other values" * (not np.isnan(fitted))
        out.append(
            f"'{name}' piles up at its {end} value, {value:.4g}, in {np.mean(column == value):.0%} of the rows, and "
            f"those rows lie off the line of the others{change}. If the value stands for others, as at a detection "
            f"limit, or for a state of its own, add to the formula a column that is 1 in those rows and 0 elsewhere."
        )
    return out


def _level_caveats(fit: Fit) -> list[str]:
    problem, layout, out = fit.problem, fit.design.layout, []
    terms, unsupported = fitted_terms(layout), fit.estimate.unsupported
    for j in np.flatnonzero(unsupported.any(0))[:1]:
        out.append(
            f"The effect of {listing(list(compress(terms, unsupported[:, j])))} on '{layout.responses[j]}' is "
            "unreliable, and its interval too narrow: all of the few rows that show it count as outliers. Check those "
            "rows, or merge rare levels."
        )
    if fit.options.penalty != "ridge":
        return out
    unseen = unsupported_columns(problem.exog[:, problem.discrete], ~np.isnan(problem.variables[:, : problem.p]))
    for j in np.flatnonzero(unseen.any(0))[:1]:
        name, effects = variable_names(layout)[j], list(compress(compress(terms, problem.discrete), unseen[:, j]))
        out.append(
            f"'{name}' is missing in all rows that show the effect of {listing(effects)}, so that effect includes "
            f"whatever is unusual about '{name}' there. Leave the column out, or merge the level with another."
        )
    return out


def _gap_caveats(fit: Fit) -> list[str]:
    problem, names = fit.problem, variable_names(fit.design.layout)
    observed = ~np.isnan(problem.variables[:, : problem.p])[~np.isnan(problem.endog).all(1)]
    scarce = np.flatnonzero(observed.mean(0) <= 0.5)
    shared = (1.0 * observed[:, scarce]).T @ observed
    if not shared.size or shared.min() >= MIN_OBSERVED:
        return []
    first, second = np.unravel_index(shared.argmin(), shared.shape)
    return [
        f"'{names[scarce[first]]}' and '{names[second]}' are observed together in {shared.min():.0f} rows, too few "
        "to tell their effects apart, so their coefficients are unreliable. Leave one of them out."
    ]


def bootstrap_caveats(fit: Fit) -> list[str]:
    """Of the resamples; this runs them."""
    result, count, out = fit.bootstrap, fit.options.n_boot, []
    if result.student is not None:
        return []
    refined = fit.estimate.method == "refined"
    if result.ridge > 0:
        remedy = "give ridge=0" if fit.estimate.method == "paper" else "use fewer or less related predictors"
        out.append(
            f"The intervals and p-values use a ridge penalty of {result.ridge:.3g}, so they concern shrunken "
            "coefficients, which that penalty pulls towards 0 and shares among related predictors, and not the true "
            f"ones. To avoid that, {remedy}."
        )
    if result.failed:
        out.append(
            f"{result.failed} of the {count} resamples failed, for want of a good value in some column. The intervals "
            "rest on the others, and may be too narrow. Leave out columns that are nearly empty."
        )
    if result.diverged:
        out.append(
            "The bias correction has run away: params_corrected lies far from the plane that the good cells follow, "
            "so it and the intervals cannot be trusted. It assumes Gaussian data, and enough rows. "
            "Use method='refined'."
        )
    elif not result.converged and refined:
        out.append(
            "The fit without a penalty did not converge, so the intervals may be off centre. Drop some predictors."
        )
    elif not result.converged:
        out.append(
            "The bias correction did not converge, so the intervals may be off centre. The data may be far from "
            "Gaussian, or too few: compare with method='refined'."
        )
    if result.unconverged > UNCONVERGED * count:
        out.append(
            f"{result.unconverged} of the {count} resamples did not converge. They count with their best iterate, so "
            "the intervals may be off. Compare with method='refined'."
        )
    if result.closed_form is not None:
        return out
    draws = result.good_draws[:, 1:]
    low, high = np.quantile(draws, [0.1, 0.9], axis=0)
    errors = draws.std(0)
    # The resamples of an exact relation differ by rounding alone.
    wild = (errors > WILD_SPREAD * (high - low) / MIDDLE_80) & (errors > 0.01 * np.abs(result.corrected[1:]))
    if wild.any():
        remedy = "Add rows or clusters, or drop terms" if refined else "Compare with method='refined'"
        out.append(
            "A few wild resamples dominate the standard errors of "
            f"{listing(list(compress(fitted_terms(fit.design.layout), wild.any(1))))}, so those and the joint tests "
            f"are unreliable. The data may be far from Gaussian, or too few. {remedy}."
        )
    return out
