"""Mahalanobis distances on a common scale, whatever the number of cells behind them and the error of the scatter."""

import numpy as np

from cellreg.engine.arrays import Flags, Floats, Indices
from cellreg.engine.mscale import mscale
from cellreg.engine.univariate import median


def distance_scores(squared: Floats, df: Indices | int, reference: Flags) -> Floats:
    """Squared distances (n,) as standard normal scores, by Wilson and Hilferty's cube root; NaN where `df` is 0.

    An estimated scatter is off in size, and with few rows for its columns it spreads the distances more, or
    less, than chi-squared. Both are read off the `reference` rows, as far as their number allows.
    """
    df = np.broadcast_to(np.where(np.asarray(df) > 0, df, np.nan), squared.shape)
    reference = reference & (df > 0)
    if not reference.any():
        return np.full(len(squared), np.nan)
    variance = 2 / (9 * df)
    roots = np.cbrt(squared / df)
    size = max(float(median((roots / (1 - variance))[reference])), 1e-4)
    scores = (roots / size - (1 - variance)) / np.sqrt(variance)
    spread = max(float(mscale(scores[reference])), 0.05)
    # A departure from 1 counts once it exceeds its own sampling error.
    departure, error = np.log(spread), 1 / np.sqrt(reference.sum())
    return scores / np.exp(departure * departure**2 / (departure**2 + error**2))


def chi_distance(scores: Floats, df: int) -> Floats:
    """The distance in `df` dimensions that has this normal score."""
    variance = 2 / (9 * df)
    return np.sqrt(df * np.maximum(1 - variance + scores * np.sqrt(variance), 0) ** 3)
