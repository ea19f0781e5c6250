"""Refuse in words a fit that cannot have the memory that it needs."""

import contextlib
import math
import os
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from cellreg.errors import CellRegError
from cellreg.formula import Layout
from cellreg.formula.checks import FEW_RESPONSES

MANY_LEVELS = 1000
# A fit with hundreds of dummies was measured to hold 20 arrays of the design's size at its peak. The estimate is lower,
# so that no fit that could finish is refused.
DESIGN_COPIES = 16
ROWS_PER_COLUMN = 30  # of a longer table, the engine holds those arrays only for a sample of this size
_REMEDY = (
    "Merge rare levels, drop terms, or fit fewer rows. If a factor's levels are subjects or sites, remove it from the "
    "formula and give it as clusters=; that suits predictors that are unrelated to the levels' own effects."
)


def check_memory(layout: Layout, n_rows: int) -> None:
    """Refuse a fit under the default penalty if a term has so many levels that it would exhaust the memory."""
    if not layout.groups or len(layout.responses) > FEW_RESPONSES:
        return
    term, n_levels = Counter(layout.groups).most_common(1)[0]
    if n_levels < MANY_LEVELS:
        return
    n_columns = len(layout.groups) - len(layout.having("aside"))
    needed = 8 * DESIGN_COPIES * n_columns * min(n_rows, ROWS_PER_COLUMN * n_columns)
    limit = memory_limit()
    if needed > limit:
        raise CellRegError(
            f"The term '{term}' has {n_levels:,} columns. On {n_rows:,} rows the fit needs more than "
            f"{needed / 1e9:.1f} GB of memory, and this process can have {limit / 1e9:.1f} GB. {_REMEDY}"
        )


@contextlib.contextmanager
def explaining_memory_errors(remedy: str = _REMEDY) -> Iterator[None]:
    """Give a remedy for the shortages that `check_memory` does not foresee."""
    try:
        yield
    except MemoryError as error:
        raise CellRegError(f"The fit ran out of memory ({str(error) or 'no size given'}). {remedy}") from error


def memory_limit() -> float:
    """The bytes that the machine, the container and the process's own limit allow; infinite if none is known."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])  # -1 if there is none
        with contextlib.suppress(OSError, ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        with contextlib.suppress(OSError, ValueError):  # the file holds "max" if there is none
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
