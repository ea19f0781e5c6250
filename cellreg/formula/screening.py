"""What the training data may not be, and which of their rows and levels enter the fit."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from cellreg.errors import CellRegError, warn
from cellreg.formula import ties
from cellreg.formula.checks import as_written, counted, listing
from cellreg.formula.factors import Factor
from cellreg.formula.frames import Frame, holds_dates, refuse_numbers_as_text
from cellreg.formula.syntax import Expression
from cellreg.formula.terms import Request

_ROW_NUMBER = re.compile(r"id|index|rownames|unnamed: 0", re.IGNORECASE)


def check_sides(responses: list[Factor], predictors: list[Factor]) -> None:
    """Refuse a response that the predictors determine. I(after - before) ~ before is allowed."""
    on_right = {name for factor in predictors for name in factor.columns.values()}
    for response in responses:
        if on_right.issuperset(response.columns.values()):
            raise CellRegError(
                f"The response '{response.label}' is on both sides of the model. Remove "
                f"{listing(list(response.columns.values()))} from the predictors."
            )


def check_labels(labels: list[str]) -> None:
    """Refuse labels that would be ambiguous in the results."""
    counts = Counter(labels)
    if "Intercept" in counts:
        raise CellRegError(
            "A column is named 'Intercept', which is the label of the constant term. Rename it or leave it out: the "
            "model adds its own intercept."
        )
    if len(counts) < len(labels):
        repeated = [label for label, count in counts.items() if count > 1]
        raise CellRegError(
            f"Several responses or design columns have the same label: {listing(repeated)}. Drop or rename one."
        )


def check_text(
    request: Request,
    expressions: list[Expression],
    factors: list[Factor],
    values: Mapping[int, np.ndarray],
    frame: Frame,
) -> None:
    """Refuse, all at once, the dates and identifiers that would become one dummy for each row."""
    causes = {}
    for i, factor in enumerate(factors):
        name, declared = factor.column, expressions[i].coding is not None
        if name in request.unnamed and factor.kind == "number" and _ROW_NUMBER.fullmatch(factor.label):
            if (np.diff(values[i][:, 0]) == 1).all():
                warn(
                    f"'{name}' only numbers the rows, yet is used as a predictor. {_leave_out([factor.label], request)}"
                )
        elif factor.kind == "level":
            levels, observed = len(factor.levels), int(np.count_nonzero(~np.isnan(values[i])))
            if name is not None and not declared:
                if holds_dates(frame.series(name)):
                    causes[i] = f"'{name}' holds dates or times (convert it to a number to use it)"
                    continue
                refuse_numbers_as_text(frame.series(name), name)
            # A named factor is the user's choice, unless no level occurs twice.
            if levels == observed > 2 or (name in request.unnamed and levels > max(observed / 2, 5)):
                causes[i] = f"'{factor.label}' looks like an identifier ({levels:,} levels in {observed:,} rows)"
    if causes:
        names = [factors[i].label for i in causes]
        raise CellRegError(f"Not usable as a predictor: {'; '.join(causes.values())}. {_leave_out(names, request)}")


def _leave_out(names: list[str], request: Request) -> str:
    if request.formula is None:
        return f"Drop {listing(names)} from exog."
    if not request.unnamed.issuperset(names):
        return f"Remove {listing(names)} from the formula."
    return f"To leave {'it' if len(names) == 1 else 'them'} out, write '. - {' - '.join(map(as_written, names))}'."


def choose_rows(
    endog: np.ndarray, block: np.ndarray, factors: list[Factor], values: Mapping[int, np.ndarray]
) -> np.ndarray:
    """Mark the rows, shape (n,), that enter the fit, and warn of the others. `block` holds the plain numbers."""
    empty = np.isnan(endog).all(axis=1)
    if empty.any():
        empty &= np.isnan(block).all(axis=1)
    unlabelled = np.zeros_like(empty)
    culprits = {}
    for i, factor in enumerate(factors):
        if factor.is_plain_number:
            continue
        missing = np.isnan(values[i][:, 0])
        empty &= missing
        # A factor of one level is set aside anyway, and a gap in I(x > 3) is a missing number.
        of_numbers = factor.column is None and len(factor.numeric) == len(factor.columns)
        if len(factor.levels) > 1 and not of_numbers:
            unlabelled |= missing
            culprits[factor.label] = missing
    unlabelled &= ~empty
    used = ~(empty | unlabelled)
    causes = [f"{int(empty.sum()):,} empty"] if empty.any() else []
    if unlabelled.any():
        names = [label for label, missing in culprits.items() if (missing & unlabelled).any()]
        causes.append(
            f"{int(unlabelled.sum()):,} with a missing level of {listing(names)} (to keep those, give the gaps a level "
            "of their own, such as 'unknown')"
        )
    left_out = f"{counted(int((~used).sum()), 'row')} of {len(used):,} left out of the fit: {' and '.join(causes)}."
    if used.sum() < 2:
        raise CellRegError(f"Too few rows remain to fit a model. {left_out}")
    if causes:
        warn(left_out)
    return used


def choose_levels(factor: Factor, values: np.ndarray, used: np.ndarray, order: list[Any] | None) -> np.ndarray:
    """Keep the levels that occur in the `used` rows, in the user's `order` if any, and return the new values."""
    codes = values[used, 0]
    kept = np.unique(codes[~np.isnan(codes)]).astype(int).tolist()
    if order is not None:
        unlisted = [factor.levels[i] for i in kept if factor.levels[i] not in order]
        if unlisted:
            raise CellRegError(f"'{factor.label}' has values that its levels omit: {listing(unlisted)}. List them all.")
        kept.sort(key=lambda i: order.index(factor.levels[i]))
    if not kept:
        factor.kind = "empty"
    return factor.keep_levels(values, kept)


def check_responses(endog: np.ndarray, used: np.ndarray, labels: list[str]) -> None:
    """Refuse a response that has no robust scale."""
    observed, _, commonest = ties.count_ties(endog, used)
    for j in np.flatnonzero((observed == commonest) | ((commonest > 1) & (2 * commonest >= observed))):
        if observed[j] == 0:
            raise CellRegError(f"The response '{labels[j]}' is empty: it has no finite value. Leave it out.")
        if observed[j] == commonest[j]:
            raise CellRegError(f"The response '{labels[j]}' is constant, so there is nothing to explain. Leave it out.")
        found, counts = np.unique(endog[used, j], return_counts=True, equal_nan=False)
        raise CellRegError(
            f"The response '{labels[j]}' is mostly one value: {found[counts.argmax()]:g} in {commonest[j]:,} of "
            f"{observed[j]:,} rows. Its robust scale is zero, so all its other values would be outliers. Leave it out, "
            "or use a model for binary or count data."
        )
