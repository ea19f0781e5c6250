"""Tests of contrasts, of constraints, of whole terms and of nested models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.errors import CellRegError, warn
from cellreg.estimability import inestimable, level_columns
from cellreg.fitted import Fit, fitted_columns
from cellreg.formula import parse_constraints
from cellreg.formula.checks import listing
from cellreg.inference.nesting import constraints
from cellreg.results.comparisons import design_columns, nested_contrasts, tested_at_zero
from cellreg.results.contrasts import ContrastResults, WaldResults
from cellreg.results.distribution import (
    across_responses,
    check_cross_covariances,
    check_test_size,
    run_inference,
    within_responses,
)
from cellreg.results.estimates import params
from cellreg.results.inference import is_slope
from cellreg.results.labels import coefficient_index, fitted_part, flatten, response_names, term_names, with_intercept

MAX_OVERALL_SLOPES = 300  # a joint sandwich test of more would slow down the summary, where nobody asked for it


def t_test(fit: Fit, hypothesis: Any) -> ContrastResults:
    contrasts, null, labels = _read_hypothesis(fit, hypothesis)
    return ContrastResults(labels, across_responses(fit, contrasts), null)


def wald_test(fit: Fit, hypothesis: Any) -> WaldResults:
    contrasts, null, _ = _read_hypothesis(fit, hypothesis)
    weights = contrasts[:, contrasts.any(0)]
    norms = np.linalg.norm(weights, axis=1)
    left, singular_values, _ = np.linalg.svd(weights / norms[:, None], full_matrices=False)
    span = left[:, singular_values > 1e-10]
    scaled_null = null / norms
    if np.linalg.norm(scaled_null - span @ (span.T @ scaled_null)) > 1e-8 * np.linalg.norm(scaled_null):
        raise CellRegError("The constraints contradict each other, so they cannot all hold. Remove one.")
    rank = span.shape[1]
    check_test_size(fit, rank, "This joint test")
    if contrasts.any((0, 2)).sum() > 1:
        check_cross_covariances(fit)
    statistic, pvalue = across_responses(fit, contrasts).wald(null, len(null))[:, 0].tolist()
    return WaldResults(statistic=statistic, pvalue=pvalue, df=rank)


def wald_test_terms(fit: Fit, by_response: bool) -> pd.DataFrame:
    layout = fit.design.layout
    responses = response_names(fit)
    term_of_column = np.array(["Intercept", *layout.groups])[np.append(True, fitted_columns(layout))]
    terms = list(dict.fromkeys(with_intercept(fit, layout.groups)))
    table = np.full((len(responses) if by_response else 1, len(terms), 3), np.nan)
    for position, term in enumerate(terms):
        contrasts = _term_contrasts(fit, term_of_column == term)
        count = len(contrasts)
        table[:, position, 2] = count if by_response else count * len(responses)
        if count and by_response:
            check_test_size(fit, count, f"The test of '{term}'")
            table[:, position, :2] = within_responses(fit, contrasts).wald(np.zeros(len(responses) * count), count).T
        elif count:
            test = _test_in_all_responses(fit, contrasts, f"The test of '{term}'")
            table[0, position, :2] = [test.statistic, test.pvalue]
    if conditional_terms := tested_at_zero(fit):
        warn(
            f"The test of {listing(conditional_terms)} holds only where the variables that interact with it are 0, or "
            "at their reference level. For a test on average, as in an analysis of variance, write factors as "
            "C(g, Sum) and centre the numbers. The interaction's own test is not affected."
        )
    index = pd.Index(terms, name="term")
    if by_response:
        index = pd.MultiIndex.from_product([responses, terms], names=["response", "term"])
    return pd.DataFrame(table.reshape(-1, 3), index, ["statistic", "pvalue", "df"]).astype({"df": int})


def compare(fit: Fit, smaller: Fit | str, names: Mapping[str, Any]) -> WaldResults:
    """Test a `smaller` fit, or a formula that may use the caller's `names`, against this fit."""
    return _test_in_all_responses(fit, nested_contrasts(fit, smaller, names), "This comparison")


def overall_test(fit: Fit) -> WaldResults | None:
    """Test whether all slopes of all responses are 0. None if there are none, or too many for a joint test."""
    count = int(is_slope(fit).sum())
    if count > MAX_OVERALL_SLOPES and run_inference(fit).sandwich is not None:
        return None
    try:
        check_test_size(fit, count, "The overall test")
        check_cross_covariances(fit)
    except CellRegError:
        return None
    contrasts = _term_contrasts(fit, np.arange(len(fit.estimate.coefficients)) > 0)
    return _test_in_all_responses(fit, contrasts, "The overall test") if len(contrasts) else None


def _test_in_all_responses(fit: Fit, contrasts: Floats, subject: str) -> WaldResults:
    """Test that the `contrasts` (c, 1 + fitted columns) are 0 in every response that was fitted."""
    fitted = ~np.isnan(fit.estimate.coefficients[0])
    q = len(fitted)
    count = len(contrasts) * int(fitted.sum())
    instead = "wald_test_terms(by_response=True)" if q > 1 else "conf_int(simultaneous=True)"
    check_test_size(fit, count, subject, instead)
    check_cross_covariances(fit)
    if run_inference(fit).closed_form is None:
        distribution = within_responses(fit, contrasts)  # resamples keep the dependence between responses
    else:
        repeated = np.einsum("jl,ca->jcla", np.eye(q)[fitted], contrasts).reshape(count, q, -1)
        distribution = across_responses(fit, repeated)
    statistic, pvalue = distribution.wald(np.zeros(count), count)[:, 0].tolist()
    return WaldResults(statistic=statistic, pvalue=pvalue, df=count)


def _term_contrasts(fit: Fit, members: Flags) -> Floats:
    """Contrasts (c, 1 + fitted columns) that are 0 if the coefficients that `members` marks can be dropped."""
    layout = fit.design.layout
    collinear = members[1:] & fit.estimate.collinear
    # With an empty cell, only the contrasts that the data determine are tested.
    if (
        collinear.any()
        and not fit.estimate.levels_shrunk
        and (collinear & level_columns(fit)[fitted_columns(layout)]).any()
    ):
        design = design_columns(fit.design, fit.table)[fit.table.used]
        start = 0 if layout.intercept else 1
        contrasts = constraints(design, design[:, ~members[start:]])
        assert contrasts is not None
        return np.hstack([np.zeros((len(contrasts), start)), contrasts])
    return (np.flatnonzero(members)[:, None] == np.arange(len(members))).astype(float)


def _read_hypothesis(fit: Fit, hypothesis: Any) -> tuple[Floats, Floats, list[str]]:
    """The contrasts (m, q, 1 + fitted columns), their values (m,) under the hypothesis, and their labels."""
    matrix, null, labels = parse_constraints(hypothesis, response_names(fit), term_names(fit))
    absent = matrix.any(0) & np.isnan(flatten(fit, fit.estimate.coefficients))
    if absent.any():
        response, term = coefficient_index(fit)[absent.argmax()]
        name = response if params(fit)[response].isna().all() else term
        raise CellRegError(f"'{name}' was set aside as constant or empty, so it cannot be tested. Leave it out.")
    matrix = matrix.reshape(len(null), len(response_names(fit)), -1)
    rows, responses = np.nonzero(matrix.any(2))
    padded = np.pad(matrix[rows, responses], [(0, 0), (0 if fit.design.layout.intercept else 1, 0)])
    undetermined = rows[inestimable(fit, padded)]
    if len(undetermined):
        warn(
            f"The data do not determine '{labels[undetermined[0]]}', since some combination of levels has no rows. Its "
            "value is arbitrary. Compare cells that were observed, as marginal_means() shows them."
        )
    return fitted_part(fit, matrix), null, labels
