"""Find the labels that a user asks for, and word them for a plot."""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Indices
from cellreg.errors import CellRegError
from cellreg.formula.checks import nearest
from cellreg.report.formats import one_line

LONGEST = 28
SEARCHED = 20_000  # labels, for a suggestion


def find_names(asked: Any, names: Sequence[str], what: str, groups: Sequence[str] | None = None) -> Indices:
    """The positions of one name or several, in the order asked. The name of a group stands for its members."""
    found: list[int] = []
    for name in map(str, _listed(asked, what)):
        at = [i for i, known in enumerate(names) if known == name]
        at = at or [i for i, group in enumerate(groups or ()) if group == name]
        if not at:
            known = list(dict.fromkeys([*names, *(groups or ())]))
            raise _unknown(what, name, known)
        found += at
    return np.array(list(dict.fromkeys(found)))


def find_rows(asked: Any, index: pd.Index) -> Indices:
    """The positions of row labels, or of the True rows of a mask. A repeated label stands for all its rows."""
    labels = [asked] if isinstance(asked, tuple) and index.nlevels > 1 else _listed(asked, "row")
    if index.dtype != bool and all(isinstance(label, bool | np.bool_) for label in labels):
        if len(labels) != len(index) or (isinstance(asked, pd.Series) and not asked.index.equals(index)):
            raise CellRegError(f"A mask of rows must follow the data's {len(index)} rows. Give row labels instead.")
        if not any(labels):
            raise CellRegError("The mask selects no row. Give at least one.")
        return np.flatnonzero(labels)
    positions = np.arange(len(index))
    found = []
    for label in labels:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.PerformanceWarning)  # of an unsorted multi-level index
                found += np.atleast_1d(positions[index.get_loc(label)]).tolist()
        except (KeyError, TypeError, IndexError, pd.errors.InvalidIndexError):
            raise _unknown("row", label, index[:SEARCHED].tolist()) from None
    return np.array(list(dict.fromkeys(found)), dtype=int)


def row_names(index: pd.Index, positions: Indices) -> list[str]:
    """Labels for these rows. One that the index repeats is followed by its position, as in ``a [17]``."""
    chosen = index[positions]
    repeated = index.duplicated(keep=False)[positions]
    levels = [map(str, chosen.get_level_values(level).astype(str)) for level in range(index.nlevels)]
    names = shorten([", ".join(parts) for parts in zip(*levels, strict=True)])
    return [f"{name} [{at}]" if twice else name for name, at, twice in zip(names, positions, repeated, strict=True)]


def shorten(names: Iterable[str], longest: int = LONGEST) -> list[str]:
    """Cut long names with an ellipsis, but never so that two different ones look alike."""
    whole = [one_line(name) for name in names]
    short = {name: _cut(name, longest) for name in whole}
    for cut, count in Counter(short.values()).items():
        if count > 1:
            alike = [name for name, shown in short.items() if shown == cut]
            short |= _cut_around_difference(alike, longest)
    counts = Counter(short.values())
    return [short[name] if counts[short[name]] == 1 else name for name in whole]


def _cut(name: str, longest: int) -> str:
    half = (longest - 1) // 2
    return name if len(name) <= longest else f"{name[: longest - 1 - half]}…{name[-half:]}"


def _cut_around_difference(names: list[str], longest: int) -> dict[str, str]:
    shared = next(
        i for i, chars in enumerate(zip(*(name + "\n" for name in names), strict=False)) if len(set(chars)) > 1
    )
    head = longest // 3
    start = max(shared - 4, head)
    end = start + longest - head - 2
    skipped = "…" if start > head else ""
    return {name: name[:head] + skipped + name[start:end] + ("…" if end < len(name) else "") for name in names}


def _listed(asked: Any, what: str) -> list[Any]:
    if hasattr(asked, "tolist"):
        asked = list(asked) if np.ndim(asked) and asked.dtype.kind == "M" else asked.tolist()
    out = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    if not out:
        raise CellRegError(f"The list of {what}s is empty. Give at least one, or None for the default.")
    return out


def _unknown(what: str, name: Any, known: list[Any]) -> CellRegError:
    if isinstance(name, int | float) and all(isinstance(label, int | float) for label in known):
        remedy = f"Did you mean {min(known, key=lambda label: abs(label - name))!r}?"
    else:
        texts = {str(label): label for label in known}
        close = nearest(str(name), texts)
        some = ", ".join(map(repr, known[:5]))
        if len(known) > 5:
            some += " and others"
        remedy = f"Choose from {some}." if close is None else f"Did you mean {texts[close]!r}?"
    return CellRegError(f"There is no {what} {name!r} to plot. {remedy}")
