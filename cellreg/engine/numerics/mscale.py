"""The paper's redescending M-scale."""

import math

import numpy as np

from cellreg.engine import kernels
from cellreg.engine.numerics.arrays import Floats, chunks, transpose
from cellreg.engine.numerics.univariate import MAD_FACTOR, median

# Hampel's optimal V-robust chi for b = 1.5 and c = 4. These are not psi's constants.
OFFSET = 0.748373
HEIGHT = 1.757789
STEEPNESS = 1.296604
LOG_RANGE = math.log(3)  # a root is sought within this factor of the MAD
TOLERANCE = 1e-4
MAX_STEPS = 40
SMALLEST_SCALE = 1e-8  # of standardised data; it keeps exact linear relations finite
_CONSTANTS = np.array([MAD_FACTOR, OFFSET, HEIGHT, STEEPNESS, LOG_RANGE, TOLERANCE, MAX_STEPS])


def mscale(values: Floats) -> Floats:
    """The scale about zero along the last axis, ignoring NaN.

    The estimating equation has several roots. This is the nearest to the MAD at which the mean of chi falls
    as the scale grows, or the MAD itself where heavy ties leave no root within a factor of 3.
    """
    rows = values.reshape(-1, values.shape[-1])
    out = np.empty(len(rows))
    for part in chunks(len(rows), rows.shape[1], 1 << 16):
        out[part] = kernels.native.mscale(rows[part], _CONSTANTS) if kernels.native else _solve(rows[part])
    return out.reshape(values.shape[:-1])


def column_scales(residuals: Floats) -> Floats:
    """Positive M-scales (..., d) of the columns of standardised residuals (..., n, d)."""
    return np.fmax(mscale(transpose(residuals)), SMALLEST_SCALE)


def _solve(rows: Floats) -> Floats:
    """The roots s (m,) of mean chi(x / s) = 0 for `rows` (m, n), by a safeguarded secant method on log s."""
    size = np.abs(rows, order="C")
    mad = MAD_FACTOR * median(size)
    count = np.maximum(np.count_nonzero(~np.isnan(size), axis=-1), 1)
    # Chi vanishes far out, so a large value can stand in for NaN.
    squares = np.fmin(size / np.where(mad > 0, mad, 1)[:, None], 100)
    room = STEEPNESS * (math.log(4) - np.log(np.maximum(squares, 1e-3)))
    squares *= squares
    log_scale = np.zeros(len(size))
    active = np.arange(len(size))
    at = np.zeros(len(size))
    slope = np.full(len(size), 0.8)
    low = np.full(len(size), -np.inf)
    high = np.full(len(size), np.inf)
    last_at = last_mean = at
    for step in range(MAX_STEPS):
        outer = np.maximum(room + STEEPNESS * at[:, None], 0)
        np.tanh(outer, out=outer)
        outer *= HEIGHT
        inner = squares * np.exp(-2 * at)[:, None]
        inner -= OFFSET
        mean = np.minimum(inner, outer, out=inner).sum(-1) / count
        if step:
            slope = np.maximum((last_mean - mean) / (at - last_at), 0.02)
        low = np.where(mean > 0, at, low)
        high = np.where(mean > 0, high, at)
        proposal = at + np.clip(mean / slope, -0.15, 0.15)
        outside_bracket = (proposal < low) | (proposal > high)
        proposal[outside_bracket] = (low[outside_bracket] + high[outside_bracket]) / 2
        no_root = np.abs(proposal) > LOG_RANGE
        log_scale[active] = np.where(no_root, 0, proposal)
        unconverged = np.flatnonzero((np.abs(proposal - at) > TOLERANCE) & ~no_root)
        if not len(unconverged):
            break
        last_at = at[unconverged]
        last_mean = mean[unconverged]
        at = proposal[unconverged]
        active = active[unconverged]
        low = low[unconverged]
        high = high[unconverged]
        count = count[unconverged]
        room = room[unconverged]
        squares = squares[unconverged]
    return mad * np.exp(log_scale)
