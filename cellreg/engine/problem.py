"""What the engine is given: the data as arrays, and the options."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats

MIN_ROWS = 10
MIN_OBSERVED = 5  # cells in each continuous column
MAX_SIZE = 1e70  # of a column's typical values, and one over that of its spread, so that variances stay finite
MAX_CELL = 1e80  # a larger cell counts as this large


@dataclass(frozen=True)
class Problem:
    """A regression with NaN in its missing cells.

    Continuous design columns are judged cell by cell. The others are *fixed*, and are regressed out first:
    discrete ones, and ones derived from continuous sources, which are judged in their place.
    """

    exog: Floats  # (n, P) without the intercept
    endog: Floats  # (n, q)
    sources: Floats  # (n, s)
    continuous: Flags  # (P,)
    depends: Flags  # (P, s) which sources each derived column comes from
    intercept: bool

    @property
    def discrete(self) -> Flags:
        return ~self.continuous & ~self.depends.any(1)

    @property
    def p(self) -> int:
        """The number of continuous design columns."""
        return int(self.continuous.sum())

    def joint(self) -> Floats:
        """The columns (n, p + q) whose covariance is estimated."""
        return np.hstack([self.exog[:, self.continuous], self.endog])

    def variables(self) -> Floats:
        """The predictor variables (n, p + s) that are judged cell by cell."""
        return np.hstack([self.exog[:, self.continuous], self.sources])


@dataclass(frozen=True)
class Options:
    ranks: list[int] | None  # None for the default grid
    penalties: list[float] | None
    folds: int
    standardize: bool
    refine: bool
    n_boot: int
    seed: int
