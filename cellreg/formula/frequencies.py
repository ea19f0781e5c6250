"""Recognise a frequency table whose counts were given as precision weights.

Whole numbers alone prove nothing, since the size of a group is the right precision weight for its mean.
"""

import re

import numpy as np
import pandas as pd

from cellreg.errors import warn
from cellreg.formula.tables import Table

_FREQUENCY = re.compile(r"freq(s|uency|uencies)?|fweights?", re.IGNORECASE)
MIN_EXPECTED_DUPLICATES = 2.0  # pairs of identical rows; with fewer expected, finding none says little


def warn_of_frequencies(table: Table) -> None:
    """Warn if the weights are whole numbers, and their column's name or the rows show that they count rows."""
    if table.weights is None:
        return
    weights = table.weights[table.used]
    if (weights != np.round(weights)).any() or weights.max() == 1:
        return
    name = table.named.get("weights")
    if _FREQUENCY.fullmatch(name or "") or (table.has_unequal_weights and _is_tabulated(table)):
        counts = "weights" if name is None else f"data[{name!r}]"
        warn(
            f"The weights look like counts of identical rows (frequency weights), but are taken as precisions. The "
            f"standard errors therefore rest on {len(weights):,} observations, not {weights.sum():,.0f}, and are too "
            "large if the weights are counts. In that case leave out the weights and repeat the rows, with "
            f"data = data.iloc[np.repeat(np.arange(len(data)), {counts}.astype(int))]."
        )


def _is_tabulated(table: Table) -> bool:
    """Whether no row occurs twice, although responses and predictors each repeat so often that some should."""
    responses = _row_keys(table.endog[table.used])
    response_ties = _tied_pairs(responses)
    if not response_ties:
        return False
    predictors = _row_keys(table.exog[table.used])
    n_pairs = len(responses) * (len(responses) - 1) / 2
    expected = response_ties * _tied_pairs(predictors) / n_pairs  # if the two were independent
    duplicated = pd.DataFrame({"responses": responses, "predictors": predictors}).duplicated().any()
    return expected >= MIN_EXPECTED_DUPLICATES and not duplicated


def _row_keys(values: np.ndarray) -> np.ndarray:
    """One number for each row of `values`, shape (n, k), which equal rows share."""
    if not values.shape[1]:
        return np.zeros(len(values))
    return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()


def _tied_pairs(keys: np.ndarray) -> float:
    counts = np.unique(keys, return_counts=True)[1]
    return float(counts @ (counts - 1) / 2)
