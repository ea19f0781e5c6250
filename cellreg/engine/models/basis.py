"""Coordinates in which the design is orthonormal. They leave out the directions that the data cannot determine."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.missing import MissingModel
from cellreg.engine.models.responses import MOST_DEVIATIONS
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, triangular_root
from cellreg.engine.problem import ROWS_PER_PREDICTOR, Problem

EXACT = 1e-9  # a singular value below this proportion of the largest is rounding error
WIDE_FLOOR = 0.1  # added to each direction's variance when rows are few, since the smallest are then underestimated
CANDIDATE_WEIGHT = 1e-3  # of the candidate outliers' own values: just enough to keep a direction that only they have
FEW_CONTINUOUS = 0.25  # continuous predictors per row, up to which they need no penalty beside a crowd of levels


@dataclass(frozen=True)
class Basis:
    """A linear map from the P design columns to k whitened coordinates."""

    missing: MissingModel  # imputes the discrete columns
    origin: Floats  # (P,) the means, or 0 without an intercept
    scales: Floats  # (P,) standard deviations
    constant: Floats  # (k,) the coordinates of a row at the origin
    axes: Floats  # (P, k) from the design's units
    penalty: Floats  # (k, k) at a ridge of 1
    units: Floats  # (P,) the penalty acts on the slopes times these; 0 where it does not
    relations: Floats  # (P, r) exact linear relations, along which there is no slope

    def coordinates(self, exog: Floats) -> Floats:
        """Rows (n, k) of unit mean square, for the design `exog` (n, P)."""
        if np.isnan(exog).any():
            exog = self.missing.fill(exog)[0]
        bound = MOST_DEVIATIONS * (self.scales + np.abs(self.missing.means - self.origin))
        return np.clip(exog - self.origin, -bound, bound) @ self.axes + self.constant

    def coefficients(self, solution: Floats) -> Floats:
        """The intercept and slopes (..., 1 + P, q) for the coordinates' own coefficients (..., k, q)."""
        return np.vstack([self.constant - self.origin @ self.axes, self.axes]) @ solution


def make_basis(
    problem: Problem, imputed: Floats, likely: Floats, missing: MissingModel, standardize: bool, relations: Floats
) -> Basis:
    """Whiten the design, and express the ridge penalty in the new coordinates.

    Parameters
    ----------
    imputed, likely : ndarray of shape (n, P)
        The design with every candidate outlier imputed, and with only the probable outliers imputed.
    missing : MissingModel
        Imputes the discrete columns, and holds every column's mean and standard deviation.
    standardize : bool
        Whether the penalty acts on the slopes of standardised columns.
    relations : ndarray of shape (P, r)
        Exact linear relations. The slopes are kept orthogonal to them under the penalty, so that collinear columns
        divide their effect.
    """
    n, size = imputed.shape
    means = missing.means
    penalised = problem.continuous
    if problem.crowded:  # a few measurements must not get the heavy penalty that many levels need
        penalised = ~problem.continuous | (problem.p > FEW_CONTINUOUS * n)
    imputed = missing.fill(imputed)[0]
    likely = missing.fill(likely)[0]
    scales = np.where(np.ptp(likely, axis=0) > 0, missing.scales, np.where(means != 0, np.abs(means), 1))
    origin = means * problem.intercept
    units = np.where(penalised, scales if standardize else 1, 0)
    metric = np.where(penalised, units, scales)
    free = _free_slopes(likely - origin, metric, penalised, relations)

    rows = np.vstack([imputed - origin, CANDIDATE_WEIGHT * (likely - origin)])
    rows = rows / metric if free is None else rows @ free
    lengths = np.linalg.norm(rows, axis=0)
    shortest = 0 if free is None else EXACT * lengths.max(initial=0)
    inverse_lengths = ratio(1.0 * (lengths > shortest), lengths)
    _, values, right = np.linalg.svd(triangular_root(rows * inverse_lengths), full_matrices=False)
    nonzero = values > EXACT * values.max(initial=0)
    floor = WIDE_FLOOR if size > n / ROWS_PER_PREDICTOR else 0.0
    whitening = inverse_lengths[:, None] * right[nonzero].T / np.sqrt(values[nonzero] ** 2 + floor) * np.sqrt(n)
    axes = whitening / metric[:, None] if free is None else free @ whitening

    constant = np.zeros(axes.shape[1])
    if problem.intercept:
        axes = np.column_stack([np.zeros(size), axes])
        constant = np.append(1, constant)
    root = axes * units[:, None]
    return Basis(
        missing=missing,
        origin=origin,
        scales=scales,
        constant=constant,
        axes=axes,
        penalty=root.T @ root,
        units=units,
        relations=relations,
    )


def _free_slopes(offsets: Floats, metric: Floats, penalised: Flags, relations: Floats) -> Floats | None:
    """A basis (P, f) of the slopes worth fitting; None for all."""
    if penalised.sum() > len(offsets):  # a ridge solution lies in the span of the rows
        span, sizes, _ = np.linalg.svd((offsets / metric)[:, penalised].T, full_matrices=False)
        span = span[:, sizes > EXACT * sizes[0]]  # rounding alone would point the other directions
        rank = span.shape[1]
        n_unpenalised = (~penalised).sum()
        free = np.zeros((len(metric), rank + n_unpenalised))
        free[penalised, :rank] = span
        free[~penalised, rank:] = np.eye(n_unpenalised)
        return free / metric[:, None]
    if relations.size:
        complete = np.linalg.qr(relations * metric[:, None], "complete")[0]
        return complete[:, relations.shape[1] :] / metric[:, None]
    return None
