"""The ridge penalty, by cross-validation of a weighted regression on the repaired rows."""

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, diagonal, ratio, subsample, transpose, zero_missing

MAX_RESPONSES, MAX_COORDINATES = 16, 400  # beyond these, some responses speak for all, and the folds are two


def cross_validate(
    design: Floats, y: Floats, weights: Floats, penalty: Floats, ridges: Floats, fold: Indices, units: Floats
) -> Floats:
    """The weighted mean squared error (ridges,) of `y` (n, q), times `units` (q,), on the `design` (n, k)."""
    out, responses = np.zeros(len(ridges)), np.arange(y.shape[1])[subsample(y.shape[1], MAX_RESPONSES)]
    y, size = zero_missing(y), design.shape[1]
    fold = fold % 2 if size > MAX_COORDINATES else fold
    members = [np.flatnonzero(fold == each) for each in np.unique(fold)]
    for j in responses:
        share = ratio(weights[:, j], weights[:, j].sum())
        grams = np.array([(design[rows].T * share[rows]) @ design[rows] for rows in members])
        crosses = np.array([(share * y[:, j])[rows] @ design[rows] for rows in members])
        totals = np.maximum([1 - share[rows].sum() for rows in members], 1e-12)
        grams, crosses = (grams.sum(0) - grams) / totals[:, None, None], (crosses.sum(0) - crosses) / totals[:, None]
        # One decomposition diagonalises both the sums of squares and the penalty, and so serves every ridge.
        pivot = np.trace(grams.mean(0)) / max(np.trace(penalty), 1e-300)
        jitter = 1e-10 * diagonal(grams).mean() + 1e-100
        whiten = np.linalg.inv(np.linalg.cholesky(grams + pivot * penalty + jitter * np.eye(size)))
        values, axes = np.linalg.eigh(whiten @ (pivot * penalty) @ transpose(whiten))
        axes, values = transpose(whiten) @ axes, np.clip(values, 0, 1)
        for rows, turn, value, cross in zip(members, axes, values, crosses, strict=True):
            gains = (cross @ turn)[:, None] / (1 - value[:, None] + value[:, None] * ridges / pivot + 1e-12)
            out += units[j] ** 2 * share[rows] @ (y[rows, j, None] - design[rows] @ turn @ gains) ** 2
    return out / len(responses)
