"""Numbers that were read as text: say why, and give a conversion that loses none of them."""

import re
from collections import Counter
from typing import Any

import pandas as pd
from pandas.api import types

from cellreg.errors import CellRegError
from cellreg.formula.checks import as_written, listing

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
    ("<>≤≥~=", "limits such as '<5', for which the limit itself is a better guess than a gap", ""),
    (")*", "other marks", ""),
]


def refuse_numbers_as_text(column: pd.Series, name: str) -> None:
    """Raise if a text column is mostly numbers, which would otherwise each become a level."""
    if column.dtype != object:
        return
    counts = Counter(value if types.is_hashable(value) else "" for value in column.dropna().tolist())
    texts = [value for value in counts if isinstance(value, str)]
    numeric = [value for value in counts if _LIKE_A_NUMBER.fullmatch(str(value))]
    most_rows = 2 * sum(counts[value] for value in numeric) > counts.total()
    most_values = len(numeric) >= 5 and 2 * len(numeric) > len(counts)
    if not texts or not (most_rows or most_values):
        return
    odd = [text for text in texts if not parses(text)]
    raise CellRegError(
        f"'{name}' holds numbers as text, such as {(odd or texts)[0]!r}. {_remedy(name, odd)} "
        f"If its values are categories, write C({as_written(name)}) or convert it with .astype('category')."
    )


def _remedy(name: str, odd: list[str]) -> str:
    series = f"data[{name!r}]"
    if any(text.strip() == name.strip() for text in odd):
        return (
            "The header is repeated among the rows, as when files are joined. Drop those rows with "
            f"data = data[{series} != {name!r}], and convert each numeric column with pd.to_numeric."
        )
    marked = [text for text in odd if _LIKE_A_NUMBER.fullmatch(text)]
    if any("," in text for text in marked):
        return "Read the file with pd.read_csv(..., decimal=',') or thousands=',', whichever the comma means."
    words, causes = [text for text in odd if text not in marked], []
    if with_digits := [text for text in words if re.search(r"\d", text)]:
        return f"Correct the values {listing(with_digits)}, then convert it with pd.to_numeric({series})."
    if len(words) > 8:
        return f"Correct its {len(words)} different words, or make them missing, then use pd.to_numeric({series})."
    changes = {}
    for characters, cause, new in _MARKS:
        if found := [each for each in characters if any(each in text.strip() for text in marked)]:
            causes.append(cause)
            changes[f"[{''.join(found)}]"] = new
    if words:
        series += f".replace({words!r}, np.nan)"
        causes.append("words that may stand for a missing value")
    # Unlike .str, replace leaves the cells that are numbers already as they are.
    series += f".replace({changes!r}, regex=True)" * bool(changes)
    return f"{'It has ' + ' and '.join(causes) + '. ' if causes else ''}Convert it with pd.to_numeric({series})."


def parses(value: Any) -> bool:
    """Whether Python reads a value as a number."""
    try:
        float(value)
    except (TypeError, ValueError, OverflowError):
        return False
    return True
