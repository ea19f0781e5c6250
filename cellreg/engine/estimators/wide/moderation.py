"""(W3): many variances lend each other strength (Smyth, 2004)."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats
from cellreg.engine.numerics.distributions import f_tail

MOST_DF = 1000.0


@dataclass(frozen=True)
class Prior:
    """Each variance is drawn from a scaled inverse chi-squared distribution."""

    variance: float
    df: Floats  # (q,) lower for a response whose variance the others make implausible

    def moderate(self, squares: Floats, df: Floats) -> tuple[Floats, Floats]:
        """The posterior variances of (W3), and their degrees of freedom.

        Parameters
        ----------
        squares, df : ndarray of shape (..., q)
            Sums of squares, and their degrees of freedom.
        """
        total = np.maximum(df + self.df, 1e-3)
        return (squares + self.df * self.variance) / total, total


def fit_prior(squares: Floats, df: Floats) -> Prior:
    """Estimate the prior of (W3) from the moments of the log variances.

    Parameters
    ----------
    squares, df : ndarray of shape (q,)
        Sums of squares, and their degrees of freedom.
    """
    from scipy.optimize import brentq
    from scipy.special import digamma, polygamma

    known = (df >= 1) & (squares > 0)
    if known.sum() < 3:
        return Prior(variance=1.0, df=np.zeros(len(df)))
    half = df[known] / 2
    logs = np.log(squares[known] / 2) - digamma(half)
    # A few log variances may happen to look alike, so their variance is taken a standard error higher.
    excess = logs.var(ddof=1) * (1 + np.sqrt(2 / len(logs))) - polygamma(1, half).mean()
    excess = float(np.clip(excess, polygamma(1, MOST_DF / 2) * 1.01, 1e5))
    prior_df = 2 * brentq(lambda each: polygamma(1, each) - excess, 1e-3, MOST_DF)
    variance = float(np.exp(logs.mean() + digamma(prior_df / 2) - np.log(prior_df / 2)))
    # A response in other units must not borrow a variance that is none of its own.
    tail = f_tail(df[known], prior_df, squares[known] / df[known] / variance)
    borrowed = np.zeros(len(df))
    borrowed[known] = np.minimum(10 * len(logs) * np.minimum(tail, 1 - tail), 1)
    return Prior(variance=variance, df=prior_df * np.where(df < 1, 1, borrowed))
