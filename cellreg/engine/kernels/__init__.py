"""The hottest inner loops in C. They are built on installation if a C compiler is at hand.

Each has a twin in NumPy beside its call, which defines it and runs where `native` is None. The two agree up to
rounding. `module.c` lists the kernels with the shapes of their arguments. Those whose work grows faster than their
input look for Ctrl-C several times a second.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from cellreg.errors import CellRegError, warn

PATHS = ("numpy", "baseline", "avx2", "avx512")  # each needs more of the processor than the one before


def load(path: str) -> Any:
    """The kernels of one of the `available` paths; None for NumPy."""
    return None if path == "numpy" else import_module(f"{__name__}._{path}")


def available() -> list[str]:
    """The paths that were built, load, and suit this processor; the fastest last."""
    found = ["numpy"]
    try:
        for path in PATHS[1:]:
            if not find_spec(f"{__name__}._{path}"):
                break
            load(path)
            found.append(path)
            if path == load("baseline").widest():
                break
    except ImportError as error:
        warn(
            f"cellreg's compiled kernels failed to load ({error}), so the slower '{found[-1]}' ones run. The results "
            "are the same. Install cellreg again to mend that."
        )
    return found


def _chosen() -> str:
    paths = available()
    asked = os.environ.get("CELLREG_KERNELS", "").strip().lower() or paths[-1]
    if asked not in paths:
        raise CellRegError(
            f"CELLREG_KERNELS is '{asked}', but this machine and installation can run only {', '.join(paths)}. Set it "
            "to one of those, or unset it to get the fastest."
        )
    return asked


path = _chosen()
native: Any = load(path)
