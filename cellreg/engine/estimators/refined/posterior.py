"""Equation (5): the posterior probability of each contamination pattern, given the responses."""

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

    scales: Floats  # (q,) sigma
    correlation: Floats  # (q, q) R
    df: float  # nu
    row_odds: float  # rho of (4)


@dataclass(frozen=True)
class Rows:
    """What the likelihood needs of n rows, besides their patterns."""

    y: Floats  # (n, q) standardised, with NaN
    relative_scales: Floats  # (n, q) s / sqrt(w) of (2)
    weights: Floats  # (n, q) in the estimating equations
    log_outlying_cell: Floats  # (n, q) the log of eta_ij in (4); 0 where missing
    log_outlying_row: Floats  # (n,) the log of eta_i, without `Errors.row_odds`
    # (n, q) times a squared residual, this is the variance that an uncertain classification adds to its term.
    classification_variance: Floats | float = 0.0
    # (c, q) the relative scales and the weights at each way to fill the missing levels, where they differ from a row's.
    completion_scales: Floats | None = None
    completion_weights: Floats | None = None

    def scales_of(self, configurations: Configurations) -> Floats:
        """The relative scales (R, q) of these patterns."""
        return _by_pattern(self.relative_scales, self.completion_scales, configurations)

    def weights_of(self, configurations: Configurations) -> Floats:
        """Their weights (R, q)."""
        return _by_pattern(self.weights, self.completion_weights, configurations)

    def scaled_like(self, other: "Rows") -> "Rows":
        """With the relative scales and the weights of the `other` rows."""
        return replace(
            self,
            relative_scales=other.relative_scales,
            weights=other.weights,
            completion_scales=other.completion_scales,
            completion_weights=other.completion_weights,
        )


def _by_pattern(by_row: Floats, by_completion: Floats | None, configurations: Configurations) -> Floats:
    if by_completion is None or configurations.completions is None:
        return by_row.take(configurations.patterns.rows, 0)
    return by_completion.take(configurations.completions, 0)


@dataclass(frozen=True)
class Posterior:
    """Each of R patterns, under given coefficients and errors."""

    configurations: Configurations
    residuals: Floats  # (R, q); 0 where missing
    covariances: Covariances
    solved_residuals: Floats  # (R, q) the precision times the residuals
    distances: Floats  # (R,) squared Mahalanobis distances
    counts: Indices  # (R,) of clean responses
    log_rest: Floats  # (R,) log L, without the part that depends on the degrees of freedom
    log_outlying_row: Floats  # (n,) the log of eta_i
    starts: Indices  # (n,) each row's first pattern
    df: float
    shares: Floats  # (R,) the posterior probabilities P
    log_conditional: Floats  # (R,) their logarithms, given that the row is no outlier
    row_outlier_prob: Floats  # (n,)
    log_likelihood: Floats  # (n,)

    @cached_property
    def tail_weights(self) -> Floats:
        """The t weights tau of (6), of shape (R,); below 1 where the responses lie far out."""
        return (self.df + self.counts) / (self.df + self.distances)

    @property
    def errors(self) -> Floats:
        """The expected errors (R, q): what is left of the residuals once the imputations take their part."""
        return self.covariances.times_errors(self.solved_residuals)

    @cached_property
    def best(self) -> Indices:
        """Each row's likeliest pattern (n,)."""
        greatest = np.maximum.reduceat(self.log_conditional, self.starts)
        top = np.flatnonzero(self.log_conditional == greatest[self.rows])
        return top[np.searchsorted(top, self.starts)]

    @property
    def rows(self) -> Indices:
        """Each pattern's row (R,)."""
        return self.configurations.patterns.rows

    def by_row(self, values: Floats) -> Floats:
        """Sum `values` (R, ...) over each row's patterns."""
        return run_sums(values, self.starts)

    def probability(self, flags: Flags) -> Floats:
        """The posterior probabilities (n, c) of `flags` (R, c), given that the row is no outlier."""
        return self.by_row(np.exp(self.log_conditional)[:, None] * flags)

    def take(self, kept: Indices, row_shift: float) -> "Posterior":
        """With only the `kept` patterns, and `row_shift` added to the log odds of an outlying row."""
        configurations = self.configurations.take(kept)
        return replace(
            self,
            configurations=configurations,
            residuals=self.residuals.take(kept, 0),
            covariances=self.covariances.take(kept),
            solved_residuals=self.solved_residuals.take(kept, 0),
            distances=self.distances.take(kept),
            counts=self.counts.take(kept),
            log_rest=self.log_rest.take(kept),
            log_outlying_row=self.log_outlying_row + row_shift,
            starts=np.searchsorted(configurations.patterns.rows, np.arange(len(self.starts))),
        ).normalised()

    def log_likelihoods(self, dfs: Floats, factors: Floats) -> Floats:
        """Of the whole table (g,), under each of these `dfs` (g,), with every scale times its one of `factors` (g,)."""
        logs = self._log_joint(dfs[:, None], factors[:, None]).T
        return np.logaddexp(self._log_sum_by_row(logs), self.log_outlying_row[:, None]).sum(0)

    def normalised(self) -> "Posterior":
        """With the probabilities that follow from the other fields."""
        logs = self._log_joint(self.df, 1.0)
        log_regular = self._log_sum_by_row(logs)
        log_total = np.logaddexp(log_regular, self.log_outlying_row)
        return replace(
            self,
            shares=np.exp(logs - log_total[self.rows]),
            log_conditional=logs - log_regular[self.rows],
            row_outlier_prob=np.exp(self.log_outlying_row - log_total),
            log_likelihood=log_total,
        )

    def _log_joint(self, df: Floats | float, factor: Floats | float) -> Floats:
        """log L of (5), of shape (..., R), under `df` and with every scale times `factor`, both (..., 1)."""
        log_density = t_log_density(self.distances / factor**2, df, self.counts)
        return self.log_rest + log_density - self.counts * np.log(factor)

    def _log_sum_by_row(self, logs: Floats) -> Floats:
        greatest = np.maximum.reduceat(logs, self.starts)
        return greatest + np.log(self.by_row(np.exp(logs - greatest.take(self.rows, 0))))


def posterior(configurations: Configurations, rows: Rows, solution: Floats, errors: Errors) -> Posterior:
    """The E step; equation (5).

    Parameters
    ----------
    configurations : Configurations
        R patterns of n rows, with the design's mean (R, k) and a root of its covariance under each.
    rows : Rows
        The responses (n, q), their relative scales, and the outliers' densities (4).
    solution : ndarray of shape (k, q)
        The coefficients, in the design's basis.
    errors : Errors
    """
    of_row = configurations.patterns.rows
    masked = configurations.patterns.y
    root = configurations.imputation_root
    residuals = zero_missing(rows.y.take(of_row, 0) - configurations.design @ solution)
    covariances = Covariances(
        correlation=errors.correlation,
        scales=errors.scales * rows.scales_of(configurations),
        effects=root.having(root.values @ solution),
        masked=masked,
    )
    solved_residuals, logdet = covariances.solve(residuals)
    log_outliers = row_dot(masked.astype(float), rows.log_outlying_cell.take(of_row, 0))
    unset = np.empty(0)
    return Posterior(
        configurations=configurations,
        residuals=residuals,
        covariances=covariances,
        solved_residuals=solved_residuals,
        distances=np.maximum(row_dot(solved_residuals, residuals), 0),
        counts=masked.shape[1] - masked.sum(1),
        log_rest=configurations.log_prior + log_outliers - logdet / 2,
        log_outlying_row=rows.log_outlying_row + math.log(errors.row_odds),
        starts=np.searchsorted(of_row, np.arange(len(rows.y))),
        df=errors.df,
        shares=unset,
        log_conditional=unset,
        row_outlier_prob=unset,
        log_likelihood=unset,
    ).normalised()


def response_odds(fit: Posterior, rows: Rows) -> Floats:
    """Roughly, the log odds (n, q) that each response is an outlier, given the rest of its row's likeliest pattern.

    They only guide the search for patterns, and are NaN where a response is missing.
    """
    covariances = fit.covariances.take(fit.best)
    solved = fit.solved_residuals[fit.best]
    masked = covariances.masked
    precision = covariances.precisions()
    cov = covariances.whole()

    # Each response given the other clean ones, by one formula if it is among them and another if it is not.
    variance_if_clean = 1 / np.where(masked, 1, diagonal(precision))
    variance_if_masked = np.maximum(diagonal(cov) - row_dot(cov @ precision, cov), 1e-6 * covariances.scales**2)
    residual_if_masked = fit.residuals[fit.best] - np.einsum("rjk,rk->rj", cov, solved)
    residuals = np.where(masked, residual_if_masked, solved * variance_if_clean)
    variances = np.where(masked, variance_if_masked, variance_if_clean)

    deviance = (fit.df + 1) * np.log1p(residuals**2 / (fit.df * variances)) + np.log(2 * math.pi * variances)
    return np.where(np.isnan(rows.y), np.nan, rows.log_outlying_cell + deviance / 2)
