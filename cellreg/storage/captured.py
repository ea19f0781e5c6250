"""The caller's objects that a formula uses, as saved records."""

import contextlib
import sys
import uuid
import weakref
from functools import reduce
from types import ModuleType
from typing import Any

from cellreg.formula.scope import Stored
from cellreg.storage.labels import decode_value, encode_value

# Objects with no importable name, by token, so that a copy made in this process finds them again.
_ALIVE: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


def encode_object(value: Any) -> dict[str, Any]:
    """Describe a caller's object in plain values: a constant by its value, a module or function by its name."""
    if isinstance(value, Stored):
        return value.record
    if isinstance(value, ModuleType):
        return {"module": value.__name__, "path": []}
    path = str(getattr(value, "__qualname__", getattr(value, "__name__", ""))).split(".")
    for module in (getattr(value, "__module__", None), "numpy", "scipy.special"):  # ufuncs may not know their module
        with contextlib.suppress(KeyError, AttributeError):
            if reduce(getattr, path, sys.modules[str(module)]) is value:
                return {"module": module, "path": path}
    try:
        return {"value": encode_value(value)}
    except TypeError:
        token = uuid.uuid4().hex
    if type(value).__weakrefoffset__:
        _ALIVE[token] = value
    return {"token": token}


def decode_object(record: dict[str, Any]) -> Any:
    """Invert `encode_object`, without importing anything."""
    if "value" in record:
        return decode_value(record["value"])
    return _ALIVE.get(record.get("token", ""), Stored(record))
