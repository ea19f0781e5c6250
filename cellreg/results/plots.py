"""The plots: each function gathers labelled tables, and `cellreg.report` lays them out.

matplotlib loads when a plot is first asked for.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Indices
from cellreg.errors import CellRegError
from cellreg.fitted import Fit
from cellreg.formula.checks import listing
from cellreg.options import check_alpha, whole_number
from cellreg.results import estimates, inference, outliers
from cellreg.results.distribution import run_inference
from cellreg.results.effects import find_effect
from cellreg.results.labels import like_params, response_names, term_names, with_intercept
from cellreg.results.summary import MANY_RESPONSES, strongest_responses
from cellreg.results.traits import has_rank

if TYPE_CHECKING:
    from cellreg.report.canvas import Figure


def forest_plot(
    fit: Fit, terms: Any, responses: Any, alpha: float, simultaneous: bool, standardized: bool, ax: Any
) -> "Figure":
    from cellreg.report.forest import forest_plot
    from cellreg.report.labels import find_names

    if terms is not None:
        terms = _find_terms(fit, terms)
    if responses is not None:
        responses = find_names(responses, response_names(fit), "response")
    limits = inference.conf_int(fit, alpha, simultaneous)
    tables = {
        "estimate": estimates.params(fit),
        "corrected": inference.params_corrected(fit),
        "std_error": inference.bse(fit),
        "lower": like_params(fit, limits["lower"].to_numpy()),
        "upper": like_params(fit, limits["upper"].to_numpy()),
    }
    units = _standard_units(fit) if standardized else None
    return forest_plot(tables, terms, responses, alpha, bool(simultaneous), units, run_inference(fit).name, ax)


def caterpillar_plot(fit: Fit, group: Any, response: Any, alpha: float, ax: Any) -> "Figure":
    random = fit.design.random
    if fit.mixed is None or random is None:
        raise CellRegError("This model has no random effects to plot. Add a term such as (1 | id) to its formula.")
    from cellreg.report.caterpillar import caterpillar_plot
    from cellreg.report.labels import find_names

    responses = response_names(fit)
    places = [0] if group is None else find_names(group, [each.name for each in random.groupings], "grouping")
    indices = [0] if response is None else find_names(response, responses, "response")
    if len(places) > 1 or len(indices) > 1:
        raise CellRegError("A caterpillar plot shows one grouping and one response. Call it once for each.")
    grouping = random.groupings[places[0]]
    effects = fit.mixed.responses[indices[0]].groupings[places[0]]
    modes = pd.DataFrame(effects.modes, grouping.labels, random.labels(places[0]))
    subject = f"'{grouping.name}' on '{responses[indices[0]]}'"
    return caterpillar_plot(
        modes, effects.mode_deviations, effects.probabilities > 0.5, subject, check_alpha(alpha), ax
    )


def outlier_map(fit: Fit, labels: Any, ax: Any) -> "Figure":
    from cellreg.report.outlier_map import outlier_map

    weights = outliers.cell_weights(fit)
    flagged = outliers.case_flags(fit).to_numpy()
    has_predictors = weights.shape[1] > len(response_names(fit))
    return outlier_map(outliers.diagnostics(fit), weights, flagged, has_predictors, labels, ax)


def cellmap(fit: Fit, rows: Any, columns: Any, ax: Any) -> "Figure":
    from cellreg.report.cellmap import cellmap

    residuals = outliers.shown_residuals(fit)
    return cellmap(residuals, len(response_names(fit)), outliers.diagnostics(fit), rows, columns, ax)


def cv_plot(fit: Fit, ax: Any) -> "Figure":
    table = estimates.cv(fit)
    rank = fit.estimate.rank if has_rank(fit) else None
    ridge = fit.estimate.ridge
    if table.empty and rank is None:
        raise CellRegError(
            f"Nothing was cross-validated: ridge {ridge:g} was the only candidate. Fit with ridge as a list to get a "
            "curve."
        )
    if table.empty:
        raise CellRegError(
            f"Nothing was cross-validated: rank {rank} and ridge {ridge:g} were the only candidates. Fit "
            "with rank or ridge as None, or as a list, to get a curve."
        )
    from cellreg.report.cv import cv_plot

    return cv_plot(table, rank, ridge, ax, fit.options.penalty)


def diagnostic_plot(fit: Fit, responses: Any, ax: Any) -> "Figure":
    from cellreg.report.residuals import diagnostic_plot

    chosen, note = _choose_responses(fit, responses, 4, by_inference=False)
    fitted = estimates.fittedvalues(fit).iloc[:, chosen]
    residuals = estimates.resid(fit).iloc[:, chosen]
    standardised = outliers.cell_residuals(fit).iloc[:, chosen - len(response_names(fit))]
    return diagnostic_plot(fitted, residuals, standardised, note, ax)


def effect_plot(fit: Fit, term: str, responses: Any, ax: Any) -> "Figure":
    from cellreg.report.effect import effect_plot

    chosen, note = _choose_responses(fit, responses, 6, by_inference=True)
    effect = find_effect(fit, term)
    names = response_names(fit)
    cell_flags = outliers.cell_flags(fit)[fit.table.used]
    predictor_flags = cell_flags.iloc[:, : -len(names)].filter([effect.name]).any(axis=1).to_numpy()
    flags = cell_flags.to_numpy()[:, -len(names) :] | predictor_flags[:, None]
    kind = fit.design.dates.get(effect.name) if effect.levels is None else None
    if kind == "duration":
        effect = replace(effect, name=f"{effect.name} (days)")
    elif kind == "date":
        effect = replace(effect, dated=True)
    if fit.table.offset is not None:
        names = [f"{name} − offset" for name in names]
    return effect_plot(effect, chosen, names, flags, note, ax)


def volcano_plot(fit: Fit, term: str, alpha: float, labels: int, ax: Any) -> "Figure":
    from cellreg.report.volcano import volcano_plot

    alpha = check_alpha(alpha)
    names = term_names(fit)
    positions = _find_terms(fit, term)
    if len(positions) != 1:
        raise CellRegError(
            f"A volcano plot shows one coefficient, and {term!r} has {len(positions)}. Choose from "
            f"{listing([names[j] for j in positions])}, or test them together with wald_test_terms(by_response=True)."
        )
    effects = inference.params_corrected(fit).iloc[positions[0]]
    pvalues = like_params(fit, inference.extrapolated_pvalues(fit)).iloc[positions[0]]
    table = pd.DataFrame({"effect": effects, "pvalue": pvalues}).dropna()
    if table.empty:
        raise CellRegError(f"{term!r} was set aside as constant or empty, so it has no effect to plot.")
    table["found"] = inference.adjust_pvalues(table["pvalue"].to_numpy(), "fdr_bh", alpha) <= alpha
    return volcano_plot(table, names[positions[0]], alpha, whole_number("labels", labels, 0), ax)


def _find_terms(fit: Fit, asked: Any) -> Indices:
    """The positions of rows of `params`. A factor's name stands for all its levels."""
    from cellreg.report.labels import find_names

    return find_names(asked, term_names(fit), "term", with_intercept(fit, fit.design.layout.groups))


def _choose_responses(fit: Fit, asked: Any, limit: int, by_inference: bool) -> tuple[Indices, str]:
    """The positions of the responses to plot, and a line for the caption if the `limit` leaves some out."""
    from cellreg.report.labels import find_names

    q = len(response_names(fit))
    if asked is not None:
        return find_names(asked, response_names(fit), "response"), ""
    if q > MANY_RESPONSES:
        strongest, criterion = strongest_responses(fit, limit, by_inference)
        return strongest, f"\nShown: the {limit} of {q:,} responses with {criterion}"
    if q > limit:
        return np.arange(limit), f"\nShown: the first {limit} of {q} responses"
    return np.arange(q), ""


def _standard_units(fit: Fit) -> pd.DataFrame:
    from cellreg.report.scales import standard_units

    layout = fit.design.layout
    roles = np.array(layout.roles, dtype=object)
    values = np.where(roles == "derived", fit.inspection.exog, fit.table.exog)[fit.table.used]
    exog = pd.DataFrame(values, columns=layout.terms)
    endog = pd.DataFrame(fit.problem.endog, columns=response_names(fit))
    return standard_units(exog, (roles == "continuous").tolist(), endog).loc[term_names(fit)]
