"""Coordinates in which the design is orthonormal. They leave out what the data cannot determine."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.missing import MissingModel
from cellreg.engine.models.responses import MOST_DEVIATIONS
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, triangular_root
from cellreg.engine.problem import ROWS_PER_PREDICTOR, Problem

EXACT = 1e-9  # a singular value, over the largest
WIDE_FLOOR = 0.1  # with few rows, no direction counts as having less variance than this


@dataclass(frozen=True)
class Basis:
    missing: MissingModel  # of the discrete columns
    origin: Floats  # (P,) the means, or 0 without an intercept
    scales: Floats  # (P,) standard deviations
    constant: Floats  # (k,) the coordinates of a row at the origin
    axes: Floats  # (P, k) from the design's units
    penalty: Floats  # (k, k) at a ridge of 1
    units: Floats  # (P,) the penalty acts on the slopes times these; 0 where it does not
    relations: Floats  # (P, r) exact ones, along which there is no slope

    def coordinates(self, exog: Floats) -> Floats:
        """Rows (n, k) of unit mean square, for the design `exog` (n, P)."""
        offsets = (self.missing.fill(exog)[0] if np.isnan(exog).any() else exog) - self.origin
        reach = MOST_DEVIATIONS * (self.scales + np.abs(self.missing.means - self.origin))
        return np.clip(offsets, -reach, reach) @ self.axes + self.constant

    def coefficients(self, solution: Floats) -> Floats:
        """The intercept and slopes (..., 1 + P, q) for the coordinates' own (..., k, q)."""
        return np.vstack([self.constant - self.origin @ self.axes, self.axes]) @ solution


def make_basis(
    problem: Problem, repaired: Floats, likely: Floats, gaps: MissingModel, standardize: bool, relations: Floats
) -> Basis:
    """For the design (n, P) with all suspects `repaired`, and with only the `likely` bad ones.

    The slopes are kept orthogonal, under the penalty, to the exact `relations` (P, r), so that collinear columns
    share their effect.
    """
    (n, size), means, intercept, penalised = repaired.shape, gaps.means, problem.intercept, problem.continuous
    if problem.crowded:  # a few measurements must not share the heavy penalty that many levels need
        penalised = ~problem.continuous | (problem.p > n / 4)
    repaired, likely = gaps.fill(repaired)[0], gaps.fill(likely)[0]
    scales = np.where(np.ptp(likely, axis=0) > 0, gaps.scales, np.where(means != 0, np.abs(means), 1))
    origin = means * intercept
    units = np.where(penalised, scales if standardize else 1, 0)
    metric = np.where(penalised, units, scales)
    axes = _free_slopes(likely - origin, metric, penalised, relations)
    # The suspects' own values count just enough to keep a direction that only they have.
    rows = np.vstack([repaired - origin, 1e-3 * (likely - origin)])
    rows = rows / metric if axes is None else rows @ axes
    lengths = np.linalg.norm(rows, axis=0)
    inverse = ratio(1.0 * (lengths > EXACT * lengths.max(initial=0) * (axes is not None)), lengths)
    _, values, right = np.linalg.svd(triangular_root(rows * inverse), full_matrices=False)
    real = values > EXACT * values.max(initial=0)
    floor = WIDE_FLOOR * (size > n / ROWS_PER_PREDICTOR)
    turn = inverse[:, None] * right[real].T / np.sqrt(values[real] ** 2 + floor) * np.sqrt(n)
    axes = turn / metric[:, None] if axes is None else axes @ turn
    constant = np.zeros(axes.shape[1])
    if intercept:
        axes, constant = np.column_stack([np.zeros(size), axes]), np.append(1, constant)
    root = axes * units[:, None]
    return Basis(gaps, origin, scales, constant, axes, root.T @ root, units, relations)


def _free_slopes(offsets: Floats, metric: Floats, penalised: Flags, relations: Floats) -> Floats | None:
    """A basis (P, f) of the slopes worth fitting; None for all."""
    if penalised.sum() > len(offsets):  # a ridge solution lies in the span of the rows
        span, sizes, _ = np.linalg.svd((offsets / metric)[:, penalised].T, full_matrices=False)
        span = span[:, sizes > EXACT * sizes[0]]  # rounding alone would point the other directions
        free = np.zeros((len(metric), span.shape[1] + (~penalised).sum()))
        free[penalised, : span.shape[1]], free[~penalised, span.shape[1] :] = span, np.eye((~penalised).sum())
        return free / metric[:, None]
    if relations.size:
        return np.linalg.qr(relations * metric[:, None], "complete")[0][:, relations.shape[1] :] / metric[:, None]
    return None
