"""Adjusted means: what the model predicts for each level, averaged over the other factors."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats, ratio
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
from cellreg.results.logarithms import exponentiate, read_logarithms
from cellreg.results.nesting import Levels, Nest, find_nests, with_parents

MAX_GRID_CELLS = 200_000
_VALUE_COLUMNS = "mean", "std_error", "lower", "upper"


@dataclass(frozen=True)
class ReferenceGrid:
    """The settings of the predictors over which means are averaged."""

    shown: Levels  # of the columns that tell the means apart, the fastest first
    factors: Levels  # of all columns that count as factors
    held: dict[str, Any]  # the value of each other column
    nests: list[Nest]


def marginal_means(fit: Fit, term: str, by: Any, alpha: float, back_transform: bool) -> pd.DataFrame:
    logarithms = read_logarithms(fit) if back_transform else None
    cells, rows = mean_rows(fit, reference_grid(fit, read_columns(fit, term) + read_columns(fit, by)))
    offset = float(_mean(pd.Series(fit.table.shift[fit.table.used, 0]), fit.problem.sampling_weights))
    distribution = within_responses(fit, rows[:, np.append(True, fitted_columns(fit.design.layout))], offset)
    undetermined = inestimable(fit, rows)
    if undetermined.any():
        warn(
            f"{undetermined.sum()} of the {len(undetermined)} means are NaN: they need a combination of levels that "
            "has no rows. Give the other factor as by=, or leave out the interaction."
        )
    limits = distribution.intervals(resolvable_alpha(alpha, distribution.n_resamples))
    values = np.column_stack([distribution.estimate, distribution.std_errors, limits])
    responses = response_names(fit)
    if logarithms is not None:
        responses = [each.name for each in logarithms]
        values = exponentiate(logarithms, distribution.estimate, distribution.std_errors, limits)
        values[:, [0, 2, 3]] -= np.repeat([each.shift for each in logarithms], len(cells))[:, None]
    values[np.tile(undetermined, len(responses))] = np.nan
    return by_response(responses, cells, dict(zip(_VALUE_COLUMNS, values.T, strict=True)))


def by_response(responses: list[str], cells: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    """The `cells` once for each response, then the `columns`. A factor with the name of one of those gets a '_'."""
    table = cells.iloc[np.tile(np.arange(len(cells)), len(responses))].reset_index(drop=True)
    table = table.rename(columns={name: f"{name}_" for name in ("response", *columns)})
    table.insert(0, "response", np.repeat(responses, len(cells)))
    return table.assign(**columns)


def read_columns(fit: Fit, given: Any) -> list[str]:
    """The predictors' columns that are `given` as None, a name, names joined by ':', or a list."""
    if given is None:
        return []
    terms = given if pd.api.types.is_list_like(given) else [given]
    return list(dict.fromkeys(name for each in terms for name in _columns_of(fit, each)))


def reference_grid(fit: Fit, names: list[str]) -> ReferenceGrid:
    """For the means at each combination of the columns with these `names`."""
    design = fit.design
    if not names:
        raise CellRegError("Name the factor whose levels are to get a mean, as in marginal_means('arm').")
    data = cleaned_columns(fit, as_fitted=True)[fit.table.used].rename(columns=str)
    if absent := [name for name in design.inputs if name not in data]:
        raise CellRegError(f"This fit was saved without the column {listing(absent)}. Use refit(data=...) first.")
    factors = {each.column: each.levels for each in design.factors if each.column and each.levels}
    numbers = {
        name: _few_values(data[name], name, list(factors))
        for name in design.inputs
        if name not in factors and (name in names or (factors and data[name].nunique() == 2))
    }
    answered = ~np.isnan(fit.table.endog[fit.table.used]).all(1)
    nests = find_nests(design, data[answered], factors, numbers)
    # A batch says which arm it is in. Under a/b with labels that recur, b alone is averaged over a.
    names = with_parents(names, [nest for nest in nests if nest.unique_labels])
    nests = [nest for nest in nests if nest.child not in names or set(nest.parents) <= set(names)]
    parents = {parent for nest in nests for parent in nest.parents}
    factors |= {name: values for name, values in numbers.items() if name in names or name in parents}
    return ReferenceGrid(
        shown={name: factors[name] for name in names},
        factors=factors,
        held={name: _mean(data[name], fit.problem.sampling_weights) for name in design.inputs if name not in factors},
        nests=nests,
    )


def mean_rows(fit: Fit, grid: ReferenceGrid) -> tuple[pd.DataFrame, Floats]:
    """The combinations (m) of the shown levels that exist, and the averaged design (m, 1 + P) of each.

    The levels of a factor weigh equally, and those of a nested one do so within each level of its parents. Each term is
    averaged over a grid of its own factors, since a grid of all could be huge.
    """
    design = fit.design
    shown = dict(reversed(grid.shown.items()))
    _check_size(shown)
    cells = pd.DataFrame(list(product(*shown.values())), columns=list(shown))
    cells = cells[_nest_weights(cells, grid.nests) > 0].reset_index(drop=True)

    columns_by_factors: dict[tuple[str, ...], list[int]] = {}
    for block in design.blocks:
        inside = with_parents([name for i in block.term for name in design.factors[i].columns.values()], grid.nests)
        averaged = tuple(name for name in grid.factors if name in inside and name not in shown)
        columns_by_factors.setdefault(averaged, []).extend(range(block.start, block.stop))
    base = grid.held | {name: levels[0] for name, levels in grid.factors.items()}
    exog = np.zeros((len(cells), len(design.layout.terms)))
    for averaged, columns in columns_by_factors.items():
        levels = {name: grid.factors[name] for name in averaged}
        _check_size(shown | levels)
        combinations = list(product(cells.itertuples(index=False, name=None), *levels.values()))
        settings = pd.DataFrame([(*cell, *rest) for cell, *rest in combinations], columns=[*shown, *levels])
        weights = _nest_weights(settings, grid.nests).reshape(len(cells), -1)
        weights = ratio(weights, weights.sum(1, keepdims=True))
        exists = weights > 0
        table = read_settings(design, [base | row for row in settings[exists.ravel()].to_dict("records")])
        totals = np.zeros((len(cells), len(columns)))
        np.add.at(totals, np.nonzero(exists)[0], weights[exists][:, None] * table.exog[:, columns])
        exog[:, columns] = totals
    return cells[list(grid.shown)], np.column_stack([np.full(len(cells), float(design.layout.intercept)), exog])


def _nest_weights(settings: pd.DataFrame, nests: list[Nest]) -> Floats:
    weights = np.ones(len(settings))
    for nest in nests:
        if nest.child in settings:
            weights *= nest.weights(settings)
    return weights


def _check_size(levels: Levels) -> None:
    if np.prod([float(len(each)) for each in levels.values()]) > MAX_GRID_CELLS:
        raise CellRegError(f"{listing(list(levels))} have over {MAX_GRID_CELLS:,} combinations. Merge some levels.")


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
