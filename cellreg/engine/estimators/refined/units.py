"""Which rows' terms go together in the sandwich: none, those of a cluster (12), or those close in time (13)."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.refined.sandwich import Linearisation
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import MOST_SERIES, WINDOW_FACTOR
from cellreg.engine.numerics.arrays import Floats, Indices, label_sums, ratio, row_dot, transpose, weighted_grams
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.problem import Problem

WINDOW_DF = 1.5  # derived: Bartlett's kernel has this many degrees of freedom for each window's length of the series
AUTOCORRELATION_BIAS = 3  # chosen: over the number of times, about what fitting takes from a lag-one autocorrelation
MOST_AUTOCORRELATION = 0.99  # chosen: it keeps the window's length finite


@dataclass(frozen=True)
class Strata:
    """The design of clustered rows, split into the clusters' means and the deviations from those.

    An effect that a cluster's rows share adds to the variance of contrasts between clusters, and not of those within.
    """

    means: Floats  # (q, n, k) of each row's cluster, under each response's weights
    deviations: Floats  # (q, n, k)
    correlation: Floats  # (q,) of two errors in one cluster

    def grams(self, between: Floats, within: Floats) -> Floats:
        """The sum (q, k, k) of `between` m mᵀ + (1 - ρ) `within` d dᵀ over the rows, for weights of shape (n, q)."""
        of_means = transpose(self.means * between.T[..., None]) @ self.means
        return of_means + transpose(self.deviations * (within * (1 - self.correlation)).T[..., None]) @ self.deviations


@dataclass(frozen=True)
class Summed:
    """Of a chunk of rows, for one target."""

    terms: Floats  # (u, q * k) their cross-product is the covariance of the equations
    df: float  # what the chunk adds to that covariance's degrees of freedom
    noise: Floats | float  # (q, k, k) what the terms lack, since the fit follows a unit's mean error
    strata: Strata | None = None

    def covariance(self, design: Floats, variances: Floats) -> Floats:
        """Of the equations (q, k, k), as (14) takes it from the `design` (n, k) and the rows' `variances` (n, q)."""
        if self.strata is None:
            return weighted_grams(design, variances.T)
        return self.strata.grams(variances, variances)


@dataclass(frozen=True)
class Independent:
    """Equation (8)."""

    def order(self, problem: Problem) -> Indices:
        return np.arange(len(problem.endog))

    def add_up(self, found: list[Linearisation], problem: Problem) -> list[Summed]:
        return [Summed(terms=each.widened, df=np.inf, noise=0.0) for each in found]


@dataclass(frozen=True)
class Clustered:
    """Equation (12)."""

    correlation: Floats  # (q,) of two errors in one cluster
    count: int  # of the clusters in the whole table

    def order(self, problem: Problem) -> Indices:
        assert problem.clusters is not None
        return np.argsort(problem.clusters, kind="stable")

    def add_up(self, found: list[Linearisation], problem: Problem) -> list[Summed]:
        assert problem.clusters is not None
        return [self._add_up(each, problem.clusters) for each in found]

    def _add_up(self, found: Linearisation, labels: Indices) -> Summed:
        n = len(labels)
        totals = label_sums(found.weights[..., None] * found.design[:, None], labels)
        means = ratio(totals, label_sums(found.weights, labels)[..., None])[labels].swapaxes(0, 1)
        strata = Strata(means=means, deviations=found.design - means, correlation=self.correlation)
        leverages = found.leverages
        within = np.minimum(found.weights * row_dot(strata.deviations @ found.inverses, strata.deviations).T, 1)

        # A row's leverage may come from its cluster's own level, which takes nothing from a contrast within clusters.
        widening = np.sqrt(1 + np.maximum(within, 1 / (self.count - 1))) - np.sqrt(1 + leverages)
        changes = (widening * found.errors * np.sqrt(found.variances))[..., None] * strata.deviations.swapaxes(0, 1)
        by_stratum = strata.grams(
            found.variances * leverages * (1 + leverages), found.variances * within * (1 + within)
        )
        return Summed(
            terms=label_sums(found.widened + changes.reshape(n, -1), labels),
            df=labels.max() + 1,
            noise=by_stratum - found.leverage_noise + lost_to_fit(found, labels, self.correlation),
            strata=strata,
        )


@dataclass(frozen=True)
class Serial:
    """Equation (13), from moving sums. Rows of one time are added up first, and each cluster is a series."""

    def order(self, problem: Problem) -> Indices:
        assert problem.time is not None
        keys = [problem.time] if problem.clusters is None else [problem.time, problem.clusters]
        return np.lexsort(keys)

    def add_up(self, found: list[Linearisation], problem: Problem) -> list[Summed]:
        assert problem.time is not None
        series_of_row = np.zeros(len(problem.time), dtype=int) if problem.clusters is None else problem.clusters
        span = int(problem.time.max()) + 1
        keys, step_of_row = np.unique(series_of_row * span + problem.time, return_inverse=True)
        series = keys // span
        n_steps = len(keys)
        errors = np.hstack([label_sums(each.errors, step_of_row) for each in found])
        length = _window_length(errors, n_steps / (series[-1] + 1))
        places = np.arange(n_steps) + series * length  # no window runs from one series into the next
        blocks = np.unique(places // length, return_inverse=True)[1][step_of_row]

        out = []
        for each in found:
            padded = np.zeros((places[-1] + 2 * length, each.terms.shape[1]))
            padded[places + length] = label_sums(each.widened, step_of_row)
            running = padded.cumsum(0)
            correlation = intraclass_correlation(each.errors, each.leverage_of(blocks)[1], blocks)
            summed = Summed(
                terms=(running[length:] - running[:-length]) / np.sqrt(length),
                df=WINDOW_DF * n_steps / length,
                noise=lost_to_fit(each, blocks, correlation),
            )
            out.append(summed)
        return out


Units = Independent | Clustered | Serial


def choose_units(problem: Problem, trained: State, found: Linearisation) -> Units:
    """For the whole `problem`, given the linearisation that was `found` for the training rows."""
    labels = trained.problem.clusters
    if labels is None:
        return Independent() if problem.time is None else Serial()
    # Whole clusters allow for any serial correlation. A few say more as series, if each has its own level in the model.
    if problem.time is not None and labels.max() + 1 <= MOST_SERIES:
        vectors = fixed_basis(trained.problem.exog[:, problem.discrete]).vectors
        if np.allclose((label_sums(vectors, labels) ** 2).sum(1), np.bincount(labels), rtol=0.01):
            return Serial()
    assert problem.clusters is not None
    correlation = intraclass_correlation(found.errors, found.leverage_of(labels)[1], labels)
    return Clustered(correlation=correlation, count=int(problem.clusters.max()) + 1)


def _window_length(errors: Floats, n_times: float) -> int:
    """The length in (13), for series of `n_times` each, from their `errors` (t, c) in order."""
    lag_one = ratio((errors[1:] * errors[:-1]).sum(0), (errors**2).sum(0)).max()
    lag_one = np.clip(lag_one + AUTOCORRELATION_BIAS / n_times, 0, MOST_AUTOCORRELATION)
    length = max(WINDOW_FACTOR * lag_one / (1 - lag_one**2), n_times ** (1 / 3))
    return max(round(min(length, n_times / 3)), 1)


def intraclass_correlation(errors: Floats, leverages: Floats, labels: Indices) -> Floats:
    """The correlation (q,) of two errors in one unit, by a one-way analysis of variance.

    Parameters
    ----------
    errors : ndarray of shape (n, q)
        Standardised; 0 where a cell is not used.
    leverages : ndarray of shape (u, q)
        Of each unit's mean.
    labels : ndarray of shape (n,)
    """
    counts = label_sums((errors != 0).astype(float), labels)
    unfitted = np.maximum(1 - leverages, 0)
    between_squares = ratio(label_sums(errors, labels) ** 2, counts).sum(0)
    within = ratio((errors**2).sum(0) - between_squares, np.maximum(counts - 1, 0).sum(0), 1)
    excess = np.maximum(between_squares - within * unfitted.sum(0), 0)
    between = excess / np.maximum((unfitted * counts).sum(0), counts.mean(0) + 1)
    return ratio(between, between + within)


def lost_to_fit(found: Linearisation, labels: Indices, correlation: Floats) -> Floats:
    """The expectation in (12): the covariance (q, k, k) that the terms of units with `labels` (n,) lose to the fit."""
    sums, leverages = found.leverage_of(labels)
    counts = np.maximum(label_sums((found.weights > 0).astype(float), labels), 1)
    scales = label_sums(np.sqrt(found.variances), labels) / counts
    # What a row loses on its own is in (8) already.
    lost = scales**2 * (correlation + (1 - correlation) / counts) * (1 - 1 / counts) * leverages
    return weighted_grams(sums, lost.T)
