"""cellMR and its building blocks as scikit-learn estimators. All of them accept NaN."""

from cellreg.sklearn.cleaners import DDC, CellCleaner
from cellreg.sklearn.regressor import CellMRRegressor
from cellreg.sklearn.subspace import CellCov, CellPCA

__all__ = ["DDC", "CellCleaner", "CellCov", "CellMRRegressor", "CellPCA"]

# A pickle then names the public path, and outlives a change of these files.
for _estimator in (DDC, CellCleaner, CellCov, CellMRRegressor, CellPCA):
    _estimator.__module__ = __name__
