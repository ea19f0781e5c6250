"""How an object's attributes lie in a saved record."""

from typing import Any

Record = dict[str, Any]


class Layout:
    """Each keyword is a key of the file. Its value is the attribute stored there, with a layout for an object."""

    def __init__(self, kind: type, /, **keys: "str | tuple[str, Layout]") -> None:
        self.kind = kind
        self._keys = {key: (place, None) if isinstance(place, str) else place for key, place in keys.items()}

    def write(self, value: Any) -> Record:
        return {
            key: getattr(value, name) if inner is None else inner.write(getattr(value, name))
            for key, (name, inner) in self._keys.items()
        }

    def read(self, record: Record, **others: Any) -> Any:
        stored = {
            name: record[key] if inner is None else inner.read(record[key]) for key, (name, inner) in self._keys.items()
        }
        return self.kind(**stored, **others)
