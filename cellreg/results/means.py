"""Adjusted means: what the model predicts for each level, averaged over the other factors."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats
from cellreg.errors import CellRegError, warn
from cellreg.estimability import inestimable
from cellreg.fitted import Fit, fitted_columns
from cellreg.formula.checks import listing, nearest
from cellreg.formula.ties import MOST_LEVELS
from cellreg.results.contrasts import resolvable_alpha
from cellreg.results.effects import read_settings
from cellreg.results.estimates import response_names
from cellreg.results.given_columns import cleaned_columns
from cellreg.results.laws import response_law

if TYPE_CHECKING:
    from cellreg.results.results import CellMRResults

MOST_CELLS = 200_000  # of a grid
_OWN_COLUMNS = "response", "mean", "std_error", "lower", "upper"


def marginal_means(res: "CellMRResults", term: str, by: Any = None, alpha: float = 0.05) -> pd.DataFrame:
    """Estimate each response at each level of a factor, as R's emmeans does. This runs the bootstrap.

    The levels of the other factors weigh equally. Numbers and an offset stand at their means, after the fit's repairs.
    The estimates use `params_corrected`, and are typical values or means as `target` says.

    Parameters
    ----------
    term : str
        A factor, a number with few values such as a 0/1 treatment, or several joined by ":".
    by : str or list of str, optional
        Other factors, within each of whose levels the means are given.
    alpha : float
        One minus the intervals' level.

    Returns
    -------
    DataFrame, shape (q * combinations, 5 + factors)
        `response`, a column for each factor, `mean`, `std_error`, `lower` and `upper`. NaN where an empty cell leaves
        the mean undetermined.
    """
    fit = res._fit
    data = cleaned_columns(fit, as_fitted=True)[fit.table.used].rename(columns=str)
    if absent := [name for name in fit.design.inputs if name not in data]:
        raise CellRegError(f"This fit was saved without the column {listing(absent)}. Use refit(data=...) first.")
    factors = {each.column: each.levels for each in fit.design.factors if each.column and each.levels}
    asked = [] if by is None else [by] if isinstance(by, str) else list(by)
    names = list(dict.fromkeys(name for each in (term, *asked) for name in _columns_of(fit, each)))
    shown = {name: factors.get(name) or _few_values(data[name], name, list(factors)) for name in names[::-1]}
    held = {name: _mean(data[name], fit.problem.sampling_weights) for name in fit.design.inputs if name not in factors}
    exog, shift = _averaged_design(fit, shown, factors, held)
    rows = np.column_stack([np.full(len(exog), 1.0 * fit.design.layout.intercept), exog])
    law = response_law(res, rows[:, np.append(True, fitted_columns(fit.design.layout))], shift)
    q, unknown = len(response_names(res)), inestimable(fit, rows)
    cells = pd.DataFrame(list(product(*shown.values())), columns=list(shown))[names]
    if unknown.any():
        warn(
            f"{unknown.sum()} of the {len(unknown)} means are NaN: they need a combination of levels that has no rows. "
            "Give the other factor as by=, or leave out the interaction."
        )
    values = np.column_stack([law.centre, law.errors, law.intervals(resolvable_alpha(alpha, law.resamples))])
    values[np.tile(unknown, q)] = np.nan
    out = cells.iloc[np.tile(np.arange(len(cells)), q)].reset_index(drop=True)
    out = out.rename(columns=lambda name: name + "_" * (name in _OWN_COLUMNS))
    out.insert(0, "response", np.repeat(response_names(res), len(cells)))
    return out.assign(**dict(zip(_OWN_COLUMNS[1:], values.T, strict=True)))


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
    return column.mean() if column.dtype.kind in "mM" else column.dropna().sort_values().iloc[column.count() // 2]


def _averaged_design(
    fit: Fit, shown: dict[str, list[Any]], factors: dict[str, list[Any]], held: dict[str, Any]
) -> tuple[Floats, float]:
    """The design (combinations, P) of the `shown` levels, and the offset. Each term has a grid of its own."""
    design, grids = fit.design, dict[tuple[str, ...], list[int]]()
    for block in design.blocks:
        inside = {name for i in block.term for name in design.factors[i].columns.values()}
        crossed = tuple(name for name in factors if name in inside and name not in shown)
        grids.setdefault(crossed, []).extend(range(block.start, block.stop))
    base, count = (
        held | {name: levels[0] for name, levels in factors.items()},
        np.prod([len(each) for each in shown.values()]),
    )
    out = np.empty((count, len(design.layout.terms)))
    for crossed, columns in grids.items():
        axes = shown | {name: factors[name] for name in crossed}
        if np.prod([float(len(each)) for each in axes.values()]) > MOST_CELLS:
            raise CellRegError(f"{listing(list(axes))} have over {MOST_CELLS:,} combinations. Merge some levels.")
        table = read_settings(design, [base | dict(zip(axes, cell, strict=True)) for cell in product(*axes.values())])
        out[:, columns] = table.exog[:, columns].reshape(count, -1, len(columns)).mean(1)
    return out, float(_mean(pd.Series(fit.table.shift[fit.table.used, 0]), fit.problem.sampling_weights))
