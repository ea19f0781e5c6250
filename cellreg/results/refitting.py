"""Fit again with some arguments changed, from what a fit remembers of its call."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from cellreg.errors import CellRegError
from cellreg.fitted import Fit, variable_names
from cellreg.fitting import Source, available_columns, fit_source
from cellreg.formula import scope
from cellreg.formula.checks import nearest
from cellreg.formula.frames import to_pandas
from cellreg.formula.syntax import mentioned_names
from cellreg.results.given_columns import given_columns
from cellreg.results.labels import response_names

# The table's fields that have a value for each row, and the argument that each comes from.
ROW_ARGUMENTS = {
    "weights": "weights",
    "sampling_weights": "sampling_weights",
    "clusters": "clusters",
    "second_clusters": "clusters",
    "time": "time",
}


def refit(fit: Fit, changes: dict[str, Any], names: dict[str, Any]) -> Fit:
    """The fit with these `changes` to its arguments. A formula may use the caller's `names`."""
    formula = changes.pop("formula", fit.design.formula)
    data = changes.pop("data", None)
    saved = data is None and fit.data is None
    if data is None:
        data = _own_data(fit, formula == fit.design.formula)
    elif (data := to_pandas(data, "the data")) is None:
        raise CellRegError("data must be a data frame or a dict of columns, with the responses and the predictors.")
    arguments = _arguments(fit, str(formula), data, changes)
    if unknown := [name for name in changes if name not in arguments]:
        match = nearest(unknown[0], [*arguments, "formula", "data"])
        hint = f"Did you mean {match}?" if match else "See cellmr."
        raise CellRegError(f"refit has no argument '{unknown[0]}'. {hint}")
    if formula is None:
        left = data.columns.map(str).isin(response_names(fit))
        source = Source(None, (data.loc[:, left], data.loc[:, ~left]), {})
    else:
        used = {name: each for name, each in fit.design.captured.items() if name in str(formula)}
        source = Source(formula, data, names | scope.resolve(used, formula))
    try:
        return fit_source(source.keeping_terms_of(fit), arguments | changes)
    except CellRegError as error:
        if saved and "is not a column of the data" in str(error):
            raise CellRegError(f"{error} This fit holds only its model's columns, so give data= too.") from None
        raise


def _own_data(fit: Fit, same_formula: bool) -> pd.DataFrame:
    """The data of the fit. A saved fit has only its model's columns."""
    if fit.data is not None:
        return fit.data
    data = given_columns(fit)
    added = {name: getattr(fit.table, what) for what, name in fit.table.named.items() if what != "time"}
    if same_formula and fit.design.formula:  # a column that it removes, as in '. - id', was not saved
        not_columns = {*scope.HELPERS, *fit.design.captured, "True", "False", "None"}
        for name in set(mentioned_names(fit.design.formula)) - not_columns:
            if not any(name.startswith(f"{each}.") for each in [*data, "np"]):
                added.setdefault(name, np.nan)
    return data.assign(**{name: values for name, values in added.items() if name not in data})


def _arguments(fit: Fit, formula: str, data: pd.DataFrame, changes: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the fit, for these `data`."""
    options = fit.options
    table = fit.table
    columns = available_columns(table, data)
    arguments = fit.asked | {
        **_method_arguments(options.method, changes),
        "penalty": options.penalty,
        "rank": options.ranks,
        "ridge": options.penalties,
        "folds": options.folds,
        "n_boot": options.n_boot,
        "random_state": options.seed,
        "n_jobs": fit.workers.n_jobs,
        "progress": fit.workers.progress,
        "verified": None,
    }
    _check_row_labels(fit, data, changes)
    for field, what in ROW_ARGUMENTS.items():
        values = getattr(table, field)
        if values is None or what in changes:
            arguments[what] = None if field == what else arguments[what]
            continue
        name = table.named.get(field)
        given = name if name in columns else _aligned(pd.Series(values, table.index), data, what)
        arguments[what] = given if field == what else [arguments[what], given]
    if (table.verified is not None or table.verified_discrete) and "verified" not in changes:
        arguments["verified"] = _verified_cells(fit, formula, data)
    return arguments


def _method_arguments(method: str, changes: dict[str, Any]) -> dict[str, Any]:
    """The fit's `method` as `refine` and `paper`, so that a change to any of the three arguments replaces it."""
    method = "auto" if "method" in changes else method
    return {
        "method": "auto",
        "refine": {"cellMR": False, "refined": True}.get(method, "auto"),
        "paper": method == "paper",
    }


def _verified_cells(fit: Fit, formula: str, data: pd.DataFrame) -> pd.DataFrame:
    """The fit's verified cells as a boolean frame, for the rows of `data` and the columns that remain."""
    table = fit.table
    # An expression's mark goes to its column, where it has just one, so that it outlives a change of formula.
    names = []
    for label in variable_names(fit.design.layout):
        origins = table.origins.get(label, [])
        names.append(origins[0] if len(origins) == 1 else label)
    verified = np.zeros((len(table.index), len(names)), dtype=bool) if table.verified is None else table.verified
    verified = np.column_stack([verified, *table.verified_discrete.values()])
    marks = pd.DataFrame(verified, table.index, [*names, *table.verified_discrete]).loc[:, verified.any(0)]
    whole_columns = marks.columns[marks.all().to_numpy()]
    if not marks.index.equals(data.index):
        marks = _aligned(marks, data, "verified", fill=False)
        marks[whole_columns] = True
    columns = available_columns(table, data)
    present = [name in formula.replace("`", "") if name in table.origins else name in columns for name in marks]
    return marks.loc[:, present]


def _check_row_labels(fit: Fit, data: pd.DataFrame, changes: dict[str, Any]) -> None:
    """Refuse to carry over an argument by row label, if the rows have been relabelled."""
    table = fit.table
    columns = available_columns(table, data)
    by_label = [
        what
        for field, what in ROW_ARGUMENTS.items()
        if table.named.get(field) not in columns and getattr(table, field) is not None
    ]
    marks = [*table.verified_discrete.values(), *([] if table.verified is None else table.verified.T)]
    if any(column.any() and not column.all() for column in marks):
        by_label.append("verified")
    kept = [what for what in by_label if what not in changes]
    if kept and data is not fit.data and _relabelled(fit, data):
        raise CellRegError(
            f"The new data's rows have other labels than before, so the fit's {kept[0]} would go to the wrong rows. "
            f"Keep the index, or give {kept[0]}= too."
        )


def _relabelled(fit: Fit, data: pd.DataFrame) -> bool:
    """Whether rows of the fit turn up in `data` under other labels, as after reset_index."""
    old = given_columns(fit).rename(columns=str)
    new = data.rename(columns=str)
    shared = [name for name in old if name in new and old[name].dtype == new[[name]].dtypes.iloc[0]]
    if not shared:
        return False
    # A corrected row may well equal one of several others, so only rows that were unique count.
    unique_rows = hash_pandas_object(old[shared], index=False).drop_duplicates(keep=False)
    same_values = hash_pandas_object(new[shared], index=False).isin(unique_rows)
    same_label_too = hash_pandas_object(new[shared]).isin(hash_pandas_object(old[shared]))
    return bool((same_values.to_numpy() & ~same_label_too.to_numpy()).any())


def _aligned(values: Any, data: pd.DataFrame, what: str, fill: bool | None = None) -> Any:
    """A Series or a frame by row, for the rows of `data`. Without a `fill`, each of those must be known."""
    if values.index.equals(data.index):
        return values
    if not values.index.is_unique or (fill is None and not data.index.isin(values.index).all()):
        raise CellRegError(
            f"The new data have other rows, to which the fit's {what} cannot be matched. Give {what}= too."
        )
    return values.reindex(data.index, fill_value=fill)
