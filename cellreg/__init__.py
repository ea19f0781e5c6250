"""Multivariate linear regression that withstands bad cells, bad rows and missing values."""

import importlib
from types import ModuleType

from cellreg.errors import CellRegError, CellRegWarning
from cellreg.model import CellMR, cellmr
from cellreg.results import CellMRResults, load

__version__ = "0.1.0"
__all__ = ["CellMR", "CellMRResults", "CellRegError", "CellRegWarning", "cellmr", "load"]


def __getattr__(name: str) -> ModuleType:
    """Load the public submodules on first use."""
    if name in ("datasets", "influence", "simulate", "sklearn"):
        return importlib.import_module(f"cellreg.{name}")
    raise AttributeError(f"module 'cellreg' has no attribute {name!r}")
