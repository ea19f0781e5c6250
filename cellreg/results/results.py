"""`CellMRResults`: the plain functions of this package under one class, with the summary, the sheet and saving."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from cellreg.caveats import bootstrap_caveats, fit_caveats, method_note
from cellreg.fitted import Fit
from cellreg.inference.hypotheses import smallest_pvalue
from cellreg.options import check_alpha
from cellreg.results import analysis, estimates, inference, outliers, plots
from cellreg.results.estimates import response_names, term_names
from cellreg.results.given_columns import sheet_columns
from cellreg.results.inference import _overall_test, resampled
from cellreg.storage import archive
from cellreg.storage.fit_state import from_state, to_state

if TYPE_CHECKING:
    from pandas.io.formats.style import Styler
    from statsmodels.iolib.summary import Summary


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
    params = Computed(estimates.params)
    fittedvalues = Computed(estimates.fittedvalues)
    resid = Computed(estimates.resid)
    resid_cov = Computed(estimates.resid_cov)
    rsquared = Computed(estimates.rsquared)
    nobs = Computed(estimates.nobs)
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
    pvalues = Computed(inference.pvalues)
    conf_int = inference.conf_int
    cov_params = inference.cov_params
    tidy = inference.tidy
    t_test = inference.t_test
    wald_test = inference.wald_test
    wald_test_terms = inference.wald_test_terms

    get_prediction = analysis.get_prediction
    t_test_pairwise = analysis.t_test_pairwise
    compare = analysis.compare

    forest_plot = plots.forest_plot
    outlier_map = plots.outlier_map
    cellmap = plots.cellmap
    cv_plot = plots.cv_plot
    diagnostic_plot = plots.diagnostic_plot
    effect_plot = plots.effect_plot

    def summary(self, alpha: float = 0.05, inference: bool = True) -> "Summary":
        """Describe the fit, its outliers and its coefficients.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.
        inference : bool
            Add the corrected estimates, standard errors, p-values and intervals, and a Wald test that all slopes of all
            responses are 0, unless they are too many for `wald_test`. This runs the bootstrap.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use `as_text`, `as_html`, `as_latex` (for booktabs) or `as_csv`. Its `tables` are the fit,
            then one for each response. `tidy` has the same numbers unrounded.
        """
        from cellreg.report.summary import BootstrapFacts, FitFacts, summarise

        fit, alpha, bootstrap = self._fit, check_alpha(alpha), None
        if inference:
            table, count = self.tidy(alpha), len(resampled(self).draws) - resampled(self).failed
            ridge, caveats = resampled(self).ridge, bootstrap_caveats(fit)
            test = _overall_test(
                self,
            )
            overall = None if test is None else (test.statistic, test.df, test.pvalue)
            bootstrap = BootstrapFacts(
                resampled(self).name, table, alpha, count, smallest_pvalue(count), ridge, caveats, overall
            )
        missing = np.isnan(fit.diagnostics.cell_residuals)
        facts = FitFacts(
            formula=fit.design.formula,
            method=self.method,
            reason=method_note(fit),
            rsquared=self.rsquared,
            clusters=None if fit.table.clusters is None else int(fit.table.clusters.max()) + 1,
            weighted=fit.table.weights is not None,
            converged=self.converged,
            rows=self.nobs,
            left_out=len(fit.table.used) - self.nobs,
            rank=self.rank,
            rank_source=self._rank_source,
            ridge=self.ridge,
            ridge_source=self._ridge_source,
            cells=int((~missing).sum()),
            flagged_cells=int(self.cell_flags.to_numpy().sum()),
            missing_cells=int(missing.sum()),
            flagged_cases=int(self.case_flags.sum()),
            caveats=fit_caveats(fit),
        )
        return summarise(facts, self.params, bootstrap)

    def style(self, rows: Any = None) -> "Styler":
        """Show the model's columns as they were given, with the flagged cells coloured as in `cellmap`.

        Parameters
        ----------
        rows : label, list of labels or boolean mask, optional
            By default all; of more than 100, those with a flagged cell or a case flag.

        Returns
        -------
        pandas.io.formats.style.Styler
            It shows in a notebook, and ``.to_excel("check.xlsx")`` writes a sheet with the same colours.
        """
        from cellreg.report.labels import find_rows
        from cellreg.report.sheet import MOST_ROWS, style_cells

        data, residuals = sheet_columns(self._fit, self.cell_residuals)
        chosen = np.arange(len(data)) if rows is None else find_rows(rows, data.index)
        caption = "Orange to red: higher than expected. Purple to blue: lower."
        if rows is None and len(data) > MOST_ROWS:
            chosen = np.flatnonzero(self.cell_flags.to_numpy().any(1) | self.case_flags.to_numpy())
            caption = f"The {len(chosen):,} flagged rows of {len(data):,}. {caption}"
        return style_cells(data, residuals, chosen, caption)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file, with its data, and its bootstrap if that has run. `cellreg.load` reads it.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is complete.
        """
        archive.write(path, to_state(self._fit))

    @property
    def _rank_source(self) -> str:
        options = self._fit.options
        if self.method != "refined" and self.cv["rank"].nunique() > 1:
            return "cross-validated"
        return "fixed" if options.ranks == [self.rank] else "automatic"

    @property
    def _ridge_source(self) -> str:
        tried = set(self.cv["ridge"])
        if len(tried) > 1 and self.method == "refined" and not self.ridge:
            return "none needed"
        if len(tried) > 1 and self.ridge in tried:
            return "cross-validated"
        if self._fit.options.penalties == [self.ridge]:
            return "fixed"
        return "forced" if self._fit.estimate.ridge_forced else "automatic"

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
