"""Which rows' terms go together in the sandwich: none, those of a cluster (12), or those close in time (13)."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.refined.sandwich import Linearisation
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import MOST_SERIES, WINDOW_FACTOR
from cellreg.engine.numerics.arrays import Floats, Indices, label_sums, ratio, weighted_grams
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class Summed:
    """Of a chunk of rows, for one target."""

    terms: Floats  # (u, q * k) their cross-product is the covariance of the equations
    df: float  # what the chunk adds to that covariance's
    noise: Floats | float  # (q, k, k) what the terms lack, since the fit follows a unit's mean error


@dataclass(frozen=True)
class Independent:
    def order(self, problem: Problem) -> Indices:
        return np.arange(len(problem.endog))

    def add_up(self, found: list[Linearisation], problem: Problem) -> list[Summed]:
        return [Summed(each.widened, np.inf, 0.0) for each in found]


@dataclass(frozen=True)
class Clustered:
    correlation: Floats  # (q,) of two errors in one cluster

    def order(self, problem: Problem) -> Indices:
        assert problem.clusters is not None
        return np.argsort(problem.clusters, kind="stable")

    def add_up(self, found: list[Linearisation], problem: Problem) -> list[Summed]:
        assert problem.clusters is not None
        labels = problem.clusters
        return [
            Summed(label_sums(each.widened, labels), labels.max() + 1, _lacking(each, labels, self.correlation))
            for each in found
        ]


@dataclass(frozen=True)
class Serial:
    """Newey and West's, from moving sums. Rows of one time are added up first, and each cluster is a series."""

    def order(self, problem: Problem) -> Indices:
        assert problem.time is not None
        return np.lexsort([problem.time] + ([] if problem.clusters is None else [problem.clusters]))

    def add_up(self, found: list[Linearisation], problem: Problem) -> list[Summed]:
        assert problem.time is not None
        series = np.zeros(len(problem.time), dtype=int) if problem.clusters is None else problem.clusters
        span = int(problem.time.max()) + 1
        keys, steps = np.unique(series * span + problem.time, return_inverse=True)
        series, count = keys // span, len(keys)
        length = _window(np.hstack([label_sums(each.errors, steps) for each in found]), count / (series[-1] + 1))
        places, out = np.arange(count) + series * length, []  # no window reaches from one series into the next
        blocks = np.unique(places // length, return_inverse=True)[1][steps]
        for each in found:
            padded = np.zeros((places[-1] + 2 * length, each.terms.shape[1]))
            padded[places + length] = label_sums(each.widened, steps)
            running = padded.cumsum(0)
            noise = _lacking(each, blocks, _correlation(each.errors, each.leverage_of(blocks)[1], blocks))
            out.append(Summed((running[length:] - running[:-length]) / np.sqrt(length), 1.5 * count / length, noise))
        return out


Units = Independent | Clustered | Serial


def choose_units(problem: Problem, trained: State, found: Linearisation) -> Units:
    """For the whole `problem`, given the linearisation that was `found` for the rows that were `trained` from."""
    labels = trained.problem.clusters
    if labels is None:
        return Independent() if problem.time is None else Serial()
    # Whole clusters allow for any serial correlation. Few of them have more to say as series, if each has its own
    # level.
    if problem.time is not None and labels.max() + 1 <= MOST_SERIES:
        vectors = fixed_basis(trained.problem.exog[:, problem.discrete]).vectors
        if np.allclose((label_sums(vectors, labels) ** 2).sum(1), np.bincount(labels), rtol=0.01):
            return Serial()
    return Clustered(_correlation(found.errors, found.leverage_of(labels)[1], labels))


def _window(errors: Floats, times: float) -> int:
    """The length of a moving sum for series of so many `times`, from their errors (t, c) in order."""
    lag_one = np.clip(ratio((errors[1:] * errors[:-1]).sum(0), (errors**2).sum(0)).max() + 3 / times, 0, 0.99)
    return max(round(min(max(WINDOW_FACTOR * lag_one / (1 - lag_one**2), times ** (1 / 3)), times / 3)), 1)


def _correlation(errors: Floats, leverages: Floats, labels: Indices) -> Floats:
    """Of two standardised `errors` (n, q) in one unit, whose mean has these `leverages` (u, q); shape (q,)."""
    counts, left = label_sums(1.0 * (errors != 0), labels), np.maximum(1 - leverages, 0)
    squares = ratio(label_sums(errors, labels) ** 2, counts)
    within = ratio((errors**2).sum(0) - squares.sum(0), np.maximum(counts - 1, 0).sum(0), 1)
    between = np.maximum(squares.sum(0) - within * left.sum(0), 0) / np.maximum(
        (left * counts).sum(0), counts.mean(0) + 1
    )
    return ratio(between, between + within)


def _lacking(found: Linearisation, labels: Indices, correlation: Floats) -> Floats:
    """The covariance (q, k, k) that the units' terms lose to the fit, were their errors alike in distribution."""
    sums, leverages = found.leverage_of(labels)
    counts = np.maximum(label_sums(1.0 * (found.weights > 0), labels), 1)
    scales = label_sums(np.sqrt(found.variances), labels) / counts
    # What a row loses on its own is in its noise already.
    shared = scales**2 * (correlation + (1 - correlation) / counts) * (1 - 1 / counts) * leverages
    return weighted_grams(sums, shared.T)
