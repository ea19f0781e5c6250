"""A linearised multiplier bootstrap of the refinement's estimating equations.

A resample gives each row, or cluster, a random weight. To first order it moves the coefficients by the weighted sum of
the rows' terms, times the inverse derivative of the equations. That derivative includes how the readings' chances
follow the coefficients, so the doubt about which cells are bad widens the intervals.
"""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import (
    Floats,
    Indices,
    chunks,
    from_eigen,
    ratio,
    row_dot,
    run_sums,
    symmetric_root,
    transpose,
    weighted_grams,
)
from cellreg.engine.refined import equations
from cellreg.engine.refined.constants import MOST_LOSS
from cellreg.engine.refined.state import State

MOST_JOINT = 1200  # coefficients in one derivative; beyond that, groups of responses are taken apart


@dataclass(frozen=True)
class Linearisation:
    """The equations near their solution. Coefficients run response by response."""

    derivatives: list[Floats]  # (g * k, g * k) for each group of g responses
    terms: Floats  # (n, q * k) what each row adds
    leverages: Floats  # (n, q)
    noise: Floats  # (q, k, k) the covariance that the residuals lack, for having been fitted


def groups(state: State) -> list[slice]:
    """Of the responses."""
    k, q = state.solution.shape
    return list(chunks(q, k, MOST_JOINT))


def linearise(state: State, inverses: Floats) -> Linearisation:
    """At `state`; the `inverses` (q, k, k) of the whole table's curvatures give the rows' leverages."""
    fit, parts, (k, q) = state.fit, state.terms, state.solution.shape
    shares, doubt, n = fit.shares, transpose(state.readings.doubt.padded()), len(state.rows.y)
    precision, error_cov = fit.covariances.precisions(), fit.covariances.of_errors()
    through = doubt @ fit.covariances.effects.padded()  # (R, k, q) the covariance of the true design with the responses
    design = state.readings.design + (through @ fit.pull[..., None])[..., 0]
    counted = equations.weights(fit, parts)
    reach = np.column_stack([row_dot(design @ each, design) for each in inverses])
    leverages = np.minimum(fit.by_row(counted * reach), 1)
    # A row's term, were its errors those of a typical row, has this variance for each unit of weight.
    unit = state.rows.spreads[fit.rows] ** 2 * parts.weights * counted
    typical = ratio(shares @ parts.mean**2, (unit * np.maximum(1 - leverages[fit.rows], 0.02)).sum(0))
    lacking = typical * unit * (leverages * (1 + leverages))[fit.rows]
    # An exact fit, or a heap, is no surer than if two of its rows were a rounding step off.
    lacking += np.maximum(state.scale.rounding**2 * min(8 / n, 1 / 3) - typical, 0) * counted
    noise = weighted_grams(design, lacking.T)

    derivatives, terms = [], np.empty((n, q, k))
    for group in groups(state):
        g = group.stop - group.start
        passed = error_cov[:, group] @ precision * parts.weights[:, group, None]
        ahead, behind = passed @ transpose(through), precision[:, group] @ transpose(through)
        pulled = fit.pull[:, group, None] * design[:, None]
        main = parts.mean[:, group, None] * design[:, None]
        term, score = main - ahead, fit.tail_weights[:, None, None] * pulled - behind
        terms[:, group] = fit.by_row(shares[:, None, None] * term)
        mean_score = fit.by_row(shares[:, None, None] * score)
        # What is lost as the tail weights and the readings' chances follow the coefficients:
        tails = (2 * shares * fit.tail_weights / (fit.df + fit.counts))[:, None, None] * main
        tails *= ~state.rows.coarse[group, None]
        offsets = shares[:, None, None] * (score - mean_score[fit.rows])
        loss = sum(
            np.einsum("jra,rja->r", left.swapaxes(0, 1) @ inverses[group], right)
            for left, right in ((tails, pulled), (term, offsets))
        )
        damping = (MOST_LOSS / np.maximum(fit.by_row(np.asarray(loss)), MOST_LOSS))[fit.rows, None, None]
        derivative = -_products(damping * tails, pulled) - _products(damping * term, offsets)
        derivative += _products(shares[:, None, None] * ahead, behind).transpose(0, 3, 2, 1)
        weighted = (shares[:, None] * parts.tails[:, group])[..., None] * passed[:, :, group]
        for part in chunks(len(design), k * k, 1 << 22):
            derivative += _products(weighted[part], design[part, :, None] * design[part, None]).transpose(0, 2, 1, 3)
        derivatives.append(derivative.reshape(g * k, g * k))
    return Linearisation(derivatives, terms.reshape(n, -1), leverages, noise)


def _products(left: Floats, right: Floats) -> Floats:
    return np.tensordot(left, right, (0, 0))


@dataclass(frozen=True)
class Sandwich:
    """The linearisation of a whole table."""

    derivatives: list[Floats]  # with the penalty
    root: Floats  # (r, q * k) its cross-product is the covariance of the equations
    noise: Floats  # (q, k, k)
    correlation: Floats  # (q, q) of the errors
    df: float  # of the estimated covariance

    def moves(self, pulls: Floats) -> Floats:
        """The changes (b, k, q) in the solution when `pulls` (b, q * k) are added to the equations."""
        parts = np.split(pulls, np.cumsum([len(each) for each in self.derivatives[:-1]], dtype=int), axis=1)
        moves = np.hstack([np.linalg.solve(each, part.T).T for each, part in zip(self.derivatives, parts, strict=True)])
        return transpose(moves.reshape(len(pulls), len(self.noise), -1))

    def resample(self, count: int, rng: np.random.Generator) -> Floats:
        """The changes (count, k, q) in as many resamples. They come in opposite pairs."""
        half, (q, k, _), r = (count + 1) // 2, self.noise.shape, len(self.root)
        normals = rng.standard_normal((half, r + q * k))
        if half > normals.shape[1]:  # with exactly unit covariance, the standard errors owe nothing to chance
            values, axes = np.linalg.eigh(normals.T @ normals / half)
            normals = normals @ from_eigen(values**-0.5, axes)
        extra = symmetric_root(self.correlation) @ normals[:, r:].reshape(half, q, k)
        pulls = normals[:, :r] @ self.root + (extra.swapaxes(0, 1) @ symmetric_root(self.noise)).swapaxes(0, 1).reshape(
            half, -1
        )
        moves = self.moves(pulls * np.sqrt(self.df / rng.chisquare(self.df, (half, 1))))
        return np.stack([moves, -moves], axis=1).reshape(-1, k, q)[:count]


def unit_terms(found: Linearisation, clusters: Indices | None) -> Floats:
    """The terms (units, q * k) of the rows or their `clusters` (n,), widened for leverage."""
    n, q = found.leverages.shape
    terms = (found.terms.reshape(n, q, -1) * np.sqrt(1 + found.leverages)[..., None]).reshape(n, -1)
    if clusters is None:
        return terms
    order = np.argsort(clusters, kind="stable")
    return run_sums(terms[order], np.flatnonzero(np.diff(clusters[order], prepend=-1)))


def moments(terms: Floats, state: State, inverses: Floats) -> Floats:
    """The sums (2, q, 1 + P) of the 2nd and 4th powers of what each unit of `terms` does to each coefficient."""
    q, k, _ = inverses.shape
    to_coefficients = inverses @ state.basis.coefficients(np.eye(k)).T * np.append(1, state.basis.scales)
    squares = (terms.reshape(len(terms), q, k).swapaxes(0, 1) @ to_coefficients) ** 2
    return np.array([squares.sum(1), (squares**2).sum(1)])
