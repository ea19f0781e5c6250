"""(W5): the lasso and the group lasso along a path of penalties, on scikit-learn's coordinate descent.

It minimises sum(w * (y - x b)²) / (2 sum(w)) + λ Σ √(columns of a term) ‖the term's coefficients‖.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices

TOLERANCE = 1e-3
MOST_ROUNDS = 200
MOST_SWEEPS = 5000  # of one descent
JOINING = 30  # columns that may enter the working set at once


@dataclass
class Lasso:
    """One regression, which keeps its solution as the start for the next penalty. Its c responses share their terms."""

    x: Floats  # (n, P) centred and weighted
    y: Floats  # (n, c) likewise
    cell_weights: Floats  # (n, c) from 0 to 1; the rest of a cell is filled in by its fitted value
    constant: Floats  # (n,) the weighted column of ones, or 0 without an intercept
    origin: Floats  # (P,)
    groups: list[Indices]  # the terms with several columns
    slopes: Floats  # (P, c)
    intercepts: Floats  # (c,) at the origin
    converged: bool = True
    _single: Flags = field(init=False)

    def __post_init__(self) -> None:
        self._single = np.ones(self.x.shape[1], dtype=bool)
        for group in self.groups:
            self._single[group] = False

    @classmethod
    def of(cls, x: Floats, y: Floats, weights: Floats, groups: list[Indices], intercept: bool) -> "Lasso":
        """Set up (W5), with every slope at 0.

        Parameters
        ----------
        x : ndarray of shape (n, P)
            The complete design.
        y, weights : ndarray of shape (n, c)
        groups : list of ndarray
            The columns of each term that has several.
        intercept : bool
        """
        row_weights = weights.max(1)
        kept = row_weights > 1e-9 * row_weights.max()
        x = x[kept]
        y = y[kept]
        cell_weights = weights[kept] / row_weights[kept, None]
        proportions = row_weights[kept] / row_weights.sum()
        roots = np.sqrt(proportions * len(proportions))
        origin = intercept * proportions @ x
        return cls(
            x=np.asfortranarray((x - origin) * roots[:, None]),
            y=y * roots[:, None],
            cell_weights=cell_weights,
            constant=intercept * roots,
            origin=origin,
            groups=groups,
            slopes=np.zeros((x.shape[1], y.shape[1])),
            intercepts=intercept * (proportions @ (cell_weights * y)) / np.maximum(proportions @ cell_weights, 1e-12),
        )

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, c)."""
        return np.vstack([self.intercepts - self.origin @ self.slopes, self.slopes])

    def largest_penalty(self) -> float:
        """The least that keeps no term."""
        residuals = self.cell_weights * (self.y - self.constant[:, None] * self.intercepts)
        gradients = np.linalg.norm(self.x.T @ residuals, axis=1) / len(self.x)
        of_groups = [np.sqrt(np.mean(gradients[group] ** 2)) for group in self.groups]
        return max([gradients[self._single].max(initial=1e-12), *of_groups])

    def solve(self, penalty: float) -> None:
        """Alternate between the single columns, the other terms and the filled cells, until none moves."""
        x = self.x
        n = len(x)
        slopes = self.slopes
        self.converged = False
        plain = not self.groups and (self.cell_weights == 1).all()
        working = np.empty(0, dtype=int)
        descended = True
        for index in range(MOST_ROUNDS):
            active = slopes.any(1)
            before = x[:, active] @ slopes[active] + self.constant[:, None] * self.intercepts
            residuals = self.cell_weights * (self.y - before)
            gradients = np.linalg.norm(x.T @ residuals, axis=1) / n * (self._single & ~active)
            gradients[working] = 0
            joining = np.flatnonzero(gradients > penalty)
            if index > 0 and len(joining) == 0 and (plain or self.converged):
                self.converged = descended
                return
            target = before + residuals
            joining = joining[np.argsort(-gradients[joining], kind="stable")[:JOINING]]
            working = np.union1d(np.flatnonzero(active & self._single), np.append(joining, working))
            step = self.constant @ residuals / n
            self.intercepts = self.intercepts + step
            residuals = residuals - self.constant[:, None] * step
            if len(working):
                columns = np.asfortranarray(x[:, working])
                residuals += columns @ slopes[working]
                slopes[working], descended = descend(columns, residuals, penalty, slopes[working])
                residuals -= columns @ slopes[working]
            for group in self.groups:
                residuals = self._shrink(group, residuals, penalty)
            self.converged = bool(np.abs(target - residuals - before).std() < TOLERANCE * residuals.std() + 1e-12)
        self.converged = False

    def _shrink(self, group: Indices, residuals: Floats, penalty: float) -> Floats:
        """A proximal step for one term, which is exact where its columns are orthonormal."""
        n = len(self.x)
        columns = self.x[:, group]
        old = self.slopes[group]
        gradient = columns.T @ residuals / n
        limit = penalty * np.sqrt(len(group))
        if not old.any() and np.linalg.norm(gradient) <= limit:
            return residuals
        curvature = np.linalg.norm(columns, 2) ** 2 / n + 1e-12
        free = old + gradient / curvature
        self.slopes[group] = free * max(1 - limit / curvature / max(float(np.linalg.norm(free)), 1e-300), 0)
        return residuals - columns @ (self.slopes[group] - old)


def descend(x: Floats, y: Floats, penalty: float, start: Floats) -> tuple[Floats, bool]:
    """Solve one lasso by scikit-learn's coordinate descent.

    Parameters
    ----------
    x : ndarray of shape (n, m)
        In Fortran order.
    y : ndarray of shape (n, c)
        Several responses share their selected columns.
    penalty : float
    start : ndarray of shape (m, c)

    Returns
    -------
    slopes : ndarray of shape (m, c)
    converged : bool
    """
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import enet_path

    if not penalty:
        return np.linalg.lstsq(x, y, rcond=1e-10)[0], True
    single = y.shape[1] == 1
    # The check of the arguments would take longer than the descent.
    with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
        # The caller gets this as a value, and the user hears of it only if it concerns the penalty that is chosen.
        warnings.simplefilter("ignore", ConvergenceWarning)
        _, slopes, _, sweeps = enet_path(
            x,
            y[:, 0].copy() if single else np.asfortranarray(y),
            l1_ratio=1,
            alphas=np.array([penalty]),
            precompute=False,
            coef_init=start[:, 0].copy() if single else np.asfortranarray(start.T),
            return_n_iter=True,
            check_input=False,
            tol=1e-4,
            max_iter=MOST_SWEEPS,
        )
    return slopes if single else slopes[..., 0].T, bool(sweeps[0] < MOST_SWEEPS)
