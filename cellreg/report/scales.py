"""The units of standardised coefficients."""

import numpy as np
import pandas as pd

from cellreg.engine.numerics.mscale import mscale


def standard_units(exog: pd.DataFrame, robust: list[bool], endog: pd.DataFrame) -> pd.DataFrame:
    """The factors (terms × responses) that standardise coefficients; an intercept is in units of its response."""
    x = _scales(exog, robust)
    y = _scales(endog, [True] * endog.shape[1])
    return pd.DataFrame(np.outer([1, *x], 1 / y), ["Intercept", *x.index], y.index)


def _scales(table: pd.DataFrame, robust: list[bool]) -> pd.Series:
    """M-scales of the `robust` columns. The others, and any that is mostly one value, get their standard deviation."""
    chosen = table.loc[:, robust]
    scales = pd.Series(mscale((chosen - chosen.median()).to_numpy(float).T), chosen.columns)
    scales = scales[scales > 1e-12 * chosen.abs().median()]
    return scales.reindex(table.columns).fillna(table.drop(columns=scales.index).std())
