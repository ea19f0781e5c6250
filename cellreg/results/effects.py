"""One variable's effect, with the others held at typical values."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats
from cellreg.errors import CellRegError, CellRegWarning
from cellreg.fit import Fit, fitted_columns, variable_names
from cellreg.formula.checks import listing
from cellreg.formula.columns import model_columns
from cellreg.results.prediction import plane_variances

GRID = 120


@dataclass(frozen=True)
class Effect:
    """Positions are a variable's values, or the numbers of its `levels`."""

    name: str
    levels: list[str] | None
    grid: Floats  # (g,)
    curve: Floats  # (g, q)
    errors: Floats  # (g, q)
    observed: Floats  # (n,) in the used rows
    cleaned: Floats  # (n,)
    partial: Floats  # (n, q) the curve there, plus the residual


def find_effect(fit: Fit, term: Any) -> Effect:
    """For a variable, a factor, or a term that rests on one of those. This runs the bootstrap."""
    design, names = fit.design, variable_names(fit.design.layout)[: -len(fit.design.layout.responses)]
    factors = [each for each in design.factors if term == each.label] or [
        each for each in design.factors if [term] == list(each.columns.values())
    ]
    inputs = list(dict.fromkeys(name for each in factors for name in each.columns.values()))
    judged = [name for name in (term, *(each.label for each in factors), *inputs) if name in names]
    if judged and (judged[0] == term or len(inputs) == 1):
        name, levels, (grid, exog, observed, cleaned) = judged[0], None, _along_variable(fit, names.index(judged[0]))
    elif len(inputs) == 1:
        name, (levels, grid, exog, observed) = (
            inputs[0],
            _along_column(fit, inputs[0], factors[0].levels if factors[0].column else []),
        )
        cleaned = observed
    else:
        raise CellRegError(
            f"There is no single variable {term!r} to plot. Choose from "
            f"{listing([each.label for each in design.factors], 12)}; "
            "for an interaction, name one of its variables."
        )
    curve, used = fit.predict(exog), fit.table.used
    at = np.column_stack([np.interp(cleaned, grid, each) for each in curve.T])
    partial = at + (fit.table.endog - fit.fitted)[used]
    return Effect(name, levels, grid, curve, np.sqrt(plane_variances(fit, exog)), observed, cleaned, partial)


def _along_variable(fit: Fit, j: int) -> tuple[Floats, Floats, Floats, Floats]:
    _, rows, cleaned = fit.clean(fit.table.take(np.flatnonzero(fit.table.used)))
    discrete = rows.exog[:, rows.discrete]
    typical = (
        np.nan_to_num(np.abs(discrete - np.nanmedian(discrete, axis=0)) if discrete.size else discrete, nan=1e9)
        .sum(1)
        .argmin()
    )
    grid = np.linspace(cleaned.values[:, j].min(), cleaned.values[:, j].max(), GRID)
    variables = np.tile(np.median(cleaned.values, axis=0), (GRID, 1))
    variables[:, j] = grid
    exog = np.zeros((GRID, len(fit.design.layout.terms)))
    found = rows.design(np.full(GRID, typical), variables)
    exog[:, fitted_columns(fit.design.layout)] = np.where(np.isnan(found), fit.estimate.fills, found)
    return grid, exog, rows.variables[:, j], cleaned.values[:, j]


def _along_column(fit: Fit, name: str, levels: list[Any]) -> tuple[list[str] | None, Floats, Floats, Floats]:
    data = model_columns(fit.design, fit.table)[fit.table.used].reset_index(drop=True)
    if {column for each in fit.design.factors for column in each.columns.values()} - set(data):
        raise CellRegError(
            "This fit was saved without the columns behind its expressions. Fit it again to plot a factor."
        )
    column = data[name].mask(data[name].isin(fit.design.codes.get(name, [])))
    numeric = not levels and column.dtype.kind == "f"
    values = levels or sorted(column.dropna().unique())
    typical = {
        key: each.quantile(0.5, interpolation="lower") if each.dtype.kind == "f" else each.mode().iloc[0]
        for key, each in data.apply(lambda each: each.mask(each.isin(fit.design.codes.get(each.name, [])))).items()
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CellRegWarning)
        exog = fit.design.read(pd.DataFrame(typical | {name: values})).exog
    if numeric:
        return None, np.array(values), exog, column.to_numpy()
    places = column.astype(object).map({value: i for i, value in enumerate(values)}).to_numpy(float)
    return [str(value) for value in values], np.arange(len(values), dtype=float), exog, places
