"""The coefficients, the residuals and the tuning."""

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import ratio
from cellreg.errors import CellRegError
from cellreg.fitted import Fit, fitted_columns, typical_weight
from cellreg.results.labels import all_terms, by_row, by_term, response_names, term_names
from cellreg.results.traits import has_factor_covariance, is_sparse

MAX_COVARIANCE_SIDE = 10_000


def target(fit: Fit) -> pd.Series:
    return pd.Series(np.where(fit.estimate.means, "mean", "typical"), response_names(fit), name="target")


def params(fit: Fit) -> pd.DataFrame:
    return by_term(fit, all_terms(fit, fit.estimate.coefficients))


def selected(fit: Fit) -> pd.DataFrame:
    values = all_terms(fit, fit.estimate.coefficients)
    kept = ~np.isnan(values)
    if is_sparse(fit):
        kept &= (values != 0) | (np.array(term_names(fit)) == "Intercept")[:, None]
    return by_term(fit, kept)


def fittedvalues(fit: Fit) -> pd.DataFrame:
    return by_row(fit, fit.fitted, response_names(fit))


def resid(fit: Fit) -> pd.DataFrame:
    return by_row(fit, fit.table.endog - fit.fitted, response_names(fit))


def resid_cov(fit: Fit) -> pd.DataFrame:
    names = response_names(fit)
    if len(names) > MAX_COVARIANCE_SIDE:
        raise CellRegError(
            f"The covariance of {len(names):,} responses is beyond the limit of {MAX_COVARIANCE_SIDE:,}. For some of "
            "them, use resid.mask(cell_flags)[names].cov()."
        )
    cov = fit.diagnostics.resid_cov
    if has_factor_covariance(fit):
        loadings = cov[:, 1:]
        cov = loadings @ loadings.T + np.diag(cov[:, 0] ** 2)
    return pd.DataFrame(cov * typical_weight(fit.table), names, names)


def rsquared(fit: Fit) -> pd.Series:
    return pd.Series(fit.diagnostics.rsquared, response_names(fit), name="rsquared", copy=True)


def nobs(fit: Fit) -> int:
    return int(fit.table.used.sum())


def n_coefficients(fit: Fit) -> int:
    """The number of a response's coefficients that the design determines, or that a sparse fit keeps."""
    if is_sparse(fit) or not fit.estimate.collinear.any():
        return int(selected(fit).sum().max())
    layout = fit.design.layout
    design = fit.inspection.exog[np.ix_(fit.table.used, fitted_columns(layout))]
    if layout.intercept:
        design = design - design.mean(0)
    return int(layout.intercept) + int(np.linalg.matrix_rank(ratio(design, np.linalg.norm(design, axis=0)), 1e-8))


def df_resid(fit: Fit) -> float:
    has_response = fit.table.used & ~np.isnan(fit.table.endog).all(1)
    return float(max(has_response.sum() - n_coefficients(fit), 0))


def cv(fit: Fit) -> pd.DataFrame:
    table = pd.DataFrame(fit.estimate.cv, columns=["rank", "ridge", "criterion"], copy=True)
    return table.astype({"rank": int})
