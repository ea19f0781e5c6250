"""Row labels, levels and constants as plain values, which do not depend on the version of pandas."""

import datetime as dt
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from cellreg.errors import warn

Record = dict[str, Any]
_CONTAINERS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
# The types that survive a trip through str(), with their readers. A datetime is also a date, so it is handled earlier.
_TEXTUAL: dict[str, tuple[type, Any]] = {
    "date": (dt.date, dt.date.fromisoformat),
    "time": (dt.time, dt.time.fromisoformat),
    "decimal": (Decimal, Decimal),
    "uuid": (UUID, UUID),
    "complex": (complex, complex),
}


def encode_index(index: pd.Index) -> Record:
    """Describe an index of any kind, with its names, in plain values and numeric arrays.

    Labels of a type that `encode_value` does not know are stored as text, with a warning.
    """
    return {**_encode_labels(index), "names": _encode_each(list(index.names))}


def decode_index(record: Record) -> pd.Index:
    """Invert `encode_index`."""
    index = _decode_labels(record)
    index.names = [decode_value(name) for name in record["names"]]
    return index


def encode_value(value: Any) -> Any:
    """Describe a label or a constant in plain values. Raise TypeError if its type is not known."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if value is pd.NA or value is pd.NaT:
        return {"type": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, dt.datetime | dt.timedelta | pd.Period | pd.Interval):
        return {"type": "scalar", "value": encode_index(pd.Index([value]))}
    if isinstance(value, pd.Index):
        return {"type": "index", "value": encode_index(value)}
    if isinstance(value, pd.Series):
        return {"type": "series", "value": [encode_index(pd.Index(value)), encode_index(value.index)]}
    if isinstance(value, np.ndarray):
        return {"type": "array", "value": encode_value(value.tolist()) if value.dtype == object else value}
    if isinstance(value, bytes):
        return {"type": "bytes", "value": value.hex()}
    if isinstance(value, range):
        return {"type": "range", "value": [value.start, value.stop, value.step]}
    if isinstance(value, dict):
        return {"type": "dict", "value": [[encode_value(key), encode_value(item)] for key, item in value.items()]}
    for name, container in _CONTAINERS.items():
        if isinstance(value, container):
            return {"type": name, "value": [encode_value(item) for item in value]}
    for name, (kind, _) in _TEXTUAL.items():
        if isinstance(value, kind):
            return {"type": name, "value": str(value)}
    raise TypeError(f"cannot store a {type(value).__name__}")


def decode_value(record: Any) -> Any:
    """Invert `encode_value`."""
    if not isinstance(record, dict):
        return record
    kind = record["type"]
    value = record.get("value", "")
    match kind:
        case "NA" | "NaT":
            return getattr(pd, kind)
        case "scalar":
            return decode_index(value)[0]
        case "index":
            return decode_index(value)
        case "series":
            return pd.Series(decode_index(value[0]), index=decode_index(value[1]))
        case "array":
            return value if isinstance(value, np.ndarray) else np.array(decode_value(value), dtype=object)
        case "bytes":
            return bytes.fromhex(value)
        case "range":
            return range(*value)
        case "dict":
            return {decode_value(key): decode_value(item) for key, item in value}
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](decode_value(item) for item in value)
    return _TEXTUAL[kind][1](value)


def _encode_each(values: list[Any]) -> list[Any]:
    encoded = []
    unknown = set()
    for value in values:
        try:
            encoded.append(value if type(value) is str else encode_value(value))
        except TypeError:
            encoded.append(str.__str__(value) if isinstance(value, str) else str(value))
            unknown.add(type(value).__name__)
    if unknown:
        warn(f"Labels of type {', '.join(sorted(unknown))} are stored as text. Use text, numbers or dates as labels.")
    return encoded


def _encode_labels(index: pd.Index) -> Record:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(index, pd.MultiIndex):
        levels = [encode_index(level) for level in index.levels]
        return {"kind": "multi", "levels": levels, "codes": [np.array(codes) for codes in index.codes]}
    if isinstance(index, pd.CategoricalIndex):
        categories = encode_index(index.categories)
        ordered = bool(index.ordered)
        return {"kind": "category", "categories": categories, "codes": np.array(index.codes), "ordered": ordered}
    if isinstance(index, pd.IntervalIndex):
        left = encode_index(index.left)
        right = encode_index(index.right)
        return {"kind": "interval", "left": left, "right": right, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "ordinals": np.array(index.asi8), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return {"kind": "time", "values": index.tz_convert(None).to_numpy(), "tz": _zone(index), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return {"kind": "time", "values": index.to_numpy(), "tz": None, "freq": index.freqstr}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufc":
        return {"kind": "number", "values": index.to_numpy()}
    # Arrow types are not kept, since the reader may lack pyarrow.
    dtype = None if isinstance(index.dtype, pd.ArrowDtype) else str(index.dtype)
    return {"kind": "object", "values": _encode_each(index.tolist()), "dtype": dtype}


def _decode_labels(record: Record) -> pd.Index:
    match record["kind"]:
        case "range":
            return pd.RangeIndex(record["start"], record["stop"], record["step"])
        case "multi":
            return pd.MultiIndex([decode_index(level) for level in record["levels"]], record["codes"])
        case "category":
            categories = decode_index(record["categories"])
            return pd.CategoricalIndex(pd.Categorical.from_codes(record["codes"], categories, record["ordered"]))
        case "interval":
            left = decode_index(record["left"])
            right = decode_index(record["right"])
            return pd.IntervalIndex.from_arrays(left, right, closed=record["closed"])
        case "period":
            return pd.PeriodIndex.from_ordinals(record["ordinals"], freq=record["freq"])
        case "time":
            return _decode_times(record)
        case "number":
            return pd.Index(record["values"])
        case "object":
            # Before pandas 3, "str" is no type of its own and would turn a missing label into "nan".
            dtype = None if record["dtype"] == "str" else record["dtype"]
            return pd.Index([decode_value(value) for value in record["values"]], dtype=dtype, tupleize_cols=False)
    raise ValueError(f"unknown kind of index {record['kind']!r}")


def _zone(index: pd.DatetimeIndex) -> str | float:
    """Name the time zone, or give its fixed offset in seconds."""
    zone = index.tz
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    if file := getattr(zone, "_filename", None):  # dateutil's zones know only their file
        return str(file).rpartition("zoneinfo/")[2]
    warn(f"The time zone {zone} has no name, so its times are stored in UTC. Convert them to a named zone to keep it.")
    return 0.0


def _decode_times(record: Record) -> pd.Index:
    index = pd.Index(record["values"])
    zone = record["tz"]
    if zone is not None:
        if not isinstance(zone, str):
            zone = dt.timezone(dt.timedelta(seconds=zone))
        index = index.tz_localize("UTC").tz_convert(zone)
    try:
        return type(index)(index, freq=record["freq"])
    except ValueError:  # a custom or renamed frequency; the labels themselves do not depend on it
        return index
