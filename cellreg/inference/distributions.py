"""The sampling distribution of m estimates, from resamples or from Student's t. All kinds have the same methods.

An estimate that was set aside is NaN, and so are its results. A *family* is a run of `family_size` neighbouring
estimates, whose intervals or tests hold simultaneously.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, chunks, ratio
from cellreg.engine.numerics.distributions import f_tail, t_cdf, t_quantile
from cellreg.inference import hypotheses

# The maximum of a family's |t| statistics is simulated from a fixed seed. A large family gets fewer draws, since they
# cost more and its maximum varies less.
MIN_SIMULATIONS = 2_000
MAX_SIMULATIONS = 20_000
SIMULATED_VALUES = 2_000_000
SMALLEST_SIMULATED_LEVEL = 0.002  # below this the simulation is too coarse, and Šidák's bound takes over


@dataclass(frozen=True)
class BootstrapDistribution:
    """The empirical distribution of resamples."""

    estimate: Floats  # (m,)
    draws: Floats  # (resamples, m) that did not fail

    @property
    def std_errors(self) -> Floats:
        return self.draws.std(0, ddof=1)

    @property
    def n_resamples(self) -> float:
        return len(self.draws)

    def pvalues(self, null: Floats | float = 0.0) -> Floats:
        """Two-sided, for each estimate's being `null`; shape (m,)."""
        return np.where(np.isnan(self.estimate), np.nan, hypotheses.percentile_pvalues(self.draws, null))

    def extrapolated_pvalues(self, df: float) -> Floats:
        """The same, but continued below the resamples' floor along Student's t with `df` degrees of freedom."""
        return np.where(np.isnan(self.estimate), np.nan, hypotheses.tail_pvalues(self.draws, self.estimate, df))

    def adjusted_pvalues(self, family_size: int) -> Floats:
        """Single-step p-values (m,), from the largest standardised deviation of each resample."""
        pvalues = self.pvalues()
        if family_size > 1:
            for family in _families(self.estimate, family_size):
                pvalues[family] = hypotheses.joint_pvalues(self.draws[:, family], self.estimate[family])
        return pvalues

    def intervals(self, alpha: float, family_size: int = 1) -> Floats:
        """The lower and upper limits, shape (m, 2)."""
        limits = hypotheses.percentile_intervals(self.draws, alpha)
        if family_size > 1:
            for family in _families(self.estimate, family_size):
                limits[family] = hypotheses.simultaneous_intervals(self.draws[:, family], self.estimate[family], alpha)
        return limits

    def wald(self, null: Floats, family_size: int) -> Floats:
        """The statistic and the p-value (2, families) of each family's being at `null` (m,)."""
        families = _families(self.estimate, family_size)
        return np.array([hypotheses.wald(self.draws[:, each], self.estimate[each], null[each]) for each in families]).T


@dataclass(frozen=True)
class StudentDistribution:
    """Student's t for each estimate, with its own degrees of freedom."""

    estimate: Floats  # (m,)
    root: Floats  # (m, r) within a family, the products of its rows are the covariances
    df: Floats  # (m,)
    n_responses: int = 1  # in a family; their correlations were estimated too

    n_resamples: ClassVar[float] = np.inf
    rank_tolerance: ClassVar[float] = 1e-6  # the root may come from a covariance, which halves its precision

    @property
    def std_errors(self) -> Floats:
        return np.linalg.norm(self.root, axis=1)

    def pvalues(self, null: Floats | float = 0.0) -> Floats:
        """Two-sided, for each estimate's being `null`; shape (m,)."""
        return np.where(np.isnan(self.estimate), np.nan, 2 * t_cdf(self.df, -self._absolute_t(null)))

    def extrapolated_pvalues(self, df: float) -> Floats:
        """The p-values themselves, since they have no floor."""
        return self.pvalues()

    def adjusted_pvalues(self, family_size: int) -> Floats:
        """By Šidák's rule, which holds whatever the correlations; shape (m,)."""
        with np.errstate(divide="ignore"):
            return -np.expm1(self._n_tests(family_size) * np.log1p(-self.pvalues()))

    def intervals(self, alpha: float, family_size: int = 1) -> Floats:
        """The lower and upper limits, shape (m, 2)."""
        half_width = self._critical_values(alpha, family_size) * self.std_errors
        return np.column_stack([self.estimate - half_width, self.estimate + half_width])

    def wald(self, null: Floats, family_size: int) -> Floats:
        """The statistic and the p-value (2, families) of each family's being at `null` (m,)."""
        differences = (self.estimate - null).reshape(-1, family_size)
        std_errors = self.std_errors.reshape(-1, family_size)
        root = np.nan_to_num(ratio(self.root.reshape(*std_errors.shape, -1), std_errors[..., None]))
        _, singular_values, axes = np.linalg.svd(np.linalg.qr(root.swapaxes(1, 2), "r"), full_matrices=False)
        kept = singular_values > self.rank_tolerance * singular_values[:, :1]
        components = np.einsum("fab,fb->fa", axes, ratio(differences, std_errors))
        statistics = (ratio(components, np.where(kept, singular_values, 0)) ** 2).sum(1)
        statistics[np.isnan(differences).any(1)] = np.nan

        rank = np.maximum(kept.sum(1), 1)
        df = self._family_df(self.df.reshape(-1, family_size))
        return np.array([statistics, self._wald_pvalues(statistics, rank, df)])

    def _family_df(self, df: Floats) -> Floats:
        """Of each family's joint test, from its estimates' own (families, family_size)."""
        return df.min(1)

    def _wald_pvalues(self, statistics: Floats, rank: Indices, df: Floats) -> Floats:
        """From the F distribution, with Hotelling's correction for the estimated correlations of several responses."""
        denominator_df = np.maximum(df - self.n_responses + 1, 1)
        return f_tail(rank, denominator_df, statistics / rank * denominator_df / df)

    def _absolute_t(self, null: Floats | float = 0.0) -> Floats:
        return ratio(np.abs(self.estimate - null), self.std_errors)

    def _critical_values(self, alpha: float, family_size: int) -> Floats:
        """By Šidák's rule; shape (m,)."""
        level = -np.expm1(np.log1p(-alpha) / self._n_tests(family_size))
        return -t_quantile(self.df, level / 2)

    def _n_tests(self, family_size: int) -> Floats:
        """The number of estimates in each one's family, shape (m,)."""
        counts = (~np.isnan(self.estimate)).reshape(-1, family_size).sum(1)
        return np.maximum(counts, 1).repeat(family_size)


@dataclass(frozen=True)
class SatterthwaiteT(StudentDistribution):
    """Contrasts of a mixed model, whose joint test has Satterthwaite's degrees of freedom too."""

    joint_df: Callable[[], Floats] | None = None  # gives those of each family

    def _wald_pvalues(self, statistics: Floats, rank: Indices, df: Floats) -> Floats:
        """From the F distribution."""
        return f_tail(rank, df if self.joint_df is None else self.joint_df(), statistics / rank)


@dataclass(frozen=True)
class MultivariateT(StudentDistribution):
    """Estimates that share one chi-squared divisor, so that simultaneous inference can use their correlations."""

    # Draws of the errors (count, m), where a `root` of all m would be too large and holds only the standard errors.
    draw: Callable[[int, np.random.Generator], Floats] | None = None
    n_units: float = np.inf  # the independent rows or clusters from which the covariance was estimated

    rank_tolerance: ClassVar[float] = 1e-9

    def adjusted_pvalues(self, family_size: int) -> Floats:
        """Single-step p-values (m,): the probability that a family's largest |t| exceeds the observed one."""
        upper = super().adjusted_pvalues(family_size)
        if family_size == 1:
            return upper
        simulated = np.full(len(upper), np.nan)
        absolute_t = self._absolute_t()
        for family in _families(self.estimate, family_size):
            maxima = np.sort(self._simulate_maxima(family))
            simulated[family] = np.interp(
                _equivalent_t(absolute_t[family], self.df[family], self.df[family].max()),
                maxima,
                np.linspace(1, 0, len(maxima)),
            )
        return np.clip(np.maximum(simulated, SMALLEST_SIMULATED_LEVEL), self.pvalues(), upper)

    def _family_df(self, df: Floats) -> Floats:
        """The harmonic mean, so that one small group with its own variance does not blunt a test of many levels."""
        return 1 / (1 / df).mean(1)

    def _wald_pvalues(self, statistics: Floats, rank: Indices, df: Floats) -> Floats:
        """From F(c, df) for c constraints, after Hotelling's factor (N - c) / (N - 1) for N units.

        A sandwich estimates the whole c × c covariance, and the inverse of such an estimate is too large by that much.
        """
        factor = 1 - (rank - 1) / max(self.n_units - 1, 1)
        return f_tail(rank, df, statistics / rank * factor)

    def _critical_values(self, alpha: float, family_size: int) -> Floats:
        """The quantile of each family's largest |t|, which lies between a single one's and Šidák's; shape (m,)."""
        upper = super()._critical_values(alpha, family_size)
        if family_size == 1 or alpha < SMALLEST_SIMULATED_LEVEL:
            return upper
        simulated = upper.copy()
        for family in _families(self.estimate, family_size):
            quantile = np.quantile(self._simulate_maxima(family), 1 - alpha)
            simulated[family] = _equivalent_t(quantile, self.df[family].max(), self.df[family])
        return np.clip(simulated, super()._critical_values(alpha, 1), upper)

    def _simulate_maxima(self, family: Indices) -> Floats:
        rng = np.random.default_rng(0)
        count = int(np.clip(SIMULATED_VALUES // len(family), MIN_SIMULATIONS, MAX_SIMULATIONS))
        std_errors = self.std_errors[family]
        root = np.linalg.qr(ratio(self.root[family], std_errors[:, None]).T, "r")
        df = self.df[family].max()
        maxima = np.empty(count)
        for part in chunks(count, len(family), SIMULATED_VALUES):
            size = part.stop - part.start
            if self.draw is None:
                statistics = rng.standard_normal((size, len(root))) @ root * np.sqrt(df / rng.chisquare(df, (size, 1)))
            else:
                statistics = ratio(self.draw(size, rng)[:, family], std_errors)
            maxima[part] = np.abs(statistics).max(1)
        return maxima


SamplingDistribution = BootstrapDistribution | StudentDistribution


def _equivalent_t(values: Floats | float, df: Floats | float, other_df: Floats | float) -> Floats:
    """The positive t `values` under `df`, as those with the same tail probability under `other_df`."""
    return np.where(df == other_df, values, -t_quantile(other_df, t_cdf(df, -np.asarray(values))))


def _families(estimate: Floats, family_size: int) -> list[Indices]:
    """The positions of each family's estimates, without those that were set aside."""
    return [family[~np.isnan(estimate[family])] for family in np.arange(len(estimate)).reshape(-1, family_size)]
