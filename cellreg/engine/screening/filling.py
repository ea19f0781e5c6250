"""Fill in the bad and missing cells of standardised predictors, for the steps of cellMR that need complete rows."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, chunks
from cellreg.engine.numerics.conditional import hide_beyond
from cellreg.engine.screening.blocks import flag_blocks

FAR = 3.2  # in conditional deviations, for the rows of a long table that the flagging did not see


@dataclass(frozen=True)
class Filled:
    values: Floats  # (n, p)
    variances: Floats  # (n, p) of the replacements; 0 in the other cells


def fill_bad_cells(x: Floats) -> Filled:
    """Replace the bad and missing cells of `x` (n, p) outright, by models that did not see their row."""
    filled = Filled(x.copy(), np.zeros(x.shape))
    for block, sample, verdict in flag_blocks(x, strict=None):
        models, cells = verdict.models, verdict.cells
        for part in [slice(None)] if len(sample) == len(x) else chunks(len(x), len(block)):
            z, model = x[part, block], np.resize(models.of_row, len(x[part]))
            if len(sample) < len(x):
                cells = hide_beyond(z - models.means[model], FAR * np.sqrt(verdict.inflation), models.precisions, model)
            filled.values[part, block] = np.where(cells.hidden, cells.expected + models.means[model], z)
            filled.variances[part, block] = cells.hidden * cells.variances * verdict.inflation
    return filled
