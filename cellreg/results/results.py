"""`CellMRResults`. Its members hold the documentation, and delegate to the functions of this package."""

import os
import sys
from typing import TYPE_CHECKING, Any

import pandas as pd

from cellreg.errors import CellRegError
from cellreg.fitted import Fit
from cellreg.formula.checks import listing, nearest
from cellreg.mislabels import outlying_levels
from cellreg.options import read_switch
from cellreg.results import (
    checking,
    estimates,
    given_columns,
    groups,
    inference,
    means,
    new_rows,
    outliers,
    pairs,
    plots,
    prediction,
    refitting,
    tests,
)
from cellreg.results import summary as summaries
from cellreg.results.contrasts import ContrastResults, WaldResults
from cellreg.results.habits import INSTEAD
from cellreg.results.labels import response_names, term_hint, term_names
from cellreg.results.new_rows import CheckResults
from cellreg.results.one_response import ResponseResults
from cellreg.results.prediction import PredictionResults
from cellreg.results.traits import has_rank
from cellreg.storage import archive
from cellreg.storage.fit_state import from_state, to_state

if TYPE_CHECKING:
    from pandas.io.formats.style import Styler
    from statsmodels.iolib.summary import Summary

    from cellreg.report.canvas import Figure


class CellMRResults:
    """A fitted model, as `cellmr` returns it.

    Every table keeps the data's row index and column names, and has the same shape for one response as for many.
    The sampling distribution, which may take a bootstrap, is computed when it is first needed, and is then kept.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    # Estimates

    @property
    def method(self) -> str:
        """The method that ran, which is "cellMR", "refined" or "paper". The summary says why."""
        return self._fit.estimator.method

    @property
    def formula(self) -> str | None:
        """The formula as it was given; None for a model made from arrays."""
        return self._fit.design.formula

    @property
    def target(self) -> pd.Series:
        """What is estimated for each response, which is its "mean" or its "typical" value, a robust location."""
        return estimates.target(self._fit)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, terms × responses, `Intercept` first. NaN for a column that was set aside."""
        return estimates.params(self._fit)

    @property
    def selected(self) -> pd.DataFrame:
        """Terms × responses, true where the fit keeps the term. Ridge keeps all that were not set aside."""
        return estimates.selected(self._fit)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The predictions from the cleaned predictors, with any random effects, rows × responses."""
        return estimates.fittedvalues(self._fit)

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less `fittedvalues`, rows × responses; NaN where a response is missing."""
        return estimates.resid(self._fit)

    @property
    def resid_cov(self) -> pd.DataFrame:
        """The robust covariance of the errors, at a precision weight of 1, responses × responses."""
        return estimates.resid_cov(self._fit)

    @property
    def rsquared(self) -> pd.Series:
        """The proportion of each response's variance that the model explains, among the good cells."""
        return estimates.rsquared(self._fit)

    @property
    def nobs(self) -> int:
        """The number of rows in the fit, outliers and rows with missing values included."""
        return estimates.nobs(self._fit)

    @property
    def df_resid(self) -> float:
        """The rows of the fit that have an observed response, less the number of one response's coefficients.

        A coefficient counts if the design determines it, or if a sparse fit keeps it. ``res[response].df_resid`` counts
        the rows of that response alone.
        """
        return estimates.df_resid(self._fit)

    @property
    def rank(self) -> int:
        """The dimension k of cellPCA's subspace. A refined fit does not rest on that subspace."""
        return self._fit.estimate.rank

    @property
    def ridge(self) -> float:
        """The penalty λ."""
        return self._fit.estimate.ridge

    @property
    def cv(self) -> pd.DataFrame:
        """A row for each candidate of the cross-validation, with `rank`, `ridge` and `criterion`; empty if none ran."""
        return estimates.cv(self._fit)

    @property
    def converged(self) -> bool:
        """Whether the fit's iteration converged. It warned if not."""
        return self._fit.estimate.converged

    # Random effects

    @property
    def variance_components(self) -> pd.DataFrame:
        """The standard deviation of each random effect: `response`, `group`, `term`, `sd` and `corr`.

        `corr` is the correlation with the group's intercept, or with the first effect of a term without one. The last
        row of a response has the group "Residual", and holds the errors' standard deviation at a precision weight of 1.
        """
        return groups.variance_components(self._fit)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The predicted effects of the groups: by grouping, a frame with a row for each level.

        Its columns are (response, term). Each response's last one, `outlier_probability`, is the probability that the
        group is outlying. Such a group's effects are not shrunk. A model without random terms gives an empty dict.
        """
        return groups.random_effects(self._fit)

    # Predictions

    def predict(self, new: Any = None, clean: bool = True, *, random_effects: bool = True) -> pd.DataFrame:
        """Predict the responses.

        Parameters
        ----------
        new : DataFrame, shape (m, columns), optional
            Rows with the predictors' columns, in any order; the training rows by default. A model made from arrays
            takes an array too.
        clean : bool
            First impute the outlying and missing predictor cells; a warning names the columns in which a given value
            was replaced. With False, a row with a missing value gets NaN.
        random_effects : bool
            In a mixed model, give a known level its own effect, and a new level none. With False, predict for the
            average group; the rows then need no grouping column.

        Returns
        -------
        DataFrame, shape (m, q)
        """
        return prediction.predict(self._fit, new, clean, random_effects)

    def check(self, new: Any) -> CheckResults:
        """Find the outlying cells and rows among new rows, under the fitted model and without a refit.

        A row's result does not depend on the other new rows, so a drift of a whole batch shows.

        Parameters
        ----------
        new : DataFrame, shape (m, columns)
            As in `predict`. Those responses that it has are checked too.

        Returns
        -------
        CheckResults
            It has `cell_flags`, `cell_residuals`, `case_flags`, `diagnostics`, `outlying_cells()`,
            `outlying_levels()`, `cleaned()`, `cellmap()`, `outlier_map()` and `style()`.
        """
        return new_rows.check(self._fit, new)

    def impute(self, new: Any = None) -> pd.DataFrame:
        """The predictors as cleaned for prediction.

        Parameters
        ----------
        new : DataFrame, shape (m, columns), optional
            As in `predict`.

        Returns
        -------
        DataFrame, shape (m, P)
            The design columns, named as in `params`.
        """
        return prediction.impute(self._fit, new)

    def get_prediction(
        self, new: Any = None, clean: bool = True, *, weights: Any = None, random_effects: bool = True
    ) -> PredictionResults:
        """Predict, with intervals for the mean and for a new observation.

        Parameters
        ----------
        new, clean, random_effects
            As in `predict`.
        weights : str or array of shape (m,), optional
            The precision weights of the new rows, for a weighted fit. By default, the column that the fit used.

        Returns
        -------
        PredictionResults
            With `summary_frame(alpha)`.
        """
        return prediction.get_prediction(self._fit, new, clean, weights, random_effects)

    # Outliers

    @property
    def cell_residuals(self) -> pd.DataFrame:
        """Each cell's distance from its expected value, in standard deviations; NaN where it is missing."""
        return outliers.cell_residuals(self._fit)

    @property
    def cell_flags(self) -> pd.DataFrame:
        """True where `cell_residuals` is beyond ±2.576, as in about 1% of good cells; never if missing or verified."""
        return outliers.cell_flags(self._fit)

    @property
    def cell_weights(self) -> pd.DataFrame:
        """A number from 0 to 1 for each cell, which is small for an outlier and 0 for a missing value.

        Under cellMR it is cellPCA's cell weight, equation (8) of the paper. Under the refinement, the many-response fit
        and the lasso it is the posterior probability that the cell is clean. That is not the cell's whole weight in the
        estimating equations, which also depends on its residual, its variance and its leverage.
        """
        return outliers.cell_weights(self._fit)

    @property
    def case_flags(self) -> pd.Series:
        """True for a casewise outlier, which is a row that deviates more than isolated outlying cells explain."""
        return outliers.case_flags(self._fit)

    @property
    def case_weights(self) -> pd.Series:
        """A number from 0 to 1 for each row, which is small for a casewise outlier and 0 for a row left out.

        Under cellMR it is cellPCA's case weight, equation (10) of the paper. Under the refinement, the many-response
        fit and the lasso it is the posterior probability that the row is clean.
        """
        return outliers.case_weights(self._fit)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Each row's `residual_distance`, `predictor_distance`, `total_deviation` and `kind`.

        The total deviation measures how outlying the row is as a whole, over all its cells. The kind is regular, good
        leverage, vertical outlier or bad leverage. ``attrs["cutoffs"]`` holds the cutoff of each of the three numbers.
        """
        return outliers.diagnostics(self._fit)

    def outlying_cells(self) -> pd.DataFrame:
        """List the flagged cells, worst first.

        Returns
        -------
        DataFrame, shape (flagged cells, 5)
            `row` (its label), `column`, `observed`, `expected` and the standardised `residual`. The values of a date
            or a duration keep their type.
        """
        return outliers.outlying_cells(self._fit)

    def outlying_levels(self) -> pd.DataFrame:
        """List the labels that the rest of their row contradicts, such as a wrong species or two swapped samples.

        Factors and numeric columns of two values are checked. The fit uses every label as it was given.

        Returns
        -------
        DataFrame, shape (reported labels, 5)
            `row` (its label), `column`, the `observed` and the `expected` level, and the `probability` of the latter,
            which is at least 0.5. ``attrs["checked"]`` lists the columns that were checked.
        """
        return outlying_levels(self._fit)

    def cleaned(self) -> pd.DataFrame:
        """The model's columns in their own units and types, with flagged and missing cells imputed.

        That includes flagged cells which the fit itself kept. All other cells, and rows that were left out of the fit,
        are as they were. The table is for looking at, and for other tools: a fit to it would understate the
        uncertainty, since the imputations have no error.

        Returns
        -------
        DataFrame, shape (n, columns)
            Responses first. An expression of several columns that holds an imputation is added as a column.
        """
        return given_columns.cleaned_columns(self._fit)

    def style(self, rows: Any = None) -> "Styler":
        """Show the model's columns as they were given, with the flagged cells coloured as in `cellmap`.

        Verified cells are green.

        Parameters
        ----------
        rows : label, list of labels or boolean mask, optional
            By default all; of more than 100, those with a flagged cell or a case flag.

        Returns
        -------
        pandas.io.formats.style.Styler
            It shows in a notebook, and ``.to_excel("check.xlsx")`` writes a sheet with the same colours.
        """
        return checking.style(self._fit, rows)

    def refit(self, **changes: Any) -> "CellMRResults":
        """Fit again with some arguments changed. This result stays as it is.

        Parameters
        ----------
        **changes
            Any arguments of `cellmr`, `formula` and `data` among them. `verified` replaces the cells verified so far.
            A saved fit holds only its model's columns, so a formula that needs others needs `data` too.

        Returns
        -------
        CellMRResults
        """
        return type(self)(refitting.refit(self._fit, changes, _callers_names()))

    def sensitivity(self) -> pd.DataFrame:
        """Set each coefficient beside two other estimates of it, to show what the robust fit changed.

        From `least_squares` to `mean` is the effect of the outlying and missing cells. From `mean` to `corrected` is
        the effect of estimating the typical response in place of the mean response.

        Returns
        -------
        DataFrame, shape (q * terms, 6)
            `response` and `term`, and then four numbers for that coefficient:

            - `corrected` and `std_error` are this fit's estimate and standard error, as in `tidy`.
            - `mean` is the same coefficient as fitted with ``target="mean"``. It is a slope or an intercept, and not
              an average of anything.
            - `least_squares` is the coefficient by least squares on the rows that are complete for that response,
              under the same weights. It is NaN if those rows are too few.
        """
        return checking.sensitivity(self._fit)

    # Inference

    @property
    def params_corrected(self) -> pd.DataFrame:
        """The estimate on which the intervals and tests are centred, shaped like `params`.

        It equals `params`, with three exceptions. It is unpenalised, or less penalised, where `params` has a ridge
        penalty. It is debiased where `params` is a lasso. It is corrected for bias under ``method="paper"``.
        """
        return inference.params_corrected(self._fit)

    @property
    def boot_params(self) -> pd.DataFrame:
        """Draws from the sampling distribution, `n_boot` × coefficients, seeded by `random_state`.

        Under cellBoot they are the resamples, and one that failed is a row of NaN. Otherwise they are drawn from the
        t distribution behind the intervals, which do not depend on them.
        """
        return inference.boot_params(self._fit)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, shaped like `params`."""
        return inference.bse(self._fit)

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params_corrected` over `bse`."""
        return inference.tvalues(self._fit)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values, shaped like `params`. Each is the alpha at which its interval just reaches 0.

        Those of cellBoot cannot fall below 2 / (n_boot + 1).
        """
        return inference.pvalues(self._fit)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Confidence intervals, from the percentiles of cellBoot's resamples or else from Student's t.

        Parameters
        ----------
        alpha : float
            One minus the level.
        simultaneous : bool
            Widen the intervals so that all of them hold at once, by the distribution of the largest t statistic. A
            many-response, sparse or mixed fit uses Šidák's rule.

        Returns
        -------
        DataFrame, shape (q * terms, 2)
            Indexed by (response, term), with the columns `lower` and `upper`.
        """
        return inference.conf_int(self._fit, alpha, simultaneous)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients.

        Returns
        -------
        DataFrame, shape (q * terms, q * terms)
            NaN between two responses of a mixed model.
        """
        return inference.cov_params(self._fit)

    def tidy(self, alpha: float = 0.05, adjust: str | None = None) -> pd.DataFrame:
        """The summary's numbers as one long table.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.
        adjust : str, optional
            A method of statsmodels' `multipletests`, such as "holm" or "fdr_bh". It adds `pvalue_adjusted`, over all
            slopes of all responses. A cellBoot p-value at its floor is first continued along Student's t.

        Returns
        -------
        DataFrame, shape (q * terms, 8 or 9)
            `response`, `term`, `estimate`, `corrected`, `std_error`, `pvalue`, `lower` and `upper`. `estimate` is
            `params`, and `corrected` is `params_corrected`, to which the other columns belong. A mixed model adds
            `df`, Satterthwaite's degrees of freedom.
        """
        return inference.tidy(self._fit, alpha, adjust)

    def t_test(self, hypothesis: Any) -> ContrastResults:
        """Test linear contrasts one at a time.

        Parameters
        ----------
        hypothesis : str, list of str, array of shape (m, q * terms), or a tuple (R, r)
            Such as ``"Y1:a = Y2:a"`` or ``"Y1:a = 0, Y1:b = 1"``. A matrix's columns follow `conf_int`'s rows.

        Returns
        -------
        ContrastResults
            With `effect`, `sd`, `pvalue`, `conf_int()` and `summary_frame()`.
        """
        return tests.t_test(self._fit, hypothesis)

    def wald_test(self, hypothesis: Any) -> WaldResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        hypothesis : str, list of str, array of shape (m, q * terms), or a tuple (R, r)
            As in `t_test`.

        Returns
        -------
        WaldResults
            With `statistic`, `df` and `pvalue`.
        """
        return tests.wald_test(self._fit, hypothesis)

    def wald_test_terms(self, by_response: bool = False) -> pd.DataFrame:
        """Test each term of the formula: whether all its coefficients, in all responses, are 0.

        A term with an empty cell is tested on the contrasts that the data can show. One that is part of an interaction
        is tested where the interaction's other columns are 0, as in statsmodels; ``C(g, Sum)`` makes that the average.

        Parameters
        ----------
        by_response : bool
            Test each response on its own.

        Returns
        -------
        DataFrame, shape (formula terms, 3), or (q * formula terms, 3)
            `statistic`, `pvalue` and `df`, indexed by term or by (response, term). NaN for a term that was set aside.
        """
        return tests.wald_test_terms(self._fit, by_response)

    def t_test_pairwise(
        self, term: str, alpha: float = 0.05, *, by: Any = None, back_transform: bool = False
    ) -> pd.DataFrame:
        """Compare all pairs of a factor's levels.

        With `by`, or where factors are nested, the contrasts are the differences of the `marginal_means`.

        Parameters
        ----------
        term : str
            The factor.
        alpha : float
            One minus the level at which a response's intervals hold together, within each level of `by`.
        by : str or list of str, optional
            Other factors, within each of whose levels the pairs are compared.
        back_transform : bool
            For responses that are written as logarithms, give the ratios of geometric means.

        Returns
        -------
        DataFrame, shape (q * contrasts, 8 + factors in `by`)
            `response`, a column for each factor in `by`, `contrast`, `effect`, `std_error`, `pvalue`,
            `pvalue_adjusted`, `lower` and `upper`. The last three hold for all pairs at once, within a response and a
            level of `by`. NaN where an empty cell leaves the contrast undetermined.
        """
        return pairs.t_test_pairwise(self._fit, term, alpha, by, read_switch("back_transform", back_transform))

    def compare(self, smaller: Any) -> WaldResults:
        """Test a smaller model against this one, in all responses at once, by a Wald test on this fit.

        Parameters
        ----------
        smaller : CellMRResults or str
            A fit to the same rows, or its formula, whose left side may be left out. It must be nested in this model,
            as a line is in a spline.

        Returns
        -------
        WaldResults
            With `statistic`, `df` and `pvalue`.
        """
        if not isinstance(smaller, CellMRResults | str):
            raise CellRegError(f"compare takes a smaller fit or its formula; got {type(smaller).__name__}.")
        return tests.compare(self._fit, smaller if isinstance(smaller, str) else smaller._fit, _callers_names())

    def marginal_means(
        self, term: str, by: Any = None, alpha: float = 0.05, *, back_transform: bool = False
    ) -> pd.DataFrame:
        """Estimate each response at each level of a factor, as R's emmeans does.

        The levels of the other factors weigh equally, those of a nested factor within each level of its parent.
        Numbers and an offset stand at their means, after the fit's imputations. The estimates use `params_corrected`,
        and are typical values or means as `target` says.

        Parameters
        ----------
        term : str
            A factor, a number with few values such as a 0/1 treatment, or several joined by ":".
        by : str or list of str, optional
            Other factors, within each of whose levels the means are given.
        alpha : float
            One minus the intervals' level.
        back_transform : bool
            For responses that are written as logarithms, give geometric means on the original scale.

        Returns
        -------
        DataFrame, shape (q * combinations, 5 + factors)
            `response`, a column for each factor, `mean`, `std_error`, `lower` and `upper`. NaN where an empty cell
            leaves the mean undetermined.
        """
        return means.marginal_means(self._fit, term, by, alpha, read_switch("back_transform", back_transform))

    # Reports

    def summary(self, alpha: float = 0.05, inference: bool = True) -> "Summary":
        """Describe the fit, its outliers and its coefficients.

        Of over 100 responses it shows the 10 strongest, and of a wide sparse fit the selected terms.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.
        inference : bool
            Add standard errors, t statistics, p-values and intervals, and a Wald test that all slopes of all responses
            are 0, unless they are too many. Under cellMR this runs the bootstrap.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use `as_text`, `as_html`, `as_latex` (for booktabs) or `as_csv`. Its `tables` are the fit,
            then one for each response, and then a mixed model's variances. `tidy` has the numbers unrounded.
        """
        return summaries.summary(self._fit, alpha, inference)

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
        """Plot the coefficients and their intervals, in a panel for each response.

        The points are `params_corrected`, filled where the interval excludes 0. The strokes are `params`,
        where those differ.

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
        return plots.forest_plot(self._fit, terms, responses, alpha, simultaneous, standardized, ax)

    def caterpillar_plot(
        self, group: str | None = None, response: str | None = None, alpha: float = 0.05, *, ax: Any = None
    ) -> "Figure":
        """Plot a mixed model's `random_effects` with their intervals, in a panel for each term.

        The groups are sorted by their first effect. Outlying groups are orange. Of many groups, only those and the two
        ends are named.

        Parameters
        ----------
        group, response : str, optional
            By default the first grouping and the first response.
        alpha : float
            One minus the intervals' level. They hold given the fixed effects and the variances, as lme4's do.
        ax : Axes or sequence of Axes, optional
            One to hold all panels, or one for each.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        CellRegError
            If the model has no random effects.
        """
        return plots.caterpillar_plot(self._fit, group, response, alpha, ax)

    def outlier_map(self, *, labels: Any = 5, ax: Any = None) -> "Figure":
        """Plot each row's residual distance against its predictor distance, with both cutoffs.

        A point grows as its cells lose weight, and darkens as the row as a whole becomes outlying, by its
        `total_deviation` in `diagnostics`. A flagged case has an orange edge. Where there are gross outliers, an axis
        turns logarithmic beyond the cutoff.

        Parameters
        ----------
        labels : int or list of row labels
            How many rows to name, or which. The flagged cases come first, and then the rows that lie farthest out
            relative to the cutoffs.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.outlier_map(self._fit, labels, ax)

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
        return plots.cellmap(self._fit, rows, columns, ax)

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
        return plots.cv_plot(self._fit, ax)

    def diagnostic_plot(self, responses: Any = None, *, ax: Any = None) -> "Figure":
        """Plot the residuals against the fitted values, their normal quantiles, and their size.

        Parameters
        ----------
        responses : str or list of str, optional
            A row of three panels for each. By default the first 4, or of over 100 those with the largest R².
        ax : Axes or sequence of Axes, optional
            One to hold all panels, or one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.diagnostic_plot(self._fit, responses, ax)

    def effect_plot(self, term: str, responses: Any = None, *, ax: Any = None) -> "Figure":
        """Plot one predictor's partial residuals, with its fitted curve and 95% band.

        There is a curve for each level of the factors that interact with it; of more than 8, for the commonest. The
        other predictors are held at typical values, and the caption names those of factors. An outlying cell is joined
        to its imputed value.

        Parameters
        ----------
        term : str
            A number, a factor, or a term of one variable, such as a spline.
        responses : str or list of str, optional
            A panel for each. By default the first 6, or of over 100 those with the smallest p-value of a slope.
        ax : Axes or sequence of Axes, optional
            One to hold all panels, or one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.effect_plot(self._fit, term, responses, ax)

    def volcano_plot(self, term: str, alpha: float = 0.05, *, labels: int = 10, ax: Any = None) -> "Figure":
        """Plot each response's effect against its p-value, and name the strongest discoveries.

        Parameters
        ----------
        term : str
            A row of `params`, or a factor of two levels.
        alpha : float
            The false discovery rate among this term's responses, by Benjamini and Hochberg's rule.
        labels : int
            How many discoveries to name.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.volcano_plot(self._fit, term, alpha, labels, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file, with its data, and its inference if that has run. `cellreg.load` reads it.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is complete.
        """
        archive.write(path, to_state(self._fit))

    def __getitem__(self, response: str) -> ResponseResults:
        """One response as statsmodels gives it, with `params`, `bse`, `tvalues` and `pvalues` as Series."""
        names = response_names(self._fit)
        if str(response) in names:
            return ResponseResults(self, str(response))
        if response in term_names(self._fit):
            raise KeyError(term_hint(response, names[0]))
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
        fit = self._fit
        shape = f"{len(term_names(fit))} terms x {len(response_names(fit))} responses"
        rank = f"rank {self.rank}, " if has_rank(fit) else ""
        return f"<CellMRResults: {self.method}, {self.nobs} rows, {shape}, {rank}ridge {self.ridge:g}>"


def _callers_names() -> dict[str, Any]:
    """The variables of the code that called the method, which a formula may use."""
    frame = sys._getframe(2)
    return {**frame.f_globals, **frame.f_locals}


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
