"""Labels on a fit's arrays. The methods of `CellMRResults` delegate to functions here that take the `Fit`."""

from cellreg.results.results import CellMRResults, load

__all__ = ["CellMRResults", "load"]
