"""The words for each finding of the engine. A new check adds one function here, and one entry in a table below."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cellreg.engine.findings import found_under
from cellreg.fitted import Fit, fitted_columns, fitted_terms, variable_names
from cellreg.formula.checks import as_written, counted, listing
from cellreg.formula.columns import model_columns
from cellreg.formula.ties import MOST_LEVELS

Values = Mapping[str, Any]
PILE_RATIO = 4  # how much commoner a floor or ceiling is than the next value
_FOR_THE_MEAN = (
    'For differences in means, as least squares estimates them, give target="mean". sensitivity() shows both.'
)


def finding_caveats(fit: Fit) -> list[str]:
    """For what the checks found, and the user must act on."""
    return _messages(fit, _CAVEATS)


def finding_notes(fit: Fit) -> list[str]:
    """For what else they found, and for the checks that did not run."""
    skipped: dict[str, list[str]] = {}
    for finding in fit.estimate.findings:
        if finding.status == "not_run":
            skipped.setdefault(finding.values["reason"], []).append(_SUBJECTS[finding.code])
    notes = _messages(fit, _NOTES)
    notes += [f"Not checked, since {reason}: {'; '.join(subjects)}." for reason, subjects in skipped.items()]
    weights = fit.table.weights
    if weights is not None and fit.table.has_unequal_weights and (weights[fit.table.used] % 1 == 0).all():
        notes.append("The weights are taken as precisions. If they count identical rows, repeat those rows instead.")
    return notes


def _messages(fit: Fit, table: Mapping[str, Callable[[Fit, Values], list[str]]]) -> list[str]:
    return [
        text
        for code, message in table.items()
        for finding in found_under(fit.estimate.findings, code)
        for text in message(fit, finding.values)
    ]


def _level(fit: Fit, values: Values) -> str:
    """The level that the finding's row has in the term of its design column."""
    design = fit.design
    place = np.flatnonzero(fitted_columns(design.layout))[values["column"]]
    block = next(each for each in design.blocks if each.start <= place < each.stop)
    row = model_columns(design, fit.table)[fit.table.used].iloc[[values["row"]]]
    names = dict.fromkeys(name for i in block.term for name in design.factors[i].columns.values())
    return " and ".join(f"'{name}' is {row[name].tolist()[0]!r}" for name in names)


def _response(fit: Fit, values: Values) -> str:
    return fit.design.layout.responses[values["response"]]


def _mostly_outliers(fit: Fit, values: Values) -> list[str]:
    return [
        "Over half of the rows or cells count as outliers, so the estimates describe a minority of the table. Look at "
        "diagnostic_plot(): the table may mix populations that need a factor, or have many equal values."
    ]


def _dependent_rows(fit: Fit, values: Values) -> list[str]:
    return [
        "Rows look dependent, like replicates or a time series: neighbouring or matching rows have similar "
        "residuals, so the intervals may be too narrow. Give clusters= the label of each independent unit, or "
        "time= for a series. Or add what those rows share: a random effect such as (1 | id), a factor or a curve."
    ]


def _concentrated_outliers(fit: Fit, values: Values) -> list[str]:
    side = "high" if values["side"] > 0 else "low"
    fact = (
        f"The far {side} values of '{_response(fit, values)}' gather where {_level(fit, values)}: "
        f"{values['in_level']} of {values['total']} lie there."
    )
    if fit.estimate.means[values["response"]]:
        return [f"{fact} So they are taken as real, and count toward the mean. If they are errors, make them NaN."]
    return [f"{fact} They are set aside as outliers, but may be that level's effect. {_FOR_THE_MEAN}"]


def _mean_differs(fit: Fit, values: Values) -> list[str]:
    subject = f"'{_response(fit, values)}'"
    if values["column"] is not None:
        subject = f"the effect of '{fitted_terms(fit.design.layout)[values['column']]}' on {subject}"
    decimals = max(int(np.ceil(-np.log10(values["std_error"]))) + 1, 0)
    typical, mean, std_error = (f"{values[key]:.{decimals}f}" for key in ("typical", "mean", "std_error"))
    return [
        f"These estimates describe the typical row, which here is not the mean: {subject} is {typical} typically, but "
        f"{mean} ± {std_error} on average. {_FOR_THE_MEAN}"
    ]


def _no_precisions(fit: Fit, values: Values) -> list[str]:
    return [
        "The weights do not behave as precisions: rows with more weight have no smaller errors. If they are survey "
        "or inverse-probability weights, give them as sampling_weights=, since these estimates are then biased. If "
        "they count identical rows, repeat those rows instead."
    ]


def _incomplete_clusters(fit: Fit, values: Values) -> list[str]:
    table = fit.table
    ways = {"clusters": "id"} if table.second_clusters is None else {"clusters": "id", "second_clusters": "id2"}
    names = [table.named.get(way, placeholder) for way, placeholder in ways.items()]
    replaced = ["clusters=", *(f"the terms with '{name}'" for name in names if name in fit.design.inputs)]
    if table.time is not None:
        replaced.append("time=")
    terms = " + ".join(f"(1 | {as_written(name)})" for name in names)
    remedy = f"write {terms} in the formula, in place of {' and '.join(replaced)}"
    if not ways.keys() <= table.named.keys():
        remedy = f"put the labels in the data as {listing(names)}, and {remedy}"
    if fit.estimator.is_sparse or fit.estimate.factor_covariance:
        remedy = f"fit the few responses and terms that matter, without a penalty, and {remedy}"
    return [
        f"'{_response(fit, values)}' is missing in {counted(values['count'], 'row')} whose cluster has other values of "
        "it. If that depends on those values, as when patients who do badly drop out, the estimates are biased, and "
        f"clusters= does not correct that. A mixed model does: {remedy}."
    ]


def _level_in_few_clusters(fit: Fit, values: Values) -> list[str]:
    return [
        f"Only {counted(values['clusters'], 'cluster')} can show the effect where {_level(fit, values)}. Its "
        "interval holds only if clusters vary there as they do elsewhere, which the data cannot check. Read it "
        "with care, or add clusters."
    ]


def _second_fit(fit: Fit, values: Values) -> list[str]:
    layout = fit.design.layout
    problem = fit.problem
    changes = np.array(values["changes"])
    if not changes.size:
        return []
    units = np.nanstd(problem.exog, axis=0)[:, None] / np.nanstd(problem.endog[:, values["responses"]], axis=0)
    term, place = np.unravel_index(np.abs(changes * units).argmax(), changes.shape)
    response = values["responses"][place]
    slope = fit.estimate.coefficients[1 + term, response]
    rows = fit.table.index[fit.table.used][sorted(values["rows"])]
    return [
        f"This short table has a second fit that is about as likely. The two differ on which of the rows "
        f"{listing(rows.tolist(), 6)} are outliers: the effect of '{fitted_terms(layout)[term]}' on "
        f"'{layout.responses[response]}' is {slope:.3g} here, and {slope + changes[term, place]:.3g} in "
        "the other. The intervals do not allow for that uncertainty. Check those rows."
    ]


def _response_limits(fit: Fit, values: Values) -> list[str]:
    messages = []
    for response, limit in zip(values["responses"], values["limits"], strict=True):
        column = fit.problem.endog[:, response]
        column = column[~np.isnan(column)]
        distinct, counts = np.unique(column, return_counts=True)
        at = np.searchsorted(distinct, limit)
        # The end of a rating scale is no limit, and neither are the zeros of a count.
        if len(distinct) <= MOST_LEVELS or counts[at] <= PILE_RATIO * np.sort(counts[max(at - 1, 0) : at + 2])[-2]:
            continue
        end = "floor" if np.sum(column > limit) >= np.sum(column < limit) else "ceiling"
        messages.append(
            f"'{fit.design.layout.responses[response]}' piles up at a {end} of {limit:g}, in "
            f"{np.mean(column == limit):.0%} of the rows. The estimates describe the values as recorded, {end} "
            f"included. If the {end} hides other values, as a detection limit does, their slopes are steeper, and need "
            "a censored regression."
        )
    return messages


def _raw_scale(fit: Fit, values: Values) -> list[str]:
    return [
        "The responses look like raw counts or intensities: their spread grows with their size. Their long "
        "tails then pass for outliers, and the tests lose power. Take logarithms first, as with "
        "np.log2(counts + 1), after scaling the samples to a common total."
    ]


def _point_mass(fit: Fit, values: Values) -> list[str]:
    name = variable_names(fit.design.layout)[values["variable"]]
    column = fit.problem.variables[:, values["variable"]]
    value = values["value"]
    end = "least" if value < np.nanmean(column) else "greatest"
    change = ""
    if "slope" in values:
        change = f": a slope of {values['slope']:.3g} is {values['slope_without']:.3g} among the other values"
    return [
        f"'{name}' piles up at its {end} value, {value:.4g}, in {np.mean(column == value):.0%} of the rows, and "
        f"those rows lie off the line of the others{change}. If the value stands for others, as at a detection "
        f"limit, or for a state of its own, add to the formula a column that is 1 in those rows and 0 elsewhere."
    ]


def _only_outliers(fit: Fit, values: Values) -> list[str]:
    terms = fitted_terms(fit.design.layout)
    return [
        f"The effect of {listing([terms[j] for j in values['columns']])} on '{_response(fit, values)}' is "
        "unreliable, and its interval too narrow: all of the few rows that show it count as outliers. Check those "
        "rows, or merge rare levels."
    ]


def _column_name(fit: Fit, values: Values) -> str:
    """Of the variable or the response that the finding names."""
    if "variable" in values:
        return variable_names(fit.design.layout)[values["variable"]]
    return _response(fit, values)


def _rows(fit: Fit, values: Values) -> str:
    return listing(fit.table.index[fit.table.used][sorted(values["rows"])].tolist(), 3)


def _other_units(fit: Fit, values: Values) -> list[str]:
    factor = values["factor"]
    size = f"{factor:,.0f}" if factor >= 100 else f"{factor:.2g}"
    return [
        f"In {len(values['rows']) / values['of']:.0%} of the rows, '{_column_name(fit, values)}' is about {size} times "
        "what the rest of the row implies, as if it were in other units or its decimal point had slipped. Those "
        f"cells count as outliers (rows {_rows(fit, values)}). Check them, correct them, and fit again."
    ]


def _group_set_aside(fit: Fit, values: Values) -> list[str]:
    response = _response(fit, values)
    traits = [(response, *values["medians"])]
    if "variable" in values:
        traits.append((_column_name(fit, values), *values["variable_medians"]))
    description = ", and ".join(f"'{name}' is about {own:.4g} against {usual:.4g}" for name, own, usual in traits)
    effect = ""
    if "column" in values:
        effect = (
            f" The effect of '{fitted_terms(fit.design.layout)[values['column']]}' on '{response}' is "
            f"{values['slope']:.3g} without them, and {values['slope_with']:.3g} with them."
        )
    return [
        f"A group of {len(values['rows']) / values['of']:.0%} of the rows lies off the regression of the others, and "
        f"is set aside (rows {_rows(fit, values)}). There {description} elsewhere.{effect} If they are a real "
        "subgroup, these estimates do not describe it: add a column that marks it."
    ]


def _filled_with_the_mean(fit: Fit, values: Values) -> list[str]:
    return [
        f"In {values['count']:,} rows, '{_column_name(fit, values)}' is {values['value']:.4g}, the mean of its other "
        "values, as if missing values had been filled with the mean. That biases the effects and their intervals. If "
        "so, make those cells NaN: the fit allows for missing values."
    ]


def _shifted_rows(fit: Fit, values: Values) -> list[str]:
    if found_under(fit.estimate.findings, "group set aside"):
        return []
    return [
        f"{values['count']:,} rows lie close together and off the regression of the others, and are set aside. If they "
        "are a real subgroup, these estimates do not describe it: add a column that marks it."
    ]


def _one_response_checked(fit: Fit, values: Values) -> list[str]:
    names = listing([fit.design.layout.responses[j] for j in values["responses"]])
    return [f"The checks for skew, dependent rows and concentrated outliers ran on {names}, and not on every response."]


def _many_set_aside(fit: Fit, values: Values) -> list[str]:
    return [
        f"{values['proportion']:.0%} of the values of '{_response(fit, values)}' are set aside, which is more than "
        "contamination usually explains, so the estimates describe only the others. Some groups may be far noisier "
        "than the rest, or a term or a random slope may be missing. Look at diagnostic_plot()."
    ]


def _uneven_spread(fit: Fit, values: Values) -> list[str]:
    name = _response(fit, values)
    grows = values["ratio"] > 1
    factor = values["ratio"] if grows else 1 / values["ratio"]
    remedy = "Transform the response, or give weights=."
    if grows and np.nanmin(fit.table.endog[:, values["response"]]) > 0:
        remedy = f"If the effects multiply, fit log({as_written(name)}); otherwise give weights=."
    ends = "high fitted values as at its low" if grows else "low fitted values as at its high"
    return [
        f"The errors of '{name}' are about {factor:.2g} times as large at its {ends} ones (heteroscedasticity). A "
        f"mixed model assumes one variance, so its intervals may be wrong, and good cells may be flagged. {remedy}"
    ]


_CAVEATS = {
    "uneven spread": _uneven_spread,
    "many responses set aside": _many_set_aside,
    "mostly outliers": _mostly_outliers,
    "other units": _other_units,
    "group set aside": _group_set_aside,
    "filled with the mean": _filled_with_the_mean,
    "dependent rows": _dependent_rows,
    "concentrated outliers": _concentrated_outliers,
    "mean differs": _mean_differs,
    "weights are no precisions": _no_precisions,
    "level in few clusters": _level_in_few_clusters,
    "incomplete clusters": _incomplete_clusters,
    "second fit": _second_fit,
    "response limit": _response_limits,
    "raw scale": _raw_scale,
    "point mass": _point_mass,
    "only outliers": _only_outliers,
}
_NOTES = {"shifted rows": _shifted_rows, "one response checked": _one_response_checked}
# What each check asks, for the note that it did not run.
_SUBJECTS = {
    "gaussian model": "whether the good cells are Gaussian",
    "dependent rows": "whether the rows are independent",
    "concentrated outliers": "whether the outliers are concentrated in one level",
    "mean differs": "whether the typical response is the mean",
    "weights are no precisions": "whether the weights behave as precisions",
    "response limit": "whether a response has a floor or ceiling",
    "point mass": "whether a predictor has a detection limit",
    "other units": "whether some cells are in other units",
    "group set aside": "whether a group of rows is set aside",
    "only outliers": "whether an effect rests on outliers alone",
}
