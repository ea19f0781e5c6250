"""What `get_prediction` returns."""

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats, triangular_root
from cellreg.engine.numerics.distributions import normal_quantile
from cellreg.engine.outliers.noise import Noise
from cellreg.fitted import Fit, fitted_columns
from cellreg.options import check_alpha
from cellreg.results.contrasts import html_table


def plane_variances(fit: Fit, exog: Floats) -> Floats:
    """The mean squared error (n, q) of the fitted plane at the design `exog` (n, P); this runs the bootstrap.

    It counts the spread of the resamples, and how far the estimate that predicts lies from their centre.
    """
    result = fit.bootstrap
    rows = np.column_stack([np.ones(len(exog)), exog[:, fitted_columns(fit.design.layout)]])
    if result.student is not None:
        roots = result.student.roots if result.student.plane is None else result.student.plane
        return sum((rows @ each.T) ** 2 for each in roots.swapaxes(0, 1)) + np.zeros((len(rows), len(roots)))
    draws = result.good_draws
    offsets = np.concatenate(
        [(draws - draws.mean(0)) / np.sqrt(len(draws) - 1), (fit.estimate.coefficients - result.corrected)[None]]
    )
    with np.errstate(over="ignore", invalid="ignore"):
        return np.column_stack([((rows @ triangular_root(each.T).T) ** 2).sum(1) for each in offsets.T])


class PredictionResults:
    """Predictions of m rows, with their uncertainty.

    Attributes
    ----------
    predicted_mean : DataFrame, shape (m, q)
        As from `predict`.
    se_mean : DataFrame, shape (m, q)
        Its error as an estimate of the row's mean: from the coefficients, and from the cells that were filled in.
    """

    def __init__(self, mean: pd.DataFrame, variances: Floats, deviations: Floats, noise: Noise) -> None:
        self.predicted_mean, self.se_mean = mean, pd.DataFrame(np.sqrt(variances), mean.index, mean.columns)
        self._deviations, self._noise = deviations, noise

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for each row's mean, and for a new observation of it.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame, shape (q * m, 6)
            Indexed by (response, row): `mean`, `mean_se`, `mean_ci_lower`, `mean_ci_upper`, `obs_ci_lower` and
            `obs_ci_upper`.
        """
        mean, errors, tail = self.predicted_mean.to_numpy(), self.se_mean.to_numpy(), check_alpha(alpha) / 2
        reach = -normal_quantile(tail) * errors
        below, above = (np.hypot(reach, self._noise.quantiles(level) * self._deviations) for level in (tail, 1 - tail))
        columns = {"mean": mean, "mean_se": errors, "mean_ci_lower": mean - reach, "mean_ci_upper": mean + reach}
        columns |= {"obs_ci_lower": mean - below, "obs_ci_upper": mean + above}
        (m, q), (codes, rows) = mean.shape, self.predicted_mean.index.to_flat_index().factorize()
        index = pd.MultiIndex(
            [self.predicted_mean.columns, rows],
            [np.repeat(np.arange(q), m), np.tile(codes, q)],
            names=["response", "row"],
        )
        return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)

    def __repr__(self) -> str:
        return f"Predictions, with 95% intervals\n{self.summary_frame()!r}"

    def _repr_html_(self) -> str:
        return html_table("Predictions, with 95% intervals", self.summary_frame())
