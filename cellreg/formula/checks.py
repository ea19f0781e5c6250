"""The size limits, and the wording that several messages share."""

import difflib
import keyword
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

from cellreg.errors import CellRegError

MAX_COLUMNS = 10_000  # that factors, splines and interactions may make
MAX_PREDICTORS = 50_000
MAX_RESPONSES = 100_000
FEW_RESPONSES = 10  # among more, one that cannot be fitted need not stop the others
MAX_CELLS = 400_000_000  # of the design, which then takes 3.2 GB


def check_width(count: int, cause: str = "The model", limit: int = MAX_COLUMNS) -> None:
    """Refuse `count` design columns if they are more than any fit can take."""
    if count > limit:
        raise CellRegError(
            f"{cause} needs at least {count:,} columns, and the limit is {limit:,}. Select fewer columns first, drop "
            "interactions, or merge the levels of large factors."
        )


def check_response_count(count: int) -> None:
    """Refuse more responses than a fit can take."""
    if count > MAX_RESPONSES:
        raise CellRegError(
            f"The model has {count:,} responses, and the limit is {MAX_RESPONSES:,}. Leave out those that hardly vary, "
            "or fit them in parts and adjust the p-values of all parts together."
        )


def check_cells(rows: int, groups: list[str]) -> None:
    """Refuse a design too large for memory; `groups` holds the term of each of its columns."""
    if rows * len(groups) > MAX_CELLS:
        term, count = Counter(groups).most_common(1)[0]
        raise CellRegError(
            f"{rows:,} rows by {len(groups):,} design columns need {rows * len(groups) / 1.25e8:.0f} GB, and the limit "
            f"is {MAX_CELLS / 1.25e8:.1f} GB. The largest term, '{term}', has {count:,} of them. Merge levels, "
            "drop terms, or fit fewer rows. If the levels are subjects, give them as clusters instead."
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
    for joined, separator in product(columns, ";\t|, "):
        parts = [part.strip(" \"'\ufeff") for part in joined.split(separator)]
        holds_name = name in parts and len(parts) > 1 and (len(columns) == 1 or separator == ";")
        if holds_name or joined == f"sep={separator}":  # Excel may write the latter above the header
            options = f"sep={separator!r}"
            if joined.startswith("sep="):
                options += ", skiprows=1"
            return CellRegError(
                f"'{name}' is not a column of the data: the file seems to have been read with the wrong separator, so "
                f"that one column is named {joined!r:.60}. Read it with pd.read_csv(..., {options}), and add "
                "decimal=',' if its numbers have decimal commas."
            )
    if len(columns) > 2 and sum(column.startswith("Unnamed: ") for column in columns) > len(columns) / 2:
        return CellRegError(
            f"'{name}' is not a column of the data, and most columns have no name. If the file has a title above its "
            "header, skip it, as with pd.read_csv(..., skiprows=1)."
        )
    # A bare "gene" is most often the start of a name that needs backticks, such as "gene-1".
    match = nearest(name, columns) or next((column for column in columns if name and column.startswith(name)), None)
    hint = f"Did you mean {as_written(match)}?" if match is not None else f"The columns are {listing(columns, 12)}."
    return CellRegError(f"'{name}' is not a column of the data. {hint}")
