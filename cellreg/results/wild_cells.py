"""The wild cells of 0/1 columns and ratings. The engine saw them as missing, so their diagnostics are made here."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.formula import Design, Table

MIN_RESIDUAL = 3.0  # beyond the cutoff, since every cell that was replaced is flagged


@dataclass(frozen=True)
class WildCells:
    """The c discrete columns that hold a wild value. All arrays are (n, c), over all rows of a table."""

    names: list[str]
    flags: Flags
    observed: Floats  # NaN where missing
    expected: Floats
    residuals: Floats  # 0 in a regular cell, since a rare level is no outlier


def wild_cells(design: Design, table: Table, exog: Floats, training: Table) -> WildCells:
    """Those of any `table`, whose cleaned design is `exog` (n, P).

    The expected value is the imputation where the column is a term of its own, and else its mean in the `training`
    rows. The residual is in the standard deviations of the column's regular training values.
    """
    names = list(table.wild)
    shape = len(table.index), len(names)
    flags = np.zeros(shape, dtype=bool)
    observed = np.empty(shape)
    expected = np.empty(shape)
    residuals = np.empty(shape)
    for j, name in enumerate(names):
        regular = regular_values(design, training, name)
        flags[:, j] = table.wild[name]
        observed[:, j] = _numbers(design, table, name)
        expected[:, j] = regular.mean()
        if name in design.layout.terms:
            expected[:, j] = np.clip(exog[:, design.layout.terms.index(name)], regular.min(), regular.max())
        errors = (np.clip(observed[:, j], -FARTHEST, FARTHEST) - expected[:, j]) / regular.std()
        residuals[:, j] = np.where(flags[:, j], np.copysign(np.maximum(np.abs(errors), MIN_RESIDUAL), errors), 0)
    residuals[np.isnan(observed)] = np.nan
    return WildCells(names=names, flags=flags, observed=observed, expected=expected, residuals=residuals)


def regular_values(design: Design, table: Table, name: str) -> Floats:
    """The cells of a column that are neither missing nor wild."""
    values = _numbers(design, table, name) if name in table.raw else table.exog[:, design.layout.terms.index(name)]
    return values[~np.isnan(values) & ~table.wild.get(name, np.False_)]


def _numbers(design: Design, table: Table, name: str) -> Floats:
    values = pd.to_numeric(table.raw[name]).to_numpy(float)
    return np.where(np.isinf(values) | np.isin(values, design.codes.get(name, [])), np.nan, values)
