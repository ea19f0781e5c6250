"""(W5): the lasso and the group lasso along a path of penalties, on scikit-learn's coordinate descent.

It minimises sum(w * (y - x b)²) / (2 sum(w)) + λ Σ √(columns of a term) ‖the term's coefficients‖.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices

TOLERANCE, MOST_ROUNDS = 1e-3, 200
MOST_SWEEPS = 5000  # of one descent
JOINING = 30  # columns that may enter the working set at once


@dataclass
class Lasso:
    """One regression, which keeps its solution as the start for the next penalty. Its c responses share their terms."""

    x: Floats  # (n, P) centred and weighted
    y: Floats  # (n, c) likewise
    trust: Floats  # (n, c) from 0 to 1; the rest of a cell is filled in by its fitted value
    level: Floats  # (n,) the weighted column of ones, or 0 without an intercept
    origin: Floats  # (P,)
    groups: list[Indices]  # the terms with several columns
    slopes: Floats  # (P, c)
    height: Floats  # (c,) at the origin
    converged: bool = True
    _single: Floats = field(init=False)

    def __post_init__(self) -> None:
        self._single = np.ones(self.x.shape[1], dtype=bool)
        for group in self.groups:
            self._single[group] = False

    @classmethod
    def of(cls, x: Floats, y: Floats, weights: Floats, groups: list[Indices], intercept: bool) -> "Lasso":
        """For the complete design `x` (n, P), and the responses `y` (n, c) with their `weights`."""
        rows = weights.max(1)
        kept = rows > 1e-9 * rows.max()
        x, y, trust, shares = x[kept], y[kept], weights[kept] / rows[kept, None], rows[kept] / rows.sum()
        origin, roots = intercept * shares @ x, np.sqrt(shares * len(shares))
        height = intercept * (shares @ (trust * y)) / np.maximum(shares @ trust, 1e-12)
        x = np.asfortranarray((x - origin) * roots[:, None])
        return cls(
            x, y * roots[:, None], trust, intercept * roots, origin, groups, np.zeros((x.shape[1], y.shape[1])), height
        )

    @property
    def coefficients(self) -> Floats:
        """Shape (1 + P, c)."""
        return np.vstack([self.height - self.origin @ self.slopes, self.slopes])

    def largest_penalty(self) -> float:
        """The least that keeps no term."""
        pulls = np.linalg.norm(self.x.T @ (self.trust * (self.y - self.level[:, None] * self.height)), axis=1) / len(
            self.x
        )
        return max(
            [pulls[self._single].max(initial=1e-12), *(np.sqrt(np.mean(pulls[each] ** 2)) for each in self.groups)]
        )

    def solve(self, penalty: float) -> None:
        """Alternate between the single columns, the other terms and the filled cells, until none moves."""
        x, slopes, n, self.converged = self.x, self.slopes, len(self.x), False
        plain, working = not self.groups and (self.trust == 1).all(), np.empty(0, dtype=int)
        descended = True
        for index in range(MOST_ROUNDS):
            active = slopes.any(1)
            before = x[:, active] @ slopes[active] + self.level[:, None] * self.height
            residuals = self.trust * (self.y - before)
            pulls = np.linalg.norm(x.T @ residuals, axis=1) / n * (self._single & ~active)
            pulls[working] = 0
            joining = np.flatnonzero(pulls > penalty)
            if index and not len(joining) and (plain or self.converged):
                self.converged = descended
                return
            target = before + residuals
            joining = joining[np.argsort(-pulls[joining], kind="stable")[:JOINING]]
            working = np.union1d(np.flatnonzero(active & self._single), np.append(joining, working))
            step = self.level @ residuals / n
            self.height, residuals = self.height + step, residuals - self.level[:, None] * step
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
        columns, old, n = self.x[:, group], self.slopes[group], len(self.x)
        pull, limit = columns.T @ residuals / n, penalty * np.sqrt(len(group))
        if not old.any() and np.linalg.norm(pull) <= limit:
            return residuals
        curvature = np.linalg.norm(columns, 2) ** 2 / n + 1e-12
        free = old + pull / curvature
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
