"""Labels on a fit's arrays. `results` binds the plain functions of the other modules into one class."""

from cellreg.results.results import CellMRResults, load

__all__ = ["CellMRResults", "load"]
