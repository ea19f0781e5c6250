"""`CellMRResults`: the plain functions of this package under one class."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from cellreg.fitted import Fit
from cellreg.formula.checks import listing, nearest
from cellreg.results import analysis, checking, estimates, inference, means, outliers, plots, tests
from cellreg.results import summary as summaries
from cellreg.results.estimates import response_names, term_names
from cellreg.results.habits import INSTEAD
from cellreg.results.one_response import ResponseResults
from cellreg.storage import archive
from cellreg.storage.fit_state import from_state, to_state

T = TypeVar("T")


class Computed(property, Generic[T]):
    """A property made of a plain function, whose type it keeps."""

    def __init__(self, function: Callable[["CellMRResults"], T]) -> None:
        super().__init__(function)
        self.__doc__ = function.__doc__

    if TYPE_CHECKING:

        def __get__(self, instance: Any, owner: type | None = None) -> T: ...  # type: ignore[override]


class CellMRResults:
    """A fitted cellMR model, as `cellmr` returns it.

    Every table keeps the data's row index and column names, and has the same shape for one response as for many.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    method = Computed(estimates.method)
    formula = Computed(estimates.formula)
    target = Computed(estimates.target)
    params = Computed(estimates.params)
    selected = Computed(estimates.selected)
    fittedvalues = Computed(estimates.fittedvalues)
    resid = Computed(estimates.resid)
    resid_cov = Computed(estimates.resid_cov)
    rsquared = Computed(estimates.rsquared)
    nobs = Computed(estimates.nobs)
    df_resid = Computed(estimates.df_resid)
    rank = Computed(estimates.rank)
    ridge = Computed(estimates.ridge)
    cv = Computed(estimates.cv)
    converged = Computed(estimates.converged)
    predict = estimates.predict
    impute = estimates.impute

    cell_residuals = Computed(outliers.cell_residuals)
    cell_flags = Computed(outliers.cell_flags)
    cell_weights = Computed(outliers.cell_weights)
    case_flags = Computed(outliers.case_flags)
    case_weights = Computed(outliers.case_weights)
    diagnostics = Computed(outliers.diagnostics)
    outlying_cells = outliers.outlying_cells

    params_corrected = Computed(inference.params_corrected)
    boot_params = Computed(inference.boot_params)
    bse = Computed(inference.bse)
    tvalues = Computed(inference.tvalues)
    pvalues = Computed(inference.pvalues)
    conf_int = inference.conf_int
    cov_params = inference.cov_params
    tidy = inference.tidy
    t_test = tests.t_test
    wald_test = tests.wald_test
    wald_test_terms = tests.wald_test_terms

    get_prediction = analysis.get_prediction
    t_test_pairwise = analysis.t_test_pairwise
    compare = analysis.compare
    marginal_means = means.marginal_means

    forest_plot = plots.forest_plot
    outlier_map = plots.outlier_map
    cellmap = plots.cellmap
    cv_plot = plots.cv_plot
    diagnostic_plot = plots.diagnostic_plot
    effect_plot = plots.effect_plot
    volcano_plot = plots.volcano_plot

    summary = summaries.summary
    style = checking.style
    cleaned = checking.cleaned
    refit = checking.refit
    sensitivity = checking.sensitivity

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file, with its data, and its bootstrap if that has run. `cellreg.load` reads it.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is complete.
        """
        archive.write(path, to_state(self._fit))

    def __getitem__(self, response: str) -> ResponseResults:
        """One response as statsmodels gives it, with `params`, `bse`, `tvalues` and `pvalues` as Series."""
        names = response_names(self)
        if str(response) in names:
            return ResponseResults(self, str(response))
        if response in term_names(self):
            raise KeyError(estimates.term_hint(response, names[0]))
        match = nearest(str(response), names)
        hint = f"Did you mean {match!r}?" if match else f"Choose from {listing(names)}."
        raise KeyError(f"{response!r} is not a response. {hint}")

    if not TYPE_CHECKING:  # so that a type checker still finds a misspelt member

        def __getattr__(self, name: str) -> Any:
            if name not in INSTEAD:
                return object.__getattribute__(self, name)
            raise AttributeError(f"A cellreg result has no '{name}'. {INSTEAD[name]}")

    def _repr_html_(self) -> str:
        """The summary, without starting the bootstrap."""
        return self.summary(inference=self._fit.resampled is not None).as_html()

    def __getstate__(self) -> bytes:
        return archive.to_bytes(to_state(self._fit))

    def __setstate__(self, state: bytes) -> None:
        self._fit = from_state(archive.from_bytes(state))

    def __repr__(self) -> str:
        return (
            f"<CellMRResults: {self.method}, {self.nobs} rows, {len(term_names(self))} terms x "
            f"{len(response_names(self))} responses, "
            f"rank {self.rank}, ridge {self.ridge:g}>"
        )


def load(path: str | os.PathLike[str]) -> CellMRResults:
    """Open a fit written by `CellMRResults.save`. Its formula runs as code, so the file must be trusted.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    CellMRResults

    Raises
    ------
    CellRegError
        If the file is damaged, is no saved fit, or comes from a newer cellreg.
    """
    return CellMRResults(from_state(archive.read(path)))
