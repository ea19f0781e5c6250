"""Dates and durations as numbers: days, counted for a date from 1 January 1970, as in R."""

import numpy as np
import pandas as pd
from pandas.api import types

from cellreg.errors import CellRegError

DATES = {"datetime64", "datetime", "date", "period"}
DURATIONS = {"timedelta64", "timedelta"}
_DAY = pd.Timedelta(days=1)
_ORIGIN = pd.Timestamp("1970-01-01")


def time_kind(column: pd.Series) -> str | None:
    """Whether the column holds a "date" or a "duration" in each row, or neither."""
    if column.dtype.kind in "fiub" or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    content = types.infer_dtype(column.dropna(), skipna=False)
    if content in DATES:
        return "date"
    return "duration" if content in DURATIONS else None


def to_days(column: pd.Series, name: str, kind: str) -> np.ndarray:
    """The days, shape (n,), of a column that must be of this `kind`. Dates with a time zone count in UTC."""
    if column.isna().all():
        return np.full(len(column), np.nan)
    if time_kind(column) != kind:
        convert = "pd.to_datetime" if kind == "date" else "pd.to_timedelta"
        raise CellRegError(
            f"'{name}' held {kind}s in the fit, but here has the value {column.dropna().tolist()[0]!r:.60}. Convert it "
            f"with {convert}."
        )
    if kind == "duration":
        return (pd.to_timedelta(column) / _DAY).to_numpy(dtype=float, na_value=np.nan)
    if types.infer_dtype(column.dropna()) == "period":
        column = pd.Series(pd.PeriodIndex(column).to_timestamp())
    moments = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return (moments - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def from_days(days: np.ndarray, like: pd.Series) -> pd.Series:
    """Invert `to_days`, in the type of the column `like`, and in whole days if that has no others."""
    kind = time_kind(like)
    known = like.dropna()
    assert kind is not None
    whole = not (to_days(known, "", kind) % 1).any()
    if whole:
        spans = pd.Series(pd.to_timedelta(np.round(days), unit="D"))
    else:
        spans = pd.Series(pd.to_timedelta(np.round(days * 86_400), unit="s"))
    if kind == "duration":
        return spans.astype(like.dtype)
    moments = spans + _ORIGIN
    first = known.iloc[0]
    if isinstance(first, pd.Period):
        return moments.dt.to_period(first.freq).astype(like.dtype)
    if getattr(first, "tzinfo", None) is not None:
        moments = moments.dt.tz_localize("UTC").dt.tz_convert(first.tzinfo)
    return moments.astype(like.dtype) if hasattr(first, "hour") else moments.dt.date
