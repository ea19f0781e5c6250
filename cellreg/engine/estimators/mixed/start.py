"""Step 2 of the algorithm: first weights, from a fit by least absolute deviations and group medians."""

import numpy as np

from cellreg.engine.estimators.mixed.groups import group_medians
from cellreg.engine.estimators.mixed.outliers import falling, least_group_weights
from cellreg.engine.estimators.mixed.terms import Design
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, zero_missing
from cellreg.engine.numerics.univariate import MAD_FACTOR

STEPS = 12  # of reweighted least squares; a start needs no precision
FAR = (3.0, 4.0)  # in robust standard deviations, between which a first weight falls to 0
FEWEST_GROUPS = 5  # whose medians have a scale
ABSURD = 1e4  # in robust standard deviations; no variance that rounding allows could hold such a group


def first_weights(design: Design, y: Floats, unverified: Flags, least: float) -> tuple[Floats, Floats, list[Floats]]:
    """First coefficients (p,), the rows' weights (n,), and each grouping's weights (levels,).

    `y` (n,) is NaN where missing, only the `unverified` rows (n,) can lose weight, and no scale is below `least`.
    """
    seen = ~np.isnan(y)
    coefficients = _least_absolute(design.fixed[seen], y[seen])
    residuals = y - design.fixed @ coefficients
    effects = [np.zeros(codes.max() + 1) for codes in design.codes]
    for _ in range(min(len(effects), 2)):
        for place in np.argsort([len(each) for each in effects], kind="stable"):
            medians = zero_missing(group_medians(residuals, design.codes[place], len(effects[place])))
            effects[place] += medians
            residuals = residuals - medians[design.codes[place]]
    scale = _scale(residuals[seen], least)
    weights = np.where(unverified, falling(np.abs(zero_missing(residuals)) / scale, *FAR), seen)
    group_weights = []
    for codes, values in zip(design.codes, effects, strict=True):
        rows = np.bincount(codes, weights)
        sizes = np.abs(values) / _scale(values[rows > 0], scale / np.sqrt(max(np.median(rows), 1)))
        regular = falling(sizes, *FAR) if len(values) >= FEWEST_GROUPS else np.ones(len(values))
        # A far group that rests on one row is that row's fault.
        by_rows = (rows < 1.5) | (sizes > ABSURD)
        weights = np.where(unverified & by_rows[codes], weights * regular[codes], weights)
        group_weights.append(np.where(by_rows, 1, np.maximum(regular, least_group_weights(sizes**2))))
    return coefficients, weights, group_weights


def regroup(
    design: Design, place: int, z: Floats, scales: Floats, weights: Floats
) -> list[tuple[int, Indices, Floats]]:
    """The groups of one grouping in which effects of their own would explain rows that are now without weight.

    The standardised residuals `z` (n,) are NaN where missing, and have these `scales` (n,). Each group comes with
    its rows and their new weights.
    """
    codes = design.codes[place]
    seen = ~np.isnan(z)
    lost = np.bincount(codes, seen - weights)
    found = []
    for group in np.flatnonzero(lost >= np.maximum(np.bincount(codes, seen) / 3, 1.9)):
        rows = np.flatnonzero((codes == group) & seen)
        columns = design.random[place][rows] / scales[rows, None]
        offered = falling(np.abs(z[rows] - columns @ _least_absolute(columns, z[rows])), *FAR)
        spare = offered.sum() - columns.shape[1]
        if offered.sum() >= weights[rows].sum() + 1.9 and spare >= min(columns.shape[1], 2):
            found.append((int(group), rows, offered))
    return found


def _scale(values: Floats, least: float) -> float:
    """A robust standard deviation about 0, without the zeros that a median leaves."""
    sizes = np.abs(values[values != 0])
    return max(MAD_FACTOR * float(np.median(sizes)), least) if len(sizes) else least


def _least_absolute(x: Floats, y: Floats) -> Floats:
    residuals = y
    for _ in range(STEPS):
        sizes = np.abs(residuals)
        weighted = x.T / np.maximum(sizes, max(0.2 * float(np.median(sizes)), 1e-6))
        coefficients = np.linalg.lstsq(weighted @ x, weighted @ y, rcond=1e-12)[0]
        residuals = y - x @ coefficients
    return coefficients
