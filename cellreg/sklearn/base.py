"""What the unsupervised estimators share: the checks of their input, and the names of its columns and rows."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.problem import MAX_CELL, MIN_OBSERVED, MIN_ROWS
from cellreg.errors import CellRegError
from cellreg.formula.checks import listing


class CellwiseEstimator(BaseEstimator):
    """An estimator of a table of numbers with NaN."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _training_table(self, X: ArrayLike) -> Floats:
        # A fit that fails must not leave an earlier model beside the new number of features.
        for name in [name for name in vars(self) if name.endswith("_") and not name.startswith("__")]:
            delattr(self, name)
        x = self._numbers(X, reset=True, ensure_min_samples=MIN_ROWS)
        sparse = (~np.isnan(x)).sum(0) < MIN_OBSERVED
        if sparse.any():
            raise CellRegError(
                f"{type(self).__name__} needs {MIN_OBSERVED} observed values in each column, and these have fewer: "
                f"{self._columns(sparse)}. Leave them out, or add rows."
            )
        return x

    def _new_table(self, X: ArrayLike) -> Floats:
        check_is_fitted(self, "cell_flags_")
        return self._numbers(X, reset=False)

    def _numbers(self, X: ArrayLike, **checks: Any) -> Floats:
        x = validate_data(self, X, dtype=np.float64, order="C", ensure_all_finite="allow-nan", **checks)
        return np.clip(x, -MAX_CELL, MAX_CELL)

    def _columns(self, chosen: Flags) -> str:
        """The names of the `chosen` columns (d,), or else their positions, for a message."""
        return listing(getattr(self, "feature_names_in_", np.arange(len(chosen)))[chosen].tolist())


def row_labels(X: ArrayLike, count: int) -> pd.Index:
    """The index of a pandas frame, or else the positions of its `count` rows."""
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(count)
