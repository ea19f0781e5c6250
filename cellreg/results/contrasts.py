"""What `t_test` and `wald_test` return."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats
from cellreg.errors import warn
from cellreg.inference import hypotheses
from cellreg.inference.distributions import SamplingDistribution
from cellreg.options import check_alpha

LIKE_A_LEVEL = 0.75  # an alpha above this is most likely a confidence level, as R takes it


def resolvable_alpha(alpha: float, resamples: float) -> float:
    """Check `alpha`, and warn where it lies beyond the most extreme resample."""
    alpha = check_alpha(alpha)
    if alpha > LIKE_A_LEVEL:
        warn(f"alpha={alpha:g} gives {1 - alpha:.0%} intervals. For {alpha:.0%} intervals, give alpha={1 - alpha:.3g}.")
    if alpha < hypotheses.smallest_pvalue(resamples):
        warn(
            f"{resamples} resamples cannot resolve alpha={alpha:g}, so the intervals are too narrow. Fit with "
            f"n_boot={int(np.ceil(20 / alpha))} or more."
        )
    return alpha


def html_table(title: str, table: pd.DataFrame) -> str:
    """A titled table for a notebook, in which names stay text."""
    body = table.to_html(float_format="{:.4g}".format, max_rows=60, border=0, classes="tex2jax_ignore mathjax_ignore")
    return f"<p><b>{title}</b></p>\n{body}"


class ContrastResults:
    """Tests of m linear contrasts, one at a time.

    Attributes
    ----------
    effect : ndarray, shape (m,)
        Each contrast of `params_corrected`.
    sd : ndarray, shape (m,)
        Its standard error.
    pvalue : ndarray, shape (m,), or a float for one contrast
        The alpha at which `conf_int` just reaches the value under test.
    """

    def __init__(self, labels: list[str], distribution: SamplingDistribution, null: Floats) -> None:
        self._labels = labels
        self._distribution = distribution
        self.effect = distribution.estimate
        self.sd = distribution.std_errors
        self.pvalue = distribution.pvalues(null).squeeze()[()]

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """The intervals, shape (m, 2), at level 1 - `alpha`."""
        return self._distribution.intervals(resolvable_alpha(alpha, self._distribution.n_resamples))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each contrast: `effect`, `std_error`, `pvalue`, `lower` and `upper`."""
        lower, upper = self.conf_int(alpha).T
        columns = {"effect": self.effect, "std_error": self.sd, "pvalue": self.pvalue, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=self._labels)

    def __repr__(self) -> str:
        return f"Contrasts, with 95% intervals\n{self.summary_frame().to_string(float_format='%.4g')}"

    def _repr_html_(self) -> str:
        return html_table("Contrasts, with 95% intervals", self.summary_frame())


@dataclass(frozen=True)
class WaldResults:
    """A joint test.

    Attributes
    ----------
    statistic : float
        The Wald statistic under `cov_params`.
    pvalue : float
        From the F distribution. Under cellBoot, the proportion of resamples that lie as far from the estimate as the
        hypothesis does, which is at least 1 / (n_boot + 1).
    df : int
        The number of independent constraints.
    """

    statistic: float
    pvalue: float
    df: int

    def __repr__(self) -> str:
        return f"<Wald test: statistic={self.statistic:.4g}, df={self.df}, p-value={self.pvalue:.3g}>"

    def _repr_html_(self) -> str:
        return html_table("Wald test", pd.DataFrame([vars(self)], index=[""]))
