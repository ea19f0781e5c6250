"""Tests of contrasts, of constraints and of whole terms. Each runs the bootstrap."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats
from cellreg.errors import CellRegError, warn
from cellreg.estimability import inestimable, level_columns
from cellreg.fitted import fitted_columns
from cellreg.formula import parse_constraints
from cellreg.formula.checks import listing
from cellreg.inference.nesting import constraints
from cellreg.results.comparisons import design_columns, tested_at_zero
from cellreg.results.contrasts import ContrastResults, WaldResults
from cellreg.results.estimates import response_names, term_names
from cellreg.results.inference import coefficient_index, slope_flags
from cellreg.results.laws import (
    check_across,
    check_support,
    fitted_part,
    flatten,
    in_every_response,
    joint_law,
    response_law,
)

if TYPE_CHECKING:
    from cellreg.results.results import CellMRResults

BY_RESPONSE = "wald_test_terms(by_response=True)"


def t_test(res: "CellMRResults", hypothesis: Any) -> ContrastResults:
    """Test linear contrasts one at a time.

    Parameters
    ----------
    hypothesis : str, list of str, array of shape (m, q * terms), or a tuple (R, r)
        Such as ``"Y1:a = Y2:a"`` or ``"Y1:a = 0, Y1:b = 1"``. A matrix's columns follow `conf_int`'s rows.

    Returns
    -------
    ContrastResults
        With `effect`, `sd`, `pvalue`, `conf_int()` and `summary_frame()`.
    """
    matrix, null, labels = _constraints(res, hypothesis)
    return ContrastResults(labels, joint_law(res, matrix), null)


def wald_test(res: "CellMRResults", hypothesis: Any) -> WaldResults:
    """Test linear constraints jointly.

    Parameters
    ----------
    hypothesis : str, list of str, array of shape (m, q * terms), or a tuple (R, r)
        As in `t_test`.

    Returns
    -------
    WaldResults
        With `statistic`, `df` and `pvalue`.
    """
    matrix, null, _ = _constraints(res, hypothesis)
    weights = matrix[:, matrix.any(0)]
    lengths = np.linalg.norm(weights, axis=1)
    left, strengths, _ = np.linalg.svd(weights / lengths[:, None], full_matrices=False)
    span, scaled = left[:, strengths > 1e-10], null / lengths
    if np.linalg.norm(scaled - span @ (span.T @ scaled)) > 1e-8 * np.linalg.norm(scaled):
        raise CellRegError("The constraints contradict each other, so they cannot all hold. Remove one.")
    check_support(res, span.shape[1], "This joint test")
    if matrix.any((0, 2)).sum() > 1:
        check_across(res)
    statistic, pvalue = joint_law(res, matrix).wald(null, len(null))[:, 0].tolist()
    return WaldResults(statistic, pvalue, span.shape[1])


def wald_test_terms(res: "CellMRResults", by_response: bool = False) -> pd.DataFrame:
    """Test each term of the formula: whether all its coefficients, in all responses, are 0.

    A term with an empty cell is tested on the contrasts that the data can show. One that is part of an interaction is
    tested where the interaction's other columns are 0, as in statsmodels; ``C(g, Sum)`` makes that the average.

    Parameters
    ----------
    by_response : bool
        Test each response on its own.

    Returns
    -------
    DataFrame, shape (formula terms, 3), or (q * formula terms, 3)
        `statistic`, `pvalue` and `df`, indexed by term or by (response, term). NaN for a term that was set aside.
    """
    layout, names = res._fit.design.layout, response_names(res)
    groups = np.array(["Intercept"] + layout.groups)[np.append(True, fitted_columns(layout))]
    terms = list(dict.fromkeys(["Intercept"] * layout.intercept + layout.groups))
    out = np.full((len(names) if by_response else 1, len(terms), 3), np.nan)
    for place, term in enumerate(terms):
        matrix = _term_contrasts(res, groups == term)
        out[:, place, 2] = len(matrix) * (1 if by_response else len(names))
        if len(matrix) and by_response:
            check_support(res, len(matrix), f"The test of '{term}'")
            out[:, place, :2] = response_law(res, matrix).wald(np.zeros(len(names) * len(matrix)), len(matrix)).T
        elif len(matrix):
            found = zero_in_all(res, matrix, f"The test of '{term}'")
            out[0, place, :2] = found.statistic, found.pvalue
    if names_at_zero := tested_at_zero(res._fit):
        warn(
            f"The test of {listing(names_at_zero)} holds only where the variables that interact with it are 0, or at "
            "their reference level. For a test on average, as in an analysis of variance, write factors as C(g, Sum) "
            "and centre the numbers. The interaction's own test is not affected."
        )
    index = pd.Index(terms, name="term")
    if by_response:
        index = pd.MultiIndex.from_product([names, terms], names=["response", "term"])
    return pd.DataFrame(out.reshape(-1, 3), index, ["statistic", "pvalue", "df"]).astype({"df": int})


def zero_in_all(res: "CellMRResults", matrix: Floats, subject: str) -> WaldResults:
    """Test that the contrasts (c, 1 + fitted columns) are 0 in every response that was fitted."""
    fitted = ~np.isnan(res._fit.estimate.coefficients[0])
    count = len(matrix) * int(fitted.sum())
    check_support(res, count, subject, BY_RESPONSE if len(fitted) > 1 else "conf_int(simultaneous=True)")
    if res._fit.analytic:
        check_across(res)
        law = joint_law(res, in_every_response(matrix, len(fitted))[fitted.repeat(len(matrix))])
    else:
        law = response_law(res, matrix)
    statistic, pvalue = law.wald(np.zeros(count), count)[:, 0].tolist()
    return WaldResults(statistic, pvalue, count)


def overall_test(res: "CellMRResults") -> WaldResults | None:
    """Of whether all slopes of all responses are 0. None if there are none, or too many for a joint test."""
    try:
        check_support(res, int(slope_flags(res).sum()), "The overall test")
        check_across(res)
    except CellRegError:
        return None
    matrix = _term_contrasts(res, np.arange(len(res._fit.estimate.coefficients)) > 0)
    return zero_in_all(res, matrix, "The overall test") if len(matrix) else None


def _term_contrasts(res: "CellMRResults", members: Floats) -> Floats:
    """Rows (c, 1 + fitted columns) that are 0 if the coefficients that `members` marks may be."""
    fit, layout = res._fit, res._fit.design.layout
    tangled = (
        fit.estimate.collinear & level_columns(fit)[fitted_columns(layout)] if fit.estimate.collinear.any() else False
    )
    if (members[1:] & tangled).any() and not fit.estimate.crowded:
        design, start = design_columns(fit.design, fit.table)[fit.table.used], 1 - layout.intercept
        found = constraints(design, design[:, ~members[start:]])
        assert found is not None
        return np.hstack([np.zeros((len(found), start)), found])
    return 1.0 * (np.flatnonzero(members)[:, None] == np.arange(len(members)))


def _constraints(res: "CellMRResults", hypothesis: Any) -> tuple[Floats, Floats, list[str]]:
    """As contrasts (m, q, 1 + fitted columns), their values and their labels."""
    matrix, null, labels = parse_constraints(hypothesis, response_names(res), term_names(res))
    absent = matrix.any(0) & np.isnan(flatten(res, res._fit.estimate.coefficients))
    if absent.any():
        response, term = coefficient_index(res)[absent.argmax()]
        name = response if res.params[response].isna().all() else term
        raise CellRegError(f"'{name}' was set aside as constant or empty, so it cannot be tested. Leave it out.")
    matrix = matrix.reshape(len(null), len(response_names(res)), -1)
    rows, responses = np.nonzero(matrix.any(2))
    padded = np.pad(matrix[rows, responses], [(0, 0), (1 - res._fit.design.layout.intercept, 0)])
    for row in rows[inestimable(res._fit, padded)][:1]:
        warn(
            f"The data do not determine '{labels[row]}', since some combination of levels has no rows. Its value is "
            "arbitrary. Compare cells that were observed, as marginal_means() shows them."
        )
    return fitted_part(res, matrix), null, labels
