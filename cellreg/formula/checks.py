"""The size limit, and the wording that several messages share."""

import difflib
import keyword
from collections.abc import Iterable, Sequence
from typing import Any

from cellreg.errors import CellRegError

MAX_COLUMNS = 10_000


def check_width(count: int, cause: str = "The model") -> None:
    """Refuse `count` design columns and responses if they are more than a fit can take."""
    if count > MAX_COLUMNS:
        raise CellRegError(
            f"{cause} needs at least {count:,} columns, and the limit is {MAX_COLUMNS:,} design columns and responses "
            "together. Select fewer columns first, drop interactions, or merge the levels of large factors."
        )


def listing(values: Sequence[Any], most: int = 6) -> str:
    """Quote the first few values, and count the rest."""
    shown = ", ".join(f"'{value}'" if isinstance(value, str) else str(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def as_written(name: str) -> str:
    """Write a column's name as a formula needs it."""
    if name.replace(".", "_").isidentifier() and name[0] != "." and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """Find the choice most like `name`, ignoring case, if any is close."""
    lowered = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0.5)
    return lowered[matches[0]] if matches else None


def unknown_column(name: str, columns: Sequence[str]) -> CellRegError:
    """Make the error for a name that the data lack."""
    # A bare "gene" is most often the start of a name that needs backticks, such as "gene-1".
    match = nearest(name, columns) or next((column for column in columns if name and column.startswith(name)), None)
    hint = f"Did you mean {as_written(match)}?" if match is not None else f"The columns are {listing(columns, 12)}."
    return CellRegError(f"'{name}' is not a column of the data. {hint}")
