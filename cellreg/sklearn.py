"""cellMR as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data

from cellreg.engine.numerics.arrays import Floats
from cellreg.engine.problem import MIN_ROWS
from cellreg.errors import CellRegError
from cellreg.model import CellMR

__all__ = ["CellMRRegressor"]

_NUMBERS = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


class CellMRRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression that withstands bad cells, bad rows and missing values, in both X and y.

    Parameters
    ----------
    target, penalty, rank, ridge, folds, standardize, refine, paper, n_boot, random_state, n_jobs, progress
        As in `cellreg.cellmr`.

    Attributes
    ----------
    coef_ : ndarray, shape (q, p), or (p,) if y has one dimension
        0 for a column that was set aside as constant or empty, where `results_.params` has NaN.
    intercept_ : ndarray, shape (q,), or a float if y has one dimension
    results_ : CellMRResults
        The flags, intervals, summary and plots, with the names of X and y where those are frames.
    n_features_in_ : int
    feature_names_in_ : ndarray, shape (p,)
        Only if X has column names.

    Examples
    --------
    >>> from cellreg.datasets import load_pulpfiber
    >>> data = load_pulpfiber()
    >>> CellMRRegressor().fit(data[["X1", "X2", "X3"]], data[["Y1", "Y2"]]).coef_.shape
    (2, 3)
    """

    def __init__(
        self,
        *,
        target: Literal["auto", "mean", "typical"] = "auto",
        penalty: Literal["ridge", "lasso", "group"] = "ridge",
        rank: int | Sequence[int] | None = None,
        ridge: float | Sequence[float] | None = None,
        folds: int = 10,
        standardize: bool = True,
        refine: bool | Literal["auto"] = "auto",
        paper: bool = False,
        n_boot: int = 1000,
        random_state: int | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.target = target
        self.penalty = penalty
        self.rank = rank
        self.ridge = ridge
        self.folds = folds
        self.standardize = standardize
        self.refine = refine
        self.paper = paper
        self.n_boot = n_boot
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        *,
        sampling_weights: ArrayLike | None = None,
        time: ArrayLike | None = None,
        verified: Any = None,
    ) -> "CellMRRegressor":
        """Fit the model.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (n, p)
        y : array, Series or DataFrame, shape (n,) or (n, q)
            NaN marks a missing cell in both. Their rows are matched by position.
        sample_weight : array, shape (n,), optional
            Precision weights, as `weights` in `cellreg.cellmr`. They do not count repeated rows.
        clusters, sampling_weights, time : array, shape (n,), optional
        verified : list of columns, or DataFrame, optional
            As in `cellreg.cellmr`.

        Returns
        -------
        self
        """
        checks = _NUMBERS | {"ensure_min_samples": MIN_ROWS}, _NUMBERS | {"ensure_2d": False}
        exog, endog = validate_data(self, X, y, validate_separately=checks)
        check_consistent_length(exog, endog)
        predictors = self._named(exog, X.index if isinstance(X, pd.DataFrame) else None)
        responses = pd.DataFrame(endog, predictors.index, _response_names(y, endog.size // len(endog), set(predictors)))
        given = {"weights": sample_weight, "clusters": clusters, "sampling_weights": sampling_weights, "time": time}
        by_row: dict[str, Any] = {name: np.asarray(each) for name, each in given.items() if each is not None}
        self.results_ = CellMR(responses, predictors).fit(**by_row, verified=verified, **self.get_params())
        params = self.results_.params.fillna(0).to_numpy(copy=True)
        params = params[:, 0] if endog.ndim == 1 else params
        self.intercept_, self.coef_ = params[0], params[1:].T
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict, after replacing bad and missing cells of X. So this can differ from ``X @ coef_.T + intercept_``.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (m, p)

        Returns
        -------
        ndarray, shape (m, q), or (m,) if y had one dimension
        """
        check_is_fitted(self)
        exog = validate_data(self, X, reset=False, **_NUMBERS)
        predicted = self.results_.predict(self._named(exog, None)).to_numpy(copy=True)
        return predicted[:, 0] if self.coef_.ndim == 1 else predicted

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R² on the observed cells of each response, averaged over the responses.

        Outliers in y dominate R², so on dirty data give a search a robust `scoring`.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (m, p)
        y : array, Series or DataFrame, shape (m,) or (m, q)
        sample_weight : array, shape (m,), optional

        Returns
        -------
        float
        """
        predicted, actual = self.predict(X), check_array(y, ensure_2d=False, input_name="y", **_NUMBERS)
        weights = np.ones(len(actual)) if sample_weight is None else np.asarray(sample_weight)
        check_consistent_length(predicted, actual, weights)
        predicted, actual = predicted.reshape(len(actual), -1), actual.reshape(len(actual), -1)
        if actual.shape != predicted.shape:
            raise CellRegError(f"y has {actual.shape[1]} columns, but the model has {predicted.shape[1]} responses.")
        scores = [
            r2_score(actual[seen, j], predicted[seen, j], sample_weight=weights[seen])
            for j, seen in enumerate(~np.isnan(actual.T))
            if seen.any()
        ]
        if not scores:
            raise CellRegError("y has no observed value, so there is nothing to score.")
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _named(self, exog: Floats, index: pd.Index | None) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{j + 1}" for j in range(exog.shape[1])])
        return pd.DataFrame(exog, index, names)


def _response_names(y: Any, count: int, taken: set[str]) -> list[str]:
    """Those of a frame or a series of any library, or y1, y2, ...; a feature of the same name gets to keep it."""
    given = list(getattr(y, "columns", [getattr(y, "name", None)]))
    names = [
        name if isinstance(name, str) and name else f"y{j + 1}"
        for j, name in enumerate(given + [None] * (count - len(given)))
    ]
    while taken & set(names):
        names = [name + "_" * (name in taken) for name in names]
    return names
