"""The summary and the plots: each method gathers labelled tables, and `cellreg.report` lays them out."""

from cellreg.results.inference import Inference
from cellreg.results.outliers import Outliers


class Reports(Outliers, Inference):
    """statsmodels and matplotlib load when a report is first asked for."""
