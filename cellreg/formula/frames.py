"""Tables of any origin, read as plain numbers, levels and dates."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cellreg.errors import CellRegError, warn
from cellreg.formula.checks import listing
from cellreg.formula.conversion import sort_unordered_categories, to_pandas
from cellreg.formula.dates import DATES, DURATIONS, to_days
from cellreg.formula.labels import tidy_labels
from cellreg.formula.spreadsheet import parses_as_number, refuse_numbers_as_text

__all__ = ["Frame", "as_numbers", "holds_dates", "plain_series", "to_pandas"]

_NUMBER_TYPES = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_NULLABLE = {"str", "string", "boolean"}
_DATE_TYPES = {*DATES, *DURATIONS, "time"}


class Frame:
    """A read-only view of a data frame whose columns are named by text."""

    def __init__(self, data: pd.DataFrame, names: list[str] | None = None) -> None:
        if isinstance(data.columns, pd.MultiIndex):
            raise CellRegError(
                "The data's columns have several levels of names. Flatten them first, for example with "
                "data.columns = ['_'.join(map(str, name)) for name in data.columns]."
            )
        self.index = data.index
        self.names = [str(name) for name in data.columns.tolist()] if names is None else names
        self.position = {name: i for i, name in enumerate(self.names)}
        self.codes: Mapping[str, list[float]] = {}  # the numbers that stand for a missing value, by column
        self.wild: dict[str, np.ndarray] = {}  # the cells that `numbers` gives as missing, by column
        self.levels: Mapping[str, list[Any]] = {}  # the spellings to keep, by column
        self.dates: dict[str, str] = {}  # the kind of each column that `numbers` gives in days
        self.is_new = False  # whether a fit has already settled which columns are numbers
        self._data = data
        self._repeated = {name for name, count in Counter(self.names).items() if count > 1}
        self._plain = [isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in data.dtypes.tolist()]
        self._converted: dict[str, pd.Series] = {}
        self._infinite: dict[str, None] = {}

    def is_numeric(self, name: str) -> bool:
        """Whether a column holds numbers, or nothing at all."""
        return self._plain[self._locate(name)] or self.series(name).dtype == np.float64

    def series(self, name: str) -> pd.Series:
        """Return a column in the types of `plain_series`. It may share memory with the user's frame."""
        if name not in self._converted:
            column = plain_series(self.raw_column(name), name)
            tidied = tidy_labels(column, self.levels.get(name, []))
            had_blanks = tidied.dtype == object and tidied.isna().sum() > column.isna().sum()
            if had_blanks and name not in self.levels and all(map(parses_as_number, tidied.dropna())):
                tidied = tidied.astype(float)  # only its blanks made it text
            self._converted[name] = column if tidied is column else plain_series(tidied, name)
        return self._converted[name]

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """Copy columns to a new array of shape (n, len(names)), with NaN for what is missing or unusable."""
        positions = [self._locate(name) for name in names]
        if positions and all(self._plain[i] for i in positions) and self.dates.keys().isdisjoint(names):
            block = self._data.take(positions, axis=1).to_numpy(dtype=np.float64, copy=True)
        else:
            block = np.empty((len(self.index), len(names)), order="F")
            for j, name in enumerate(names):
                column = self.series(name)
                kind = self.dates.get(name)
                if self.is_new and not kind:
                    column = _text_as_numbers(column, name)
                block[:, j] = to_days(column, name, kind) if kind else as_numbers(column, name)
        infinite = np.isinf(block)
        if infinite.any():
            block[infinite] = np.nan
            self._infinite.update((names[j], None) for j in np.flatnonzero(infinite.any(axis=0)).tolist())
        for j, name in enumerate(names):
            if name in self.codes:
                block[np.isin(block[:, j], self.codes[name]), j] = np.nan
            if name in self.wild:
                block[self.wild[name], j] = np.nan
        return block

    def raw_column(self, name: str) -> pd.Series:
        """A column in the type that the user gave."""
        return self._data.iloc[:, self._locate(name)]

    def raw_text(self, rows: np.ndarray) -> list[pd.Series]:
        """These rows of every column that may hold text, unconverted, so that an unused column cannot fail."""
        return [self._data.iloc[rows, i] for i, dtype in enumerate(self._data.dtypes.tolist()) if dtype.kind in "OU"]

    @property
    def altered(self) -> set[str]:
        """The columns in which `numbers` has changed some value."""
        return {*self._infinite, *self.codes, *self.wild, *self.dates}

    @property
    def types(self) -> dict[str, str]:
        """The original dtype of each column of numbers or text that `series` converts."""
        pairs = zip(self.names, self._data.dtypes.tolist(), strict=True)
        return {
            name: str(dtype)
            for name, dtype in pairs
            if (dtype.kind in "fiu" and dtype != np.float64) or (dtype.kind != "f" and str(dtype) in _NULLABLE)
        }

    def warn_of_infinities(self) -> None:
        """Issue one warning for all the infinite values that `numbers` has met."""
        if self._infinite:
            warn(
                f"Infinite values in {listing(list(self._infinite))} are treated as missing cells. "
                "Replace them with NaN if that is what they mean."
            )

    def _locate(self, name: str) -> int:
        if name in self._repeated:
            raise CellRegError(f"The data have several columns named '{name}'. Rename or drop all but one.")
        return self.position[name]


def plain_series(column: pd.Series, name: str) -> pd.Series:
    """Reduce a column to one of: float64, bool, category, dates, or objects such as text. Its index is dropped."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = sort_unordered_categories(column.array.__arrow_array__().to_pandas())
    elif isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    column = column.reset_index(drop=True)
    if column.dtype.kind in "fiu":
        return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan), copy=False)
    missing = column.isna().to_numpy()
    if missing.all():
        return pd.Series(np.full(len(column), np.nan))
    if column.dtype == bool or isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return column
    content = types.infer_dtype(column[~missing], skipna=False)
    if content == "complex":
        raise CellRegError(f"'{name}' holds complex numbers. Use its real part or its modulus, or leave it out.")
    if content not in _NUMBER_TYPES:
        return column if content in _DATE_TYPES else column.astype(object)
    return pd.Series(as_numbers(column, name), copy=False)


def _text_as_numbers(column: pd.Series, name: str) -> pd.Series:
    """A column of new rows that held numbers in the fit. Text such as "1.5" can only mean that number."""
    if column.dtype != object and not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    values = column.astype(object)
    if all(map(parses_as_number, values.dropna())):
        return values.where(values.notna(), np.nan).astype(float)
    refuse_numbers_as_text(values, name, may_be_levels=False)
    return column


def as_numbers(column: pd.Series, name: str) -> np.ndarray:
    """Convert a column that must be numeric to shape (n,), or say which value prevents it."""
    if column.dtype == np.float64:
        return column.to_numpy()
    present = column.notna().to_numpy()
    values = column[present].to_numpy(dtype=object)
    numbers = np.full(len(column), np.nan)
    for row, value in zip(np.flatnonzero(present), values, strict=True):
        if isinstance(value, str | bytes) or not parses_as_number(value):
            refuse_numbers_as_text(column, name)
            raise CellRegError(
                f"'{name}' must hold numbers, but has the value {value!r:.60}. Correct it, or make it a missing value."
            )
        numbers[row] = float(value)
    return numbers


def holds_dates(column: pd.Series) -> bool:
    """Whether a column holds dates, times or durations."""
    return types.infer_dtype(column.dropna(), skipna=False) in _DATE_TYPES
