"""One response of a fit, as statsmodels gives a regression."""

from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cellreg.errors import warn
from cellreg.results.habits import INSTEAD

if TYPE_CHECKING:
    from cellreg.results.results import CellMRResults

APART = 1.0  # in standard errors: a reader would misjudge the estimate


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
        terms, whole = self.params.index.tolist(), self._whole
        if whole._fit.resampled is not None and (np.abs(self.params - self.params_corrected) > APART * self.bse).any():
            warn(
                f"This table sets the uncorrected coefficients of '{self.name}' beside errors and stars that belong to "
                "params_corrected, and the two differ. Report tidy(), which has both"
                + (", or fit with ridge=0." if whole._fit.options.penalty == "ridge" and whole.ridge else ".")
            )
        return SimpleNamespace(endog_names=self.name, exog_names=terms, data=SimpleNamespace(param_names=terms))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The intervals at level 1 - `alpha`, shape (terms, 2). As in statsmodels, the columns are 0 and 1."""
        return self._whole.conf_int(alpha).loc[self.name].rename_axis(None).set_axis([0, 1], axis=1)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            advice = INSTEAD.get(name, "")
            if not name.startswith("_") and hasattr(type(self._whole), name):
                advice = f"Take it from the whole result, as in res.{name}."
            raise AttributeError(f"The result of one response has no '{name}'. {advice}".strip())

    def __repr__(self) -> str:
        return f"Coefficients of {self.name!r}\n{self.params.to_string(float_format='%.4g')}"
