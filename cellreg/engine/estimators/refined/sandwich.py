"""The sandwich covariance of the refinement's estimating equations.

To first order, the error of the coefficients is the sum of the rows' scores times the inverse derivative of the
equations. That derivative includes how the posterior probabilities follow the coefficients, so the uncertainty about
which cells are outliers widens the intervals.
"""

from dataclasses import dataclass

import numpy as np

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
LEAST_UNFITTED = 0.02  # chosen: of one less a leverage, so that a saturated fit still has a dispersion
ROUNDING_SQUARES = 8  # derived: an exact fit is no surer than if two rows were off by a step, which is two half steps
UNIFORM_VARIANCE = 1 / 3  # derived: of a rounding error, in squared half steps


@dataclass(frozen=True)
class Linearisation:
    """The equations near their solution. Coefficients run response by response."""

    derivatives: list[Floats]  # (g * k, g * k) for each group of g responses
    terms: Floats  # (n, q * k) what each row adds
    leverages: Floats  # (n, q)
    design: Floats  # (n, k) expected
    inverses: Floats  # (q, k, k) of the whole table's curvatures
    weights: Floats  # (n, q) of the rows in those
    errors: Floats  # (n, q) the factor of the design in each term, over its scale; 0 where a cell is not used
    variances: Floats  # (n, q) of that factor, were the row's errors like those of the others
    noise: Floats  # (q, k, k) the covariance that the residuals lack, for having been fitted
    leverage_noise: Floats  # (q, k, k) the part of that which takes the rows as independent: the expectation in (8)

    @property
    def widened(self) -> Floats:
        """The terms (n, q * k), widened for leverage."""
        n, q = self.leverages.shape
        return (self.terms.reshape(n, q, -1) * np.sqrt(1 + self.leverages)[..., None]).reshape(n, -1)

    def leverage_of(self, labels: Indices) -> tuple[Floats, Floats]:
        """For the units with `labels` (n,): their sums (u, k) of the design, and their means' leverages (u, q)."""
        sums = label_sums(self.design, labels)
        counts = np.bincount(labels)[:, None]
        leverages = _unit_leverages(sums, self.inverses) * label_sums(self.weights, labels) / counts**2
        return sums, np.minimum(leverages, 1)


def groups(state: State) -> list[slice]:
    """Of the responses that share one derivative."""
    k, q = state.solution.shape
    return list(chunks(q, k, MOST_JOINT))


def linearise(state: State, inverses: Floats) -> Linearisation:
    """The parts of equation (8), at the solution of `state`.

    Parameters
    ----------
    state : State
        Of n rows, which may be a chunk of the table.
    inverses : ndarray of shape (q, k, k)
        Of the whole table's curvatures. They give the rows' leverages.
    """
    fit = state.fit
    parts = state.terms
    n = len(state.rows.y)
    probabilities = fit.shares
    working = state.working_weights
    # (R, k, q) C B, the covariance of the true design row with the responses.
    cross_cov = transpose(state.configurations.imputation_root.padded()) @ fit.covariances.effects.padded()
    design = state.configurations.design + (cross_cov @ fit.solved_residuals[..., None])[..., 0]
    leverages = np.minimum(fit.by_row(working * _unit_leverages(design, inverses)), 1)

    # A pattern's term, were its errors like those of the other rows, has the variance dispersion * relative_variances.
    relative_variances = state.rows.scales_of(state.configurations) ** 2 * parts.weights * working
    unfitted = np.maximum(1 - leverages[fit.rows], LEAST_UNFITTED)
    dispersion = ratio(probabilities @ parts.of_design**2, (relative_variances * unfitted).sum(0))
    lost_to_fit = dispersion * relative_variances * (leverages * (1 + leverages))[fit.rows]
    leverage_noise = weighted_grams(design, lost_to_fit.T)
    rounding_variance = state.scale.rounding**2 * min(ROUNDING_SQUARES / n, UNIFORM_VARIANCE)
    lost_to_fit += np.maximum(rounding_variance - dispersion, 0) * working
    uncertainty = np.broadcast_to(state.rows.classification_variance, state.rows.y.shape)[fit.rows]
    noise = weighted_grams(design, (lost_to_fit + probabilities[:, None] * uncertainty * fit.residuals**2).T)

    derivatives, terms = _differentiate(state, design, cross_cov, inverses)
    variances = fit.by_row(dispersion * relative_variances)
    totals = np.maximum(fit.by_row(probabilities), 1e-100)
    return Linearisation(
        derivatives=derivatives,
        terms=terms.reshape(n, -1),
        leverages=leverages,
        design=fit.by_row(probabilities[:, None] * design) / totals[:, None],
        inverses=inverses,
        weights=fit.by_row(working),
        errors=ratio(fit.by_row(probabilities[:, None] * parts.of_design), np.sqrt(variances)),
        variances=variances,
        noise=noise,
        leverage_noise=leverage_noise,
    )


def _differentiate(state: State, design: Floats, cross_cov: Floats, inverses: Floats) -> tuple[list[Floats], Floats]:
    """J and psi of equation (8).

    Parameters
    ----------
    design : ndarray of shape (R, k)
        Each pattern's expected design row, given its responses.
    cross_cov : ndarray of shape (R, k, q)
    inverses : ndarray of shape (q, k, k)

    Returns
    -------
    derivatives : list of ndarray of shape (g * k, g * k)
        One for each group of g responses.
    terms : ndarray of shape (n, q, k)
    """
    fit = state.fit
    parts = state.terms
    k, q = state.solution.shape
    probabilities = fit.shares[:, None, None]
    precision = fit.covariances.precisions()
    error_cov = fit.covariances.of_errors()
    derivatives = []
    terms = np.empty((len(state.rows.y), q, k))
    for group in groups(state):
        g = group.stop - group.start
        # Each pattern's term in (6) and its likelihood score are (R, g, k): a product less a correction for imputation.
        to_errors = error_cov[:, group] @ precision * parts.weights[:, group, None]
        term_product = parts.of_design[:, group, None] * design[:, None]
        term_correction = to_errors @ transpose(cross_cov)
        term = term_product - term_correction
        score_product = fit.solved_residuals[:, group, None] * design[:, None]
        score_correction = precision[:, group] @ transpose(cross_cov)
        score = fit.tail_weights[:, None, None] * score_product - score_correction
        terms[:, group] = fit.by_row(probabilities * term)

        # Information is lost as the t weights and the posterior probabilities follow the coefficients.
        by_tail_weight = (2 * fit.shares * fit.tail_weights / (fit.df + fit.counts))[:, None, None] * term_product
        by_probability = probabilities * (score - fit.by_row(probabilities * score)[fit.rows])
        loss = _traces(by_tail_weight, inverses[group], score_product) + _traces(term, inverses[group], by_probability)
        damping = (MOST_LOSS / np.maximum(fit.by_row(loss), MOST_LOSS))[fit.rows, None, None]
        derivative = -_products(damping * by_tail_weight, score_product) - _products(damping * term, by_probability)

        derivative += _products(probabilities * term_correction, score_correction).transpose(0, 3, 2, 1)
        weighted = (fit.shares[:, None] * parts.tail_weights)[..., None] * to_errors[:, :, group]
        for part in chunks(len(design), k * k, 1 << 22):
            derivative += _products(weighted[part], design[part, :, None] * design[part, None]).transpose(0, 2, 1, 3)
        derivatives.append(derivative.reshape(g * k, g * k))
    return derivatives, terms


def _unit_leverages(design: Floats, inverses: Floats) -> Floats:
    return np.column_stack([row_dot(design @ each, design) for each in inverses])


def _traces(left: Floats, inverses: Floats, right: Floats) -> Floats:
    """The sums (R,) over g responses of left' inverse right, for (R, g, k), (g, k, k) and (R, g, k)."""
    return np.einsum("jra,rja->r", left.swapaxes(0, 1) @ inverses, right)


def _products(left: Floats, right: Floats) -> Floats:
    """The outer products of `left` (R, ...) and `right` (R, ...), summed over the patterns."""
    return np.tensordot(left, right, (0, 0))


@dataclass(frozen=True)
class Sandwich:
    """The linearisation of a whole table."""

    derivatives: list[Floats]  # with the penalty
    root: Floats  # (r, q * k) its cross-product is the covariance of the equations
    noise: Floats  # (q, k, k)
    correlation: Floats  # (q, q) of the errors
    df: float  # of the estimated covariance

    def moves(self, scores: Floats) -> Floats:
        """The changes (b, k, q) in the solution when `scores` (b, q * k) are added to the equations."""
        parts = np.split(scores, np.cumsum([len(each) for each in self.derivatives[:-1]], dtype=int), axis=1)
        moves = np.hstack([np.linalg.solve(each, part.T).T for each, part in zip(self.derivatives, parts, strict=True)])
        return transpose(moves.reshape(len(scores), len(self.noise), -1))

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


def small_group_term(own: Floats, pooled: Floats, trained: Linearisation, fraction: float) -> Floats:
    """What a small group's covariance may lack for having missed a long tail; equation (14).

    Its mean and its variance are then both too low, so a test would find it.

    Parameters
    ----------
    own, pooled : ndarray of shape (q, k, k)
        The equations' covariance from the rows' own errors, and under equal errors.
    trained : Linearisation
        Of the training rows.
    fraction : float
        Of the table that those rows are.

    Returns
    -------
    ndarray of shape (q, k, k)
    """
    squares = trained.errors**2
    kurtosis = ratio((squares**2).sum(0) * (squares > 0).sum(0), squares.sum(0) ** 2) - 3
    out = np.zeros(own.shape)
    for j in np.flatnonzero(kurtosis > 0):
        root = symmetric_root(pooled[j] + 1e-12 * np.trace(pooled[j]) * np.eye(len(own[j])))
        whiten = np.linalg.inv(root)
        ratios, axes = eigh(whiten @ own[j] @ whiten)
        by_row = (trained.design @ (whiten @ axes)) ** 2 * trained.variances[:, j, None]
        inverse_count = ratio((by_row**2).sum(0), by_row.sum(0) ** 2)
        odds = SMALL_GROUP_FACTOR * kurtosis[j] * fraction * inverse_count
        out[j] = from_eigen(np.maximum(1 - ratios, 0) * odds / (1 + odds), root @ axes)
    return out


def moments(terms: Floats, state: State, inverses: Floats) -> Floats:
    """For Satterthwaite's rule: the sums (2, q, 1 + P) of the 2nd and 4th powers of each unit's effects.

    The units' `terms` are (u, q * k), and the `inverses` of the curvatures (q, k, k).
    """
    q, k, _ = inverses.shape
    to_coefficients = inverses @ state.basis.coefficients(np.eye(k)).T * np.append(1, state.basis.scales)
    squares = (terms.reshape(len(terms), q, k).swapaxes(0, 1) @ to_coefficients) ** 2
    return np.array([squares.sum(1), (squares**2).sum(1)])
