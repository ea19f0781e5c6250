"""Adjusted means: what the model predicts for each level, averaged over the other factors."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats
from cellreg.errors import CellRegError, warn
from cellreg.estimability import inestimable
from cellreg.fitted import Fit, fitted_columns
from cellreg.formula.checks import listing, nearest
from cellreg.formula.ties import MOST_LEVELS
from cellreg.results.contrasts import resolvable_alpha
from cellreg.results.distribution import within_responses
from cellreg.results.effects import read_settings
from cellreg.results.given_columns import cleaned_columns
from cellreg.results.labels import response_names

MAX_GRID_CELLS = 200_000
_VALUE_COLUMNS = "mean", "std_error", "lower", "upper"


def marginal_means(fit: Fit, term: str, by: Any, alpha: float) -> pd.DataFrame:
    design = fit.design
    data = cleaned_columns(fit, as_fitted=True)[fit.table.used].rename(columns=str)
    if absent := [name for name in design.inputs if name not in data]:
        raise CellRegError(f"This fit was saved without the column {listing(absent)}. Use refit(data=...) first.")
    factors = {each.column: each.levels for each in design.factors if each.column and each.levels}
    asked = [term]
    if by is not None:
        asked += [by] if isinstance(by, str) else list(by)
    names = list(dict.fromkeys(name for each in asked for name in _columns_of(fit, each)))
    shown = {name: factors.get(name) or _few_values(data[name], name, list(factors)) for name in names[::-1]}
    held = {name: _mean(data[name], fit.problem.sampling_weights) for name in design.inputs if name not in factors}

    exog, offset = _averaged_design(fit, shown, factors, held)
    rows = np.column_stack([np.full(len(exog), float(design.layout.intercept)), exog])
    distribution = within_responses(fit, rows[:, np.append(True, fitted_columns(design.layout))], offset)
    undetermined = inestimable(fit, rows)
    if undetermined.any():
        warn(
            f"{undetermined.sum()} of the {len(undetermined)} means are NaN: they need a combination of levels that "
            "has no rows. Give the other factor as by=, or leave out the interaction."
        )
    limits = distribution.intervals(resolvable_alpha(alpha, distribution.n_resamples))
    values = np.column_stack([distribution.estimate, distribution.std_errors, limits])
    responses = response_names(fit)
    values[np.tile(undetermined, len(responses))] = np.nan

    cells = pd.DataFrame(list(product(*shown.values())), columns=list(shown))[names]
    table = cells.iloc[np.tile(np.arange(len(cells)), len(responses))].reset_index(drop=True)
    table = table.rename(columns={name: f"{name}_" for name in ("response", *_VALUE_COLUMNS)})
    table.insert(0, "response", np.repeat(responses, len(cells)))
    return table.assign(**dict(zip(_VALUE_COLUMNS, values.T, strict=True)))


def _columns_of(fit: Fit, term: Any) -> list[str]:
    known = {name: name for each in fit.design.factors for name in each.columns.values() if name in fit.design.inputs}
    known |= {each.label: each.column for each in fit.design.factors if each.column in known}
    parts = [term] if not isinstance(term, str) or term in known else [part.strip() for part in term.split(":")]
    for part in parts:
        if not isinstance(part, str) or part not in known:
            match = nearest(str(part), known)
            hint = f"Did you mean '{match}'?" if match else f"Its columns are {listing(list(known), 12)}."
            raise CellRegError(f"{part!r} is not a column among the model's predictors. {hint}")
    return [known[part] for part in parts]


def _few_values(column: pd.Series, name: str, factors: list[str]) -> list[Any]:
    values = sorted(column.dropna().unique().tolist())
    if len(values) > MOST_LEVELS:
        others = f"Choose from {listing(factors)}, or use" if factors else "Use"
        raise CellRegError(
            f"'{name}' is a measurement with {len(values):,} values, so it has no levels to give means for. {others} "
            "get_prediction() at the values that interest you."
        )
    return values


def _mean(column: pd.Series, weights: Floats) -> Any:
    if column.dtype.kind in "fiu":
        values = column.to_numpy(float, na_value=np.nan)
        return np.average(values[np.isfinite(values)], weights=weights[np.isfinite(values)])
    if column.dtype.kind in "mM":
        return column.mean()
    return column.dropna().sort_values().iloc[column.count() // 2]


def _averaged_design(
    fit: Fit, shown: dict[str, list[Any]], factors: dict[str, list[Any]], held: dict[str, Any]
) -> tuple[Floats, float]:
    """The design (combinations, P) of the `shown` levels, and the offset. Each term has a grid of its own."""
    design = fit.design
    grids: dict[tuple[str, ...], list[int]] = {}
    for block in design.blocks:
        inside = {name for i in block.term for name in design.factors[i].columns.values()}
        crossed = tuple(name for name in factors if name in inside and name not in shown)
        grids.setdefault(crossed, []).extend(range(block.start, block.stop))
    base = held | {name: levels[0] for name, levels in factors.items()}
    count = np.prod([len(each) for each in shown.values()])
    out = np.empty((count, len(design.layout.terms)))
    for crossed, columns in grids.items():
        axes = shown | {name: factors[name] for name in crossed}
        if np.prod([float(len(each)) for each in axes.values()]) > MAX_GRID_CELLS:
            raise CellRegError(f"{listing(list(axes))} have over {MAX_GRID_CELLS:,} combinations. Merge some levels.")
        table = read_settings(design, [base | dict(zip(axes, cell, strict=True)) for cell in product(*axes.values())])
        out[:, columns] = table.exog[:, columns].reshape(count, -1, len(columns)).mean(1)
    return out, float(_mean(pd.Series(fit.table.shift[fit.table.used, 0]), fit.problem.sampling_weights))
