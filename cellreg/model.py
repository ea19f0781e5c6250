"""`cellmr` and `CellMR`: from data to a fit."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

from cellreg import formula as formulas
from cellreg.caveats import check_estimable, check_scales, fit_caveats
from cellreg.engine.published.estimate import estimate
from cellreg.errors import warn
from cellreg.fit import Fit, fitted_terms, make_problem, variable_names
from cellreg.options import check_magnitudes, check_overlap, check_size, read_options, read_workers
from cellreg.parallel import one_blas_thread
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
        return cls._from_formula(formula, data, _callers_names())

    @classmethod
    def _from_formula(cls, formula: str, data: Any, names: Mapping[str, Any]) -> "CellMR":
        model = cls.__new__(cls)
        model._design, model._table = formulas.from_formula(formula, data, names)
        return model

    def fit(
        self,
        *,
        rank: int | Sequence[int] | None = None,
        ridge: float | Sequence[float] | None = None,
        folds: int = 10,
        standardize: bool = True,
        refine: bool = False,
        n_boot: int = 1000,
        random_state: int | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CellMRResults:
        """Fit the model. The arguments are those of `cellmr`.

        Returns
        -------
        CellMRResults
        """
        problem = make_problem(self._design.layout, self._table)
        names = variable_names(self._design.layout)
        check_size(problem, names)
        check_overlap(problem, names)
        check_magnitudes(problem, names, fitted_terms(self._design.layout))
        options = read_options(problem, rank, ridge, folds, standardize, refine, n_boot, random_state)
        workers = read_workers(n_jobs, progress)
        with one_blas_thread():
            fit = Fit(self._design, self._table, options, estimate(problem, options, workers), workers)
        check_scales(fit)
        check_estimable(fit)
        for caveat in fit_caveats(fit):
            warn(caveat)
        return CellMRResults(fit)


def cellmr(
    formula: str,
    data: Any,
    *,
    rank: int | Sequence[int] | None = None,
    ridge: float | Sequence[float] | None = None,
    folds: int = 10,
    standardize: bool = True,
    refine: bool = False,
    n_boot: int = 1000,
    random_state: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CellMRResults:
    """Fit a multivariate linear regression that withstands bad cells, bad rows and missing values.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Y1 + Y2 ~ . - id"``. It may call the caller's functions, so it must be trusted.
    data : DataFrame, shape (n, columns)
        A dict of columns, a Polars frame or an Arrow table works too. It is not changed.
    rank : int, sequence of int, or None
        The dimension k of cellPCA's subspace. None cross-validates over a default grid, a sequence over that
        grid, and a number fixes it.
    ridge : float, sequence of float, or None
        The penalty λ on the continuous predictors' slopes, given in the same way.
    folds : int
        Of the cross-validation.
    standardize : bool
        Penalise, and score the cross-validation, on the robustly standardised scale, so that units do not
        matter. False uses the data's units, as the paper does.
    refine : bool
        Refine the paper's estimate under the full covariance. This is an extension, which is more accurate and
        gives narrower intervals in simulations.
    n_boot : int
        The number of resamples. They are drawn when intervals or tests are first asked for.
    random_state : int or None
        Seeds the folds and the resamples; None takes a fresh seed. NumPy's global state is never touched.
    n_jobs : int or None
        Workers, as in joblib. The numbers do not depend on it.
    progress : bool or None
        Show a progress bar. None shows one for long work in a terminal or notebook.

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
    >>> cellmr("Y1 + Y2 + Y3 + Y4 ~ .", data=load_pulpfiber()).params.shape
    (5, 4)
    """
    return CellMR._from_formula(formula, data, _callers_names()).fit(
        rank=rank,
        ridge=ridge,
        folds=folds,
        standardize=standardize,
        refine=refine,
        n_boot=n_boot,
        random_state=random_state,
        n_jobs=n_jobs,
        progress=progress,
    )


def _callers_names() -> Mapping[str, Any]:
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
