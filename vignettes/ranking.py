"""Three ways to find the genes that are most strongly correlated with some responses."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

ELLIPSE = stats.chi2.ppf(0.95, 2)


def pearson(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The correlations (p,) of the columns of `x` (n, p) with those of `y` (n, p) or (n, 1)."""
    x = x - x.mean(0)
    y = y - y.mean(0)
    return (x * y).sum(0) / np.maximum(np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=0), 1e-300)


def spearman(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return pearson(stats.rankdata(x, axis=0), stats.rankdata(y, axis=0))


def winsorised(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By bivariate winsorisation (Khan, Van Aelst and Zamar, 2007): far points are pulled in to an ellipse."""
    x = _standardised(x)
    y = _standardised(y)
    signs = np.sign(x * y)
    minor = signs == np.where(signs.sum(0) < 0, 1, -1)  # in the two quadrants that hold fewer points
    limit = np.where(minor, 2 * np.sqrt(minor.sum(0) / (~minor).sum(0)), 2)
    start = np.clip(pearson(np.clip(x, -limit, limit), np.clip(y, -limit, limit)), -0.999999, 0.999999)
    squared_distances = (x**2 - 2 * start * x * y + y**2) / (1 - start**2)
    shrinkage = np.sqrt(ELLIPSE / np.maximum(squared_distances, ELLIPSE))
    return pearson(shrinkage * x, shrinkage * y)


def _standardised(values: np.ndarray) -> np.ndarray:
    offsets = values - np.median(values, axis=0)
    return offsets / np.maximum(1.4826 * np.median(np.abs(offsets), axis=0), 1e-12)


def strongest(
    genes: pd.DataFrame,
    responses: pd.DataFrame,
    correlation: Callable[[np.ndarray, np.ndarray], np.ndarray] = winsorised,
) -> pd.Index:
    """The 50 genes of largest mean absolute `correlation` with the responses."""
    strength = sum(np.abs(correlation(genes.to_numpy(), y[:, None])) for y in responses.to_numpy().T)
    return genes.columns[np.argsort(-strength, kind="stable")[:50]]
