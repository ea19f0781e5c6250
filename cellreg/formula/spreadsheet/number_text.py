"""Numbers that were read as text: say why, and give a conversion that loses none of them."""

import re
from collections import Counter
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cellreg.errors import CellRegError
from cellreg.formula.checks import as_written, listing
from cellreg.formula.spreadsheet.vocabulary import HIGH, IS_TOTAL, LOW, MISSING, UNIT

_MINUS = "\u2212\u2013\u2014\u2010\u2011"
_GROUPING = " \u00a0\u202f\u2009'\u2019"
_LIKE_A_NUMBER = re.compile(
    rf"\s*(?:[<>≤≥~]=?\s*)?\(?[-+{_MINUS}]?\s*[$€£]?\s*[-+{_MINUS}]?[.,]?\d[\d.,{_GROUPING}]*(?:[eE][-+{_MINUS}]?\d+)?\)?\s*[%€*]?\s*"
)
# The characters to look for, what they are, and what takes their place.
_MARKS = [
    (_MINUS, "a typographic minus", "-"),
    ("(", "brackets for a minus", "-"),
    ("%", "percent signs", ""),
    ("$€£", "currency signs", ""),
    (_GROUPING, "spaces or apostrophes between digits", ""),
    (">≥", "limits such as '>5', for which the limit itself is a better guess than a missing value", ""),
    ("<≤=", "", ""),
    (")*~", "other marks", ""),
]
_BELOW = re.compile(r"\s*[<≤]")
_HEADER_ROWS = 3  # at most, under the names


def refuse_numbers_as_text(column: pd.Series, name: str, may_be_levels: bool = True) -> None:
    """Raise if a text column is mostly numbers, which would otherwise each become a level."""
    if column.dtype != object:
        return
    counts = Counter(value if types.is_hashable(value) else "" for value in column.dropna().tolist())
    texts = [value for value in counts if isinstance(value, str)]
    numeric = [value for value in counts if _LIKE_A_NUMBER.fullmatch(str(value))]
    most_rows = 2 * sum(counts[value] for value in numeric) > counts.total()
    most_values = len(numeric) >= 5 and 2 * len(numeric) > len(counts)
    censored = len(numeric) >= 2 and len(numeric) + sum(bool(LOW.fullmatch(text)) for text in texts) == len(counts)
    if not texts or not (most_rows or most_values or censored):
        return
    unparsed = [text for text in texts if not parses_as_number(text)]
    message = f"'{name}' holds numbers as text, such as {(unparsed or texts)[0]!r}. {_remedy(column, name, unparsed)}"
    if may_be_levels:
        message += f" If its values are categories, write C({as_written(name)}) or convert it with .astype('category')."
    raise CellRegError(message)


def _remedy(column: pd.Series, name: str, unparsed: list[str]) -> str:
    series = f"data[{name!r}]"
    if any(text.strip() == name.strip() for text in unparsed):
        return (
            "The header is repeated among the rows, as when files are joined. Drop those rows with "
            f"data = data[{series} != {name!r}], and convert each numeric column with pd.to_numeric."
        )
    if totals := [text for text in unparsed if IS_TOTAL.fullmatch(text)]:
        return (
            f"{totals[0]!r} marks a row of totals, which is not an observation. Drop it with "
            f"data = data[~{series}.isin({totals!r})], and convert the column with pd.to_numeric."
        )
    head = _under_the_header(column, unparsed)
    skip = f"pd.read_csv(..., skiprows={list(range(1, len(head) + 1))}), or the same in pd.read_excel"
    if units := [text for text in head if UNIT.fullmatch(text)]:
        return f"{units[0]!r} is a unit, so the file has a row of units under its header. Skip it with {skip}."
    if head:
        return (
            f"If that is a unit or a second line of the header, skip its row with {skip}. Otherwise: "
            f"{_conversion(column, name, unparsed)}"
        )
    return _conversion(column, name, unparsed)


def _under_the_header(column: pd.Series, unparsed: list[str]) -> list[str]:
    """The words above the first number, if they occur nowhere else and have no other known meaning."""
    words = {
        text for text in unparsed if not any(each.fullmatch(text) for each in (_LIKE_A_NUMBER, MISSING, LOW, HIGH))
    }
    head = list(takewhile(lambda value: isinstance(value, str) and value in words, column.iloc[: _HEADER_ROWS + 1]))
    return head if len(head) <= _HEADER_ROWS and column.isin(head).sum() == len(set(head)) else []


def _conversion(column: pd.Series, name: str, unparsed: list[str]) -> str:
    series = f"data[{name!r}]"
    marked = [text for text in unparsed if _LIKE_A_NUMBER.fullmatch(text)]
    low_words = [text for text in unparsed if LOW.fullmatch(text)]
    high_words = [text for text in unparsed if HIGH.fullmatch(text)]
    low = low_words + [text for text in marked if _BELOW.match(text)]
    if any("," in text for text in marked):
        if low:  # read_csv would leave such a column as text
            return (
                f"It has commas, and low values such as {low[0]!r}, which must not be made missing. First use "
                f"{series} = {series}.replace(',', '.', regex=True), or '' for '.' if the commas mark thousands."
            )
        return "Read the file with pd.read_csv(..., decimal=',') or thousands=',', whichever the comma means."
    known = {*marked, *low_words, *high_words}
    words = [text for text in unparsed if text not in known]
    causes = []
    keep_low = f" Values such as {low[0]!r} are low, so do not make those missing." if low else ""
    if with_digits := [text for text in words if re.search(r"\d", text)]:
        return f"Correct the values {listing(with_digits)}, then convert it with pd.to_numeric({series}).{keep_low}"
    if len(words) > 8:
        return (
            f"Correct its {len(words)} different words, or make them missing, then use pd.to_numeric({series})."
            f"{keep_low}"
        )
    changes = {}
    for characters, cause, new in _MARKS:
        if found := [each for each in characters if any(each in text.strip() for text in marked)]:
            if cause:
                causes.append(cause)
            changes[f"[{''.join(found)}]"] = new
    plain = pd.to_numeric(column.astype(str).replace(changes, regex=True), errors="coerce")
    if limits := _limits(plain, low_words, high_words):
        series += f".replace({limits!r})"
        causes += [f"high values such as {text!r}, for which the largest number stands in" for text in high_words[:1]]
    if words:
        series += f".replace({words!r}, np.nan)"
        causes.append("words that may stand for a missing value")
    if changes:  # unlike .str, replace leaves alone the cells that are numbers already
        series += f".replace({changes!r}, regex=True)"
    has = f"It has {' and '.join(causes)}. " if causes else ""
    if low:
        return has + _detection_limit_remedy(name, low, low_words, f"pd.to_numeric({series})", bool((plain < 0).any()))
    return f"{has}Convert it with pd.to_numeric({series})."


def _limits(numbers: pd.Series, low_words: list[str], high_words: list[str]) -> dict[str, str]:
    """The limit that each word states, or else the column's extreme; as text, which a column of any type can hold."""
    numbers = numbers[np.isfinite(numbers)]
    least = numbers[numbers > 0].min() if numbers.min() == 0 < numbers.max() else numbers.min()
    limits = {}
    for words, extreme in (low_words, least), (high_words, numbers.max()):
        for word in words:
            stated = re.search(r"\d*\.?\d+", word)
            limits[word] = stated[0] if stated else f"{extreme:.12g}"
    return limits


def _detection_limit_remedy(name: str, low: list[str], words: list[str], numbers: str, signed: bool) -> str:
    """Advise on the left-censored values `low`, of which `words` are such as "ND" and the others such as "<0.5".

    `numbers` is code that converts the column with each such value at its limit. A `signed` column has negative values.
    """
    series = f"data[{name!r}]"
    indicator = f"{name}_low"
    tests = []
    if words:
        tests.append(f"{series}.isin({words!r})")
    if len(low) > len(words):
        tests.append(f"{series}.astype(str).str.contains('[<≤]')")
    lowered = "given - given.abs() / 2" if signed else "given / 2"
    place = "below the limit" if signed else "at half the limit"
    if words:
        place += " (the smallest number stands in for an unstated one)"
    remedy = (
        f"Values such as {listing(low, 3)} lie below a limit of detection: they are low, not missing, and NaN would "
        f"bias the fit. Put them {place} with: "
        f"low = {' | '.join(tests)}; given = {numbers}; {series} = given.mask(low, {lowered})"
        f". For a predictor, also set data[{indicator!r}] = low and add the term {as_written(indicator)}, so that the "
        "slope does not rest on that guess. A response with many such values needs a censored regression."
    )
    ambiguous = [word for word in words if re.sub(r"\W", "", word).lower() == "nd"]
    if ambiguous:
        remedy += f" Only if {ambiguous[0]!r} means 'not determined' is NaN right for it."
    return remedy


def parses_as_number(value: Any) -> bool:
    """Whether Python reads a value as a number."""
    try:
        float(value)
    except (TypeError, ValueError, OverflowError):
        return False
    return True
