"""The sampling distribution of m estimates, from resamples or from Student's t. Both answer the same questions.

An estimate that was set aside is NaN, and so are its answers. A *family* is a run of so many neighbouring estimates,
whose intervals or tests hold together.
"""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, ratio
from cellreg.engine.numerics.distributions import f_tail, t_cdf, t_quantile
from cellreg.inference import hypotheses


@dataclass(frozen=True)
class Drawn:
    centre: Floats  # (m,)
    draws: Floats  # (resamples, m) that did not fail

    @property
    def errors(self) -> Floats:
        return self.draws.std(0, ddof=1)

    @property
    def resamples(self) -> float:
        return len(self.draws)

    def pvalues(self, null: Floats | float = 0.0) -> Floats:
        return hypotheses.percentile_pvalues(self.draws, null) + 0 * self.centre

    def small_pvalues(self, df: float) -> Floats:
        """The same, but continued below the resamples' floor along Student's t."""
        return hypotheses.tail_pvalues(self.draws, self.centre, df) + 0 * self.centre

    def family_pvalues(self, family: int) -> Floats:
        out = self.pvalues()
        for at in self._families(family) if family > 1 else ():
            out[at] = hypotheses.joint_pvalues(self.draws[:, at], self.centre[at])
        return out

    def intervals(self, alpha: float, family: int = 1) -> Floats:
        """Lower and upper ends (m, 2)."""
        out = hypotheses.percentile_intervals(self.draws, alpha)
        for at in self._families(family) if family > 1 else ():
            out[at] = hypotheses.simultaneous_intervals(self.draws[:, at], self.centre[at], alpha)
        return out

    def wald(self, null: Floats, family: int) -> Floats:
        """The statistic and the p-value (2, families) of each family's being at `null` (m,)."""
        tests = [hypotheses.wald(self.draws[:, at], self.centre[at], null[at]) for at in self._families(family)]
        return np.array(tests).T

    def _families(self, size: int) -> list[Indices]:
        return [at[~np.isnan(self.centre[at])] for at in np.arange(len(self.centre)).reshape(-1, size)]


@dataclass(frozen=True)
class Student:
    centre: Floats  # (m,)
    root: Floats  # (m, r) within a family, its products are the covariances
    df: Floats  # (m,)
    responses: int = 1  # in a family; their correlations were estimated too
    resamples = np.inf

    @property
    def errors(self) -> Floats:
        return np.linalg.norm(self.root, axis=1)

    def pvalues(self, null: Floats | float = 0.0) -> Floats:
        return 2 * t_cdf(self.df, -np.abs(ratio(self.centre - null, self.errors))) + 0 * self.centre

    def small_pvalues(self, df: float) -> Floats:
        return self.pvalues()

    def family_pvalues(self, family: int) -> Floats:
        """By Šidák's rule, which holds whatever the correlations."""
        with np.errstate(divide="ignore"):
            return -np.expm1(self._sizes(family) * np.log1p(-self.pvalues()))

    def intervals(self, alpha: float, family: int = 1) -> Floats:
        reach = -t_quantile(self.df, -np.expm1(np.log1p(-alpha) / self._sizes(family)) / 2) * self.errors
        return np.column_stack([self.centre - reach, self.centre + reach])

    def wald(self, null: Floats, family: int) -> Floats:
        """Against F, with Hotelling's allowance for several responses."""
        offsets, errors = (self.centre - null).reshape(-1, family), self.errors.reshape(-1, family)
        root = np.nan_to_num(ratio(self.root.reshape(*errors.shape, -1), errors[..., None]))
        values, axes = np.linalg.eigh(root @ root.swapaxes(1, 2))
        real = values > 1e-12 * values[:, -1:]
        statistics = ratio(np.einsum("fa,fab->fb", ratio(offsets, errors), axes) ** 2, values * real).sum(1)
        statistics, df = statistics + 0 * offsets.sum(1), self.df.reshape(-1, family).min(1)
        left, count = np.maximum(df - self.responses + 1, 1), np.maximum(real.sum(1), 1)
        return np.array([statistics, f_tail(count, left, statistics / count * left / df)])

    def _sizes(self, family: int) -> Floats:
        return np.maximum((self.centre == self.centre).reshape(-1, family).sum(1), 1).repeat(family)


Law = Drawn | Student
