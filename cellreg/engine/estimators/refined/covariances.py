"""The covariance of each reading's visible responses: that of the errors, plus what the doubt about repairs adds."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine import kernels
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, invert, row_dot, transpose
from cellreg.engine.numerics.ragged import Ragged


@dataclass(frozen=True)
class Covariances:
    """For R readings. The (R, q, q) matrices are large, so none is kept."""

    correlation: Floats  # (q, q) of the errors
    scales: Floats  # (R, q) of the errors
    effects: Ragged  # (R, f, q) of the doubt on the responses
    masked: Flags  # (R, q)

    def take(self, chosen: Indices) -> "Covariances":
        return Covariances(
            self.correlation, self.scales.take(chosen, 0), self.effects.take(chosen), self.masked.take(chosen, 0)
        )

    @property
    def variances(self) -> Floats:
        """Of all responses (R, q), hidden or not."""
        return self.scales**2 + (self.effects.padded() ** 2).sum(1)

    def of_errors(self) -> Floats:
        """The errors' own part (R, q, q)."""
        return self.correlation * self.scales[:, :, None] * self.scales[:, None]

    def whole(self) -> Floats:
        """Of all responses (R, q, q), hidden or not."""
        effects = self.effects.padded()
        return self.of_errors() + transpose(effects) @ effects

    def times_errors(self, rows: Floats, owners: Indices | None = None) -> Floats:
        """The `rows` (c, q) times the errors' own part, in the readings that they belong to."""
        scales = self.scales if owners is None else self.scales.take(owners, 0)
        return (rows * scales) @ self.correlation * scales

    def solve(self, residuals: Floats) -> tuple[Floats, Floats]:
        """The precisions times the `residuals` (R, q), and the covariances' log-determinants (R,)."""
        if kernels.native:
            return kernels.native.solve_readings(*self._arrays, residuals)
        precision, logdet = self._invert()
        return np.einsum("rjk,rk->rj", precision, residuals), logdet

    def precisions(self) -> Floats:
        """Shape (R, q, q); 0 in the hidden responses."""
        return kernels.native.reading_precisions(*self._arrays) if kernels.native else self._invert()[0]

    def shares(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Three things that need the precisions.

        They are the share (R, q) of each residual that is put down to its error, the effects times the precisions
        (F, q), and the sum (q, q), under these `weights` (R,), of the precisions in units of the errors.
        """
        if kernels.native:
            return kernels.native.reading_shares(*self._arrays, weights)
        precision = self._invert()[0]
        scaled = precision * self.scales[:, :, None] * self.scales[:, None]
        pulled = (self.effects.padded() @ precision)[self.effects.places]
        return row_dot(scaled, self.correlation), pulled, np.tensordot(weights, scaled, 1)

    @property
    def _arrays(self) -> tuple[Floats, ...]:
        return self.correlation, self.scales, self.masked, self.effects.values, self.effects.owners

    def _invert(self) -> tuple[Floats, Floats]:
        q, cov = len(self.correlation), self.whole()
        visible = ~self.masked[:, :, None] & ~self.masked[:, None]
        cov[:, range(q), range(q)] *= 1 + 1e-12
        precision, logdet = invert(np.where(visible, cov, np.eye(q)))
        return precision * visible, logdet
