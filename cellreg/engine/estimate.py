"""What an estimator hands on, whichever it is."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cellreg.engine.findings import Finding
from cellreg.engine.numerics.arrays import Flags, Floats


@dataclass(frozen=True)
class Estimate:
    """The part of a fit that is known at once, and saved."""

    estimator: str  # its name in `select.ESTIMATORS`
    coefficients: Floats  # (1 + P, q), the intercept first
    means: Flags  # (q,) the responses whose mean is estimated
    rank: int
    ridge: float
    cv: Floats  # (candidates, 3) rank, ridge, criterion; empty where nothing was tuned
    converged: bool  # every iteration, inner and outer
    collinear: Flags  # (P,)
    findings: tuple[Finding, ...]
    ridge_forced: bool = False  # the predictors' scatter is singular, so that 0 could not be used
    levels_shrunk: bool = False  # the discrete and derived columns are so many that their effects were penalised
    factor_covariance: bool = False  # the errors' covariance is kept as specific standard deviations and loadings


@dataclass(frozen=True)
class Cleaned:
    """Rows of variables, and what a cleaner made of them."""

    values: Floats  # (n, m) complete
    deviations: Floats  # (n, m) how far those may be from the truth; 0 where a value was kept
    outside: Flags = (
        np.False_
    )  # (n,) the new rows that are outside the model as a whole; a fit's own rows have case flags


class Cleaner(Protocol):
    def clean(self, variables: Floats, discrete: Floats) -> Cleaned:
        """Replace the outlying and missing `variables` (n, m), given the `discrete` columns (n, r)."""
