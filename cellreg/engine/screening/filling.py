"""Impute the outlying and missing cells of a standardised table, for the steps of cellMR that need complete rows."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, chunks, symmetric_root, zero_missing
from cellreg.engine.numerics.conditional import condition, mask_beyond
from cellreg.engine.screening.blocks import flag_blocks
from cellreg.engine.screening.flagging import fold_moments, mean_and_cov, shrink

UNSEEN_CUTOFF = 3.2  # in conditional standard deviations, for the rows of a long table that the flagging did not see


@dataclass(frozen=True)
class Filled:
    values: Floats  # (n, p)
    variances: Floats  # (n, p) of the imputations; 0 in the other cells


def fill_bad_cells(x: Floats) -> Filled:
    """Impute the outlying and missing cells of `x` (n, p), by models that did not see their row."""
    filled = Filled(values=x.copy(), variances=np.zeros(x.shape))
    for block, sample, flagging in flag_blocks(x, strict=None):
        models = flagging.models
        cells = flagging.cells
        for part in [slice(None)] if len(sample) == len(x) else chunks(len(x), len(block)):
            z = x[part, block]
            model = np.resize(models.of_row, len(x[part]))
            if len(sample) < len(x):
                cells = mask_beyond(
                    z - models.means[model], UNSEEN_CUTOFF * np.sqrt(flagging.inflation), models.precisions, model
                )
            filled.values[part, block] = np.where(cells.masked, cells.expected + models.means[model], z)
            filled.variances[part, block] = cells.masked * cells.variances * flagging.inflation
    return filled


def far_cells(z: Floats) -> Flags:
    """The cells of standardised `z` (n, d) that are missing, or more probably contaminated than not."""
    return fill_bad_cells(z).variances > 0


def column_orientation(z: Floats) -> Floats:
    """A signed permutation (d, d) that assigns simulated columns to those of the standardised `z` (n, d).

    Each column gets its own by its shape and its skew, so that its position, its units and its sign play no part.
    """
    bounded = zero_missing(np.tanh(z))
    ranks = np.argsort(np.argsort((bounded**2).sum(0).round(6), kind="stable"))
    return np.eye(z.shape[1])[:, ranks] * np.where(bounded.sum(0) < 0, -1, 1)


def column_normals(z: Floats) -> Floats:
    """Fixed standard normal values (n, d) for the standardised table `z` (n, d)."""
    return np.random.default_rng(0).standard_normal(z.shape) @ column_orientation(z)


def draw_missing(z: Floats) -> Floats:
    """The standardised table `z` (n, d) with each missing value drawn given the row's unflagged cells."""
    missing = np.isnan(z)
    if not missing.any():
        return z
    out = z.copy()
    normals = column_normals(z)
    for block, sample, flagging in flag_blocks(z, strict=None):
        mean, cov = mean_and_cov(fold_moments(sample, flagging)[1].sum(0))
        cov = shrink(cov, flagging.models.shrinkage)
        precision = np.linalg.inv(cov)[None]
        root = symmetric_root(cov)
        incomplete = np.flatnonzero(missing[:, block].any(1))
        for part in chunks(len(incomplete), len(block)):
            cells = np.ix_(incomplete[part], block)
            rows = z[cells] - mean
            model = np.zeros(part.stop - part.start, dtype=int)
            if len(sample) == len(z):
                masked = flagging.cells.masked[incomplete[part]]
            else:
                masked = mask_beyond(rows, UNSEEN_CUTOFF * np.sqrt(flagging.inflation), precision, model).masked
            # Matheron's rule: a joint draw plus the regression on its residuals is a conditional draw.
            drawn = normals[cells] @ root
            drawn += condition(rows - drawn, masked, precision, model).expected
            out[cells] = np.where(missing[cells], mean + drawn, z[cells])
    return out
