"""The loop from flags to a checked table: see what was discounted, correct or vouch for it, and fit again."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from cellreg.engine import fit as engine
from cellreg.engine.numerics.arrays import Floats, ratio
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.problem import Problem
from cellreg.engine.settings import DEFAULT, PAPER
from cellreg.errors import CellRegError
from cellreg.fitted import Fit, variable_names
from cellreg.fitting import Source, available_columns, fit_source
from cellreg.formula import scope
from cellreg.formula.checks import nearest
from cellreg.formula.frames import to_pandas
from cellreg.formula.syntax import mentioned_names
from cellreg.options import MIN_RESAMPLES
from cellreg.parallel import one_blas_thread
from cellreg.results.estimates import response_names
from cellreg.results.given_columns import cleaned_columns, given_columns, sheet_columns
from cellreg.results.inference import coefficient_index
from cellreg.results.laws import coefficient_law, flatten

if TYPE_CHECKING:
    from pandas.io.formats.style import Styler

    from cellreg.results.results import CellMRResults

BY_ROW = "weights", "sampling_weights", "clusters", "time"


def style(res: "CellMRResults", rows: Any = None) -> "Styler":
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
    from cellreg.report.labels import find_rows
    from cellreg.report.sheet import MOST_COLUMNS, MOST_ROWS, style_cells

    fit, residuals = res._fit, res.cell_residuals
    if residuals.shape[1] > MOST_COLUMNS and residuals.size > MOST_COLUMNS * MOST_ROWS:
        raise CellRegError(
            f"A sheet of {residuals.shape[1]:,} columns is too wide to read. Use outlying_cells() for the list of "
            "flagged cells, or cellmap() for a picture of the worst."
        )
    verified = np.zeros(residuals.shape, dtype=bool) if fit.table.verified is None else fit.table.verified
    data, sizes, marks = sheet_columns(fit, residuals, verified)
    chosen = np.arange(len(data)) if rows is None else find_rows(rows, data.index)
    caption = "Orange to red: higher than expected. Purple to blue: lower." + " Green: verified." * bool(marks.any())
    if rows is None and len(data) > MOST_ROWS:
        chosen = np.flatnonzero((residuals.abs() > CELL_CUTOFF).to_numpy().any(1) | res.case_flags.to_numpy())
        caption = f"The {len(chosen):,} flagged rows of {len(data):,}. {caption}"
    return style_cells(data, sizes, marks, chosen, caption)


def cleaned(res: "CellMRResults") -> pd.DataFrame:
    """The model's columns in their own units and types, with flagged cells and gaps replaced by expected values.

    That includes flagged cells which the fit itself kept. All other cells, and rows that were left out of the fit, are
    as they were. The table is for looking at, and for other tools: a fit to it would be too sure, since the
    replacements have no error.

    Returns
    -------
    DataFrame, shape (n, columns)
        Responses first. An expression of several columns that holds a replacement is added as a column.
    """
    return cleaned_columns(res._fit)


def refit(res: "CellMRResults", **changes: Any) -> "CellMRResults":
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
    fit, caller = res._fit, sys._getframe(1)
    formula, data = changes.pop("formula", fit.design.formula), changes.pop("data", None)
    saved = data is None and fit.data is None
    if data is None:
        data = _own_data(fit, formula == fit.design.formula)
    elif (data := to_pandas(data, "the data")) is None:
        raise CellRegError("data must be a data frame or a dict of columns, with the responses and the predictors.")
    arguments = _arguments(fit, str(formula), data, changes)
    for name in changes.keys() - arguments.keys():
        match = nearest(name, [*arguments, "formula", "data"])
        raise CellRegError(f"refit has no argument '{name}'. " + (f"Did you mean {match}?" if match else "See cellmr."))
    names = {**caller.f_globals, **caller.f_locals}
    if formula is None:
        left = data.columns.map(str).isin(response_names(res))
        source = Source(None, (data.loc[:, left], data.loc[:, ~left]), {})
    else:
        used = {name: each for name, each in fit.design.captured.items() if name in str(formula)}
        source = Source(formula, data, names | scope.resolve(used, formula))
    try:
        return type(res)(fit_source(source.keeping_terms_of(fit), arguments | changes))
    except CellRegError as error:
        if saved and "is not a column of the data" in str(error):
            raise CellRegError(f"{error} This fit holds only its model's columns, so give data= too.") from None
        raise


def _own_data(fit: Fit, same_formula: bool) -> pd.DataFrame:
    if fit.data is not None:
        return fit.data
    data = given_columns(fit)
    added = {name: getattr(fit.table, what) for what, name in fit.table.named.items() if what != "time"}
    if same_formula and fit.design.formula:  # what it removes, as in '. - id', was not saved
        absent = set(mentioned_names(fit.design.formula)) - {
            *scope.HELPERS,
            *fit.design.captured,
            "True",
            "False",
            "None",
        }
        added = {
            name: np.nan for name in absent if not any(name.startswith(f"{each}.") for each in [*data, "np"])
        } | added
    return data.assign(**{name: values for name, values in added.items() if name not in data})


def _arguments(fit: Fit, formula: str, data: pd.DataFrame, changes: dict[str, Any]) -> dict[str, Any]:
    """Those of the fit, for these `data`."""
    options, table, columns = fit.options, fit.table, available_columns(fit.table, data)
    out = fit.asked | {"penalty": options.penalty, "rank": options.ranks, "ridge": options.penalties}
    out |= {"folds": options.folds, "paper": options.settings == PAPER, "n_boot": options.n_boot, "method": "auto"}
    if "method" in changes:  # it replaces the earlier method, in whichever way that was given
        out |= {"refine": "auto", "paper": False}
    out |= {"random_state": options.seed, "n_jobs": fit.workers.n_jobs, "progress": fit.workers.progress}
    by_label = [what for what in BY_ROW if table.named.get(what) not in columns and getattr(table, what) is not None]
    by_label += ["verified"] * (
        table.verified is not None and (table.verified.any(0) > table.verified.all(0)).any().item()
    )
    if (kept := [what for what in by_label if what not in changes]) and data is not fit.data and _relabelled(fit, data):
        raise CellRegError(
            f"The new data's rows have other labels than before, so the fit's {kept[0]} would go to the wrong rows. "
            f"Keep the index, or give {kept[0]}= too."
        )
    for what in BY_ROW:
        values = getattr(table, what)
        if table.named.get(what) in columns:
            out[what] = table.named[what]
        else:
            out[what] = (
                None if values is None or what in changes else _aligned(pd.Series(values, table.index), data, what)
            )
    out["verified"] = None
    if table.verified is not None and "verified" not in changes:
        marks = pd.DataFrame(table.verified, table.index, variable_names(fit.design.layout))
        # An expression's mark goes to its column, where it has just one, so that it outlives a change of formula.
        names = [behind[0] if len(behind := table.origins.get(label, [])) == 1 else label for label in marks]
        marks = marks.set_axis(names, axis=1).loc[:, table.verified.any(0)]
        whole = marks.columns[marks.all().to_numpy()]
        if not marks.index.equals(data.index):
            marks = _aligned(marks, data, "verified", fill=False)
            marks[whole] = True
        present = [name in formula.replace("`", "") if name in table.origins else name in columns for name in marks]
        out["verified"] = marks.loc[:, present]
    return out


def _relabelled(fit: Fit, data: pd.DataFrame) -> bool:
    """Whether rows of the fit turn up in `data` under other labels, as after reset_index."""
    old, new = given_columns(fit).rename(columns=str), data.rename(columns=str)
    shared = [name for name in old if name in new and old[name].dtype == new[[name]].dtypes.iloc[0]]
    if not shared:
        return False
    before, after = (
        pd.DataFrame(
            {key: hash_pandas_object(each[shared], index=key == "placed").to_numpy() for key in ("alone", "placed")}
        )
        for each in (old, new)
    )
    distinct = before["alone"].drop_duplicates(keep=False)  # a corrected row may well equal one of several others
    return bool((after["alone"].isin(distinct) & ~after["placed"].isin(before["placed"])).any())


def _aligned(values: Any, data: pd.DataFrame, what: str, fill: bool | None = None) -> Any:
    """A Series or a frame by row, for the rows of `data`. Without a `fill`, each of those must be known."""
    if values.index.equals(data.index):
        return values
    if not values.index.is_unique or (fill is None and not data.index.isin(values.index).all()):
        raise CellRegError(
            f"The new data have other rows, to which the fit's {what} cannot be matched. Give {what}= too."
        )
    return values.reindex(data.index, fill_value=fill)


def sensitivity(res: "CellMRResults") -> pd.DataFrame:
    """Set each estimate beside the mean's and beside plain least squares. This runs the bootstrap.

    From `least_squares` to `mean` is what the bad cells and the gaps did. From `mean` to `corrected` is what the
    choice of the typical plane did.

    Returns
    -------
    DataFrame, shape (q * terms, 6)
        `response`, `term`, `corrected`, `std_error`, `mean` as under ``target="mean"``, and `least_squares` on the rows
        that are complete for that response, under the same weights. The last is NaN if those rows are too few.
    """
    fit, law = res._fit, coefficient_law(res)
    mean = law.centre
    if not fit.estimate.means.all():
        options = replace(fit.options, target="mean", refine=True, settings=DEFAULT, n_boot=MIN_RESAMPLES)
        with one_blas_thread():
            mean = flatten(res, engine.fit(fit.problem, options, fit.workers).resample(fit.workers).corrected)
    plain = flatten(res, _least_squares(fit.problem))
    columns = {"corrected": law.centre, "std_error": law.errors, "mean": mean, "least_squares": plain}
    return pd.DataFrame(columns, coefficient_index(res)).reset_index()


def _least_squares(problem: Problem) -> Floats:
    """The coefficients (1 + P, q)."""
    complete = ~np.isnan(problem.exog).any(1)
    x, y, weights = (
        problem.exog[complete],
        problem.endog[complete],
        (problem.weights * problem.sampling_weights)[complete],
    )
    out = np.full((1 + x.shape[1], y.shape[1]), np.nan)
    _, first, kinds = np.unique(np.packbits(y == y, axis=0), axis=1, return_index=True, return_inverse=True)
    for column, alike in zip(
        first, np.split(np.argsort(kinds.ravel()), np.bincount(kinds.ravel()).cumsum()), strict=False
    ):
        rows = ~np.isnan(y[:, column])
        if rows.sum() >= x.shape[1] + problem.intercept:
            shares, values = weights[rows] / weights[rows].sum(), y[np.ix_(rows, alike)]
            origin, level = problem.intercept * shares @ x[rows], problem.intercept * shares @ values
            design = np.sqrt(shares)[:, None] * (x[rows] - origin)
            units = ratio(np.ones(1), np.linalg.norm(design, axis=0))
            slopes = np.linalg.lstsq(design * units, np.sqrt(shares)[:, None] * (values - level), rcond=1e-12)[0]
            out[1:, alike] = units[:, None] * slopes
            out[0, alike] = level - origin @ out[1:, alike]
    return out
