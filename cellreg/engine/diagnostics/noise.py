"""How far a clean response lies from its fitted value."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import INVERSE_DFS
from cellreg.engine.models.degrees_of_freedom import posterior_inverse_df
from cellreg.engine.models.variance import VarianceFunction, constant_variance
from cellreg.engine.numerics.arrays import Floats, zero_missing
from cellreg.engine.numerics.distributions import normal_cdf, normal_quantile, t_quantile
from cellreg.engine.numerics.student import t_log_density, t_normal_scores, t_squared_scale
from cellreg.engine.numerics.univariate import quantiles

SCORES = np.linspace(-3, 3, 25)


@dataclass(frozen=True)
class Noise:
    """The distribution of the errors, for prediction intervals."""

    variance_function: VarianceFunction
    scales: Floats  # (q,) at a relative scale, and a precision weight, of 1
    shape: Floats  # (q, K) the quantiles of the standardised errors at the normal `SCORES`

    def deviations(self, exog: Floats) -> Floats:
        """The errors' scales (n, q) in rows with this design (n, P)."""
        return self.scales * self.variance_function.at(exog)

    def quantiles(self, level: float) -> Floats:
        """Of the standardised errors (q,). Beyond the table they grow as a Gaussian's do."""
        score = normal_quantile(level)
        return np.array([np.interp(score, SCORES, each) for each in self.shape]) * max(abs(score) / SCORES[-1], 1)


def gaussian_noise(deviations: Floats, size: int) -> Noise:
    """Errors with these standard `deviations` (q,) in every row of a design with `size` columns."""
    q = len(deviations)
    return Noise(variance_function=constant_variance(size, q), scales=deviations, shape=np.tile(SCORES, (q, 1)))


def error_quantiles(errors: Floats) -> Floats:
    """The `shape` (q, K) of clean standardised `errors` (n, q) with NaN; Gaussian ones count as a few more rows."""
    counts = (~np.isnan(errors)).sum(0)[:, None]
    found = zero_missing(quantiles(errors.T, np.broadcast_to(normal_cdf(SCORES), (len(counts), len(SCORES)))))
    beyond = counts * normal_cdf(-np.abs(SCORES))  # rows beyond each quantile
    own = beyond / (beyond + 1)
    out = own * found + (1 - own) * np.sign(SCORES) * np.maximum(np.abs(SCORES), np.abs(found))
    return np.maximum.accumulate(out, axis=1)


@dataclass(frozen=True)
class Margins:
    """Each response's own t distribution. The common tails of the fit may suit none of them."""

    sizes: Floats  # (q,) over the fit's scales
    dfs: Floats  # (q,)

    @property
    def deviations(self) -> Floats:
        """Half the range (q,) of the middle 68%."""
        return self.sizes * t_quantile(self.dfs, normal_cdf(1))

    def scores(self, errors: Floats) -> Floats:
        """The normal scores of standardised `errors` (n, q). Beyond the cutoff they grow in proportion."""
        return t_normal_scores(errors / self.sizes, self.dfs)


def fit_margins(errors: Floats, weights: Floats, min_sizes: Floats) -> Margins:
    """Fit each response's scale by its profile likelihood, and its degrees of freedom by their posterior mean.

    Parameters
    ----------
    errors, weights : ndarray of shape (n, q)
        Standardised errors, with NaN, and how far each counts.
    min_sizes : ndarray of shape (q,)
        No scale falls below these.
    """
    squares = zero_missing(errors.T) ** 2
    square = np.ones((len(min_sizes), 1))
    logs = []
    sizes = []
    for df in 1 / INVERSE_DFS:
        square = t_squared_scale(squares, 1, weights.T, df, square, min_sizes[:, None] ** 2)
        logs.append((weights.T * (t_log_density(squares / square, df) - np.log(square) / 2)).sum(1))
        sizes.append(np.sqrt(square[:, 0]))
    inverse = posterior_inverse_df(np.transpose(logs))
    found = [np.interp(at, INVERSE_DFS, each) for at, each in zip(inverse, np.transpose(sizes), strict=True)]
    return Margins(sizes=np.array(found), dfs=1 / inverse)
