"""How far a good response lies from its fitted value."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats
from cellreg.engine.numerics.distributions import normal_quantile
from cellreg.engine.refined.model.spread import Spread, even_spread

SCORES = np.linspace(-3, 3, 25)


@dataclass(frozen=True)
class Noise:
    spread: Spread  # in the responses' own units
    scales: Floats  # (q,) at a relative spread, and a precision weight, of 1
    shape: Floats  # (q, K) the quantiles of the standardised errors at the normal `SCORES`

    def deviations(self, fitted: Floats, exog: Floats) -> Floats:
        """The errors' scales (n, q) in rows with these `fitted` values (n, q) and this design (n, P)."""
        return self.scales * self.spread.at(fitted, exog)

    def quantiles(self, level: float) -> Floats:
        """Of the standardised errors (q,). Beyond the table they grow as a Gaussian's do."""
        score = normal_quantile(level)
        return np.array([np.interp(score, SCORES, each) for each in self.shape]) * max(abs(score) / SCORES[-1], 1)


def gaussian_noise(deviations: Floats, size: int) -> Noise:
    """Errors with these `deviations` (q,) in every row of a design with `size` columns."""
    return Noise(even_spread(size, len(deviations)), deviations, np.tile(SCORES, (len(deviations), 1)))
