"""The summary and the plots: each method gathers labelled tables, and `cellreg.report` lays them out."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.caveats import bootstrap_caveats, fit_caveats, method_note
from cellreg.errors import CellRegError
from cellreg.inference.hypotheses import smallest_pvalue
from cellreg.options import check_alpha
from cellreg.results.inference import Inference
from cellreg.results.outliers import Outliers

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class Reports(Outliers, Inference):
    """statsmodels and matplotlib load when a report is first asked for."""

    def summary(self, alpha: float = 0.05, inference: bool = True) -> "Summary":
        """Describe the fit, its outliers and its coefficients.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.
        inference : bool
            Add the corrected estimates, standard errors, p-values and intervals. This runs the bootstrap.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use `as_text`, `as_html`, `as_latex` (for booktabs) or `as_csv`. Its `tables` are the fit,
            then one for each response. `tidy` has the same numbers unrounded.
        """
        from cellreg.report.summary import BootstrapFacts, FitFacts, summarise

        fit, alpha, bootstrap = self._fit, check_alpha(alpha), None
        if inference:
            table, count = self.tidy(alpha), len(self._bootstrap.draws) - self._bootstrap.failed
            ridge, caveats = self._bootstrap.ridge, bootstrap_caveats(fit)
            bootstrap = BootstrapFacts(
                self._bootstrap.name, table, alpha, count, smallest_pvalue(count), ridge, caveats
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

    def forest_plot(
        self,
        terms: Any = None,
        responses: Any = None,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        standardized: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Plot the coefficients and their intervals, in a panel for each response. This runs the bootstrap.

        The points are `params_corrected`, filled where the interval excludes 0. The strokes are `params`.

        Parameters
        ----------
        terms : str or list of str, optional
            Rows of `params`; a factor's name stands for all its levels. By default all but the intercept, or the
            25 with the largest ratio of coefficient to standard error.
        responses : str or list of str, optional
            By default all, or the 8 with the largest such ratio. Fewer terms and responses go in a small `ax`.
        alpha : float
            One minus the intervals' level.
        simultaneous : bool
            Draw intervals that hold for all the model's coefficients at once, shown or not.
        standardized : bool
            Multiply by the predictor's scale and divide by the response's. The scales are robust M-scales; a
            discrete column has its standard deviation, and a derived one that of its cleaned values.
        ax : Axes or sequence of Axes, optional
            One to hold all panels, or one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from cellreg.report.forest import forest_plot
        from cellreg.report.labels import find_names

        layout = self._fit.design.layout
        if terms is not None:
            terms = find_names(terms, self._terms, "term", ["Intercept"] * layout.intercept + layout.groups)
        if responses is not None:
            responses = find_names(responses, self._responses, "response")
        ends = self.conf_int(alpha, simultaneous)
        tables = {"estimate": self.params, "corrected": self.params_corrected, "std_error": self.bse}
        tables |= {end: self._like_params(ends[end].to_numpy()) for end in ends}
        units = self._standard_units() if standardized else None
        return forest_plot(tables, terms, responses, alpha, bool(simultaneous), units, ax)

    def outlier_map(self, *, labels: Any = 5, ax: Any = None) -> "Figure":
        """Plot each row's residual distance against its predictor distance, with both cutoffs.

        A point grows as its cells lose weight, and darkens as its total deviation passes the cutoff. Where there
        are gross outliers, an axis turns logarithmic beyond the cutoff.

        Parameters
        ----------
        labels : int or list of row labels
            How many rows to name, of those farthest out relative to the cutoffs; or which.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from cellreg.report.outlier_map import outlier_map

        weights = self.cell_weights
        return outlier_map(self.diagnostics, weights, weights.shape[1] > len(self._responses), labels, ax)

    def cellmap(self, rows: Any = None, columns: Any = None, *, ax: Any = None) -> "Figure":
        """Plot `cell_residuals` as a predictor map and a residual map.

        Regular cells are yellow, high ones orange to red, low ones purple to blue, and missing ones white. Each
        row's circle has the grey level of its point in `outlier_map`.

        Parameters
        ----------
        rows : label, list of labels or boolean mask, optional
            Labels of the data's index, not positions. By default all; of more than 60, the worst 40.
        columns : str or list of str, optional
            Columns of `cell_residuals`, with the same default. Fewer rows and columns go in a small `ax`.
        ax : Axes or sequence of Axes, optional
            One to hold both maps, or one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from cellreg.report.cellmap import cellmap

        return cellmap(self.cell_residuals, len(self._responses), self.diagnostics, rows, columns, ax)

    def cv_plot(self, *, ax: Any = None) -> "Figure":
        """Plot the cross-validation's criterion over rank and ridge, with the choice ringed.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        CellRegError
            If nothing was cross-validated.
        """
        if self.cv.empty:
            raise CellRegError(
                f"Nothing was cross-validated: rank {self.rank} and ridge {self.ridge:g} were the only candidates. Fit "
                "with rank or ridge as None, or as a list, to get a curve."
            )
        from cellreg.report.cv import cv_plot

        return cv_plot(self.cv, self.rank, self.ridge, ax)

    @property
    def _rank_source(self) -> str:
        options = self._fit.options
        if self.method == "refined":
            return "of the start"
        if self.cv["rank"].nunique() > 1:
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

    def _standard_units(self) -> pd.DataFrame:
        from cellreg.report.scales import standard_units

        fit, layout = self._fit, self._fit.design.layout
        roles = np.array(layout.roles, dtype=object)
        exog = pd.DataFrame(
            np.where(roles == "derived", fit.inspection.exog, fit.table.exog)[fit.table.used], None, layout.terms
        )
        endog = pd.DataFrame(fit.problem.endog, None, self._responses)
        return standard_units(exog, (roles == "continuous").tolist(), endog).loc[self._terms]
