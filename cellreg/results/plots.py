"""The plots: each method gathers labelled tables, and `cellreg.report` lays them out.

matplotlib loads when a plot is first asked for.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Indices
from cellreg.errors import CellRegError
from cellreg.formula.checks import listing
from cellreg.options import check_alpha, whole_number
from cellreg.results.effects import find_effect
from cellreg.results.estimates import response_names, term_names
from cellreg.results.inference import adjust_pvalues, like_params, small_pvalues
from cellreg.results.laws import resampled
from cellreg.results.outliers import shown_residuals
from cellreg.results.summary import strongest_responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cellreg.results.results import CellMRResults


def forest_plot(
    res: "CellMRResults",
    terms: Any = None,
    responses: Any = None,
    alpha: float = 0.05,
    *,
    simultaneous: bool = False,
    standardized: bool = False,
    ax: Any = None,
) -> "Figure":
    """Plot the coefficients and their intervals, in a panel for each response. This runs the bootstrap.

    The points are `params_corrected`, filled where the interval excludes 0. The strokes are `params`,
    where those differ.

    Parameters
    ----------
    terms : str or list of str, optional
        Rows of `params`; a factor's name stands for all its levels. By default all but the intercept, or the
        25 with the largest ratio of coefficient to standard error.
    responses : str or list of str, optional
        By default all, or the 8 with the largest such ratio. Fewer terms and responses go in a small `ax`.
    alpha : float
        One minus the intervals' level.
    simultaneous : bool
        Draw intervals that hold for all the model's coefficients at once, shown or not.
    standardized : bool
        Multiply by the predictor's scale and divide by the response's. The scales are robust M-scales; a
        discrete column has its standard deviation, and a derived one that of its cleaned values.
    ax : Axes or sequence of Axes, optional
        One to hold all panels, or one for each.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from cellreg.report.forest import forest_plot
    from cellreg.report.labels import find_names

    layout = res._fit.design.layout
    if terms is not None:
        terms = find_names(terms, term_names(res), "term", ["Intercept"] * layout.intercept + layout.groups)
    if responses is not None:
        responses = find_names(responses, response_names(res), "response")
    ends = res.conf_int(alpha, simultaneous)
    tables = {"estimate": res.params, "corrected": res.params_corrected, "std_error": res.bse}
    tables |= {end: like_params(res, ends[end].to_numpy()) for end in ends}
    units = _standard_units(res) if standardized else None
    return forest_plot(tables, terms, responses, alpha, bool(simultaneous), units, resampled(res).name, ax)


def outlier_map(res: "CellMRResults", *, labels: Any = 5, ax: Any = None) -> "Figure":
    """Plot each row's residual distance against its predictor distance, with both cutoffs.

    A point grows as its cells lose weight, and darkens as its total deviation passes the cutoff. A flagged
    case has an orange edge. Where there are gross outliers, an axis turns logarithmic beyond the cutoff.

    Parameters
    ----------
    labels : int or list of row labels
        How many rows to name, of those farthest out relative to the cutoffs; or which.
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    from cellreg.report.outlier_map import outlier_map

    weights, flagged = res.cell_weights, res.case_flags.to_numpy()
    return outlier_map(res.diagnostics, weights, flagged, weights.shape[1] > len(response_names(res)), labels, ax)


def cellmap(res: "CellMRResults", rows: Any = None, columns: Any = None, *, ax: Any = None) -> "Figure":
    """Plot `cell_residuals` as a predictor map and a residual map.

    Regular cells are yellow, high ones orange to red, low ones purple to blue, and missing ones white. Each
    row's circle has the grey level of its point in `outlier_map`.

    Parameters
    ----------
    rows : label, list of labels or boolean mask, optional
        Labels of the data's index, not positions. By default all; of more than 60, the worst 40.
    columns : str or list of str, optional
        Columns of `cell_residuals`, with the same default. Fewer rows and columns go in a small `ax`.
    ax : Axes or sequence of Axes, optional
        One to hold both maps, or one for each.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from cellreg.report.cellmap import cellmap

    return cellmap(shown_residuals(res), len(response_names(res)), res.diagnostics, rows, columns, ax)


def cv_plot(res: "CellMRResults", *, ax: Any = None) -> "Figure":
    """Plot the cross-validation's criterion over rank and ridge, with the choice ringed.

    Parameters
    ----------
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    CellRegError
        If nothing was cross-validated.
    """
    if res.cv.empty:
        raise CellRegError(
            f"Nothing was cross-validated: rank {res.rank} and ridge {res.ridge:g} were the only candidates. Fit "
            "with rank or ridge as None, or as a list, to get a curve."
        )
    from cellreg.report.cv import cv_plot

    return cv_plot(res.cv, res.rank, res.ridge, ax, res._fit.options.penalty)


def diagnostic_plot(res: "CellMRResults", responses: Any = None, *, ax: Any = None) -> "Figure":
    """Plot the residuals against the fitted values, their normal quantiles, and their spread.

    Parameters
    ----------
    responses : str or list of str, optional
        A row of three panels for each; by default the first 4, or of many the strongest.
    ax : Axes or sequence of Axes, optional
        One to hold all panels, or one for each.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from cellreg.report.residuals import diagnostic_plot

    chosen, note = _some_responses(res, responses, 4)
    tables = res.fittedvalues, res.resid, res.cell_residuals.iloc[:, -len(response_names(res)) :]
    return diagnostic_plot(tables[0].iloc[:, chosen], tables[1].iloc[:, chosen], tables[2].iloc[:, chosen], note, ax)


def effect_plot(res: "CellMRResults", term: str, responses: Any = None, *, ax: Any = None) -> "Figure":
    """Plot one predictor's partial residuals, with its fitted curve and 95% band. This runs the bootstrap.

    There is a curve for each level of the factors that interact with it; of more than 8, for the commonest. The
    other predictors are held at typical values, and the caption names those of factors. A bad cell is joined to
    its repair.

    Parameters
    ----------
    term : str
        A number, a factor, or a term of one variable, such as a spline.
    responses : str or list of str, optional
        A panel for each; by default the first 6, or of many the strongest.
    ax : Axes or sequence of Axes, optional
        One to hold all panels, or one for each.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from cellreg.report.effect import effect_plot

    (chosen, note), _ = _some_responses(res, responses, 6), resampled(res)
    effect, cells, q = find_effect(res._fit, term), res.cell_flags[res._fit.table.used], len(response_names(res))
    own = cells.iloc[:, :-q].filter([effect.name]).any(axis=1)
    flags = cells.to_numpy()[:, -q:] | own.to_numpy()[:, None]
    kind = res._fit.design.dates.get(effect.name) if effect.levels is None else None
    effect = replace(effect, name=effect.name + " (days)" * (kind == "duration"), dated=kind == "date")
    names = [name + " − offset" * (res._fit.table.offset is not None) for name in response_names(res)]
    return effect_plot(effect, chosen, names, flags, note, ax)


def volcano_plot(res: "CellMRResults", term: str, alpha: float = 0.05, *, labels: int = 10, ax: Any = None) -> "Figure":
    """Plot each response's effect against its p-value, and name the strongest discoveries. This runs the bootstrap.

    Parameters
    ----------
    term : str
        A row of `params`, or a factor of two levels.
    alpha : float
        The false discovery rate among this term's responses, by Benjamini and Hochberg's rule.
    labels : int
        How many discoveries to name.
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    from cellreg.report.labels import find_names
    from cellreg.report.volcano import volcano_plot

    layout, names, alpha = res._fit.design.layout, term_names(res), check_alpha(alpha)
    places = find_names(term, names, "term", ["Intercept"] * layout.intercept + layout.groups)
    if len(places) != 1:
        raise CellRegError(
            f"A volcano plot shows one coefficient, and {term!r} has {len(places)}. Choose from "
            f"{listing([names[j] for j in places])}, or test them together with wald_test_terms(by_response=True)."
        )
    columns = {"effect": res.params_corrected, "pvalue": like_params(res, small_pvalues(res))}
    table = pd.DataFrame({name: each.iloc[places[0]] for name, each in columns.items()}).dropna()
    if table.empty:
        raise CellRegError(f"{term!r} was set aside as constant or empty, so it has no effect to plot.")
    table["found"] = adjust_pvalues(table["pvalue"].to_numpy(), "fdr_bh", alpha) <= alpha
    return volcano_plot(table, names[places[0]], alpha, whole_number("labels", labels, 0), ax)


def _some_responses(res: "CellMRResults", asked: Any, most: int) -> tuple[Indices, str]:
    """Their positions, and a note if some are left out unasked."""
    from cellreg.report.labels import find_names

    q = len(response_names(res))
    if asked is not None:
        return find_names(asked, response_names(res), "response"), ""
    if res._fit.estimate.many:
        return strongest_responses(res, most), f"\nShown: the {most} of {q:,} responses with the strongest slopes"
    return np.arange(min(q, most)), f"\nShown: the first {most} of {q} responses" * (q > most)


def _standard_units(res: "CellMRResults") -> pd.DataFrame:
    from cellreg.report.scales import standard_units

    fit, layout = res._fit, res._fit.design.layout
    roles = np.array(layout.roles, dtype=object)
    exog = pd.DataFrame(
        np.where(roles == "derived", fit.inspection.exog, fit.table.exog)[fit.table.used], None, layout.terms
    )
    endog = pd.DataFrame(fit.problem.endog, None, response_names(res))
    return standard_units(exog, (roles == "continuous").tolist(), endog).loc[term_names(res)]
