"""Levels as people type them: spellings that differ only in surrounding space or Unicode form are one level."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cellreg.errors import warn
from cellreg.formula.checks import listing

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff\u00ad\u200e\u200f"))
_SPACES = dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " ")


def spelling(label: Any) -> Any:
    """What the spellings of one level have in common. It is empty for a blank."""
    if not isinstance(label, str):
        return label
    return unicodedata.normalize("NFC", label.translate(_INVISIBLE).translate(_SPACES)).strip()


def caseless(label: str) -> str:
    """The spelling in lower case, with single spaces."""
    return " ".join(spelling(label).casefold().split())


def tidy_labels(column: pd.Series, known: Sequence[Any] = ()) -> pd.Series:
    """The column with each level under its `known` or its commonest spelling, and with blanks missing."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not categorical and column.dtype != object:
        return column
    counts = Counter(value for value in column.tolist() if isinstance(value, str))
    chosen: dict[str, Any] = {spelling(label): label for label in known} | {"": np.nan}
    for label in sorted(counts, key=lambda label: (-counts[label], label != spelling(label), label)):
        chosen.setdefault(spelling(label), label)
    changes = {label: chosen[spelling(label)] for label in counts if chosen[spelling(label)] != label}
    changes = {label: new for label, new in changes.items() if label not in known}
    if not changes:
        return column
    tidied = column.astype(object).map(lambda value: changes.get(value, value) if isinstance(value, str) else value)
    if not categorical:
        return tidied.astype(object)
    added = sorted({*changes.values()} - {np.nan, *column.cat.categories})
    return tidied.astype(column.cat.add_categories(added).dtype)


def warn_of_letter_case(name: str, levels: Iterable[Any]) -> None:
    """Case can matter, as in the genotypes Aa and AA, so such levels stay apart; but the user should know."""
    groups = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            groups[caseless(level)].append(level)
    if alike := [level for group in groups.values() if len(group) > 1 for level in group]:
        warn(
            f"'{name}' has levels that differ only in letter case or inner spaces, and they are kept apart: "
            f"{listing(alike, 8)}. If they mean the same, give them one spelling, as with .str.lower(). If not, make "
            "the column a category to avoid this warning."
        )
