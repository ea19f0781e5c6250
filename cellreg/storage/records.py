"""How an object's attributes lie in a saved record."""

from typing import Any

Record = dict[str, Any]


class Layout:
    """The keys under which a class's attributes are saved, so that renaming an attribute changes no file.

    Parameters
    ----------
    kind : type
        The class.
    **keys
        Each keyword is a key of the file. Its value is the name of the attribute that is stored there, or, for an
        attribute that is itself an object, that name and the object's layout.
    """

    def __init__(self, kind: type, /, **keys: "str | tuple[str, Layout | ListOf | ByPosition]") -> None:
        self.kind = kind
        self._absent: Record = {}
        self._keys = {key: (place, None) if isinstance(place, str) else place for key, place in keys.items()}

    def with_later(self, **keys: "tuple[str, Layout]") -> "Layout":
        """Also with these `keys`, which older files lack. Their attributes are then None."""
        layout = Layout(self.kind)
        layout._keys = self._keys | keys
        layout._absent = dict.fromkeys(keys)
        return layout

    def write(self, value: Any) -> Record:
        """The record of an object."""
        record = {}
        for key, (attribute, layout) in self._keys.items():
            part = getattr(value, attribute)
            record[key] = part if layout is None or part is None else layout.write(part)
        return record

    def read(self, record: Record, **others: Any) -> Any:
        """The object of a record. `others` are the attributes that the record does not hold."""
        record = self._absent | record
        attributes = {}
        for key, (attribute, layout) in self._keys.items():
            part = record[key]
            attributes[attribute] = part if layout is None or part is None else layout.read(part)
        return self.kind(**attributes, **others)


class ListOf:
    """A list of objects with one layout."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def write(self, values: list[Any]) -> list[Record]:
        return [self._layout.write(value) for value in values]

    def read(self, records: list[Record]) -> list[Any]:
        return [self._layout.read(record) for record in records]


class ByPosition:
    """A dict of objects with one layout, whose keys are integers."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def write(self, values: dict[int, Any]) -> list[list[Any]]:
        return [[position, self._layout.write(value)] for position, value in values.items()]

    def read(self, pairs: list[list[Any]]) -> dict[int, Any]:
        return {position: self._layout.read(record) for position, record in pairs}
