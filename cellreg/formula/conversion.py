"""Tables and arrays of other libraries, as pandas frames with the same values and the same order of levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cellreg.errors import CellRegError

_CONVERSION_ERRORS = (ValueError, TypeError, OverflowError, NotImplementedError)


def to_pandas(data: Any, what: str) -> pd.DataFrame | None:
    """Convert a table with named columns to a pandas frame. Return None for anything else."""
    try:
        table = _convert_table(_unwrap(data))
    except _CONVERSION_ERRORS as error:
        raise CellRegError(
            f"Cannot make a table of {what}: {error}. Give one-dimensional columns of equal length."
        ) from None
    return None if table is None else _in_native_byte_order(table)


def array_to_pandas(data: Any, what: str) -> pd.DataFrame:
    """Convert a vector, a matrix or a Series to a frame. Columns without names get a RangeIndex."""
    if isinstance(data, pd.Series):
        return _in_native_byte_order(data.to_frame())
    data = _keep_level_order(data)
    if isinstance(data, pd.Categorical):
        return pd.DataFrame({0: data})
    try:
        array = np.asanyarray(data)
        if array.dtype.kind in "US":  # NumPy makes text of the numbers in a list that also holds text
            array = np.asarray(data, dtype=object)
        if array.ndim in (1, 2):
            return pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False), copy=False)
    except _CONVERSION_ERRORS as error:
        raise CellRegError(f"Cannot make a table of {what}: {error}. Give rows of equal length.") from None
    got = f"{array.ndim} dimensions" if array.ndim else type(data).__name__
    raise CellRegError(f"{what} must be a data frame or a dense array of one or two dimensions; got {got}.")


def refuse_lazy_frame(data: Any) -> None:
    """Refuse a frame whose rows are not in memory, and say how to load them."""
    if _library(data) in ("dask", "dask_expr"):
        raise CellRegError(
            "A Dask collection is not supported, since the rows must be in memory. Load the columns that the model "
            "needs, as with data[columns].compute(), or a random part of the rows, as with "
            "data.sample(frac=0.1).compute()."
        )
    if hasattr(data, "collect"):
        raise CellRegError(
            f"The data must be in memory, but this is a {type(data).__name__}. Call its .collect() first."
        )


def sort_unordered_categories(column: pd.Series) -> pd.Series:
    """Arrow and Polars list such categories as they meet them, and the reference level must not depend on that."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def _unwrap(data: Any) -> Any:
    """The object behind a narwhals wrapper, whose own library decides the order of its levels."""
    return data.to_native() if _library(data) == "narwhals" else data


def _convert_table(data: Any) -> pd.DataFrame | None:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas") and hasattr(data, "schema"):
        return _from_polars(data) if hasattr(data, "get_columns") else _from_arrow(data)
    if isinstance(data, Mapping):
        if data and all(types.is_scalar(value) for value in data.values()):
            return pd.DataFrame([dict(data)])
        return pd.DataFrame({name: _keep_level_order(column) for name, column in data.items()})
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)
    return None


def _from_polars(table: Any) -> pd.DataFrame:
    try:
        return _from_arrow(table)
    except (ImportError, *_CONVERSION_ERRORS):  # pyarrow is absent, or lacks a type such as Int128
        return pd.DataFrame({column.name: _from_polars_column(column) for column in table.get_columns()})


def _from_polars_column(column: Any) -> pd.Series:
    try:
        return sort_unordered_categories(column.to_pandas())
    except (ImportError, *_CONVERSION_ERRORS):
        return pd.Series(_keep_level_order(column) if _is_enum(column) else column.to_list())


def _from_arrow(table: Any) -> pd.DataFrame:
    frame = table.to_pandas()
    # A table that was made from a pandas frame records which columns were categories, whose order the user chose.
    metadata = getattr(table.schema, "pandas_metadata", None) or {}
    chosen = {column["name"] for column in metadata.get("columns", []) if column["pandas_type"] == "categorical"}
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if isinstance(dtype, pd.CategoricalDtype) and str(name) not in chosen:
            frame.isetitem(position, sort_unordered_categories(frame.iloc[:, position]))
    return frame


def _is_enum(column: Any) -> bool:
    return _library(column) == "polars" and type(getattr(column, "dtype", None)).__name__ == "Enum"


def _keep_level_order(column: Any) -> Any:
    """A Categorical for a column whose levels have a declared order, which NumPy would lose; else the column."""
    native = _unwrap(column)
    if _is_enum(native):
        return pd.Categorical(native.to_list(), native.dtype.categories.to_list(), ordered=True)
    if _library(native) == "pyarrow" and getattr(getattr(native, "type", None), "ordered", False):
        return native.to_pandas().array
    if native is not column and isinstance(getattr(native, "dtype", None), pd.CategoricalDtype):
        return native.array
    return column


def _in_native_byte_order(table: pd.DataFrame) -> pd.DataFrame:
    """FITS and netCDF files give big-endian numbers, which pandas can hold but not select from."""
    swapped = [position for position, dtype in enumerate(table.dtypes.tolist()) if _is_swapped(dtype)]
    if not swapped and not _is_swapped(table.index.dtype):
        return table
    table = table.copy(deep=False)
    if _is_swapped(table.index.dtype):
        table.index = table.index.astype(table.index.dtype.newbyteorder("="))
    for position in swapped:
        values = table.iloc[:, position].to_numpy()
        table.isetitem(position, values.astype(values.dtype.newbyteorder("=")))
    return table


def _is_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative
