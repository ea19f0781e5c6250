"""The constraints that turn one linear model into a smaller one."""

import numpy as np

from cellreg.engine.numerics.arrays import Floats, ratio, subsample
from cellreg.engine.numerics.univariate import median

NESTING_TOLERANCE = 1e-6
MAX_ROWS = 200_000


def constraints(larger: Floats, smaller: Floats) -> Floats | None:
    """Find the constraints on a larger model's coefficients under which it equals a smaller model.

    Parameters
    ----------
    larger : ndarray of shape (n, K)
    smaller : ndarray of shape (n, k)
        The two design matrices.

    Returns
    -------
    ndarray of shape (c, K), or None
        Rows that vanish on just those coefficients whose fitted values the smaller design can give too. None if the
        models are not nested.
    """
    both = np.hstack([larger, smaller])
    both = both[~np.isnan(both).any(1)]
    both = both[subsample(len(both), MAX_ROWS)]
    units = np.nan_to_num(median(np.where(both == 0, np.nan, np.abs(both)).T), nan=1)
    # Scaling a row keeps every linear relation, and stops an outlying cell from masking the other rows.
    both = both / units
    both = ratio(both, np.abs(both).max(1, keepdims=True))
    large, small = np.split(both, [larger.shape[1]], axis=1)

    left, singular_values, right = np.linalg.svd(large, full_matrices=False)
    kept = singular_values > 1e-12 * singular_values[0]
    coordinates = left[:, kept].T @ small
    residual_norms = np.linalg.norm(small - left[:, kept] @ coordinates, axis=0)
    if (residual_norms > NESTING_TOLERANCE * np.linalg.norm(small, axis=0)).any():
        return None
    axes, sizes, _ = np.linalg.svd(coordinates)
    rank = (sizes > 1e-10 * sizes.max(initial=0)).sum()
    return (axes[:, rank:].T * singular_values[kept]) @ right[kept] * units[: larger.shape[1]]
