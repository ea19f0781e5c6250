"""Two-way clusters in the sandwich; equation (12b), after Cameron, Gelbach and Miller (2011)."""

import numpy as np

from cellreg.engine.estimators.refined.sandwich import Linearisation
from cellreg.engine.estimators.refined.units import intraclass_correlation, lost_to_fit
from cellreg.engine.numerics.arrays import Floats, Indices, compress, eigh, label_sums, ratio
from cellreg.engine.problem import Problem

LEAST_KEPT = 0.5  # derived: of the two one-way covariances' sum, since neither is below that of their intersections


class SecondWay:
    """The terms of the second clusters and of their intersections with the first, over the chunks so far."""

    def __init__(self, problem: Problem, width: int) -> None:
        """For a `problem` whose rows' terms have this `width`."""
        assert problem.clusters is not None
        assert problem.second_clusters is not None
        self.first = problem.clusters
        self.second = problem.second_clusters
        self.sums = np.zeros((self.second.max() + 1, width))
        self.intersections = np.empty((0, width))  # a root of their cross-product

    def add(self, rows: Indices, terms: Floats) -> None:
        """Add the `terms` (r, width) of these `rows` (r,), which must be whole first clusters."""
        present, labels = np.unique(self.second[rows], return_inverse=True)
        self.sums[present] += label_sums(terms, labels)
        cells = np.unique(self.first[rows] * len(present) + labels, return_inverse=True)[1]
        self.intersections = compress(np.vstack([self.intersections, label_sums(terms, cells)]))

    def combine(self, first_root: Floats) -> Floats:
        """A root (s, width) of (12b), from a root (r, width) of the cross-product of the first clusters' terms."""
        units = np.linalg.norm(self.intersections, axis=0)
        both = ratio(np.vstack([first_root, self.sums]), units)
        _, sizes, axes = np.linalg.svd(both, full_matrices=False)
        kept = sizes > 1e-6 * sizes[0]
        if not kept.any():  # an exact fit
            return first_root
        sizes = sizes[kept]
        axes = axes[kept]
        whitened = ratio(self.intersections, units) @ axes.T / sizes
        counted_twice, directions = eigh(whitened.T @ whitened)
        return (directions * np.sqrt(np.maximum(1 - counted_twice, LEAST_KEPT))).T @ (sizes[:, None] * axes) * units


def second_way_noise(trained: Linearisation, labels: Indices, fraction: float) -> Floats:
    """The expectation (q, k, k) in (12) for the second clusters.

    Parameters
    ----------
    trained : Linearisation
        Of the n training rows.
    labels : ndarray of shape (n,)
    fraction : float
        Of the table that those rows are. A cluster's sum and its leverage both grow with its rows.
    """
    correlation = intraclass_correlation(trained.errors, trained.leverage_of(labels)[1], labels)
    return lost_to_fit(trained, labels, correlation) / fraction**3
