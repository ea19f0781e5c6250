"""The sandwich covariance of the refinement's estimating equations.

To first order, the error of the coefficients is the sum of the rows' scores times the inverse derivative of the
equations. That derivative includes how the posterior probabilities follow the coefficients, so the uncertainty about
which cells are outliers widens the intervals.
"""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.refined import equations
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import MOST_LOSS, SMALL_GROUP_FACTOR
from cellreg.engine.numerics.arrays import (
    Floats,
    Indices,
    chunks,
    eigh,
    from_eigen,
    label_sums,
    ratio,
    row_dot,
    symmetric_root,
    transpose,
    weighted_grams,
)

MOST_JOINT = 1200  # coefficients in one derivative; beyond that, groups of responses are taken apart


@dataclass(frozen=True)
class Linearisation:
    """The equations near their solution. Coefficients run response by response."""

    derivatives: list[Floats]  # (g * k, g * k) for each group of g responses
    terms: Floats  # (n, q * k) what each row adds
    leverages: Floats  # (n, q)
    design: Floats  # (n, k) expected
    inverses: Floats  # (q, k, k) of the whole table's curvatures
    weights: Floats  # (n, q) of the rows in those
    errors: Floats  # (n, q) the factor of the design in each term, over its deviation; 0 where a cell is not used
    variances: Floats  # (n, q) of that factor, were the row's errors like those of the others
    noise: Floats  # (q, k, k) the covariance that the residuals lack, for having been fitted

    @property
    def widened(self) -> Floats:
        """The terms (n, q * k), widened for leverage."""
        n, q = self.leverages.shape
        return (self.terms.reshape(n, q, -1) * np.sqrt(1 + self.leverages)[..., None]).reshape(n, -1)

    def leverage_of(self, labels: Indices) -> tuple[Floats, Floats]:
        """For the units with `labels` (n,): their sums (u, k) of the design, and their means' leverages (u, q)."""
        sums, counts = label_sums(self.design, labels), np.bincount(labels)[:, None]
        reach = np.column_stack([row_dot(sums @ each, sums) for each in self.inverses])
        return sums, np.minimum(reach * label_sums(self.weights, labels) / counts**2, 1)


def groups(state: State) -> list[slice]:
    """Of the responses."""
    k, q = state.solution.shape
    return list(chunks(q, k, MOST_JOINT))


def linearise(state: State, inverses: Floats) -> Linearisation:
    """At `state`; the `inverses` (q, k, k) of the whole table's curvatures give the rows' leverages."""
    fit, parts, (k, q) = state.fit, state.terms, state.solution.shape
    shares, doubt, n = fit.shares, transpose(state.configurations.imputation_root.padded()), len(state.rows.y)
    precision, error_cov = fit.covariances.precisions(), fit.covariances.of_errors()
    through = doubt @ fit.covariances.effects.padded()  # (R, k, q) the covariance of the true design with the responses
    design = state.configurations.design + (through @ fit.pull[..., None])[..., 0]
    counted = equations.weights(fit, parts)
    reach = np.column_stack([row_dot(design @ each, design) for each in inverses])
    leverages = np.minimum(fit.by_row(counted * reach), 1)
    # A row's term, were its errors those of a typical row, has this variance for each unit of weight.
    unit = state.rows.relative_scales[fit.rows] ** 2 * parts.weights * counted
    typical = ratio(shares @ parts.mean**2, (unit * np.maximum(1 - leverages[fit.rows], 0.02)).sum(0))
    lacking = typical * unit * (leverages * (1 + leverages))[fit.rows]
    # An exact fit, or a heap, is no surer than if two of its rows were a rounding step off.
    lacking += np.maximum(state.scale.rounding**2 * min(8 / n, 1 / 3) - typical, 0) * counted
    noise = weighted_grams(design, (lacking + (state.rows.classification_variance * fit.residuals**2)).T)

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
        offsets = shares[:, None, None] * (score - mean_score[fit.rows])
        loss = sum(
            np.einsum("jra,rja->r", left.swapaxes(0, 1) @ inverses[group], right)
            for left, right in ((tails, pulled), (term, offsets))
        )
        damping = (MOST_LOSS / np.maximum(fit.by_row(np.asarray(loss)), MOST_LOSS))[fit.rows, None, None]
        derivative = -_products(damping * tails, pulled) - _products(damping * term, offsets)
        derivative += _products(shares[:, None, None] * ahead, behind).transpose(0, 3, 2, 1)
        weighted = (shares[:, None] * parts.tails)[..., None] * passed[:, :, group]
        for part in chunks(len(design), k * k, 1 << 22):
            derivative += _products(weighted[part], design[part, :, None] * design[part, None]).transpose(0, 2, 1, 3)
        derivatives.append(derivative.reshape(g * k, g * k))
    variances, weights = fit.by_row(typical * unit), fit.by_row(counted)
    errors = ratio(fit.by_row(shares[:, None] * parts.mean), np.sqrt(variances))
    rows = fit.by_row(shares[:, None] * design) / np.maximum(fit.by_row(shares), 1e-100)[:, None]
    return Linearisation(
        derivatives, terms.reshape(n, -1), leverages, rows, inverses, weights, errors, variances, noise
    )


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

    def variances(self, contrasts: Floats) -> Floats:
        """Of the `contrasts` (c, k) of each response's solution; shape (c, q)."""
        q, k, _ = self.noise.shape
        extra = np.einsum("jab,jl->jalb", symmetric_root(self.noise), np.eye(q)).reshape(q * k, q * k)
        return ((contrasts @ self.moves(np.vstack([self.root, extra]))) ** 2).sum(0)

    def coefficient_roots(self, block: int, to_coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Equation (8) for one block of g responses, in the factors that `SandwichErrors` holds.

        Parameters
        ----------
        block : int
            The position among the `derivatives`.
        to_coefficients : ndarray of shape (1 + P, k)
            The map from a response's solution to its intercept and slopes.

        Returns
        -------
        empirical : ndarray of shape (g, r, 1 + P)
        model_based : ndarray of shape (g, g * k, 1 + P)
        loadings : ndarray of shape (g, q)
        """
        k = self.noise.shape[1]
        start = sum(len(each) for each in self.derivatives[:block])
        stop = start + len(self.derivatives[block])
        responses = slice(start // k, stop // k)
        g = responses.stop - responses.start
        inverse = np.linalg.inv(self.derivatives[block]).T  # a row for each equation

        # The model-based parts of two responses' equations are correlated as their errors are.
        loadings, mixing = np.linalg.qr(symmetric_root(self.correlation)[:, responses])
        independent = symmetric_root(self.noise[responses]) @ inverse.reshape(g, k, g * k)
        model_based = (mixing @ independent.reshape(g, -1)).reshape(g * k, g * k)
        empirical = self.root[:, start:stop] @ inverse

        def by_response(root: Floats) -> Floats:
            return root.reshape(len(root), g, k).swapaxes(0, 1) @ to_coefficients.T

        return by_response(empirical), by_response(model_based), loadings.T


def shortfall(own: Floats, pooled: Floats, trained: Linearisation, share: float) -> Floats:
    """(14): what the rows' `own` covariance (q, k, k) of the equations may lack by chance, beside the `pooled` one.

    A small group often misses a long tail. Its mean and its variance are then both too low, so a test would find it.
    The rows that were `trained` from are this `share` of the table.
    """
    squares, out = trained.errors**2, np.zeros(own.shape)
    kurtosis = ratio((squares**2).sum(0) * (squares > 0).sum(0), squares.sum(0) ** 2) - 3
    for j in np.flatnonzero(kurtosis > 0):
        root = symmetric_root(pooled[j] + 1e-12 * np.trace(pooled[j]) * np.eye(len(own[j])))
        whiten = np.linalg.inv(root)
        ratios, axes = eigh(whiten @ own[j] @ whiten)
        parts = (trained.design @ (whiten @ axes)) ** 2 * trained.variances[:, j, None]
        chance = SMALL_GROUP_FACTOR * kurtosis[j] * share * ratio((parts**2).sum(0), parts.sum(0) ** 2)
        out[j] = from_eigen(np.maximum(1 - ratios, 0) * chance / (1 + chance), root @ axes)
    return out


def moments(terms: Floats, state: State, inverses: Floats) -> Floats:
    """The sums (2, q, 1 + P) of the 2nd and 4th powers of what each unit of `terms` does to each coefficient."""
    q, k, _ = inverses.shape
    to_coefficients = inverses @ state.basis.coefficients(np.eye(k)).T * np.append(1, state.basis.scales)
    squares = (terms.reshape(len(terms), q, k).swapaxes(0, 1) @ to_coefficients) ** 2
    return np.array([squares.sum(1), (squares**2).sum(1)])
