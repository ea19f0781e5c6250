"""A nested state in one file: a zip of ``state.json`` and one ``.npy`` member for each array. Nothing is pickled.

In the JSON, a dict whose only key starts with "$" stands for what JSON lacks: ``{"$array": member}``,
``{"$float": "nan"}``, and ``{"$dict": pairs}`` for a dict that would itself look like one of these.
"""

import io
import json
import math
import os
import sys
import tokenize
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from cellreg.errors import CellRegError
from cellreg.files import replacing

_STATE = "state.json"
_MARK = "cellreg"


def write(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Write `state` to exactly `path`. A failure leaves any existing file as it was.

    Parameters
    ----------
    path : path
    state : dict
        Nested dicts with text keys, lists, text, numbers, booleans, None, and arrays that hold no objects.
    """
    name = _name(path)
    text, arrays = _split(state)
    with replacing(name) as temporary, open(temporary, "xb") as file:
        _write_zip(file, text, arrays)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read the state that `write` wrote to `path`."""
    name = _name(path)
    try:
        with open(name, "rb") as file:
            return _read_zip(file, name)
    except OSError as error:
        raise CellRegError(f"Cannot read '{name}': {error.strerror or error}. Check the path.") from error


def to_bytes(state: dict[str, Any]) -> bytes:
    """What `write` would put in a file. Unlike pickled arrays, it does not depend on NumPy's version."""
    file = io.BytesIO()
    _write_zip(file, *_split(state))
    return file.getvalue()


def from_bytes(content: bytes) -> dict[str, Any]:
    """The inverse of `to_bytes`."""
    return _read_zip(io.BytesIO(content), "the pickle")


def _split(state: dict[str, Any]) -> tuple[str, dict[str, np.ndarray]]:
    arrays: dict[str, np.ndarray] = {}
    return json.dumps({_MARK: _encode(state, arrays)}, allow_nan=False), arrays


def _name(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise CellRegError(f"The path must be text or a Path; got {type(path).__name__}.")
    return os.path.expanduser(os.fspath(path))


def _write_zip(file: IO[bytes], text: str, arrays: dict[str, np.ndarray]) -> None:
    # A bare ZipInfo has a fixed date, so that the same state gives the same bytes.
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_STATE), text, compress_type=zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _read_zip(file: IO[bytes], name: str) -> dict[str, Any]:
    foreign = CellRegError(f"'{name}' is not a saved cellreg fit. Give a file that the results' save() wrote.")
    if not b"PK".startswith(file.read(2)):
        raise foreign
    try:
        with zipfile.ZipFile(file) as archive:
            if member := archive.testzip():
                raise ValueError(f"{member} fails its checksum")
            content = json.loads(archive.read(_STATE)) if _STATE in archive.namelist() else None
            if isinstance(content, dict) and isinstance(content.get(_MARK), dict):
                return _decode(content[_MARK], archive)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise CellRegError(f"'{name}' is truncated or damaged ({error}). Copy or save it again.") from None
    raise foreign


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        member = f"arrays/{len(arrays)}.npy"
        arrays[member] = value
        return {"$array": member}
    if isinstance(value, np.bool_ | np.integer | np.floating):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        items = {key: _encode(item, arrays) for key, item in value.items()}
        return {"$dict": list(items.items())} if _is_tag(items) else items
    raise TypeError(f"A state holds plain values, text keys and arrays without objects, not {value!r:.80}")


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if not _is_tag(value):
        return {key: _decode(item, archive) for key, item in value.items()}
    if "$array" in value:
        return _read_array(archive, value["$array"])
    if "$float" in value:
        return float(value["$float"])
    return {key: _decode(item, archive) for key, item in value["$dict"]}


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """NumPy allocates what the header asks for before it reads, so that is first checked against the content."""
    npy = np.lib.format
    with archive.open(name) as member:
        read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        try:
            shape, _, dtype = read_header(member)
        except (SyntaxError, tokenize.TokenError):
            raise ValueError(f"{name} has an unreadable header") from None
        size = sum(map(len, iter(lambda: member.read(1 << 20), b"")))  # the zip's own record may be wrong too
    valid_shape = all(0 <= length <= sys.maxsize for length in shape)
    if not dtype.itemsize or not valid_shape or math.prod(shape) * dtype.itemsize != size:
        raise ValueError(f"{name} has {size:,} bytes, which do not fit its shape {shape}")
    with archive.open(name) as member:
        return npy.read_array(member, allow_pickle=False)


def _is_tag(value: dict[str, Any]) -> bool:
    return len(value) == 1 and next(iter(value)).startswith("$")
