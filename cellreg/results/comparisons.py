"""Comparisons of nested models as contrasts of one fit's coefficients, and the terms whose tests are conditional."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cellreg import formula as formulas
from cellreg.engine.numerics.arrays import Floats
from cellreg.errors import CellRegError, CellRegWarning
from cellreg.fitted import Fit, fitted_columns
from cellreg.formula import Design, Table
from cellreg.formula.checks import as_written, listing
from cellreg.formula.columns import main_effect, model_columns
from cellreg.inference.nesting import constraints

_ONLY_FIXED = (
    "compare tests fixed effects, so the smaller model must have the same random terms, and fewer fixed ones. A robust "
    "fit has no likelihood by which to test a random term; variance_components shows its size."
)


def tested_at_zero(fit: Fit) -> list[str]:
    """The terms that interact with a variable whose 0 lies off its centre, as a reference level does."""
    design = fit.design
    exog = fit.table.exog[fit.table.used]

    def centred(factor: int) -> bool:
        block = main_effect(design, factor)
        if block is None:
            return False
        columns = exog[:, block.start : block.stop]
        return bool(((np.nanmin(columns, 0) < 0) & (np.abs(np.nanmean(columns, 0)) < np.nanstd(columns, 0) / 2)).all())

    interactions = [set(block.term) for block in design.blocks if len(block.term) > 1]
    terms = []
    for block in design.blocks:
        own = set(block.term)
        partners = {factor for interaction in interactions if own < interaction for factor in interaction - own}
        if own and not all(map(centred, partners)):
            terms.append(design.layout.groups[block.start])
    return list(dict.fromkeys(terms))


def nested_contrasts(fit: Fit, smaller: Fit | str, names: Mapping[str, Any]) -> Floats:
    """Contrasts (c, 1 + fitted columns) that are 0 if the `smaller` model holds. A formula may use `names`."""
    if isinstance(smaller, str):
        design = _from_formula(fit, smaller, names)
    else:
        _check_responses(fit, smaller.design.layout.responses)
        order = [smaller.design.layout.responses.index(name) for name in fit.design.layout.responses]
        ours = fit.table
        theirs = smaller.table
        same = ours.index[ours.used].equals(theirs.index[theirs.used])
        if not same or not np.array_equal(ours.endog[ours.used], theirs.endog[theirs.used][:, order], equal_nan=True):
            raise CellRegError(
                f"The fits are not on the same rows: they use {ours.used.sum():,} and {theirs.used.sum():,}, "
                "with other labels or responses. Fit both to the same rows, or give the smaller model's formula."
            )
        _check_offsets(fit, theirs)
        _check_random_terms(fit, smaller.design)
        design = design_columns(smaller.design, theirs)[theirs.used]
    found = constraints(design_columns(fit.design, fit.table)[fit.table.used], design)
    if found is None:
        raise CellRegError(
            "The models are not nested: the smaller one has a term that this one lacks. Call compare on the larger "
            "fit, or fit a model with the terms of both and compare each with that."
        )
    if not len(found) and fit.design.random is not None:
        raise CellRegError(_ONLY_FIXED)
    if not len(found):
        raise CellRegError(
            "The two models are the same, so there is nothing to test. Leave a term out of the smaller one."
        )
    return found if fit.design.layout.intercept else np.column_stack([np.zeros(len(found)), found])


def design_columns(design: Design, table: Table) -> Floats:
    """The intercept, if any, and the fitted columns."""
    return np.hstack(
        [np.ones((len(table.index), int(design.layout.intercept))), table.exog[:, fitted_columns(design.layout)]]
    )


def _check_responses(fit: Fit, responses: list[str]) -> None:
    if sorted(responses) != sorted(fit.design.layout.responses):
        raise CellRegError(
            f"The models are not nested: this one has the responses {listing(fit.design.layout.responses)}, and the "
            f"other {listing(responses)}. Give both the same."
        )


def _check_random_terms(fit: Fit, other: Design) -> None:
    ours, theirs = (None if each.random is None else each.random.structure for each in (fit.design, other))
    if ours != theirs:
        raise CellRegError(_ONLY_FIXED)


def _check_offsets(fit: Fit, other: Table) -> None:
    if not np.allclose(fit.table.shift[fit.table.used], other.shift[other.used], equal_nan=True):
        raise CellRegError("The models are not nested: their offsets differ. Give both the same.")


def _from_formula(fit: Fit, formula: str, names: Mapping[str, Any]) -> Floats:
    """The smaller model's design, with its intercept, in the rows of the fit."""
    data = model_columns(fit.design, fit.table).reset_index(drop=True)
    left, _, right = formula.rpartition("~")
    own_left = left.strip() in ("", ".")
    if own_left:
        inputs = fit.design.inputs + ([] if fit.design.random is None else fit.design.random.inputs)
        # One response stands in for all, under a name that no column has.
        left = max(map(str, data.columns), key=len) + "_"
        data = data.drop(columns=data.columns.difference(inputs)).assign(**{left: np.arange(len(data)) % 2})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CellRegWarning)  # the fit has given them already
            design, table = formulas.from_formula(
                f"{as_written(left) if own_left else left}~{right}", data, {**fit.design.captured, **names}
            )
    except CellRegError as error:
        raise CellRegError(f"{error} To be nested, the smaller model may use only the columns of this one.") from None
    if not own_left:
        _check_responses(fit, design.layout.responses)
    if design.random is not None:  # a formula may leave the random terms unsaid
        _check_random_terms(fit, design)
    _check_offsets(fit, replace(table, used=fit.table.used))
    return design_columns(design, table)[fit.table.used]
