"""`cellmr` and `CellMR`: from data to a fit."""

import copy
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NoReturn

from cellreg import formula as formulas
from cellreg.fitting import Source, fit_source, own_copy
from cellreg.options import refuse_unknown
from cellreg.results import CellMRResults


class CellMR:
    """A multivariate linear model, to be fitted robustly.

    Parameters
    ----------
    endog : array, Series or DataFrame, shape (n,) or (n, q)
        The responses. NaN marks a missing cell.
    exog : array, Series or DataFrame, shape (n,) or (n, p)
        The predictors, without a column of ones: the intercept is added. A frame may hold factors.
    """

    def __init__(self, endog: Any, exog: Any) -> None:
        self._design, self._table = formulas.from_arrays(endog, exog)
        # Weights and clusters come with `fit`, and change which rows and columns the design has.
        self._formula: str | None = None
        self._data: Any = copy.deepcopy((endog, exog))
        self._names: Mapping[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_names": self._design.captured}

    @classmethod
    def from_formula(cls, formula: str, data: Any) -> "CellMR":
        """Make the model from an R formula.

        Parameters
        ----------
        formula : str
            Such as ``"Y1 + Y2 ~ . - id"``. It may call the caller's functions, so it must be trusted.
        data : DataFrame, shape (n, columns)
            A dict of columns, a Polars frame or an Arrow table works too.

        Returns
        -------
        CellMR
        """
        model = cls.__new__(cls)
        model._formula = formula
        model._names = _callers_names()
        model._design, model._table = formulas.from_formula(formula, data, model._names)
        model._data = own_copy(data)
        return model

    def fit(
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
        weights: Any = None,
        sampling_weights: Any = None,
        clusters: Any = None,
        time: Any = None,
        verified: Any = None,
        n_boot: int = 1000,
        random_state: int | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: NoReturn,
    ) -> CellMRResults:
        """Fit the model. The arguments are those of `cellmr`.

        Returns
        -------
        CellMRResults
        """
        arguments = {name: value for name, value in dict(locals()).items() if name not in ("self", "unknown")}
        refuse_unknown(unknown, arguments)
        source = Source(self._formula, self._data, self._names)
        return CellMRResults(fit_source(source, arguments, (self._design, self._table)))


def cellmr(
    formula: str,
    data: Any,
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
    weights: Any = None,
    sampling_weights: Any = None,
    clusters: Any = None,
    time: Any = None,
    verified: Any = None,
    n_boot: int = 1000,
    random_state: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unknown: NoReturn,
) -> CellMRResults:
    """Fit a multivariate linear regression that withstands bad cells, bad rows and missing values.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Y1 + Y2 ~ . - id"``, or ``"y ~ arm * t + (1 + t | id)"`` with lme4's random effects.
        It may call the caller's functions, so it must be trusted.
    data : DataFrame, shape (n, columns)
        A dict of columns, a Polars frame or an Arrow table works too. It is not changed.
    method : "auto", "cellMR", "refined" or "paper"
        "cellMR" is the published method with its bias correction, and assumes that the clean data are Gaussian.
        "refined" is this package's own estimator, for skewed, tied and heteroscedastic data. "auto" fits cellMR where
        the table suits its model, and the summary says which method ran, and why. "paper" runs cellMR and cellBoot
        as their authors do, without any departure. It is slow, implies ``standardize=False``, and refuses what the
        paper does not cover.
    target : "auto", "mean" or "typical"
        "mean" is what least squares estimates, had the table no outlying cells. "typical" is the robust centre, which
        is more precise, and is the mean where the errors are symmetric. "auto" takes the mean for ratings, counts and
        responses with a floor or ceiling. For the others it takes the robust centre, and warns if the two differ.
    penalty : "ridge", "lasso" or "group"
        "lasso" selects predictors for each response, and "group" for all responses at once. Both keep a factor's or
        a spline's columns together. `ridge` is the size of any of the three.
    rank : int, sequence of int, or None
        The dimension k of cellPCA's subspace. A number fixes it, and a sequence is cross-validated. None
        cross-validates it under method="paper" or with more predictors than rows; elsewhere the rank only serves the
        start of the fit, and is p + 1. The refinement takes the largest of a sequence. With many responses that caps
        the number of latent factors.
    ridge : float, sequence of float, or None
        The penalty λ on the continuous predictors' slopes. A number fixes it, and a sequence or None is
        cross-validated. With 12 rows or more for each predictor None means 0, except under method="paper".
    folds : int
        Of the cross-validation.
    standardize : bool
        Penalise, and score the cross-validation, on the robustly standardised scale, so that units do not
        matter. False uses the data's units, as the paper does.
    refine : "auto" or bool
        Another way to give `method`: True is "refined", and False is "cellMR".
    paper : bool
        Another way to give `method`: True is "paper".
    weights : str or array of shape (n,), optional
        Precision weights, or their column: an error's variance is proportional to 1 / weight. Weight 0 leaves a row
        out. They are not counts of identical rows: repeat such rows instead. They select the refinement.
    sampling_weights : str or array of shape (n,), optional
        Survey or inverse-probability weights, or their column. They imply the mean, and say nothing about a row's
        variance.
    clusters : str, array of shape (n,), or two of those, optional
        Labels, or their column, that join dependent rows. The intervals then treat each cluster as one unit.
        Two columns, as in ``["firm", "year"]`` or an array of shape (n, 2), give two-way clusters.
    time : str or array of shape (n,), optional
        Numbers or dates, or their column, that order the rows, within `clusters` if given. The intervals then allow
        for serial correlation. The column may also be a predictor.
    verified : list of columns, or DataFrame, optional
        Cells that are known to be right, and so are never discounted, imputed or flagged: whole columns, a frame with
        `row` and `column` as from `outlying_cells`, or a boolean frame like `cell_flags`.
    n_boot : int
        The number of resamples of cellBoot, which are drawn when intervals or tests are first asked for. The other
        estimators have t intervals, and use it only for `boot_params`.
    random_state : int or None
        Seeds the resamples, and the folds of ``method="paper"``. None takes a fresh seed. NumPy's global state is never
        touched.
    n_jobs : int or None
        Workers, as in joblib. The numbers do not depend on it.
    progress : bool or None
        Show a progress bar. None shows one for long work in a terminal or notebook.
    **unknown
        Any other argument is refused, with a message that says what to write instead.

    Returns
    -------
    CellMRResults

    Raises
    ------
    CellRegError
        If the formula, the data or an argument cannot be used.

    Examples
    --------
    >>> from cellreg.datasets import load_pulpfiber
    >>> cellmr("Y1 + Y2 + Y3 + Y4 ~ .", data=load_pulpfiber(), method="refined").params.shape
    (5, 4)
    """
    arguments = {name: value for name, value in dict(locals()).items() if name not in ("formula", "data", "unknown")}
    refuse_unknown(unknown, arguments)
    return CellMRResults(fit_source(Source(formula, data, _callers_names()), arguments))


def _callers_names() -> Mapping[str, Any]:
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
