"""Labels on a fit's arrays.

Each of `estimates`, `outliers`, `inference`, `analysis`, `plots` and `results` adds to the last.
"""

from cellreg.results.results import CellMRResults, load

__all__ = ["CellMRResults", "load"]
