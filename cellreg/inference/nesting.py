"""The constraints that turn one linear model into a smaller one."""

import numpy as np

from cellreg.engine.numerics.arrays import Floats, ratio, subsample
from cellreg.engine.numerics.univariate import median

EXACT = 1e-6


def constraints(larger: Floats, smaller: Floats) -> Floats | None:
    """Rows (c, K) that vanish on just those coefficients of `larger` (n, K) whose plane `smaller` (n, k) can give too.

    None if `smaller` can give a plane that `larger` cannot.
    """
    both = np.hstack([larger, smaller])
    both = both[~np.isnan(both).any(1)]
    both = both[subsample(len(both), 200_000)]
    units = np.nan_to_num(median(np.where(both == 0, np.nan, np.abs(both)).T), nan=1)
    # Scaling a row keeps every relation, and stops a wild cell from hiding the other rows.
    both = both / units
    both = ratio(both, np.abs(both).max(1, keepdims=True))
    large, small = np.split(both, [larger.shape[1]], axis=1)
    left, lengths, right = np.linalg.svd(large, full_matrices=False)
    real = lengths > 1e-12 * lengths[0]
    inside = left[:, real].T @ small
    if (np.linalg.norm(small - left[:, real] @ inside, axis=0) > EXACT * np.linalg.norm(small, axis=0)).any():
        return None
    axes, sizes, _ = np.linalg.svd(inside)
    outside = axes[:, (sizes > 1e-10 * sizes.max(initial=0)).sum() :]
    return (outside.T * lengths[real]) @ right[real] * units[: larger.shape[1]]
