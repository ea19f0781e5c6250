"""The units of standardised coefficients."""

import numpy as np
import pandas as pd

from cellreg.engine.mscale import mscale


def standard_units(exog: pd.DataFrame, robust: list[bool], endog: pd.DataFrame) -> pd.DataFrame:
    """The factors (terms × responses) that standardise coefficients; an intercept is in units of its response."""
    x = _scales(exog).where(np.array(robust, dtype=bool), exog.std())
    y = _scales(endog)
    return pd.DataFrame(np.outer([1, *x], 1 / y), ["Intercept", *x.index], y.index)


def _scales(table: pd.DataFrame) -> pd.Series:
    """M-scales about the medians. A column that is mostly one value is discrete, and gets its standard deviation."""
    seen = table.dropna(axis=1, how="all")
    scales = pd.Series(mscale((seen - seen.median()).to_numpy(float).T), seen.columns).reindex(table.columns)
    return scales.where(scales > 1e-12 * table.abs().median(), table.std())
