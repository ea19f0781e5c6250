"""Mahalanobis distances on a common scale, whatever the number of cells behind them and the error of the scatter."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, ratio
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.univariate import median


@dataclass(frozen=True)
class Calibration:
    """How distances under an estimated scatter depart from chi-squared, on Wilson and Hilferty's cube-root scale."""

    size: float = 1.0
    dispersion: float = 1.0

    def scores(self, squared: Floats, df: Indices) -> Floats:
        """Wilson and Hilferty's normal scores (n,): ((D² / df)^(1/3) / size - 1 + v) / (dispersion √v), v = 2 / (9 df).

        Parameters
        ----------
        squared : ndarray of shape (n,)
            The squared distances D².
        df : ndarray of shape (n,)
            How many cells each covers. The score is NaN where that is 0.
        """
        df = np.where(df > 0, df, np.nan)
        variance = 2 / (9 * df)
        return (np.cbrt(squared / df) / self.size - (1 - variance)) / np.sqrt(variance) / self.dispersion


def calibrate(squared: Floats, df: Indices) -> Calibration:
    """Measure the departure on rows most of which are regular.

    An estimated scatter is off in size, and with few rows for its columns it also disperses the distances more,
    or less, than chi-squared.
    """
    squared = squared[df > 0]
    df = df[df > 0]
    if not len(df):
        return Calibration()
    size = max(float(median(np.cbrt(squared / df) / (1 - 2 / (9 * df)))), 1e-4)
    departure = np.log(max(float(mscale(Calibration(size=size).scores(squared, df))), 0.05))
    # A departure counts once it exceeds its own sampling error.
    return Calibration(size=size, dispersion=float(np.exp(departure**3 / (departure**2 + 2 / len(df)))))


def chi_distance(scores: Floats, df: int) -> Floats:
    """The distance in `df` dimensions that has this normal score."""
    variance = 2 / (9 * df)
    return np.sqrt(df * np.maximum(1 - variance + scores * np.sqrt(variance), 0) ** 3)


def shrunken_correlation(cov: Floats, count: float) -> Floats:
    """Toward the identity, by the proportion of the squared correlations that is sampling error in `count` rows."""
    scales = np.sqrt(np.maximum(np.diag(cov), 1e-12))
    identity = np.eye(len(cov))
    off = np.clip(cov / np.outer(scales, scales), -1, 1) * (1 - identity)
    amount = np.clip(ratio(((1 - off**2) ** 2 - identity).sum() / count, (off**2).sum(), 1), 1e-4, 1)
    return identity + (1 - max(float(amount), 1e-4 - min(float(np.linalg.eigvalsh(identity + off)[0]), 0))) * off
