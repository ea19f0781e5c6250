"""The sampling distribution of a fit's coefficients."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, ratio, triangular_root


def satterthwaite_df(variances: Floats, gradients: Floats, parameter_covariance: Floats, most: float) -> Floats:
    """(M11) of docs/mixed.md: the degrees of freedom (h,) of estimated variances, between 1 and `most`.

    Parameters
    ----------
    variances : ndarray of shape (h,)
    gradients : ndarray of shape (h, k)
        Their derivatives by the variance parameters.
    parameter_covariance : ndarray of shape (k, k)
    most : float
    """
    relative = gradients / np.where(variances > 0, variances, 1)[:, None]
    noise = np.einsum("hk,hk->h", relative @ parameter_covariance, relative)
    return np.maximum(2 / np.maximum(noise, 2 / most), 1)


@dataclass(frozen=True)
class Satterthwaite:
    """The covariance of one response's c coefficients, and how well its k variance parameters are known."""

    covariance: Floats  # (c, c)
    derivatives: Floats  # (k, c, c) of the covariance by the variance parameters
    parameter_covariance: Floats  # (k, k) the inverse of their observed information
    residual_df: float

    def df(self, contrasts: Floats) -> Floats:
        """The degrees of freedom (h,) of each of the `contrasts` (h, c)."""
        variances = np.einsum("ha,ha->h", contrasts @ self.covariance, contrasts)
        gradients = np.einsum("kha,ha->hk", contrasts @ self.derivatives, contrasts)
        return satterthwaite_df(variances, gradients, self.parameter_covariance, self.residual_df)

    def joint_df(self, contrasts: Floats) -> float:
        """The denominator degrees of freedom of the F test of all `contrasts` (h, c), by matching its mean.

        The contrasts are standardised first, so that the columns' units play no part.
        """
        variances = np.einsum("ha,ha->h", contrasts @ self.covariance, contrasts)
        if not (variances > 0).any():
            return self.residual_df
        contrasts = contrasts[variances > 0] / np.sqrt(variances[variances > 0, None])
        values, axes = np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)
        dfs = self.df(axes[:, values > 1e-12 * values.max()].T @ contrasts)
        if dfs.min() <= 2:
            return float(dfs.min())
        mean = np.mean(dfs / (dfs - 2))
        return float(2 * mean / (mean - 1))


@dataclass(frozen=True)
class StudentErrors:
    """The estimation errors as Student's t, with a variance estimate and degrees of freedom for each response.

    Coefficients a of response j and b of response l have the covariance roots[j, :, a] @ roots[l, :, b], times the
    correlation loadings[j] @ loadings[l].
    """

    roots: Floats  # (q, r, 1 + P)
    df: Floats  # (q,)
    loadings: Floats  # (q, f) rows of length 1
    prediction_roots: Floats | None = None  # (q, r, 1 + P) if predictions use another estimate
    # For each response, where every contrast has degrees of freedom of its own. Then `df` serves only `draw`.
    satterthwaite: list[Satterthwaite] | None = None

    @property
    def errors(self) -> Floats:
        """The standard errors, shape (1 + P, q)."""
        return np.sqrt(np.einsum("jra,jra->aj", self.roots, self.roots))

    def response_roots(self, contrasts: Floats) -> Floats:
        """For the same `contrasts` (c, 1 + P) in each response, roots (q, c, r) of their covariance within it."""
        return contrasts @ self.roots.swapaxes(1, 2)

    def joint_root(self, contrasts: Floats) -> Floats:
        """A root (c, r * f) of the covariance of any `contrasts` (c, q, 1 + P)."""
        responses, columns = np.nonzero(contrasts.any(0))
        roots = self.roots[responses, :, columns]
        loadings = self.loadings[responses]
        return np.array([((row[:, None] * roots).T @ loadings).ravel() for row in contrasts[:, responses, columns]])

    def covariance(self) -> Floats:
        """Of all coefficients, response by response; shape (q * (1 + P), q * (1 + P))."""
        root = np.hstack(list(self.roots))
        loadings = self.loadings.repeat(self.roots.shape[2], axis=0)
        return root.T @ root * (loadings @ loadings.T)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Errors (count, 1 + P, q) with this distribution."""
        mixed = self.loadings @ rng.standard_normal((count, self.loadings.shape[1], self.roots.shape[1]))
        sizes = np.sqrt(self.df / rng.chisquare(self.df, (count, len(self.df))))
        return np.einsum("bjr,jra->baj", mixed * sizes[..., None], self.roots, optimize=True)


@dataclass(frozen=True)
class GroupVariances:
    """The parts of a covariance that G small groups estimate on their own, each in one response."""

    roots: Floats  # (d, 1 + P) the cross-product of a group's rows is its part
    owners: Indices  # (d,) the group of each row, ascending
    responses: Indices  # (G,)
    df: Floats  # (G,)


@dataclass(frozen=True)
class SandwichErrors:
    """The estimation errors of all responses as one multivariate t, whose scale matrix is a sandwich covariance.

    With standard normal u (r,) and Z (q, k), and an independent chi-squared variable w, response j has the errors

        sqrt(df / w) * (u @ empirical[j] + (loadings[blocks[j]] @ Z).ravel() @ model_based[j]).

    The first part comes from the rows' own scores, and the second from the model's corrections to their covariance.
    That is kept by blocks of g responses, since a whole root of it would have (q * k)² entries.

    A contrast to which small `groups` contribute has fewer degrees of freedom than `df`.
    """

    empirical: Floats  # (q, r, 1 + P)
    model_based: Floats  # (q, g * k, 1 + P)
    loadings: Floats  # (number of blocks, g, q) orthonormal rows; a short block is padded with zeros
    blocks: Indices  # (q,) each response's block
    df: float
    groups: GroupVariances | None = None

    def response_df(self, contrasts: Floats) -> Floats:
        """The degrees of freedom (q, c) of the same `contrasts` (c, 1 + P) in each response."""
        out = np.full((len(self.blocks), len(contrasts)), self.df)
        groups = self.groups
        if groups is not None:
            for response in np.unique(groups.responses):
                variances = ((contrasts @ triangular_root(self.response_root(response)).T) ** 2).sum(1)
                own = groups.responses[groups.owners] == response
                out[response] = self._satterthwaite(variances, contrasts @ groups.roots.T * own)
        return out

    def joint_df(self, contrasts: Floats) -> Floats:
        """The degrees of freedom (c,) of any `contrasts` (c, q, 1 + P)."""
        groups = self.groups
        if groups is None:
            return np.full(len(contrasts), self.df)
        effects = np.einsum("cda,da->cd", contrasts[:, groups.responses[groups.owners]], groups.roots)
        return self._satterthwaite((self.joint_root(contrasts) ** 2).sum(1), effects)

    def _satterthwaite(self, variances: Floats, effects: Floats) -> Floats:
        """Equation (18), for contrasts with these `variances` (c,) and `effects` (c, d) of the groups' roots."""
        groups = self.groups
        assert groups is not None
        parts = np.add.reduceat(effects**2, np.searchsorted(groups.owners, np.arange(len(groups.df))), axis=1)
        proportions = ratio(parts, np.fmax(variances, parts.sum(1))[:, None])
        inverse = (1 - proportions.sum(1)) ** 2 / self.df + proportions**2 @ (1 / groups.df)
        return np.fmin(1 / inverse, self.df)

    @property
    def errors(self) -> Floats:
        """The standard errors, shape (1 + P, q)."""
        variances = [np.einsum("jra,jra->aj", root, root) for root in (self.empirical, self.model_based)]
        return np.sqrt(variances[0] + variances[1])

    def response_root(self, response: int) -> Floats:
        """A matrix (r + g * k, 1 + P) whose cross-product is the covariance of one response's coefficients."""
        return np.vstack([self.empirical[response], self.model_based[response]])

    def response_roots(self, contrasts: Floats) -> Floats:
        """For the same `contrasts` (c, 1 + P) in each response, roots (q, c, s) of their covariance within it."""
        roots = [self.response_root(response) for response in range(len(self.blocks))]
        if len(contrasts) > contrasts.shape[1]:  # as for the pairs of many levels
            roots = [triangular_root(root) for root in roots]
        return np.array([contrasts @ root.T for root in roots])

    def joint_root(self, contrasts: Floats) -> Floats:
        """A root (c, r + q * k) of the covariance of any `contrasts` (c, q, 1 + P)."""
        _, g, q = self.loadings.shape
        k = self.model_based.shape[1] // g
        empirical = np.zeros((len(contrasts), self.empirical.shape[1]))
        model_based = np.zeros((len(contrasts), q, k))
        for response in np.flatnonzero(contrasts.any((0, 2))):
            rows = np.flatnonzero(contrasts[:, response].any(1))
            weights = contrasts[rows, response]
            empirical[rows] += weights @ self.empirical[response].T
            within_block = (weights @ self.model_based[response].T).reshape(len(rows), g, k)
            model_based[rows] += self.loadings[self.blocks[response]].T @ within_block
        return np.hstack([empirical, model_based.reshape(len(contrasts), -1)])

    def covariance(self) -> Floats:
        """Of all coefficients, response by response; shape (q * (1 + P), q * (1 + P))."""
        q, _, size = self.empirical.shape
        root = self.joint_root(np.eye(q * size).reshape(-1, q, size))
        return root @ root.T

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Errors (count, 1 + P, q) with this distribution."""
        _, g, q = self.loadings.shape
        k = self.model_based.shape[1] // g
        errors = rng.standard_normal((count, self.empirical.shape[1])) @ self.empirical
        normals = rng.standard_normal((count, q, k))
        for block, loadings in enumerate(self.loadings):
            mixed = (loadings @ normals).reshape(count, -1)
            for response in np.flatnonzero(self.blocks == block):
                errors[response] += mixed @ self.model_based[response]
        errors *= np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        return errors.transpose(1, 2, 0)


@dataclass(frozen=True)
class Bootstrap:
    """A fit's sampling distribution: resamples, or else a t distribution in closed form."""

    name: str
    corrected: Floats  # (1 + P, q) the estimate on which the distribution is centred
    draws: Floats  # (resamples, 1 + P, q); NaN throughout where a resample failed; none beside a closed form
    ridge: float  # the penalty of the coefficients that the intervals cover
    converged: bool  # on the observed sample
    unconverged: int  # resamples
    diverged: bool = False  # the correction ended far from where the data put the coefficients
    student: StudentErrors | None = None
    sandwich: SandwichErrors | None = None

    @classmethod
    def from_student(cls, name: str, centre: Floats, student: StudentErrors) -> "Bootstrap":
        """For unpenalised coefficients `centre` (1 + P, q) with these errors."""
        no_draws = np.empty((0, *centre.shape))
        return cls(
            name=name, corrected=centre, draws=no_draws, ridge=0.0, converged=True, unconverged=0, student=student
        )

    @property
    def closed_form(self) -> StudentErrors | SandwichErrors | None:
        """The t distribution of the errors; None where there are resamples."""
        return self.student or self.sandwich

    @property
    def good_draws(self) -> Floats:
        return self.draws[~np.isnan(self.draws[:, 0, 0])]

    @property
    def failed(self) -> int:
        return int(np.isnan(self.draws[:, 0, 0]).sum())
