"""How an object's attributes lie in a saved record."""

from typing import Any

Record = dict[str, Any]


class Layout:
    """Each keyword is a key of the file. Its value is the attribute stored there, with a layout for an object."""

    def __init__(self, kind: type, /, **keys: "str | tuple[str, Layout]") -> None:
        self.kind = kind
        self._keys = {key: (place, None) if isinstance(place, str) else place for key, place in keys.items()}

    def write(self, value: Any) -> Record:
        parts = ((key, getattr(value, name), inner) for key, (name, inner) in self._keys.items())
        return {key: part if inner is None or part is None else inner.write(part) for key, part, inner in parts}

    def read(self, record: Record, **others: Any) -> Any:
        parts = ((name, record[key], inner) for key, (name, inner) in self._keys.items())
        stored = {name: part if inner is None or part is None else inner.read(part) for name, part, inner in parts}
        return self.kind(**stored, **others)
