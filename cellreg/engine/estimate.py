"""What an estimator hands on, whichever it is."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices


@dataclass(frozen=True)
class Estimate:
    method: str  # "cellMR", "refined" or "paper"
    coefficients: Floats  # (1 + P, q), the intercept first
    rank: int
    ridge: float
    cv: Floats  # (candidates, 3) rank, ridge, criterion; empty where nothing was tuned
    converged: bool
    collinear: Flags  # (P,)
    ridge_forced: bool  # the predictors' scatter is singular, so that 0 could not be used
    crowded: bool  # the fixed columns' effects were shrunk
    unsupported: Flags  # (P, q) coefficients all of whose rows count as outliers
    misfits: dict[str, list[int]]  # why the paper's model does not hold, and in which of the judged columns
    limits: Floats  # (q,) a floor or ceiling at which a response piles up; NaN where there is none
    replicates: bool  # rows that are taken as independent do not look so
    rival: Floats  # (1 + P, q) what another fit, about as likely, adds to the coefficients; empty if there is none
    disputed: Indices  # the rows that are outliers in only one of the two
    heaps: Floats  # (h, 4) a variable, the end at which it piles up, and its slope with and without those rows
    means: Flags  # (q,) the responses whose mean is estimated
    parting: Floats  # as from `find_parting`
    gathered: Floats  # as from `find_gathered`, with the row's place among those given
    lone_level: Floats  # as from `find_lone_level`, likewise
    unlike_precisions: bool  # the weights do not behave as precisions
    shifted: int = 0  # about so many rows were set aside as one bad cluster
    many: bool = False  # the responses are so many that their errors have a few factors, and no full covariance


@dataclass(frozen=True)
class StudentErrors:
    """The estimates' errors as Student's t, where resamples would be too many to keep, or too few for the tests.

    Coefficients a of response j and b of response l have the covariance roots[j, :, a] @ roots[l, :, b], times the
    correlation loadings[j] @ loadings[l].
    """

    roots: Floats  # (q, r, 1 + P)
    df: Floats  # (q,)
    loadings: Floats  # (q, f) rows of length 1
    plane: Floats | None = None  # (q, r, 1 + P) the roots for predictions, if those use another estimate

    @property
    def errors(self) -> Floats:
        """Shape (1 + P, q)."""
        return np.sqrt(np.einsum("jra,jra->aj", self.roots, self.roots))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Errors (count, 1 + P, q) with this distribution."""
        mixed = self.loadings @ rng.standard_normal((count, self.loadings.shape[1], self.roots.shape[1]))
        sizes = np.sqrt(self.df / rng.chisquare(self.df, (count, len(self.df))))
        return np.einsum("bjr,jra->baj", mixed * sizes[..., None], self.roots, optimize=True)


@dataclass(frozen=True)
class Bootstrap:
    name: str
    corrected: Floats  # (1 + P, q) the estimate on which the resamples are centred
    draws: Floats  # (resamples, 1 + P, q); NaN throughout where a resample failed
    ridge: float  # the penalty of their target
    converged: bool  # on the observed sample
    unconverged: int  # resamples
    runaway: bool = False  # the correction ended far from where the data put the coefficients
    student: StudentErrors | None = None  # in place of the draws, of which there are then none

    @property
    def good_draws(self) -> Floats:
        return self.draws[~np.isnan(self.draws[:, 0, 0])]

    @property
    def failed(self) -> int:
        return int(np.isnan(self.draws[:, 0, 0]).sum())


@dataclass(frozen=True)
class Weights:
    """How a fit treated its n rows."""

    cells: Floats  # (n, p + q)
    cases: Floats  # (n,)
    total_deviation: Floats  # (n,) of (6)
    remote: Flags  # (n,) rows far out inside the subspace, where that cannot see them
    residual_root: Floats  # (m, p + q) a sample of the weighted residuals from the subspace
    residual_scales: Floats  # (p + q,)


@dataclass(frozen=True)
class Cleaned:
    """Rows of variables, and what a cleaner made of them. All arrays are (n, m)."""

    values: Floats  # complete
    deviations: Floats  # how far those may be from the truth; 0 where a value was kept


class Cleaner(Protocol):
    def clean(self, variables: Floats, discrete: Floats) -> Cleaned:
        """Replace the bad and missing `variables` (n, m), given the `discrete` columns (n, r)."""
