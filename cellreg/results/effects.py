"""One variable's effect at each level of the factors that interact with it, with the others held at typical values."""

import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cellreg.effect import Curve, Effect
from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.errors import CellRegError, CellRegWarning
from cellreg.fitted import Fit, fitted_columns, variable_names
from cellreg.formula import Design, Table
from cellreg.formula.checks import listing
from cellreg.formula.factors import Factor
from cellreg.formula.ties import MOST_LEVELS
from cellreg.results.distribution import run_inference
from cellreg.results.given_columns import predictor_columns
from cellreg.results.prediction import critical_value, prediction_df, prediction_variances

GRID = 120
MAX_CURVES = 8


def find_effect(fit: Fit, term: Any) -> Effect:
    """The effect of a variable, of a factor, or of a term that rests on one of those."""
    run_inference(fit)
    design = fit.design
    used = fit.table.used
    measured = variable_names(design.layout)[: -len(design.layout.responses)]
    name, inputs = _find_variable(design, term, measured)
    data = predictor_columns(fit)
    if data.empty and name not in measured:
        raise CellRegError(
            "This fit was saved without the columns behind its expressions. Fit it again to plot a factor."
        )
    if name not in measured and data[name].isna().all():
        raise CellRegError(f"'{name}' is empty, so it has no effect to plot. Choose another predictor.")
    orders = {} if data.empty else _factor_levels(design, data, measured)
    cuts = [] if data.empty else _cuts(design, measured, inputs)
    for cut in cuts:
        data[cut.label] = _levels_of(cut, data)
        orders[cut.label] = cut.levels
    by = _partners(design, inputs, orders)
    typical = {key: _typical(each, key in orders) for key, each in data.items()}

    levels = None
    values = []
    if name in measured:
        _, rows, imputed = fit.clean(fit.table.take(np.flatnonzero(used)))
        j = measured.index(name)
        medians = np.median(imputed.values, axis=0)
        observed = rows.variables[:, j]
        cleaned = imputed.values[:, j]
    else:
        values = orders.get(name) or sorted(data[name].dropna().unique())
        if data[name].dtype.kind != "f" or any(each.column == name and each.levels for each in design.factors):
            levels = [_text(value) for value in values]
        observed = cleaned = _positions(data[name], values) if levels else data[name].to_numpy()

    group, keys, omitted = _groups(data, by, orders, ~np.isnan(cleaned))
    curves = []
    partial = (fit.table.endog - fit.fitted)[used]
    for k, key in enumerate(keys):
        x = cleaned[group == k]
        setting = typical | dict(zip(by, key, strict=True))
        moved = _within_cuts(data, cuts, setting)
        setting |= moved
        if name in measured:
            grid = np.linspace(x.min(), x.max(), GRID)
            variables = np.tile([moved.get(*pair) for pair in zip(measured, medians, strict=True)], (GRID, 1))
            variables[:, j] = grid
            exog = _design_at(fit, _typical_row(fit) if data.empty else read_settings(design, [setting]), variables)
        else:
            grid = np.unique(x[~np.isnan(x)])
            exog = read_settings(design, [setting | {name: values[int(at)] if levels else at} for at in grid]).exog
        curve = Curve(
            label=", ".join(map(_text, key)),
            grid=grid,
            values=fit.predict(exog),
            half_widths=critical_value(0.05, prediction_df(fit, exog)) * np.sqrt(prediction_variances(fit, exog)),
        )
        partial[group == k] += np.column_stack([np.interp(x, grid, each) for each in curve.values.T])
        curves.append(curve)
    return Effect(
        name=name,
        levels=levels,
        by=by,
        held={key: _text(typical[key]) for key in orders if key not in by + inputs},
        curves=curves,
        omitted=omitted,
        group=group,
        observed=observed,
        cleaned=cleaned,
        partial=partial,
    )


def _find_variable(design: Design, term: Any, measured: list[str]) -> tuple[str, list[str]]:
    """The measured variable or the column that `term` stands for, and the columns behind it."""
    factors = [each for each in design.factors if term == each.label]
    if not factors:
        factors = [each for each in design.factors if [term] == list(each.columns.values())]
    inputs = list(dict.fromkeys(name for each in factors for name in each.columns.values()))
    found = [name for name in (term, *(each.label for each in factors), *inputs) if name in measured]
    if found and (found[0] == term or len(inputs) == 1):
        return found[0], inputs or [term]
    if len(inputs) == 1:
        return inputs[0], inputs
    raise CellRegError(
        f"There is no single variable {term!r} to plot. Choose from "
        f"{listing([each.label for each in design.factors], 12)}; for an interaction, name one of its variables."
    )


def _factor_levels(design: Design, data: pd.DataFrame, measured: list[str]) -> dict[str, list[Any]]:
    """The levels of each column that is a factor, or a number with as few values, such as a 0/1 treatment."""
    orders = {each.column: each.levels for each in design.factors if each.column and each.levels}
    numeric = {*measured, *(name for each in design.factors if each.label in measured for name in each.numeric)}
    for name, column in data.items():
        if name not in orders and name not in numeric:
            values = column.dropna().unique()
            if len(values) and (column.dtype.kind != "f" or len(values) <= MOST_LEVELS):
                orders[name] = sorted(values, key=None if column.dtype.kind == "f" else str)
    return orders


def _cuts(design: Design, measured: list[str], inputs: list[str]) -> list[Factor]:
    """The factors, such as I(z > 1), that are made from measurements other than the `inputs`."""
    computed = [each for each in design.factors if len(each.levels) > 1 and each.column is None]
    uses = Counter(name for each in computed for name in each.columns.values())
    free = {name for name in measured if uses[name] == 1 and name not in inputs}  # two cuts of one could conflict
    return [each for each in computed if free.issuperset(each.columns.values())]


def _levels_of(cut: Factor, data: pd.DataFrame) -> pd.Series:
    with np.errstate(all="ignore"):
        codes = cut.evaluate({name: data[name] for name in cut.columns.values()}, 1, cleaned=True)[:, 0]
    return pd.Series([None if np.isnan(code) else cut.levels[int(code)] for code in codes], dtype=object)


def _within_cuts(data: pd.DataFrame, cuts: list[Factor], setting: dict[str, Any]) -> dict[str, float]:
    """Values of the measurements behind the `cuts` that give them the levels in `setting`: those of a middle row."""
    moved: dict[str, float] = {}
    for cut in cuts:
        columns = list(cut.columns.values())
        rows = data.loc[data[cut.label] == setting[cut.label], columns].sort_values(columns)
        moved |= rows.iloc[len(rows) // 2].to_dict()
    return moved


def _partners(design: Design, inputs: list[str], orders: dict[str, list[Any]]) -> list[str]:
    """The factors that share a term with the `inputs`."""
    names = [{each.label, *each.columns.values()} for each in design.factors]
    terms = [{name for i in block.term for name in names[i]} for block in design.blocks]
    shared = {name for term in terms if not term.isdisjoint(inputs) for name in term}
    return [name for name in orders if name in shared and name not in inputs]


def _groups(
    data: pd.DataFrame, by: list[str], orders: dict[str, list[Any]], placed: Flags
) -> tuple[Indices, list[list[Any]], int]:
    """Each row's group (n,) or -1, the levels of each group, and how many are left out, among the `placed` rows."""
    if not by:
        return np.zeros(len(placed), dtype=int), [[]], 0
    codes = np.column_stack([_positions(data[name], orders[name]) for name in by])
    found, counts = np.unique(codes[placed & ~np.isnan(codes).any(1)].astype(int), axis=0, return_counts=True)
    kept = found[np.sort(np.argsort(-counts, kind="stable")[:MAX_CURVES])]
    group = np.full(len(placed), -1)
    for k, key in enumerate(kept):
        group[(codes == key).all(1)] = k
    return group, [[orders[name][i] for name, i in zip(by, key, strict=True)] for key in kept], len(found) - len(kept)


def _positions(column: pd.Series, levels: list[Any]) -> Floats:
    places = {level: i for i, level in enumerate(levels)}
    return np.array([places.get(value, np.nan) for value in column.tolist()], dtype=float)


def _typical(column: pd.Series, factor: bool) -> Any:
    if column.dtype.kind == "f" and not factor:
        return column.quantile(0.5, interpolation="lower")
    return column.mode().iloc[0]


def _text(level: Any) -> str:
    return f"{level:.10g}" if isinstance(level, float) else str(level)


def read_settings(design: Design, rows: list[dict[str, Any]]) -> Table:
    """The design of made-up `rows`, without an offset or random effects."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CellRegWarning)
        return replace(design, offsets=[], random=None).read(pd.DataFrame(rows))


def _typical_row(fit: Fit) -> Table:
    """The used row whose discrete columns are nearest to their medians."""
    rows = np.flatnonzero(fit.table.used)
    discrete = fit.table.exog[rows][:, fit.design.layout.having("discrete")]
    distances = np.abs(discrete - np.nanmedian(discrete, axis=0)) if discrete.size else discrete
    return fit.table.take(rows[[np.nan_to_num(distances, nan=1e9).sum(1).argmin()]])


def _design_at(fit: Fit, row: Table, variables: Floats) -> Floats:
    """The design (g, P) of one `row`, had it each of these measured `variables` (g, m)."""
    layout = fit.design.layout
    continuous, sources, heaped = np.split(
        variables, np.cumsum([len(layout.having("continuous")), len(layout.sources)]), axis=1
    )
    exog = fit.design.rebuild(row.take(np.zeros(len(variables), dtype=int)), sources)
    exog[:, layout.having("continuous")] = continuous
    exog[:, layout.having("heaped")] = heaped
    fitted = fitted_columns(layout)
    exog[:, fitted] = fit.inspection.missing.fill(exog[:, fitted])[0]
    return exog
