"""The cells that the user knows to be right."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cellreg.errors import CellRegError
from cellreg.formula.checks import nearest, unknown_column
from cellreg.formula.conversion import to_pandas
from cellreg.formula.tables import Table

_FORMS = (
    "Give a list of columns, a frame with 'row' and 'column' as from outlying_cells(), or a frame of True and False "
    "like cell_flags. For whole rows, take theirs from outlying_cells()."
)


def read_verified(given: Any, table: Table, screened: list[str], columns: Iterable[str]) -> np.ndarray | None:
    """Read the argument `verified`.

    Parameters
    ----------
    given : None, list of columns, or DataFrame
    table : Table
    screened : list of str, length m
        The labels of the variables that are screened for outlying cells. One that is an expression is verified where
        it is named, or where all of its columns are.
    columns : iterable of str
        The data's columns, any of which may be named.

    Returns
    -------
    ndarray of bool, shape (n, m), or None if no cell is verified
    """
    if given is None:
        return None
    marks = verified_marks(given, table.index)
    known = {*columns, *screened}
    for name in marks.keys() - known:
        hint = f" {_FORMS}" if name in table.index[:20_000].map(str) else ""
        raise CellRegError(f"In verified: {unknown_column(name, sorted(known))}{hint}")
    out = np.zeros((len(table.index), len(screened)), dtype=bool)
    for j, label in enumerate(screened):
        origins = table.origins.get(label, [label])
        if all(name in marks for name in origins):
            out[:, j] = np.logical_and.reduce([marks[name] for name in origins])
        if label in marks:
            out[:, j] |= marks[label]
    return out if out.any() else None


def verified_marks(given: Any, index: pd.Index) -> dict[str, np.ndarray]:
    """The verified rows (n,) of each column that the argument `verified` names."""
    if given is None:
        return {}
    frame = to_pandas(given, "verified")
    if frame is None:
        names = [given] if isinstance(given, str) else given
        if isinstance(names, Iterable) and getattr(names, "dtype", None) != bool:  # noqa: E721
            names = list(names)
            if all(isinstance(name, str | int | np.integer) and not isinstance(name, bool) for name in names):
                return dict.fromkeys(map(str, names), np.ones(len(index), dtype=bool))
        shown = "" if hasattr(given, "shape") else f" {given!r:.60}"
        raise CellRegError(f"Cannot read verified, which is {type(given).__name__}{shown}. {_FORMS}")
    values = frame.to_numpy(dtype=object)
    if values.size and all(isinstance(value, bool | np.bool_) for value in pd.unique(values[pd.notna(values)])):
        chosen = np.zeros((len(index), frame.shape[1]), dtype=bool)
        places = slice(None) if frame.index.equals(index) else _positions(frame.index.tolist(), index)
        chosen[places] = np.where(pd.notna(values), values, False)
        return dict(zip(map(str, frame.columns), chosen.T, strict=True))
    if not len(frame):
        return {}
    if not {"row", "column"} <= set(frame.columns):
        raise CellRegError(f"The frame in verified has neither 'row' and 'column', nor only True and False. {_FORMS}")
    marks: dict[str, np.ndarray] = {}
    for place, name in zip(_positions(frame["row"].tolist(), index), frame["column"], strict=True):
        marks.setdefault(str(name), np.zeros(len(index), dtype=bool))[place] = True
    return marks


def _positions(labels: list[Any], index: pd.Index) -> list[int]:
    """A label may have become text, as in a sheet that was saved and read again."""
    flat = index.to_flat_index()
    places = {key: place for place, label in enumerate(flat) for key in (str(label), label)}
    repeated = set(flat[flat.duplicated()])
    for label in labels:
        if label not in places:
            match = nearest(str(label), map(str, flat[:20_000]))
            if flat.dtype.kind in "iuf" and isinstance(label, Real):
                match = str(flat[np.abs(flat.to_numpy() - float(label)).argmin()])
            hint = f" The nearest is {flat[[places[match]]].tolist()[0]!r}." if match else ""
            raise CellRegError(
                f"In verified: the data have no row {label!r}.{hint} Rows go by their label in the index."
            )
        if flat[places[label]] in repeated:
            raise CellRegError(
                f"In verified: several rows are labelled {label!r}. Make the index unique, as with "
                "data.reset_index(drop=True), or give a frame of True and False with the data's own index."
            )
    return [places[label] for label in labels]
