"""Split a wide table into groups of related columns, each small enough for a full covariance."""

import math
from collections.abc import Iterator

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, ratio, subsample, zero_missing
from cellreg.engine.numerics.tanh import psi
from cellreg.engine.screening.flagging import Flagging, iterate, univariate_start

MAX_WHOLE = 400
BLOCK_SIZE = 60
MAX_TRAINING_ROWS = 10_000
SHRINKAGE_SCHEDULE = (0.3, 0.1, 0, 0)


def flag_blocks(z: Floats, strict: bool | None = False) -> Iterator[tuple[Indices, Floats, Flagging]]:
    """A quick flagging of standardised `z` (n, d): each group's columns, the rows that were used, and their flags."""
    sample = z[subsample(len(z), MAX_TRAINING_ROWS)]
    for block in column_blocks(sample) if z.shape[1] else []:
        columns = sample[:, block]
        yield block, columns, iterate(columns, univariate_start(columns, strict), SHRINKAGE_SCHEDULE)


def column_blocks(z: Floats) -> list[Indices]:
    """The columns of standardised `z` (n, d): all in one group, or groups grown around one column each."""
    d = z.shape[1]
    if d <= min(max(len(z), 2 * BLOCK_SIZE), MAX_WHOLE):
        return [np.arange(d)]
    unit = zero_missing(psi(z[subsample(len(z), 2000)]))
    unit = ratio(unit, np.linalg.norm(unit, axis=0))
    unassigned = np.arange(d)
    blocks = []
    for remaining in range(math.ceil(d / BLOCK_SIZE), 0, -1):
        order = np.argsort(-np.abs(unit[:, unassigned[0]] @ unit)[unassigned].round(10), kind="stable")
        size = math.ceil(len(unassigned) / remaining)
        blocks.append(np.sort(unassigned[order[:size]]))
        unassigned = np.sort(unassigned[order[size:]])
    return blocks
