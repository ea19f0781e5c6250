"""The coefficients, the tuning and the predictions.

Each property builds its frame anew, so changing one never changes the fit.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.engine.estimate import Cleaned
from cellreg.engine.numerics.arrays import Floats, ratio
from cellreg.engine.problem import Problem
from cellreg.errors import CellRegError, warn
from cellreg.estimability import inestimable, level_columns
from cellreg.fitted import fitted_columns, fitted_terms, typical_weight, variable_names
from cellreg.formula import Table
from cellreg.formula.checks import counted, listing

if TYPE_CHECKING:
    from cellreg.results.results import CellMRResults

MAX_COVARIANCE_SIDE = 10_000


def method(res: "CellMRResults") -> str:
    """What ran, which is "cellMR", "refined" or "paper". The summary says why."""
    return res._fit.estimate.method


def formula(res: "CellMRResults") -> str | None:
    """As it was given; None for a model made from arrays."""
    return res._fit.design.formula


def target(res: "CellMRResults") -> pd.Series:
    """What is estimated for each response, which is "mean" or "typical"."""
    return pd.Series(np.where(res._fit.estimate.means, "mean", "typical"), response_names(res), name="target")


def selected(res: "CellMRResults") -> pd.DataFrame:
    """Terms × responses: true where the fit keeps the term. Ridge keeps all that were not set aside."""
    values = all_terms(res, res._fit.estimate.coefficients)
    always = (np.array(term_names(res)) == "Intercept")[:, None] | (res._fit.options.penalty == "ridge")
    return by_term(res, (values == values) & ((values != 0) | always))


def params(res: "CellMRResults") -> pd.DataFrame:
    """The coefficients, terms × responses, `Intercept` first. NaN for a column that was set aside."""
    return by_term(res, all_terms(res, res._fit.estimate.coefficients))


def fittedvalues(res: "CellMRResults") -> pd.DataFrame:
    """The predictions from the cleaned predictors, rows × responses."""
    return by_row(res, res._fit.fitted, response_names(res))


def resid(res: "CellMRResults") -> pd.DataFrame:
    """The responses less `fittedvalues`, rows × responses; NaN where a response is missing."""
    return by_row(res, res._fit.table.endog - res._fit.fitted, response_names(res))


def resid_cov(res: "CellMRResults") -> pd.DataFrame:
    """The robust covariance of the errors, at a precision weight of 1, responses × responses."""
    found, q = res._fit.diagnostics, len(response_names(res))
    if q > MAX_COVARIANCE_SIDE:
        raise CellRegError(
            f"The covariance of {q:,} responses is beyond the limit of {MAX_COVARIANCE_SIDE:,}. For some of them, use "
            "resid.mask(cell_flags)[names].cov()."
        )
    cov = found.resid_cov
    if res._fit.estimate.many:
        cov = cov[:, 1:] @ cov[:, 1:].T + np.diag(cov[:, 0] ** 2)
    cov = cov * typical_weight(res._fit.table)
    return pd.DataFrame(cov, response_names(res), response_names(res))


def rsquared(res: "CellMRResults") -> pd.Series:
    """The share of each response's variance that the model explains, among the good cells."""
    return pd.Series(res._fit.diagnostics.rsquared, response_names(res), name="rsquared", copy=True)


def nobs(res: "CellMRResults") -> int:
    """The number of rows in the fit, outliers and rows with missing numbers included."""
    return int(res._fit.table.used.sum())


def df_resid(res: "CellMRResults") -> float:
    """The rows in the fit, less the coefficients of one response that the design determines or a sparse fit keeps."""
    fit, layout = res._fit, res._fit.design.layout
    count = float(res.selected.sum().max())
    if fit.estimate.collinear.any() and fit.options.penalty == "ridge":
        design = fit.inspection.exog[np.ix_(fit.table.used, fitted_columns(layout))]
        design = design - layout.intercept * design.mean(0)
        count = layout.intercept + np.linalg.matrix_rank(ratio(design, np.linalg.norm(design, axis=0)), 1e-8)
    return float(max(res.nobs - count, 0))


def rank(res: "CellMRResults") -> int:
    """The dimension k of cellPCA's subspace."""
    return res._fit.estimate.rank


def ridge(res: "CellMRResults") -> float:
    """The penalty λ."""
    return res._fit.estimate.ridge


def cv(res: "CellMRResults") -> pd.DataFrame:
    """A row for each candidate of the cross-validation, with `rank`, `ridge` and `criterion`; empty if none ran."""
    table = pd.DataFrame(res._fit.estimate.cv, columns=["rank", "ridge", "criterion"], copy=True)
    return table.astype({"rank": int})


def converged(res: "CellMRResults") -> bool:
    """Whether the fit's iteration converged. It warned if not."""
    return res._fit.estimate.converged


def predict(res: "CellMRResults", new: Any = None, clean: bool = True) -> pd.DataFrame:
    """Predict the responses.

    Parameters
    ----------
    new : DataFrame, shape (m, columns), optional
        Rows with the predictors' columns, in any order; the training rows by default. A model made from arrays
        takes an array too.
    clean : bool
        First replace bad and missing predictor cells; a warning names the columns in which a given value was
        replaced. With False a row with a gap gets NaN.

    Returns
    -------
    DataFrame, shape (m, q)
    """
    fit = res._fit
    if new is None and clean:
        return res.fittedvalues
    table = fit.table if new is None else fit.design.read(new)
    exog = cleaned_rows(res, table)[0] if clean else table.exog
    warn_of_empty_cells(res, table)
    return pd.DataFrame(fit.predict(exog) + table.shift, table.index.copy(), response_names(res))


def impute(res: "CellMRResults", new: Any = None) -> pd.DataFrame:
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
    fit = res._fit
    if new is None:
        return by_row(res, fit.inspection.exog, fit.design.layout.terms)
    table = fit.design.read(new)
    return pd.DataFrame(fit.clean(table)[0], table.index.copy(), fit.design.layout.terms)


def cleaned_rows(res: "CellMRResults", table: Table) -> tuple[Floats, Problem, Cleaned]:
    """`Fit.clean`, with a warning where it overrules the user, and where it cannot."""
    fit = res._fit
    exog, rows, cleaned = fit.clean(table)
    counts = ((cleaned.values != rows.variables) & ~np.isnan(rows.variables)).sum(0)
    found = [f"{count:,} in '{name}'" for name, count in zip(variable_names(fit.design.layout), counts) if count]  # noqa: B905
    if found:
        warn(
            f"Before predicting, {counted(int(counts.sum()), 'value')} that looked bad had to be replaced: "
            f"{', '.join(found[:8])}{' and more' * (len(found) > 8)}. The results' impute(new) shows the replacements, "
            "and their predict(new, clean=False) keeps the values as given."
        )
    known, given = fit.problem.exog[:, rows.discrete], rows.exog[:, rows.discrete]
    low, high = np.fmin.reduce(known), np.fmax.reduce(known)
    wild = np.maximum(low - given, given - high) > 2 * (high - low)
    for j in np.flatnonzero(wild.any(0) & (high > low))[:1]:
        name = np.array(fitted_terms(fit.design.layout))[rows.discrete][j]
        warn(
            f"'{name}' has the value {given[wild[:, j], j][0]:g}, "
            f"far outside its training range of {low[j]:g} to {high[j]:g}. A discrete column is taken as it is: if "
            "that is an error or a code for 'missing', replace it with NaN."
        )
    return exog, rows, cleaned


def warn_of_empty_cells(res: "CellMRResults", table: Table) -> None:
    """Where a prediction rests on a combination of levels that the fit has not seen."""
    rows = inestimable(res._fit, np.column_stack([np.ones(len(table.index)), table.exog]))
    rows &= ~np.isnan(table.exog[:, level_columns(res._fit)]).any(1)
    if rows.any():
        warn(
            f"The predictions for {counted(int(rows.sum()), 'row')} ({listing(table.index[rows].tolist(), 3)}) are "
            "arbitrary: the fit has no row with their combination of levels. Leave out the interaction to predict them."
        )


def response_names(res: "CellMRResults") -> list[str]:
    return res._fit.design.layout.responses


def term_names(res: "CellMRResults") -> list[str]:
    layout = res._fit.design.layout
    return ["Intercept"] * layout.intercept + layout.terms


def all_terms(res: "CellMRResults", coefficients: Floats) -> Floats:
    """Spread the engine's coefficients (..., 1 + fitted columns, q) over all terms."""
    layout = res._fit.design.layout
    fitted = np.append(True, fitted_columns(layout))
    out = np.full((*coefficients.shape[:-2], len(fitted), coefficients.shape[-1]), np.nan)
    out[..., fitted, :] = coefficients
    return out if layout.intercept else out[..., 1:, :]


def by_term(res: "CellMRResults", values: Floats) -> pd.DataFrame:
    table = pd.DataFrame(values, term_names(res), response_names(res))
    # A subclass would change the released type, so only this frame's own look-up of a column learns the hint.
    vars(table.columns)["get_loc"] = partial(_locate, table.columns.copy(), table.index)
    return table


def _locate(responses: pd.Index, terms: pd.Index, key: Any) -> Any:
    try:
        return responses.get_loc(key)
    except KeyError:
        if isinstance(key, str) and key in terms:
            raise KeyError(term_hint(key, responses[0])) from None
        raise


def term_hint(term: str, response: str) -> str:
    """For one who looks up a term where the responses are."""
    return (
        f"{term!r} is a term, and terms are the rows here: use res.params.loc[{term!r}] for all responses, or "
        f"res[{response!r}].params[{term!r}] for one."
    )


def by_row(res: "CellMRResults", values: Floats, columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(values, res._fit.table.index.copy(), columns, copy=True)
