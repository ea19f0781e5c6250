"""What the design cannot show, where some combination of levels has no rows."""

from itertools import product

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.fitted import Fit, fitted_columns
from cellreg.formula.columns import model_columns

MAX_COLUMNS = 2000


def level_columns(fit: Fit) -> Flags:
    """The design columns (P,) that no measurement enters, so that exact relations among them are the design's own."""
    design = fit.design
    out = np.zeros(len(design.layout.terms), dtype=bool)
    for block in design.blocks:
        roles = set(design.layout.roles[block.start : block.stop])
        kinds = {design.factors[i].kind for i in block.term}
        plain = roles <= {"discrete", "aside"} and "empty" not in kinds
        out[block.start : block.stop] = plain and (len(block.term) > 1 or "discrete" in roles)
    return out


def inestimable(fit: Fit, rows: Floats) -> Flags:
    """Which combinations (m,) of the intercept and the design columns, `rows` (m, 1 + P), the data do not determine."""
    layout = fit.design.layout
    levels = level_columns(fit)
    rank_deficient = fit.estimate.collinear.any() or "aside" in layout.roles
    if not rank_deficient or fit.estimate.levels_shrunk or not 0 < levels.sum() <= MAX_COLUMNS:
        return np.zeros(len(rows), dtype=bool)
    answered = fit.table.used & ~np.isnan(fit.table.endog).all(1)
    levels |= _fixed_by_levels(fit, answered, levels)
    known = fit.table.exog[np.ix_(answered, levels)]
    known = np.column_stack([np.full(len(known), float(layout.intercept)), known])[~np.isnan(known).any(1)]
    units = np.where(known.any(0), np.abs(known).max(0, initial=0), 1)
    values, axes = np.linalg.eigh((known / units).T @ (known / units))
    asked = np.nan_to_num(rows[:, np.append(True, levels)]) / units
    if not layout.intercept:
        asked[:, 0] = 0
    null_space = axes[:, values < 1e-11 * values[-1]]
    return np.linalg.norm(asked @ null_space, axis=1) > 1e-6 * np.linalg.norm(asked, axis=1)


def _fixed_by_levels(fit: Fit, rows: Flags, levels: Flags) -> Flags:
    """The other design columns (P,) that the columns `levels` (P,) determine in these `rows`, as subjects do an age."""
    out = np.zeros(len(levels), dtype=bool)
    out[fitted_columns(fit.design.layout)] = fit.estimate.collinear
    out &= ~levels
    rows = rows & ~np.isnan(fit.table.exog[:, levels | out]).any(1)
    if not out.any() or not rows.any():
        return np.zeros(len(levels), dtype=bool)
    dummies = np.column_stack([np.ones(rows.sum()), fit.table.exog[np.ix_(rows, levels)]])
    values = fit.table.exog[np.ix_(rows, out)]
    residuals = values - dummies @ np.linalg.lstsq(dummies, values, rcond=1e-10)[0]
    out[out] = residuals.std(0) < 1e-8 * values.std(0)
    return out


def empty_cell(fit: Fit) -> str | None:
    """In words, a combination of levels that an interaction needs and no row has."""
    design = fit.design
    for term in dict.fromkeys(tuple(block.term) for block in design.blocks):
        crossed = [design.factors[i] for i in term if design.factors[i].levels and design.factors[i].column]
        if len(crossed) > 1:
            data = model_columns(design, fit.table)[fit.table.used]
            seen = set(zip(*(data[each.column].tolist() for each in crossed), strict=True))
            for cell in product(*(each.levels for each in crossed)):
                if cell not in seen:
                    return " and ".join(f"'{each.column}' is {at!r}" for each, at in zip(crossed, cell, strict=True))
    return None


def is_nested(child: pd.Series, parent: pd.Series) -> bool:
    """Whether each level of `child` occurs with one level of `parent`, which has fewer."""
    n_children, n_parents = (column[child.notna() & parent.notna()].nunique() for column in (child, parent))
    if not 1 < n_parents < n_children:
        return False
    return len(pd.DataFrame({"child": child, "parent": parent}).dropna().drop_duplicates()) == n_children


def nested_factor(fit: Fit) -> tuple[str, str] | None:
    """The column of a factor, and that of another factor or 0/1 number in which it is nested."""
    design = fit.design
    levels = level_columns(fit)
    factors = [
        design.factors[i] for block in design.blocks if levels[block.start : block.stop].any() for i in block.term
    ]
    children = list(dict.fromkeys(each.column for each in factors if each.column and len(each.levels) > 2))
    if not children:
        return None
    data = model_columns(design, fit.table)[fit.table.used]
    parents = [name for name in design.inputs if name in data and (name in children or data[name].nunique() == 2)]
    for child, parent in product(children, parents):
        if child in data and is_nested(data[child], data[parent]):
            return child, parent
    return None
