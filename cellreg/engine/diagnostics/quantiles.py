"""Normal scores from a table of quantiles, which is far quicker than a distribution function."""

import numpy as np

from cellreg.engine.diagnostics.noise import SCORES
from cellreg.engine.numerics.arrays import Floats
from cellreg.engine.numerics.distributions import normal_cdf, t_quantile
from cellreg.engine.numerics.standardise import FARTHEST


def t_table(df: Floats) -> Floats:
    """The quantiles (c, K) at the normal `SCORES` of t distributions with these degrees of freedom (c,)."""
    distinct, places = np.unique(df, return_inverse=True)
    return t_quantile(distinct[:, None], normal_cdf(SCORES))[places]


def normal_scores(errors: Floats, table: Floats) -> Floats:
    """The normal scores (n, c) of `errors` (n, c), whose quantiles at `SCORES` are `table` (c, K).

    Beyond the table they grow in proportion to the error's distance from the median.
    """
    middle = table[:, len(SCORES) // 2, None]
    ends = middle + FARTHEST * np.maximum(np.abs(table[:, [0, -1]] - middle), 1e-100) * [-1, 1]
    table = np.hstack([ends[:, :1], table, ends[:, 1:]])
    scores = np.concatenate([SCORES[:1] * FARTHEST, SCORES, SCORES[-1:] * FARTHEST])
    if (table == table[:1]).all() and len(table):
        return np.interp(errors, table[0], scores)
    out = np.empty(errors.shape)
    for j, quantiles in enumerate(table):
        out[:, j] = np.interp(errors[:, j], quantiles, scores)
    return out
