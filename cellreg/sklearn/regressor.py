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
from cellreg.errors import CellRegError, warn
from cellreg.model import CellMR
from cellreg.options import read_method

_NUMBERS = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}
_MAX_MEAN_COPIES = 20  # a resample has one copy of a row on average; far larger weights are no counts of draws


class CellMRRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression that withstands bad cells, bad rows and missing values, in both X and y.

    Parameters
    ----------
    method, target, penalty, rank, ridge, folds, standardize, refine, paper, n_boot, random_state, n_jobs, progress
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
        method: Literal["auto", "cellMR", "refined", "paper"] = "auto",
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
        self.method = method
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
            Precision weights, as `weights` in `cellreg.cellmr`: a row is one observation, whatever its weight.
            The methods "cellMR" and "paper" have no weights, so they take only small whole numbers, such as
            `BaggingRegressor` gives, and repeat each row that often. `results_` then has a row for each copy, and
            under "cellMR" the copies of a row form one cluster.
        clusters, sampling_weights, time : array, shape (n,), optional
        verified : list of columns, or DataFrame, optional
            As in `cellreg.cellmr`.

        Returns
        -------
        self
        """
        # A fit that fails must not leave an earlier model beside the new number of features.
        for name in ("results_", "coef_", "intercept_"):
            self.__dict__.pop(name, None)
        x_checks = _NUMBERS | {"ensure_min_samples": MIN_ROWS}
        y_checks = _NUMBERS | {"ensure_2d": False}
        exog, endog = validate_data(self, X, y, validate_separately=(x_checks, y_checks))
        check_consistent_length(exog, endog)
        predictors = self._named(exog, X.index if isinstance(X, pd.DataFrame) else None)
        names = _response_names(y, endog.size // len(endog), set(predictors))
        responses = pd.DataFrame(endog, index=predictors.index, columns=names)

        given = {"weights": sample_weight, "clusters": clusters, "sampling_weights": sampling_weights, "time": time}
        by_row: dict[str, Any] = {name: np.asarray(values) for name, values in given.items() if values is not None}
        method = read_method(self.method, self.refine, self.paper)
        if method in ("cellMR", "paper") and _are_draw_counts(by_row.get("weights"), len(exog)):
            rows, by_row = _repeat_rows(by_row, method)
            predictors = predictors.iloc[rows]
            responses = responses.iloc[rows]

        results = CellMR(responses, predictors).fit(**by_row, verified=verified, **self.get_params())
        params = results.params.fillna(0).to_numpy(copy=True)
        if endog.ndim == 1:
            params = params[:, 0]
        self.results_ = results
        self.intercept_ = params[0]
        self.coef_ = params[1:].T
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict, after imputing the outlying and missing cells of X.

        The result can therefore differ from ``X @ coef_.T + intercept_``. ``results_.impute(X)`` shows the imputed
        values, and ``results_.predict(X, clean=False)`` takes the values as given.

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

        Outliers in y dominate R², so on contaminated data give a search a robust `scoring`.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (m, p)
        y : array, Series or DataFrame, shape (m,) or (m, q)
        sample_weight : array, shape (m,), optional

        Returns
        -------
        float
        """
        predicted = self.predict(X)
        actual = check_array(y, ensure_2d=False, input_name="y", **_NUMBERS)
        weights = np.ones(len(actual)) if sample_weight is None else np.asarray(sample_weight)
        check_consistent_length(predicted, actual, weights)
        predicted = predicted.reshape(len(actual), -1)
        actual = actual.reshape(len(actual), -1)
        if actual.shape != predicted.shape:
            raise CellRegError(f"y has {actual.shape[1]} columns, but the model has {predicted.shape[1]} responses.")
        scores = [
            r2_score(actual[observed, j], predicted[observed, j], sample_weight=weights[observed])
            for j, observed in enumerate(~np.isnan(actual.T))
            if observed.any()
        ]
        if not scores:
            raise CellRegError("y has no observed value, so there is nothing to score.")
        return float(np.mean(scores))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "results_")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"method": "auto"} | state)  # an older pickle has no method

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _named(self, exog: Floats, index: pd.Index | None) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{j + 1}" for j in range(exog.shape[1])])
        return pd.DataFrame(exog, index, names)


def _are_draw_counts(weights: np.ndarray | None, n_rows: int) -> bool:
    """Whether the weights are small whole numbers that differ among the rows that they keep."""
    if weights is None or weights.shape != (n_rows,) or weights.dtype.kind not in "fiu":
        return False
    whole = (weights >= 0).all() and (weights == np.round(weights)).all()
    return bool(whole and weights.mean() <= _MAX_MEAN_COPIES and len(np.unique(weights[weights > 0])) > 1)


def _repeat_rows(by_row: dict[str, Any], method: str) -> tuple[np.ndarray, dict[str, Any]]:
    """The position of each copy of a row, and the arguments `by_row` for those copies, without the weights."""
    check_consistent_length(*by_row.values())
    counts = by_row["weights"].astype(np.intp)
    rows = np.repeat(np.arange(len(counts)), counts)
    repeated = {name: values[rows] for name, values in by_row.items() if name != "weights"}
    if method == "paper":
        warn(
            "The paper's method has neither weights nor clusters, so each row is repeated sample_weight times, and "
            "the intervals in results_ count the copies as independent. For intervals, use method='cellMR'."
        )
    else:
        # Copies add no information, and must not fall on both sides of a fold of the cross-validation.
        repeated.setdefault("clusters", rows)
    return rows, repeated


def _response_names(y: Any, count: int, taken: set[str]) -> list[str]:
    """Those of a frame or a series of any library, or y1, y2, ...; a feature of the same name gets to keep it."""
    given = list(getattr(y, "columns", [getattr(y, "name", None)]))
    names = [
        name if isinstance(name, str) and name else f"y{j + 1}"
        for j, name in enumerate(given + [None] * (count - len(given)))
    ]
    while taken & set(names):
        names = [f"{name}_" if name in taken else name for name in names]
    return names
