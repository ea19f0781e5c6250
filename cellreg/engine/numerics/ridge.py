"""The ridge plug-in: regression coefficients from a location and a scatter, by the paper's (2) and (3)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Floats, eigh, ratio, transpose

PENALTIES = np.array([0, 1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.06, 0.1, 0.2, 0.4, 1, 3, 10, 30, 100])
MOST_USED = 0.75  # of the rows, as degrees of freedom, in a fit that gets intervals
SINGULAR = 1e-13  # eigenvalues below this proportion of the largest count as zero


@dataclass(frozen=True)
class RidgePath:
    """One eigendecomposition of the predictors' scatter, which serves every penalty.

    The penalty acts on `units * x`: ones for the standardised scale, the columns' scales for the raw one.
    """

    mean_x: Floats  # (batch, p)
    mean_y: Floats  # (batch, q)
    eigenvalues: Floats  # (batch, m) ascending
    axes: Floats  # (batch, p, m)
    cross: Floats  # (batch, m, q) covariances of the components with the responses
    cov_y: Floats  # (batch, q, q)

    def gains(self, penalties: Floats) -> Floats:
        """One over each eigenvalue plus each penalty; shape (batch, penalties, m)."""
        values = self.eigenvalues[:, None]
        return ratio(1.0 * (values > SINGULAR * values[..., -1:]), values + penalties[:, None])

    def coefficients(self, penalty: float) -> tuple[Floats, Floats]:
        """(2): the intercepts (batch, q) and slopes (batch, p, q)."""
        slopes = self.axes @ (transpose(self.gains(np.array([penalty]))) * self.cross)
        return self.mean_y - (self.mean_x[:, None] @ slopes)[:, 0], slopes

    def predict(self, index: int, x: Floats, penalties: Floats) -> Floats:
        """Predictions (penalties, n, q) for the rows `x` (n, p), from one member of the batch."""
        components = (x - self.mean_x[index]) @ self.axes[index]
        return self.mean_y[index] + (components * self.gains(penalties)[index, :, None]) @ self.cross[index]

    def within(self, free: Floats, units: Floats) -> "RidgePath":
        """The path whose slopes are confined to the span of `free` (p, f), which is orthonormal under the penalty."""
        overlap = (free / units[:, None] ** 2).T @ self.axes
        values, turn = eigh((overlap * self.eigenvalues[:, None]) @ transpose(overlap))
        return replace(self, eigenvalues=values, axes=free @ turn, cross=transpose(turn) @ overlap @ self.cross)

    def error_cov(self, penalty: float) -> Floats:
        """The error covariance (3), of shape (batch, q, q)."""
        return self.cov_y - transpose(self.cross) @ (transpose(self.gains(np.array([penalty]))) * self.cross)


def path_from_cov(mean: Floats, cov: Floats, units: Floats) -> RidgePath:
    """The path for means (batch, d) and scatters (batch, d, d) whose first `len(units)` columns are predictors."""
    p = len(units)
    values, axes = eigh(cov[:, :p, :p] * units * units[:, None])
    axes = axes * units[:, None]
    return RidgePath(
        mean_x=mean[:, :p],
        mean_y=mean[:, p:],
        eigenvalues=values,
        axes=axes,
        cross=transpose(axes) @ cov[:, :p, p:],
        cov_y=cov[:, p:, p:],
    )


def path_from_root(mean: Floats, root: Floats, units: Floats) -> RidgePath:
    """The same for scatters `root.T @ root`, through the smaller side of `root` (batch, m, d)."""
    p = len(units)
    if p <= root.shape[1]:
        return path_from_cov(mean, transpose(root) @ root, units)
    x = root[..., :p] * units
    y = root[..., p:]
    values, left = eigh(x @ transpose(x))
    lengths = np.sqrt(np.maximum(values, 0))
    axes = ratio(transpose(x) @ left, lengths[:, None]) * units[:, None]
    cov_y = transpose(y) @ y
    return RidgePath(
        mean_x=mean[:, :p],
        mean_y=mean[:, p:],
        eigenvalues=values,
        axes=axes,
        cross=lengths[..., None] * (transpose(left) @ y),
        cov_y=cov_y,
    )


def matching_ridge(target: float, df_per_row: Callable[[float], float]) -> tuple[float, float]:
    """With few rows, a ridge λ' estimates the coefficients that are shrunken by λ' / (1 - df_per_row(λ')).

    `df_per_row` gives the degrees of freedom over the rows. Returns the λ' for this `target`, and the target.
    Where λ' would all but interpolate, it returns the least that does not, and its own larger target.
    """
    low = np.log(target) - 8
    high = np.log(target) + 12
    for _ in range(14):
        ridge = float(np.exp((low + high) / 2))
        used = df_per_row(ridge)
        if used > MOST_USED or ridge < target * (1 - used):
            low = np.log(ridge)
        else:
            high = np.log(ridge)
    ridge = float(np.exp(high))
    reached = ridge / (1 - df_per_row(ridge))
    return ridge, reached if reached > 1.02 * target else target
