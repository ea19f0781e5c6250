"""Split a wide table into groups of related columns, each small enough for a full covariance."""

import math

import numpy as np

from cellreg.engine.arrays import Floats, Indices, ratio, subsample, zero_missing
from cellreg.engine.tanh import psi

MAX_WHOLE = 400
BLOCK_SIZE = 60


def column_blocks(z: Floats) -> list[Indices]:
    """The columns of standardised `z` (n, d): all in one group, or groups grown around one column each."""
    d = z.shape[1]
    if d <= MAX_WHOLE:
        return [np.arange(d)]
    unit = zero_missing(psi(z[subsample(len(z), 2000)]))
    unit = ratio(unit, np.linalg.norm(unit, axis=0))
    left, blocks = np.arange(d), []
    for remaining in range(math.ceil(d / BLOCK_SIZE), 0, -1):
        order = np.argsort(-np.abs(unit[:, left[0]] @ unit)[left].round(10), kind="stable")
        size = math.ceil(len(left) / remaining)
        blocks.append(np.sort(left[order[:size]]))
        left = np.sort(left[order[size:]])
    return blocks
