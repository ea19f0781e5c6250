"""From slopes on the standardised scale to the coefficients of every design column, in the data's units."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, ratio, transpose, zero_missing
from cellreg.engine.numerics.fixed_effects import FixedBasis, choose_penalties, robust_regression, row_scales
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.standardise import Standardiser, positive_scale
from cellreg.engine.numerics.tanh import C
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import Problem
from cellreg.engine.screening.filling import Filled


@dataclass(frozen=True)
class FixedStep:
    """The last step of a fit with fixed columns: a robust regression of what the slopes leave, on those columns."""

    coefficients: Floats  # (1 + r, q) for an intercept and the fixed columns
    residuals: Floats  # (q, n) in units of `scale`
    precision: Floats  # (q, n) lower in rows whose predictors were filled in, and in groups of larger variance
    scale: Floats  # (q,)
    penalties: Floats  # (q, 1 + m) on the basis

    @property
    def inliers(self) -> Flags:
        """The response cells (n, q) that kept some weight."""
        sizes = np.abs(self.residuals * self.precision)
        return (sizes < C * np.fmax(mscale(sizes), 1e-7)[:, None]).T


def fixed_step(
    basis: FixedBasis, standardiser: Standardiser, fixed: Floats, y: Floats, x: Filled, slopes: Floats
) -> FixedStep:
    """Regress the standardised `y` (n, q), less the filled `x` times `slopes` (p, q), on the fixed columns."""
    p = len(slopes)
    left = (y - x.values @ slopes).T
    noise = np.fmax(mscale(left - median(left)[:, None]), 1e-8)[:, None]
    precision = noise / np.sqrt(noise**2 + (x.variances @ slopes**2).T)
    # Both sides had the fixed columns' marginal effects taken off: put them back, and estimate the partial ones.
    baseline = standardiser.baseline(fixed) / standardiser.scale
    left = (left + (baseline[:, p:] - baseline[:, :p] @ slopes).T) * standardiser.scale[p:, None]
    centre = median(left)[:, None]
    scale = positive_scale(left - centre, 1e-300)
    columns = (left - centre) / scale[:, None]
    penalties = choose_penalties(basis, columns)
    coordinates = robust_regression(basis, columns, penalties, precision)
    relative_scales = row_scales(basis, (columns - coordinates @ basis.vectors.T) * precision)
    if (relative_scales != 1).any():  # under one scale, most of a noisy group would count as outliers
        precision = precision / relative_scales
        coordinates = robust_regression(basis, columns, penalties, precision)
    coefficients = basis.to_coefficients @ coordinates.T * scale
    coefficients[0] += zero_missing(centre[:, 0])
    return FixedStep(coefficients, columns - coordinates @ basis.vectors.T, precision, scale, penalties)


def raw_slopes(standardiser: Standardiser, slopes: Floats) -> Floats:
    """Standardised slopes (..., p, q) in the data's units."""
    p = slopes.shape[-2]
    return slopes * standardiser.scale[p:] / standardiser.scale[:p, None]


def raw_intercepts(standardiser: Standardiser, intercepts: Floats, slopes: Floats) -> Floats:
    """The intercepts (..., 1, q) of a fit without fixed columns, from the standardised ones and the raw slopes."""
    p = slopes.shape[-2]
    centre = standardiser.centre
    return (centre[p:] + standardiser.scale[p:] * intercepts - transpose(slopes) @ centre[:p])[..., None, :]


def assemble(problem: Problem, rest: Floats, slopes: Floats, origin: Floats) -> Floats:
    """Coefficients (..., 1 + P, q) in design order, from the intercept and fixed ones, `rest`, and the slopes.

    Without an intercept, its effect goes to the columns in the proportions `origin` (P,), and it is set to 0.
    """
    out = np.empty((*rest.shape[:-2], 1 + len(problem.continuous), rest.shape[-1]))
    is_slope = np.append(False, problem.continuous)
    out[..., is_slope, :] = slopes
    out[..., ~is_slope, :] = rest
    if not problem.intercept:
        out[..., 1:, :] += origin[:, None] * out[..., :1, :]
        out[..., 0, :] = 0
    return out


def imitate_intercept(design: Floats, penalties: Floats) -> Floats:
    """The ridge regression (P,) of a one on the cleaned `design` (n, P).

    Adding these coefficients times the intercept to the others gives least squares' fit through the origin.
    """
    inverse_size = ratio(np.ones(1), np.sqrt((design**2).mean(0)))
    unit = design * inverse_size
    # Normal equations would lose a column whose mean dwarfs its standard deviation.
    system = np.vstack([unit, np.diag(np.sqrt(len(unit) * penalties) * inverse_size)])
    weights = np.linalg.lstsq(system, np.append(np.ones(len(unit)), np.zeros(len(penalties))), rcond=1e-13)[0]
    return weights * inverse_size
