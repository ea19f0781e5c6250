"""The covariance of each pattern's clean responses: that of the errors, plus what the imputations add."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine import kernels
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, invert, row_dot, transpose
from cellreg.engine.numerics.ragged import Ragged


@dataclass(frozen=True)
class Covariances:
    """V + B'CB of (5), for R patterns. The (R, q, q) matrices are large, so none is kept."""

    correlation: Floats  # (q, q) of the errors
    scales: Floats  # (R, q) of the errors
    effects: Ragged  # (R, f, q) a root of B'CB: the imputation errors' effects on the responses
    masked: Flags  # (R, q)

    def take(self, chosen: Indices) -> "Covariances":
        return Covariances(
            correlation=self.correlation,
            scales=self.scales.take(chosen, 0),
            effects=self.effects.take(chosen),
            masked=self.masked.take(chosen, 0),
        )

    @property
    def variances(self) -> Floats:
        """Of all responses (R, q), masked or not."""
        return self.scales**2 + (self.effects.padded() ** 2).sum(1)

    def of_errors(self) -> Floats:
        """The errors' own part V, of shape (R, q, q)."""
        return self.correlation * self.scales[:, :, None] * self.scales[:, None]

    def whole(self) -> Floats:
        """Of all responses (R, q, q), masked or not."""
        effects = self.effects.padded()
        return self.of_errors() + transpose(effects) @ effects

    def times_errors(self, rows: Floats, owners: Indices | None = None) -> Floats:
        """The `rows` (c, q), each times the V of the pattern that owns it."""
        scales = self.scales if owners is None else self.scales.take(owners, 0)
        return (rows * scales) @ self.correlation * scales

    def solve(self, residuals: Floats) -> tuple[Floats, Floats]:
        """The precisions times the `residuals` (R, q), and the covariances' log-determinants (R,)."""
        if kernels.native:
            return kernels.native.solve_readings(*self._arrays, residuals)
        precision, logdet = self._invert()
        return np.einsum("rjk,rk->rj", precision, residuals), logdet

    def precisions(self) -> Floats:
        """Omega of (5), of shape (R, q, q); 0 in the masked responses."""
        if kernels.native:
            return kernels.native.reading_precisions(*self._arrays)
        return self._invert()[0]

    def precision_products(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Three products with the precisions, in one sweep, since those are not kept.

        Parameters
        ----------
        weights : ndarray of shape (R,)

        Returns
        -------
        error_fractions : ndarray of shape (R, q)
            The diagonal of V Omega: the fraction of each residual that is put down to its error.
        solved_effects : ndarray of shape (F, q)
            The `effects` times the precisions.
        total : ndarray of shape (q, q)
            The weighted sum of the precisions, in units of the errors' scales.
        """
        if kernels.native:
            return kernels.native.reading_shares(*self._arrays, weights)
        precision = self._invert()[0]
        scaled = precision * self.scales[:, :, None] * self.scales[:, None]
        solved_effects = (self.effects.padded() @ precision)[self.effects.places]
        return row_dot(scaled, self.correlation), solved_effects, np.tensordot(weights, scaled, 1)

    @property
    def _arrays(self) -> tuple[Floats, ...]:
        return self.correlation, self.scales, self.masked, self.effects.values, self.effects.owners

    def _invert(self) -> tuple[Floats, Floats]:
        q = len(self.correlation)
        cov = self.whole()
        cov[:, range(q), range(q)] *= 1 + 1e-12
        visible = ~self.masked[:, :, None] & ~self.masked[:, None]
        precision, logdet = invert(np.where(visible, cov, np.eye(q)))
        return precision * visible, logdet
