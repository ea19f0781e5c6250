"""Multivariate linear regression that withstands bad cells, bad rows and missing values."""

from cellreg.errors import CellRegError, CellRegWarning

__version__ = "0.1.0"
__all__ = ["CellRegError", "CellRegWarning"]
