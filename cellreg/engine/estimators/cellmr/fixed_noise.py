"""Resample the robust regression on the fixed columns. The design stays as it is, so no level ever goes missing."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.cellmr.coefficients import FixedStep
from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    Indices,
    label_sums,
    ratio,
    row_dot,
    stable_inverse,
    transpose,
    zero_missing,
)
from cellreg.engine.numerics.fixed_effects import FixedBasis
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.tanh import psi

HIGH_LEVERAGE = 0.05  # as in a level of fewer than 20 rows
STEPS = 8
ROUNDING = 1e-7  # of a response's scale: the least error, even of an exact fit


@dataclass(frozen=True)
class FixedResampler:
    """A wild bootstrap: each row keeps the size of its residual, so that unequal variances carry over.

    A row of high leverage says too little about its own variance, and draws from all residuals.
    """

    errors: Floats  # (q, n) standardised, corrected for leverage; 0 where missing
    pooled: Flags  # (q, n) cells that draw from the pool
    pools: list[Floats]  # for each response
    to_coordinates: Floats  # (q, n, 1 + m) from standardised errors
    from_coordinates: Floats  # (q, 1 + m, n)
    retained: Floats  # (q, 1 + m, 1 + m) what a step keeps of the coordinates: all, without a penalty
    to_coefficients: Floats  # (q, 1 + m, 1 + r)
    units: Indices  # (n,) rows of one unit share their sign

    def resample(self, count: int, rng: np.random.Generator) -> Floats:
        """The errors (count, 1 + r, q) of the intercept and the fixed columns' coefficients, given the slopes."""
        out = []
        # The responses share their signs, so that their coefficients keep their correlation.
        signs = rng.choice([-1, 1], (count, self.units.max() + 1))[:, self.units]
        places = rng.random((count, self.pooled.any(0).sum()))
        for j, pool in enumerate(self.pools):
            errors = np.repeat(self.errors[j, None], count, axis=0)
            errors[:, self.pooled[j]] = pool[(places[:, self.pooled[j, self.pooled.any(0)]] * len(pool)).astype(int)]
            errors *= signs
            coordinates = psi(errors) @ self.to_coordinates[j]
            for _ in range(STEPS):
                scores = psi(errors - coordinates @ self.from_coordinates[j])
                coordinates = coordinates @ self.retained[j] + scores @ self.to_coordinates[j]
            out.append(coordinates @ self.to_coefficients[j])
        return np.stack(out, axis=-1)


def fixed_resampler(basis: FixedBasis, step: FixedStep, clusters: Indices | None) -> FixedResampler:
    """Prepare the resampling of a fit's fixed `step`."""
    observed = ~np.isnan(step.residuals)
    design = basis.vectors * (step.precision * observed)[..., None]
    gram = transpose(design) @ design
    inverse = stable_inverse(gram + step.penalties[..., None] * np.eye(gram.shape[-1]))
    to_coordinates = design @ inverse
    leverage = row_dot(to_coordinates, design)
    informative = observed & (leverage < 0.9)
    errors = np.where(informative, step.residuals * step.precision / np.sqrt(np.maximum(1 - leverage, 0.1)), np.nan)
    errors = np.copysign(np.maximum(np.abs(errors), ROUNDING), errors)
    scales = np.fmax(mscale(errors), ROUNDING)
    errors /= scales[:, None]
    pools = [
        row[usable] if usable.any() else np.full(1, np.nan) for row, usable in zip(errors, informative, strict=True)
    ]
    # With few rows for each level, a robust fit follows some of them closely, and its scale is too small.
    widening = np.sqrt(1 + ratio(leverage.sum(1), observed.sum(1)))
    to_coefficients = basis.to_coefficients.T * (scales * widening * step.scale)[:, None, None]
    pooled = observed & (leverage > HIGH_LEVERAGE)
    units = np.arange(errors.shape[1])
    if clusters is not None:  # a cluster's residuals must stay as they are, and stand for fewer degrees of freedom
        units = clusters
        pooled = observed & ~informative
        to_coefficients = _cluster_widening(design, inverse, step.precision * observed, clusters) @ to_coefficients
    return FixedResampler(
        zero_missing(errors), pooled, pools, to_coordinates, transpose(design), gram @ inverse, to_coefficients, units
    )


def _cluster_widening(design: Floats, inverse: Floats, roots: Floats, clusters: Indices) -> Floats:
    """The map (q, k, k) that widens errors by 1 + 3 / G between G clusters, and by 1 + 1 / G within them.

    Parameters
    ----------
    design : ndarray of shape (q, n, k)
        Times the `roots` (q, n) of the rows' weights.
    inverse : ndarray of shape (q, k, k)
        Of its cross-product.
    clusters : ndarray of shape (n,)
    """
    count = clusters.max() + 1
    sums = label_sums((design * roots[..., None]).swapaxes(0, 1), clusters)
    between = ratio(sums, np.sqrt(label_sums(roots.T**2, clusters))[..., None]).swapaxes(0, 1)
    return (1 + 1 / count) * np.eye(design.shape[-1]) + 2 / count * transpose(between) @ between @ inverse
