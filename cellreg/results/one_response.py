"""One response of a fit, as statsmodels gives a regression."""

from types import SimpleNamespace
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from cellreg.results.results import CellMRResults


def _column(name: str, meaning: str) -> property:
    return property(lambda self: getattr(self._whole, name)[self.name], doc=meaning)


class ResponseResults:
    """What ``res[response]`` returns. statsmodels' `summary_col` takes a list of these.

    Attributes
    ----------
    name : str
        The response.
    """

    def __init__(self, whole: "CellMRResults", name: str) -> None:
        self._whole, self.name = whole, name

    params = _column("params", "The coefficients, by term.")
    params_corrected = _column("params_corrected", "The estimate on which the intervals are centred, by term.")
    bse = _column("bse", "The standard errors, by term.")
    tvalues = _column("tvalues", "`params_corrected` over `bse`.")
    pvalues = _column("pvalues", "By term.")
    resid = _column("resid", "By row.")
    fittedvalues = _column("fittedvalues", "By row.")
    rsquared = _column("rsquared", "Among the good cells.")

    @property
    def nobs(self) -> int:
        """The rows of the fit in which this response is observed."""
        return int(self._whole.cell_residuals[self.name].count())

    @property
    def df_resid(self) -> float:
        """`nobs` less the coefficients."""
        return max(self._whole.df_resid - self._whole.nobs + self.nobs, 0.0)

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        total = self.nobs - ("Intercept" in self.params)
        return 1 - (1 - self.rsquared) * total / self.df_resid if self.df_resid else float("nan")

    @property
    def model(self) -> SimpleNamespace:
        """The names that statsmodels' tables ask for."""
        terms = self.params.index.tolist()
        return SimpleNamespace(endog_names=self.name, exog_names=terms, data=SimpleNamespace(param_names=terms))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The intervals at level 1 - `alpha`, shape (terms, 2). As in statsmodels, the columns are 0 and 1."""
        return self._whole.conf_int(alpha).loc[self.name].rename_axis(None).set_axis([0, 1], axis=1)

    def __repr__(self) -> str:
        return f"Coefficients of {self.name!r}\n{self.params.to_string(float_format='%.4g')}"
