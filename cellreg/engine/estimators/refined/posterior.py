"""(5): the chance of each reading, given the responses."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.estimators.refined.covariances import Covariances
from cellreg.engine.models.patterns import Configurations
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, diagonal, row_dot, run_sums, zero_missing
from cellreg.engine.numerics.student import t_log_density


@dataclass(frozen=True)
class Errors:
    """The distribution (2) of the standardised errors."""

    scales: Floats  # (q,)
    correlation: Floats  # (q, q)
    df: float
    row_odds: float  # that a row is bad


@dataclass(frozen=True)
class Rows:
    """What the likelihood needs of n rows, besides their readings."""

    y: Floats  # (n, q) standardised, with NaN
    relative_scales: Floats  # (n, q) relative scales of the errors
    weights: Floats  # (n, q) in the estimating equations
    bad_odds: Floats  # (n, q) the log of a bad cell's density, times its prior odds; 0 where missing
    log_bad_row: Floats  # (n,) the same for a bad row, but for `Errors.row_odds`
    classification_variance: Floats | float = (
        0.0  # (n, q) times a squared residual: the variance that doubt about it adds to its term
    )


@dataclass(frozen=True)
class Posterior:
    """Each of R readings under given coefficients and errors."""

    configurations: Configurations
    residuals: Floats  # (R, q); 0 where missing
    covariances: Covariances
    pull: Floats  # (R, q) the precision times the residuals
    distances: Floats  # (R,) squared
    counts: Indices  # (R,) visible responses
    log_rest: Floats  # (R,) the log likelihood and prior, but for what depends on the degrees of freedom
    log_bad_row: Floats  # (n,)
    starts: Indices  # (n,) each row's first reading
    df: float
    shares: Floats  # (R,) posterior probabilities
    log_good: Floats  # (R,) their logarithms, given that the row is not bad
    row_outlier_prob: Floats  # (n,)
    log_likelihood: Floats  # (n,)

    @cached_property
    def tail_weights(self) -> Floats:
        """Shape (R,); below 1 where the responses lie far out."""
        return (self.df + self.counts) / (self.df + self.distances)

    @property
    def errors(self) -> Floats:
        """The expected errors (R, q): what is left of the residuals once the repairs take their part."""
        return self.covariances.times_errors(self.pull)

    @cached_property
    def best(self) -> Indices:
        """Each row's likeliest reading (n,)."""
        top = np.flatnonzero(self.log_good == np.maximum.reduceat(self.log_good, self.starts)[self.rows])
        return top[np.searchsorted(top, self.starts)]

    @property
    def rows(self) -> Indices:
        return self.configurations.patterns.rows

    def by_row(self, values: Floats) -> Floats:
        """Sum `values` (R, ...) over each row's readings."""
        return run_sums(values, self.starts)

    def chance(self, flags: Flags) -> Floats:
        """The posterior probabilities (n, c) of `flags` (R, c), given that the row is not bad."""
        return self.by_row(np.exp(self.log_good)[:, None] * flags)

    def take(self, kept: Indices, row_shift: float) -> "Posterior":
        """With only the `kept` readings, and `row_shift` added to the log odds of a bad row."""
        names = "residuals", "pull", "distances", "counts", "log_rest"
        configurations, parts = (
            self.configurations.take(kept),
            {name: getattr(self, name).take(kept, 0) for name in names},
        )
        parts["covariances"] = self.covariances.take(kept)
        starts = np.searchsorted(configurations.patterns.rows, np.arange(len(self.starts)))
        return replace(
            self, configurations=configurations, starts=starts, log_bad_row=self.log_bad_row + row_shift, **parts
        ).weigh(self.df)

    def _logs(self, df: Floats | float, size: Floats | float) -> Floats:
        """log L of (5), (..., R), under `df` and with every scale times `size`, both (..., 1)."""
        return self.log_rest + t_log_density(self.distances / size**2, df, self.counts) - self.counts * np.log(size)

    def log_likelihoods(self, dfs: Floats, sizes: Floats) -> Floats:
        """Of all rows (g,), under each of these `dfs` and `sizes` (g,)."""
        logs = self._logs(dfs[:, None], sizes[:, None]).T
        top = np.maximum.reduceat(logs, self.starts)
        good = top + np.log(self.by_row(np.exp(logs - top.take(self.rows, 0))))
        return np.logaddexp(good, self.log_bad_row[:, None]).sum(0)

    def weigh(self, df: float) -> "Posterior":
        """With the readings' chances, under these degrees of freedom."""
        logs = self._logs(df, 1.0)
        top = np.maximum.reduceat(logs, self.starts)
        good = top + np.log(self.by_row(np.exp(logs - top[self.rows])))
        total = np.logaddexp(good, self.log_bad_row)
        return replace(
            self,
            df=df,
            shares=np.exp(logs - total[self.rows]),
            log_good=logs - good[self.rows],
            row_outlier_prob=np.exp(self.log_bad_row - total),
            log_likelihood=total,
        )


def posterior(configurations: Configurations, rows: Rows, solution: Floats, errors: Errors) -> Posterior:
    """Weigh the `configurations` under the coefficients `solution` (k, q)."""
    of_row, masked = configurations.patterns.rows, configurations.patterns.y
    q = masked.shape[1]
    residuals = zero_missing(rows.y.take(of_row, 0) - configurations.design @ solution)
    effects = configurations.imputation_root.having(configurations.imputation_root.values @ solution)
    covariances = Covariances(errors.correlation, errors.scales * rows.relative_scales.take(of_row, 0), effects, masked)
    pull, logdet = covariances.solve(residuals)
    log_rest = configurations.log_prior + row_dot(1.0 * masked, rows.bad_odds.take(of_row, 0)) - logdet / 2
    log_bad_row = rows.log_bad_row + math.log(errors.row_odds)
    starts, blank = np.searchsorted(of_row, np.arange(len(rows.y))), np.empty(0)
    distances, counts = np.maximum(row_dot(pull, residuals), 0), q - masked.sum(1)
    parts = configurations, residuals, covariances, pull, distances, counts, log_rest, log_bad_row, starts
    return Posterior(*parts, errors.df, blank, blank, blank, blank).weigh(errors.df)


def response_odds(fit: Posterior, rows: Rows) -> Floats:
    """Roughly, the log odds (n, q) that each response is bad, with the rest as in the row's likeliest reading."""
    covariances, pull = fit.covariances.take(fit.best), fit.pull[fit.best]
    masked, precision, cov = covariances.masked, covariances.precisions(), covariances.whole()
    inside = 1 / np.where(masked, 1, diagonal(precision))
    outside = np.maximum(diagonal(cov) - row_dot(cov @ precision, cov), 1e-6 * covariances.scales**2)
    residuals = np.where(masked, fit.residuals[fit.best] - np.einsum("rjk,rk->rj", cov, pull), pull * inside)
    variances = np.where(masked, outside, inside)
    surprise = (fit.df + 1) * np.log1p(residuals**2 / (fit.df * variances)) + np.log(2 * math.pi * variances)
    return np.where(rows.y == rows.y, rows.bad_odds + surprise / 2, np.nan)
