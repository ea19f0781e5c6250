"""What the training data may not be, and which of their rows and levels enter the fit."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from cellreg.errors import CellRegError, warn
from cellreg.formula import levels, ties
from cellreg.formula.checks import as_written, counted, listing
from cellreg.formula.factors import Factor
from cellreg.formula.frames import Frame, holds_dates
from cellreg.formula.labels import warn_of_letter_case
from cellreg.formula.spreadsheet import refuse_numbers_as_text, warn_of_misspellings
from cellreg.formula.syntax import Expression
from cellreg.formula.terms import Request

_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?|")
_DATE = re.compile(r"\d{4}-\d\d-\d\d\b|\d\d?[./]\d\d?[./]\d\d(\d\d)?\b")
_ROW_NUMBER = re.compile(r"id|index|level_0|row\.?names|x|\.\.\.1|column1", re.IGNORECASE)
MAX_COMPLETED_CELLS = 100_000_000  # of the design rows that the missing levels may add


def check_sides(responses: list[Factor], predictors: list[Factor]) -> None:
    """Refuse a response that the predictors determine. I(after - before) ~ before is allowed."""
    on_right = {name for factor in predictors for name in factor.columns.values()}
    for response in responses:
        if on_right.issuperset(response.columns.values()):
            raise CellRegError(
                f"The response '{response.label}' is on both sides of the model. Remove "
                f"{listing(list(response.columns.values()))} from the predictors. For a lag, make it a column first."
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
    """Refuse, all at once, the times of day and identifiers that would become one dummy for each row."""
    causes = {}
    for i, factor in enumerate(factors):
        name = factor.column
        if name in request.unnamed and (cause := _why_no_predictor(factor, values[i][:, 0], frame)):
            warn(f"'{name}' {cause}, yet is used as a predictor. {_leave_out([factor.label], request)}")
        if factor.kind != "level":
            continue
        is_text = name is not None and frame.series(name).dtype == object
        if name is None or is_text:
            warn_of_letter_case(factor.label, factor.levels)
        if name is not None and expressions[i].coding is None:  # not declared a factor with C()
            if holds_dates(frame.series(name)):
                causes[i] = f"'{name}' holds times of day (convert it to a number to use it)"
                continue
            refuse_numbers_as_text(frame.series(name), name)
        n_levels = len(factor.levels)
        n_observed = int(np.count_nonzero(~np.isnan(values[i])))
        # A factor that the formula names is the user's choice, unless no level occurs twice.
        if n_levels == n_observed > 2 or (name in request.unnamed and n_levels > max(n_observed / 2, 5)):
            _refuse_dates_as_text(factor, request)
            causes[i] = f"'{factor.label}' looks like an identifier ({n_levels:,} levels in {n_observed:,} rows)"
        elif name is not None and is_text:
            warn_of_misspellings(name, Counter(cell for cell in frame.series(name).tolist() if isinstance(cell, str)))
    if causes:
        names = [factors[i].label for i in causes]
        raise CellRegError(f"Not usable as a predictor: {'; '.join(causes.values())}. {_leave_out(names, request)}")


def _refuse_dates_as_text(factor: Factor, request: Request) -> None:
    name = factor.column
    if name is None or not all(_DATE.match(str(level)) for level in factor.levels[:20]):
        return
    message = (
        f"'{name}' holds dates as text, such as {factor.levels[0]!r}. Convert it with pd.to_datetime to use it as a "
        "number."
    )
    if name in request.unnamed:
        message += f" {_leave_out([name], request)}"
    raise CellRegError(message)


def _why_no_predictor(factor: Factor, values: np.ndarray, frame: Frame) -> str | None:
    """Why a column that '.' brought in looks like no predictor, if it does."""
    original, _, count = factor.label.rpartition(".")
    if count == "1" and original in frame.position:
        return f"seems to be a second column headed '{original}', which pandas has renamed"
    unnamed = _UNNAMED.fullmatch(factor.label)
    if factor.kind != "number" or not (unnamed or _ROW_NUMBER.fullmatch(factor.label)):
        return None
    numbering = (values == np.round(values)).all() and len(np.unique(values)) > 0.9 * len(values)
    # R calls a saved index X; a lower-case x that counts up is as likely a real predictor.
    if numbering and factor.label != "x":
        if unnamed:
            return "only numbers the rows, as a saved index does (read the file with index_col=0)"
        return "only numbers the rows"
    return "has no name, like a saved index" if unnamed and not np.isnan(values).all() else None


def _leave_out(names: list[str], request: Request) -> str:
    if request.formula is None:
        return f"Drop {listing(names)} from exog."
    if not request.unnamed.issuperset(names):
        return f"Remove {listing(names)} from the formula."
    return f"To leave {'it' if len(names) == 1 else 'them'} out, write '. - {' - '.join(map(as_written, names))}'."


def choose_rows(
    endog: np.ndarray,
    block: np.ndarray,
    factors: list[Factor],
    values: Mapping[int, np.ndarray],
    weights: np.ndarray | None,
    keep_unlabelled: bool,
) -> np.ndarray:
    """Choose the rows that enter the fit, and warn of those that do not.

    Parameters
    ----------
    endog : ndarray, shape (n, q)
    block : ndarray, shape (n, k)
        The predictors that are numeric columns as they stand.
    factors : list of Factor
    values : mapping
        The values of each factor, by its position.
    weights : ndarray of shape (n,), or None
        A row of weight 0 is left out without a warning.
    keep_unlabelled : bool
        Whether the estimator can sum over missing levels.

    Returns
    -------
    ndarray of bool, shape (n,)
    """
    empty = np.isnan(endog).all(axis=1)
    if empty.any():
        empty &= np.isnan(block).all(axis=1)
    unlabelled = np.zeros_like(empty)
    missing_by_factor = {}
    for i, factor in enumerate(factors):
        if factor.is_plain_number:
            continue
        missing = np.isnan(values[i][:, 0])
        empty &= missing
        # A factor of one level is set aside anyway, and a missing I(x > 3) is a missing number.
        of_numbers = factor.column is None and len(factor.numeric) == len(factor.columns)
        if len(factor.levels) > 1 and not of_numbers:
            unlabelled |= missing
            missing_by_factor[i] = missing
    wanted = np.ones_like(empty) if weights is None else weights > 0
    empty &= wanted
    unlabelled &= ~empty & wanted
    obstacle = (
        "only the refinement can sum over the possible levels, and not with many responses, a sparse penalty or "
        "random effects"
    )
    if keep_unlabelled and unlabelled.any():
        summable, obstacle = _summable_rows(factors, missing_by_factor, unlabelled)
        unlabelled &= ~summable
    used = wanted & ~(empty | unlabelled)
    causes = [f"{int(empty.sum()):,} empty"] if empty.any() else []
    if unlabelled.any():
        names = [factors[i].label for i, missing in missing_by_factor.items() if (missing & unlabelled).any()]
        where = "of" if len(names) == 1 else "in one of"
        causes.append(
            f"{int(unlabelled.sum()):,} with a missing level {where} {listing(names)} "
            f"({obstacle}; to keep those rows, give the missing values a level of their own, such as 'unknown')"
        )
    why = " and ".join(causes) or "only those with weight 0"
    left_out = f"{counted(int((wanted & ~used).sum()), 'row')} of {len(used):,} left out of the fit: {why}."
    if used.sum() < 2:
        raise CellRegError(f"Too few rows remain to fit a model. {left_out}")
    if causes:
        warn(left_out)
    return used


def _summable_rows(
    factors: list[Factor], missing_by_factor: Mapping[int, np.ndarray], unlabelled: np.ndarray
) -> tuple[np.ndarray, str]:
    """The `unlabelled` rows (n,) whose missing levels can be summed over, and in words why the others cannot."""
    missing = np.column_stack(list(missing_by_factor.values()))
    n_levels = np.array([len(factors[i].levels) for i in missing_by_factor])
    counts = levels.count_completions(missing, n_levels)
    is_free = np.isin(list(missing_by_factor), levels.free_factors(factors))
    shared = missing[:, ~is_free].any(axis=1) & unlabelled
    summable = unlabelled & ~shared & (counts <= levels.MAX_COMPLETIONS)
    if counts[summable].sum() * (n_levels.sum() + len(factors)) > MAX_COMPLETED_CELLS:
        return np.zeros_like(summable), "summing over the possible levels of so many rows needs too much memory"
    if shared.any():
        return summable, "the formula uses that column in another expression too, so its levels cannot be summed over"
    return summable, f"the fit sums over at most {levels.MAX_COMPLETIONS} possible levels in a row"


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
    """Refuse a response that does not vary."""
    observed, _, modal_count = ties.count_ties(endog, used)
    for j in np.flatnonzero(observed == modal_count):
        if observed[j] == 0:
            raise CellRegError(f"The response '{labels[j]}' is empty: it has no finite value. Leave it out.")
        raise CellRegError(f"The response '{labels[j]}' is constant, so there is nothing to explain. Leave it out.")


def check_levels(
    factors: list[Factor], values: Mapping[int, np.ndarray], endog: np.ndarray, used: np.ndarray, labels: list[str]
) -> None:
    """Refuse a level in which some response is never observed, unless the levels are so many that they are shrunk."""
    missing = np.isnan(endog)
    if sum(len(factor.levels) for factor in factors) > used.sum() / 2:
        return
    for j, (i, factor) in product(np.flatnonzero(missing[used].any(axis=0)), enumerate(factors)):
        if factor.kind == "level":
            codes = values[i][:, 0]
            unobserved = np.setdiff1d(codes[used & ~np.isnan(codes)], codes[used & ~missing[:, j]]).astype(int)
            if len(unobserved):
                raise CellRegError(
                    f"The effect of '{factor.label}' on '{labels[j]}' cannot be estimated: that response is missing in "
                    f"all rows of the level {listing([factor.levels[code] for code in unobserved])}. Drop those rows, "
                    "merge the level with another, or leave out the term."
                )
