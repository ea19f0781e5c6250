"""Predictions, the imputed predictors behind them, and their intervals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.diagnostics.builder import imputation_variances
from cellreg.engine.diagnostics.noise import Noise
from cellreg.engine.estimate import Cleaned
from cellreg.engine.estimators.mixed.cells import Cells
from cellreg.engine.estimators.mixed.model import MixedModel, Uncertainty
from cellreg.engine.numerics.arrays import Floats, triangular_root
from cellreg.engine.numerics.distributions import normal_quantile, t_quantile
from cellreg.engine.problem import Problem
from cellreg.errors import CellRegError, warn
from cellreg.estimability import inestimable, level_columns
from cellreg.fitted import Fit, fitted_columns, typical_weight, variable_names
from cellreg.formula import Table
from cellreg.formula.checks import counted, listing
from cellreg.formula.columns import model_columns
from cellreg.formula.frames import Frame, to_pandas
from cellreg.formula.sampling import read_weights
from cellreg.options import check_alpha
from cellreg.parallel import one_blas_thread
from cellreg.results.contrasts import html_table
from cellreg.results.distribution import run_inference
from cellreg.results.estimates import fittedvalues
from cellreg.results.labels import by_row, response_names

MAX_NAMED_COLUMNS = 8


class PredictionResults:
    """Predictions of m rows, with their uncertainty.

    Attributes
    ----------
    predicted_mean : DataFrame, shape (m, q)
        As from `predict`.
    se_mean : DataFrame, shape (m, q)
        Its standard error as an estimate of the row's mean, from the coefficients and from the imputed cells. In a
        mixed model it covers the effects of known groups too. Those of new groups widen only the intervals for an
        observation.
    """

    def __init__(
        self,
        mean: pd.DataFrame,
        variances: Floats,
        error_scales: Floats,
        noise: Noise,
        df: Floats | float | None,
        grouped: Uncertainty | None = None,
    ) -> None:
        self.predicted_mean = mean
        self.se_mean = pd.DataFrame(np.sqrt(variances), mean.index, mean.columns)
        self._error_scales = error_scales
        self._noise = noise
        self._df = df
        self._grouped = grouped

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for each row's mean, and for a new observation of it.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame, shape (q * m, 6)
            Indexed by (response, row): `mean`, `mean_se`, `mean_ci_lower`, `mean_ci_upper`, `obs_ci_lower` and
            `obs_ci_upper`.
        """
        alpha = check_alpha(alpha)
        mean = self.predicted_mean.to_numpy()
        std_errors = self.se_mean.to_numpy()
        half_width = critical_value(alpha, self._df) * std_errors
        below, above = (self._observation_margin(half_width, alpha, level) for level in (alpha / 2, 1 - alpha / 2))
        columns = {
            "mean": mean,
            "mean_se": std_errors,
            "mean_ci_lower": mean - half_width,
            "mean_ci_upper": mean + half_width,
            "obs_ci_lower": mean - below,
            "obs_ci_upper": mean + above,
        }
        m, q = mean.shape
        codes, rows = self.predicted_mean.index.to_flat_index().factorize()
        index = pd.MultiIndex(
            [self.predicted_mean.columns, rows],
            [np.repeat(np.arange(q), m), np.tile(codes, q)],
            names=["response", "row"],
        )
        return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)

    def _observation_margin(self, half_width: Floats, alpha: float, level: float) -> Floats:
        """The distance (m, q) from the mean to the quantile of an observation at this `level`."""
        error = self._noise.quantiles(level) * self._error_scales
        if self._grouped is None:
            return np.hypot(half_width, error)
        # All parts of the variance are estimated, so the degrees of freedom are those of their sum.
        normal = critical_value(alpha, None)
        gaussian_part = normal * np.sqrt(self.se_mean.to_numpy() ** 2 + self._grouped.group_variances)
        return np.hypot(gaussian_part, error) * critical_value(alpha, self._grouped.total_df) / normal

    def __repr__(self) -> str:
        return f"Predictions, with 95% intervals\n{self.summary_frame()!r}"

    def _repr_html_(self) -> str:
        return html_table("Predictions, with 95% intervals", self.summary_frame())


def predict(fit: Fit, new: Any, clean: bool, random_effects: bool = True) -> pd.DataFrame:
    if new is None and clean and (random_effects or fit.mixed is None):
        return fittedvalues(fit)
    table = _read_rows(fit, new, clean)
    if fit.mixed is not None:
        return _predict_in_groups(fit, fit.mixed, table, clean, random_effects)[0]
    exog = _clean_and_warn(fit, table)[0] if clean else table.exog
    warn_of_empty_cells(fit, table)
    return pd.DataFrame(fit.predict(exog) + table.shift, table.index.copy(), response_names(fit))


def impute(fit: Fit, new: Any) -> pd.DataFrame:
    if new is None:
        return by_row(fit, fit.inspection.exog, fit.design.layout.terms)
    table = fit.design.read(new, mask_wild=True)
    return pd.DataFrame(fit.clean(table)[0], table.index.copy(), fit.design.layout.terms)


def get_prediction(fit: Fit, new: Any, clean: bool, weights: Any, random_effects: bool = True) -> PredictionResults:
    run_inference(fit)
    table = _read_rows(fit, new, clean)
    if fit.mixed is not None:
        mean, rows, variables = _predict_in_groups(fit, fit.mixed, table, clean, random_effects)
        rows = replace(rows, weights=precisions(fit, table, new, weights))
        with one_blas_thread(), np.errstate(divide="ignore"):
            found = fit.mixed.uncertainty(rows, variables, random_effects)
            error_scales = fit.diagnostics.noise.scales / np.sqrt(rows.weights)[:, None]
        return PredictionResults(
            mean=mean,
            variances=found.mean_variances + found.imputation_variances,
            error_scales=error_scales,
            noise=fit.diagnostics.noise,
            df=found.mean_df,
            grouped=found,
        )
    exog = table.exog
    added_variances = np.zeros(table.endog.shape)
    if clean:
        if new is None:
            _, rows, cleaned = fit.clean(table)
            exog = fit.inspection.exog
        else:
            exog, rows, cleaned = _clean_and_warn(fit, table)
        added_variances = imputation_variances(rows, cleaned, fit.inspection.missing, fit.estimate.coefficients[1:])
    warn_of_empty_cells(fit, table)
    noise = fit.diagnostics.noise
    weights = precisions(fit, table, new, weights)
    with np.errstate(divide="ignore"):
        error_scales = noise.deviations(exog[:, fitted_columns(fit.design.layout)]) / np.sqrt(weights)[:, None]
    return PredictionResults(
        mean=pd.DataFrame(fit.predict(exog) + table.shift, table.index.copy(), response_names(fit)),
        variances=np.maximum(prediction_variances(fit, exog), fit.least_mean_variances(exog)) + added_variances,
        error_scales=error_scales,
        noise=noise,
        df=prediction_df(fit, exog),
    )


def _predict_in_groups(
    fit: Fit, model: MixedModel, table: Table, clean: bool, random_effects: bool
) -> tuple[pd.DataFrame, Problem, Cells | None]:
    """A mixed model's predictions, with the rows as given and the classification of their variables."""
    assert table.groups is not None
    if random_effects and table.groups.absent:
        raise CellRegError(
            f"The new rows lack {listing(table.groups.absent)}, which the random effects need. Add each such column, "
            "or give random_effects=False for the average group."
        )
    rows = _clean_and_warn(fit, table)[1] if clean and table is not fit.table else fit.new_problem(table)
    warn_of_empty_cells(fit, table)
    with one_blas_thread():
        found = model.predict(rows, random_effects, clean)
    unknown = np.isnan(found.effects).any(1)
    if clean and unknown.any():
        warn(
            f"The predictions for {counted(int(unknown.sum()), 'row')} ({listing(table.index[unknown].tolist(), 3)}) "
            "are NaN, since the variable of a random slope is missing there. Fill it in, or give random_effects=False."
        )
    return pd.DataFrame(found.means + table.shift, table.index.copy(), response_names(fit)), rows, found.variables


def prediction_variances(fit: Fit, exog: Floats) -> Floats:
    """The mean squared error (n, q) of the fitted values at the design `exog` (n, P).

    It is their sampling variance, plus the squared distance from the estimate that predicts to the corrected one.
    """
    inference = run_inference(fit)
    rows = np.column_stack([np.ones(len(exog)), exog[:, fitted_columns(fit.design.layout)]])
    q = inference.corrected.shape[1]
    variances = np.zeros((len(rows), q))
    if (student := inference.student) is not None:
        roots = student.roots if student.prediction_roots is None else student.prediction_roots
        for component in roots.swapaxes(0, 1):
            variances += (rows @ component.T) ** 2
        return variances
    bias = fit.estimate.coefficients - inference.corrected
    draws = inference.good_draws
    for j in range(q):
        if inference.sandwich is not None:
            root = inference.sandwich.response_root(j)
        else:
            root = (draws[:, :, j] - draws[:, :, j].mean(0)) / np.sqrt(len(draws) - 1)
        root = triangular_root(np.vstack([root, bias[:, j]]))
        with np.errstate(over="ignore", invalid="ignore"):  # an uncleaned cell may be as large as a float can be
            variances[:, j] = ((rows @ root.T) ** 2).sum(1)
    return variances


def prediction_df(fit: Fit, exog: Floats) -> Floats | float | None:
    """The degrees of freedom of `prediction_variances`, one or (n, q); None for normal quantiles."""
    if fit.mixed is not None:
        rows = np.column_stack([np.ones(len(exog)), exog[:, fitted_columns(fit.design.layout)]])
        return np.column_stack([response.inference.df(rows) for response in fit.mixed.responses])
    sandwich = run_inference(fit).sandwich
    if sandwich is None:
        return None
    if sandwich.groups is None:
        return sandwich.df
    with np.errstate(over="ignore", invalid="ignore"):  # an uncleaned cell may be as large as a float can be
        return sandwich.response_df(np.column_stack([np.ones(len(exog)), exog[:, fitted_columns(fit.design.layout)]])).T


def critical_value(alpha: float, df: Floats | float | None) -> Floats | float:
    """The half-width of a two-sided interval, in standard errors."""
    return -normal_quantile(alpha / 2) if df is None else -t_quantile(df, alpha / 2)


def _read_rows(fit: Fit, new: Any, clean: bool) -> Table:
    """The `new` rows, or the fit's own. Their wild values are missing only if they are to be cleaned."""
    if new is not None:
        return fit.design.read(new, mask_wild=clean)
    if clean or not fit.table.wild:
        return fit.table
    return replace(fit.table, exog=fit.design.read(model_columns(fit.design, fit.table)).exog)


def _clean_and_warn(fit: Fit, table: Table) -> tuple[Floats, Problem, Cleaned]:
    """`Fit.clean`, with a warning of the rows that it cannot repair, and of the given values that it replaces."""
    exog, rows, cleaned = fit.clean(table)
    if cleaned.outside.any():
        count = int(cleaned.outside.sum())
        warn(
            f"{counted(count, 'row')} ({listing(table.index[cleaned.outside].tolist(), 5)}) "
            f"{'is' if count == 1 else 'are'} outside the model as a whole: the predictors are unlike those of the "
            "training rows, and replacing a few cells does not repair that. Do not rely on such a prediction. Check "
            "the row's units and its source; the results' check(new) shows its cells."
        )
    counts = ((cleaned.values != rows.variables) & ~np.isnan(rows.variables)).sum(0)
    names = [*variable_names(fit.design.layout)[: len(counts)], *table.wild]
    counts = np.array([*counts, *(wild.sum() for wild in table.wild.values())], dtype=int)
    replaced = [f"{counts[j]:,} in '{names[j]}'" for j in np.flatnonzero(counts)]
    if replaced:
        more = " and more" if len(replaced) > MAX_NAMED_COLUMNS else ""
        warn(
            f"Before predicting, {counted(int(counts.sum()), 'value')} that looked bad had to be replaced: "
            f"{', '.join(replaced[:MAX_NAMED_COLUMNS])}{more}. The results' impute(new) shows the replacements, "
            "and their predict(new, clean=False) keeps the values as given."
        )
    warn_of_discrete_values(fit, table)
    return exog, rows, cleaned


def warn_of_discrete_values(fit: Fit, table: Table) -> None:
    """Warn of the first extreme discrete value that is replaced, and of the first that is kept."""
    extreme, imputed = fit.extreme_discrete_values(table)
    layout = fit.design.layout
    ranges = fit.discrete_ranges
    kept = "A discrete column is taken as it is: if that is an error or a code for 'missing', replace it with NaN."
    replaced = "It was taken for an error, and imputed; predict(new, clean=False) keeps the values as given."
    for cells, treatment in ((extreme & ~imputed, kept), (imputed, replaced)):
        if cells.any():
            row, j = np.argwhere(cells)[0]
            place = layout.having("discrete").index(j)
            more = f" So it is with {counted(int(cells.sum()) - 1, 'more value')}." if cells.sum() > 1 else ""
            warn(
                f"'{layout.terms[j]}' has the value {table.exog[row, j]:g}, far outside its training range of "
                f"{ranges.low[place]:g} to {ranges.high[place]:g}, in row {table.index.tolist()[row]!r}. "
                f"{treatment}{more}"
            )


def warn_of_empty_cells(fit: Fit, table: Table) -> None:
    """Warn where a prediction rests on a combination of levels that the fit has not seen."""
    rows = inestimable(fit, np.column_stack([np.ones(len(table.index)), table.exog]))
    rows &= ~np.isnan(table.exog[:, level_columns(fit)]).any(1)
    if rows.any():
        warn(
            f"The predictions for {counted(int(rows.sum()), 'row')} ({listing(table.index[rows].tolist(), 3)}) are "
            "arbitrary: the fit has no row with their combination of levels. Leave out the interaction to predict them."
        )


def precisions(
    fit: Fit,
    table: Table,
    new: Any,
    given: Any,
    affected: str = "the intervals for an observation",
    remedy: str = "Give weights= to get_prediction.",
) -> Floats:
    """The precision weights (m,) of the rows to predict, relative to the fit's typical weight."""
    training = fit.table
    data = to_pandas(new, "the new rows")
    if given is None and training.named.get("weights") in getattr(data, "columns", ()):
        given = training.named["weights"]
    weights = read_weights(given, Frame(pd.DataFrame() if data is None else data), table.index)
    if weights is None:
        weights = table.weights
    if weights is not None:
        return weights / typical_weight(training)
    if training.weights is not None:
        warn(
            f"The fit is weighted, but the new rows have no weights, so {affected} take the typical one, "
            f"{typical_weight(training):.3g}. {remedy}"
        )
    return np.ones(len(table.index))
