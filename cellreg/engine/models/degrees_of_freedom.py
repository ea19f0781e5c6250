"""The posterior mean of a parameter on a grid, and of the errors' inverse degrees of freedom in particular."""

import numpy as np

from cellreg.engine.models.constants import INVERSE_DFS, TAIL_PRIOR
from cellreg.engine.numerics.arrays import Floats


def posterior_mean(values: Floats, logs: Floats) -> Floats:
    """The mean (...) of the grid `values` (g,) under the unnormalised log posterior `logs` (..., g).

    Unlike the mode, it is continuous in the data.
    """
    weights = np.exp(logs - logs.max(-1, keepdims=True))
    return weights @ values / weights.sum(-1)


def posterior_inverse_df(logs: Floats) -> Floats:
    """The posterior mean (...) of 1 / df, from the profile log likelihoods (..., g) on the grid `INVERSE_DFS`."""
    return posterior_mean(INVERSE_DFS, logs - TAIL_PRIOR * INVERSE_DFS)
