"""The cells' residuals, carried over to the columns as the user gave them."""

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats
from cellreg.fitted import Fit, observed_cells
from cellreg.formula.columns import model_columns


def sheet_columns(fit: Fit, residuals: pd.DataFrame) -> tuple[pd.DataFrame, Floats]:
    """The model's columns (n, c), and the `residuals` of each. Those of log(x) go to x."""
    data, observed = model_columns(fit.design, fit.table), observed_cells(fit.design.layout, fit.table)
    found: dict[str, Floats] = {}
    for j, (label, column) in enumerate(residuals.items()):
        names = [label] if label in data else fit.table.origins.get(label, [])
        if len(names) != 1 or names[0] in found:  # an expression of several columns cannot tell which is to blame
            data[label], names = observed[:, j], [label]
        # A falling function, such as 1 / x, turns high into low.
        rising = (
            names[0] == label
            or not data[names[0]].reset_index(drop=True).rank().corr(pd.Series(observed[:, j]).rank()) < 0
        )
        found[names[0]] = column.to_numpy() * (1 if rising else -1)
    return data, np.column_stack([found.get(name, np.full(len(data), np.nan)) for name in data])
