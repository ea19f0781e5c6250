"""Labels on a fit's arrays. `estimates` is the base; `outliers` and `inference` add to it; `results` joins them."""

from cellreg.results.results import CellMRResults, load

__all__ = ["CellMRResults", "load"]
