"""The columns as the user gave them: with the cells' residuals, and with their outlying cells imputed."""

from contextlib import suppress

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.fitted import Fit, observed_cells, variable_names
from cellreg.formula.columns import model_columns
from cellreg.formula.dates import from_days, time_kind, to_days
from cellreg.formula.inversion import invert
from cellreg.results.wild_cells import regular_values, wild_cells


def sheet_columns(fit: Fit, residuals: pd.DataFrame, verified: Flags) -> tuple[pd.DataFrame, Floats, Flags]:
    """The model's columns (n, c), with the `residuals` and the `verified` cells of each. Those of log(x) go to x."""
    data = model_columns(fit.design, fit.table)
    observed = observed_cells(fit.design.layout, fit.table)
    place = {label: j for j, label in enumerate(variable_names(fit.design.layout))}
    residuals_of: dict[str, Floats] = {}
    verified_of: dict[str, Flags] = {}
    for j, (label, column) in enumerate(residuals.items()):
        names = [label] if label in data else fit.table.origins.get(label, [])
        if len(names) == 1 and names[0] not in residuals_of:
            name = names[0]
        else:  # an expression of several columns cannot tell which of them is outlying
            name = label
            data[label] = observed[:, place[label]]
        residuals_of[name] = column.to_numpy()
        verified_of[name] = verified[:, j]
        # A decreasing function, such as 1 / x, turns high into low.
        if name != label:
            ranks = pd.Series(observed[:, place[label]]).rank()
            if data[name].reset_index(drop=True).rank().corr(ranks) < 0:
                residuals_of[name] = -residuals_of[name]
    return (
        data,
        np.column_stack([residuals_of.get(name, np.full(len(data), np.nan)) for name in data]),
        np.column_stack([verified_of.get(name, np.zeros(len(data), dtype=bool)) for name in data]),
    )


def predictor_columns(fit: Fit) -> pd.DataFrame:
    """The columns behind the terms, in the used rows, with missing-value codes and wild values as NaN.

    The frame is empty for an old saved fit that lacks some of them.
    """
    data = model_columns(fit.design, fit.table)
    for name, wild in fit.table.wild.items():
        data[name] = data[name].mask(wild)
    data = data[fit.table.used].reset_index(drop=True)
    needed = list(dict.fromkeys(name for each in fit.design.factors for name in each.columns.values()))
    if set(needed) - set(data):
        return pd.DataFrame()
    return pd.DataFrame({name: data[name].mask(data[name].isin(fit.design.codes.get(name, []))) for name in needed})


def given_columns(fit: Fit) -> pd.DataFrame:
    """The model's columns, responses first, in the user's own types."""
    data = model_columns(fit.design, fit.table)
    if fit.data is None:
        for name, kind in fit.table.types.items():
            with suppress(TypeError, ValueError):  # such as a type that needs a library which is not installed
                data[name] = data[name].astype(kind).mask(data[name].isna())
        return data
    positions = {str(name): place for place, name in enumerate(fit.data.columns)}
    return fit.data.iloc[:, [positions[name] for name in data]].copy()


def cleaned_columns(fit: Fit, as_fitted: bool = False) -> pd.DataFrame:
    """The same, with each flagged or missing cell of the used rows as the rest of its row implies.

    `as_fitted` gives only the columns that a prediction needs, and repositions only the cells that the fit replaced.
    """
    design = fit.design
    rows = np.flatnonzero(fit.table.used)
    data = given_columns(fit)
    if as_fitted:
        data = data.loc[:, data.columns.map(str).isin(design.inputs)]
    columns = {str(name): column.reset_index(drop=True) for name, column in data.items()}
    observed = observed_cells(design.layout, fit.table)
    expected = fit.expected
    wanted = (fit.cell_flags | np.isnan(observed[rows])) & ~np.isnan(expected)
    if as_fitted:
        wanted &= fit.diagnostics.cell_weights < 0.5
        wanted[:, -len(design.layout.responses) :] = False
    labels = variable_names(design.layout)
    done = set()
    expressions = {each.label: each for each in design.factors + design.outcomes if each.column is None}
    for j in sorted(np.flatnonzero(wanted.any(0)).tolist(), key=lambda j: labels[j] not in columns):
        label = labels[j]
        at = rows[wanted[:, j]]
        values = expected[wanted[:, j], j]
        factor = expressions.get(label)
        if label in columns and factor is None:
            name = label
        elif factor and len(factor.columns) == len(factor.numeric) == 1 and factor.numeric[0] not in done:
            name = factor.numeric[0]
            values = invert(factor, _numbers(columns[name], name), values, at)
        else:  # an expression of several columns cannot tell which of them is outlying, so it is a column of its own
            name = label
            columns[label] = pd.Series(observed[:, j])
        columns[name] = _replaced(columns[name], at, values)
        done.add(name)
    for name, j in _incomplete_discrete_numbers(fit):
        known = np.unique(fit.training_table.exog[:, j])
        at = rows[np.isnan(fit.table.exog[rows, j])]
        nearest = known[np.nanargmin(np.abs(fit.inspection.exog[at, j, None] - known), axis=1)]
        columns[name] = _replaced(columns[name], at, nearest)
    wild = wild_cells(design, fit.table, fit.inspection.exog, fit.training_table)
    for j, name in enumerate(wild.names):
        known = np.unique(regular_values(design, fit.training_table, name))
        at = rows[wild.flags[rows, j]]
        columns[name] = _replaced(columns[name], at, known[np.abs(wild.expected[at, j, None] - known).argmin(1)])
    for name, donors in ({} if fit.table.groups is None else fit.table.groups.donors).items():
        at = rows[donors[rows] >= 0]
        columns[name] = columns[name].copy()
        columns[name].iloc[at] = columns[name].iloc[donors[at]].array
    names = [*data.columns, *list(columns)[data.shape[1] :]]
    return pd.DataFrame(columns).set_axis(data.index).set_axis(pd.Index(names, tupleize_cols=False), axis=1)


def _incomplete_discrete_numbers(fit: Fit) -> list[tuple[str, int]]:
    """The discrete numbers with missing values that are design columns as they stand, and their positions."""
    design = fit.design
    incomplete = np.isnan(fit.table.exog[fit.table.used]).any(0)
    blocks = [each for each in design.blocks if len(each.term) == 1 and design.factors[each.term[0]].is_plain_number]
    return [
        (str(design.factors[each.term[0]].column), each.start)
        for each in blocks
        if incomplete[each.start] and design.layout.roles[each.start] == "discrete"
    ]


def _numbers(column: pd.Series, name: str) -> Floats:
    if kind := time_kind(column):
        return to_days(column, name, kind)
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def _replaced(column: pd.Series, positions: Indices, values: Floats) -> pd.Series:
    """With `values` at these `positions`, in the column's own type."""
    out = column.copy()
    if time_kind(column):
        out.iloc[positions] = from_days(values, column).array
    elif column.dtype.kind in "iu":
        limits = np.iinfo(getattr(column.dtype, "numpy_dtype", column.dtype))
        out.iloc[positions] = np.clip(values.round(), limits.min, limits.max).astype(limits.dtype)
    elif column.dtype.kind == "f":
        out.iloc[positions] = pd.Series(values).astype(column.dtype).array
    else:
        out = out.astype(object)
        out.iloc[positions] = values
    return out
