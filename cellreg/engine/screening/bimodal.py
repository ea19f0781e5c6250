"""Projection pursuit for a group of rows that masks itself, by inflating the variance along its own shift."""

from math import lgamma, log

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats

LEVEL = 0.001  # of the test that the rows are Gaussian
START_CELLS = 20_000  # rows times starts; a long table needs few starts, since its third moments are precise
SKEWNESS_STEPS = 10
SPLIT_STEPS = 4
RANK_TOLERANCE = 1e-6  # of the largest singular value


def separated_group(z: Floats, min_rows: int) -> Flags | None:
    """Find a minority of the rows that a hyperplane separates from the rest more sharply than chance allows.

    Such a group makes its direction skewed. So the search climbs to directions of greatest skewness, from several
    starts. It then alternates between the best two-means split of each projection and that split's discriminant.

    Parameters
    ----------
    z : ndarray of shape (n, d)
        Complete rows.
    min_rows : int
        The least size of the group.

    Returns
    -------
    ndarray of shape (n,), or None
        The group's members, or None if Gaussian rows could well split as sharply.
    """
    n = len(z)
    if n < 2 * max(min_rows, z.shape[1]):
        return None
    vectors, singular_values, _ = np.linalg.svd(z - z.mean(0), full_matrices=False)
    basis = vectors[:, singular_values > RANK_TOLERANCE * singular_values[0]]  # (n, r) the whitened rows over √n
    if not basis.size:
        return None
    leverages = (basis**2).sum(1)
    starts = np.argsort(-leverages, kind="stable")[: START_CELLS // n]
    projections = _project(basis, np.column_stack([leverages, basis @ basis[starts].T]))
    for _ in range(SKEWNESS_STEPS):
        projections = _project(basis, projections**2)
    for _ in range(SPLIT_STEPS):
        groups, explained = _best_splits(projections, min_rows)
        projections = _project(basis, 1.0 * groups)
    group = groups[:, explained.argmax()]
    return group if _beyond_chance(float(explained.max()), n, int(group.sum()), basis.shape[1]) else None


def _project(basis: Floats, targets: Floats) -> Floats:
    """The fitted values (n, m) of each target's regression on the `basis` (n, r), scaled to length 1."""
    fitted = basis @ (basis.T @ targets)
    return fitted / np.maximum(np.linalg.norm(fitted, axis=0), np.finfo(float).tiny)


def _best_splits(projections: Floats, min_rows: int) -> tuple[Flags, Floats]:
    """The upper minority (n, m) that explains most of each projection's variance, and that proportion (m,)."""
    n = len(projections)
    descending = -np.sort(-projections, axis=0)
    sizes = np.arange(min_rows, n // 2 + 1)
    explained = np.cumsum(descending, axis=0)[sizes - 1] ** 2 * (n / (sizes * (n - sizes)))[:, None]
    thresholds = descending[sizes[explained.argmax(0)] - 1, np.arange(projections.shape[1])]
    return projections >= thresholds, explained.max(0)


def _beyond_chance(explained: float, n: int, size: int, rank: int) -> bool:
    """In Gaussian rows, a given split explains a Beta proportion. Bonferroni's bound covers all splits and sizes."""
    log_splits = lgamma(n + 1) - lgamma(size + 1) - lgamma(n - size + 1) + log(n / 2)
    shape = rank / 2
    other_shape = (n - rank - 1) / 2
    log_beta = lgamma(shape) + lgamma(other_shape) - lgamma(shape + other_shape)
    rest = max(1 - explained, np.finfo(float).eps)
    # The tail's leading term, in logarithms since it underflows. For a rank of 2 or more, this bounds it from above.
    log_tail = other_shape * log(rest) - log(other_shape) - log_beta
    return log_splits + log_tail < log(LEVEL)
