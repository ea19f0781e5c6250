"""The residuals of new rows' responses, allowing for the errors of the coefficients and of imputed predictors."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.diagnostics.builder import imputation_variances
from cellreg.engine.diagnostics.noise import SCORES, Noise
from cellreg.engine.diagnostics.quantiles import normal_scores, t_table
from cellreg.engine.estimate import Cleaned
from cellreg.engine.models.missing import MissingModel
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, row_dot
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.problem import Problem

MIN_DF = 3.0  # of the error scale's estimate
SINGULAR = 1e-13  # eigenvalues below this proportion of the largest count as zero
MAX_SQUARE = 25.0  # a larger squared score says no more against a configuration, since the response may be outlying


@dataclass(frozen=True)
class Leverage:
    """h(x) = 1 / Σw + (x - m)ᵀ (XᵀWX + λ Σw D)⁻¹ (x - m), for a ridge regression with the weights W."""

    centre: Floats  # (P,) the m; 0 without an intercept
    inverse_scales: Floats  # (P,) the root of D⁻¹; 0 for a column that takes no part
    axes: Floats  # (P, k)
    gains: Floats  # (k,) along the axes, less `rest`
    rest: float  # the gain outside their span
    constant: float
    used: float  # the degrees of freedom of the fit

    def at(self, exog: Floats) -> Floats:
        """Shape (n,), for the design `exog` (n, P)."""
        z = np.clip((exog - self.centre) * self.inverse_scales, -1e100, 1e100)
        return self.constant + np.maximum((z @ self.axes) ** 2 @ self.gains + self.rest * row_dot(z, z), 0)

    def loo_errors(self, exog: Floats, weights: Floats, y: Floats) -> Floats:
        """The leave-one-out errors (n, q) of this regression over their √(1 / w + h), which is √w e / √(1 - w h).

        Parameters
        ----------
        exog, weights : ndarrays of shapes (n, P) and (n,)
            From which it was estimated.
        y : ndarray of shape (n, q)
            Complete responses.
        """
        components = ((exog - self.centre) * self.inverse_scales) @ self.axes
        weighted = weights[:, None] * y
        offsets = y - self.constant * weighted.sum(0)
        errors = offsets - (components * (self.gains + self.rest)) @ (components.T @ (weights[:, None] * offsets))
        unfitted = 1 - weights * (self.constant + components**2 @ (self.gains + self.rest))
        return errors * np.sqrt(weights / np.maximum(unfitted, 1e-12))[:, None]


def fit_leverage(
    exog: Floats, weights: Floats, ridge: float, active: Flags, *, intercept: bool, standardize: bool
) -> Leverage:
    """From the cleaned training design (n, P), its rows' `weights` (n,), and the `active` columns (P,).

    The `ridge` λ acts on the standardised columns if they are to be `standardize`d, and else in their own units.
    """
    total = weights.sum()
    centre = weights @ exog / total if intercept else np.zeros(exog.shape[1])
    rooted = (exog - centre) * np.sqrt(weights / total)[:, None]
    inverse_scales = 1.0 * active
    if standardize or not ridge:
        inverse_scales = ratio(inverse_scales, np.linalg.norm(rooted, axis=0))
    _, lengths, axes = np.linalg.svd(rooted * inverse_scales, full_matrices=False)
    real = lengths**2 > SINGULAR * lengths.max(initial=0) ** 2
    values = lengths[real] ** 2
    rest = 1 / (total * ridge) if ridge and real.sum() < active.sum() else 0.0
    constant = 1 / total if intercept else 0.0
    return Leverage(
        centre=centre,
        inverse_scales=inverse_scales,
        axes=axes[real].T,
        gains=1 / (total * (values + ridge)) - rest,
        rest=rest,
        constant=constant,
        used=constant * total + float((values / (values + ridge)).sum()),
    )


@dataclass(frozen=True)
class ResponseScores:
    """Of n rows at one configuration of their predictors. All arrays are (n, q)."""

    expected: Floats
    scores: Floats  # standard normal in clean cells; NaN where missing
    sds: Floats  # of the errors of prediction

    @property
    def log_likelihood(self) -> Floats:
        """Shape (n,), up to a constant, as if the responses were independent."""
        return -np.nansum(np.minimum(self.scores**2, MAX_SQUARE) / 2 + np.log(self.sds), axis=1)


@dataclass(frozen=True)
class ResponseChecker:
    """The error of prediction has the variance σ(x)² / w + σ² h(x) + the imputations' variance."""

    coefficients: Floats  # (1 + P, q)
    noise: Noise
    missing: MissingModel
    leverage: Leverage
    table: Floats  # (q, K) the quantiles of the errors over their estimated standard deviations

    def check(self, rows: Problem, cleaned: Cleaned, exog: Floats) -> ResponseScores:
        """The responses of `rows`, whose variables were so `cleaned` as to give the design `exog` (n, P)."""
        slopes = self.coefficients[1:]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # a cell may be huge, and a weight 0
            expected = self.coefficients[0] + exog @ slopes
            if np.isnan(rows.endog).all():
                return ResponseScores(expected=expected, scores=rows.endog, sds=np.ones(expected.shape))
            variances = self.noise.deviations(exog) ** 2 / rows.weights[:, None]
            variances += self.noise.scales**2 * self.leverage.at(exog)[:, None]
            variances += imputation_variances(rows, cleaned, self.missing, slopes)
            sds = np.maximum(np.sqrt(variances), 1e-150)
            errors = np.clip((rows.endog - expected) / sds, -FARTHEST, FARTHEST)
        return ResponseScores(expected=expected, scores=normal_scores(errors, self.table), sds=sds)


def error_table(noise: Noise, df: float) -> Floats:
    """The errors' quantiles (q, K), widened as from Gaussian to Student by a scale with `df` degrees of freedom."""
    widening = ratio(np.abs(t_table(np.array([max(df, MIN_DF)]))), np.abs(SCORES), 1)
    shape = np.where(np.isnan(noise.shape), SCORES, noise.shape)  # a response that was set aside has none
    middle = shape[:, len(SCORES) // 2, None]
    return middle + (shape - middle) * widening
