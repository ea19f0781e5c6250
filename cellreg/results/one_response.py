"""One response of a fit, as statsmodels gives a regression."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from cellreg.errors import warn
from cellreg.fitted import Fit
from cellreg.results import estimates, inference
from cellreg.results.habits import INSTEAD
from cellreg.results.labels import response_names
from cellreg.results.traits import is_sparse

MISLEADING_DIFFERENCE = 1.0  # between the two estimates, in standard errors


class HoldsFit(Protocol):
    """The whole result. It is kept in place of its fit, since it knows how to be pickled."""

    _fit: Fit


class ResponseResults:
    """What ``res[response]`` returns. statsmodels' `summary_col` takes a list of these.

    Attributes
    ----------
    name : str
        The response.
    """

    def __init__(self, whole: HoldsFit, name: str) -> None:
        self._whole = whole
        self.name = name

    @property
    def _fit(self) -> Fit:
        return self._whole._fit

    @property
    def params(self) -> pd.Series:
        """The coefficients, by term."""
        return estimates.params(self._fit)[self.name]

    @property
    def params_corrected(self) -> pd.Series:
        """The estimate on which the intervals are centred, by term."""
        return inference.params_corrected(self._fit)[self.name]

    @property
    def bse(self) -> pd.Series:
        """The standard errors, by term."""
        return inference.bse(self._fit)[self.name]

    @property
    def tvalues(self) -> pd.Series:
        """`params_corrected` over `bse`."""
        return inference.tvalues(self._fit)[self.name]

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values, by term."""
        return inference.pvalues(self._fit)[self.name]

    @property
    def resid(self) -> pd.Series:
        """The residuals, by row."""
        return estimates.resid(self._fit)[self.name]

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values, by row."""
        return estimates.fittedvalues(self._fit)[self.name]

    @property
    def rsquared(self) -> float:
        """The proportion of the variance that the model explains, among the good cells."""
        return estimates.rsquared(self._fit)[self.name]

    @property
    def nobs(self) -> int:
        """The number of rows of the fit in which this response is observed."""
        names = response_names(self._fit)
        residuals = self._fit.diagnostics.cell_residuals[:, names.index(self.name) - len(names)]
        return int((~np.isnan(residuals)).sum())

    @property
    def df_resid(self) -> float:
        """`nobs` less the number of coefficients."""
        return float(max(self.nobs - estimates.n_coefficients(self._fit), 0))

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        df_total = self.nobs - 1 if self._fit.design.layout.intercept else self.nobs
        return 1 - (1 - self.rsquared) * df_total / self.df_resid if self.df_resid else float("nan")

    @property
    def model(self) -> SimpleNamespace:
        """The names that statsmodels' tables ask for."""
        fit = self._fit
        if fit.resampled is not None:
            differences = np.abs(self.params - self.params_corrected)
            if (differences > MISLEADING_DIFFERENCE * self.bse).any():
                remedy = ", or fit with ridge=0" if fit.estimate.ridge and not is_sparse(fit) else ""
                warn(
                    f"This table sets the uncorrected coefficients of '{self.name}' beside errors and stars that "
                    f"belong to params_corrected, and the two differ. Report tidy(), which has both{remedy}."
                )
        terms = self.params.index.tolist()
        return SimpleNamespace(endog_names=self.name, exog_names=terms, data=SimpleNamespace(param_names=terms))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The intervals at level 1 - `alpha`, shape (terms, 2). As in statsmodels, the columns are 0 and 1."""
        limits = inference.conf_int(self._fit, alpha, simultaneous=False)
        return limits.loc[self.name].rename_axis(None).set_axis([0, 1], axis=1)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            advice = INSTEAD.get(name, "")
            if not name.startswith("_") and hasattr(type(self._whole), name):
                advice = f"Take it from the whole result, as in res.{name}."
            raise AttributeError(f"The result of one response has no '{name}'. {advice}".strip())

    def __repr__(self) -> str:
        return f"Coefficients of {self.name!r}\n{self.params.to_string(float_format='%.4g')}"
