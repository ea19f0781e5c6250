"""The coefficients' errors, intervals and p-values. The first to be asked for runs the bootstrap, which is kept.

Where coefficients form one axis, they run response by response, indexed by (response, term).
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Flags, Floats, ratio
from cellreg.errors import CellRegError
from cellreg.options import MAX_BOOTSTRAP_VALUES, check_alpha
from cellreg.results.contrasts import resolvable_alpha
from cellreg.results.estimates import MAX_COVARIANCE_SIDE, all_terms, by_term, response_names, term_names
from cellreg.results.laws import check_across, coefficient_law, flatten, resampled, unit_count

if TYPE_CHECKING:
    from cellreg.results.results import CellMRResults


def params_corrected(res: "CellMRResults") -> pd.DataFrame:
    """The estimate on which the intervals are centred, shaped like `params`.

    It is corrected for the weights' bias, and unpenalised where the data allow.
    """
    return by_term(res, all_terms(res, resampled(res).corrected))


def boot_params(res: "CellMRResults") -> pd.DataFrame:
    """The bootstrap draws, resamples × coefficients. A resample that failed is a row of NaN.

    Where the intervals come from Student's t, these are draws from that distribution.
    """
    found, options = resampled(res), res._fit.options
    draws = found.draws
    if found.student is not None:
        if found.corrected.size * options.n_boot > MAX_BOOTSTRAP_VALUES / 4:
            raise CellRegError(
                f"{options.n_boot:,} draws of {found.corrected.size:,} coefficients are too many to hold, and the "
                "intervals need none. Use tidy() for each coefficient, and t_test() for a contrast of several."
            )
        draws = found.corrected + found.student.draw(options.n_boot, np.random.default_rng([options.seed, 4]))
    return pd.DataFrame(flatten(res, draws), pd.RangeIndex(len(draws), name="resample"), coefficient_index(res))


def bse(res: "CellMRResults") -> pd.DataFrame:
    """The standard errors, shaped like `params`."""
    return like_params(res, coefficient_law(res).errors)


def tvalues(res: "CellMRResults") -> pd.DataFrame:
    """`params_corrected` over `bse`."""
    law = coefficient_law(res)
    return like_params(res, ratio(law.centre, law.errors, np.nan))


def pvalues(res: "CellMRResults") -> pd.DataFrame:
    """The alpha at which each interval just reaches 0, shaped like `params`. Resampled: 2 / (n_boot + 1) or more."""
    return like_params(res, coefficient_law(res).pvalues())


def conf_int(res: "CellMRResults", alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
    """Percentile intervals of the resamples; for many responses or a sparse fit, those of Student's t.

    Parameters
    ----------
    alpha : float
        One minus the level.
    simultaneous : bool
        Widen the intervals so that all of them hold at once, by the bootstrap maximum or Šidák's rule.

    Returns
    -------
    DataFrame, shape (q * terms, 2)
        Indexed by (response, term), with the columns `lower` and `upper`.
    """
    check_alpha(alpha)
    law = coefficient_law(res)
    ends = law.intervals(resolvable_alpha(alpha, law.resamples), len(law.centre) if simultaneous else 1)
    return pd.DataFrame(ends, coefficient_index(res), ["lower", "upper"])


def cov_params(res: "CellMRResults") -> pd.DataFrame:
    """The covariance of the coefficients.

    Returns
    -------
    DataFrame, shape (q * terms, q * terms)
    """
    index = coefficient_index(res)
    if len(index) > MAX_COVARIANCE_SIDE:
        raise CellRegError(
            f"The covariance of {len(index):,} coefficients is beyond the limit of {MAX_COVARIANCE_SIDE:,}. "
            "Use bse for the standard errors, and t_test() for that of a contrast."
        )
    check_across(res)
    found = resampled(res)
    if found.student is None:
        return pd.DataFrame(np.atleast_2d(np.cov(flatten(res, found.good_draws), rowvar=False)), index, index)
    root = flatten(res, found.student.roots.transpose(1, 2, 0))
    loadings = found.student.loadings.repeat(len(term_names(res)), axis=0)
    return pd.DataFrame(root.T @ root * (loadings @ loadings.T), index, index)


def tidy(res: "CellMRResults", alpha: float = 0.05, adjust: str | None = None) -> pd.DataFrame:
    """The summary's numbers as one long table.

    Parameters
    ----------
    alpha : float
        One minus the intervals' level.
    adjust : str, optional
        A method of statsmodels' `multipletests`, such as "holm" or "fdr_bh". It adds `pvalue_adjusted`, over all
        slopes of all responses. A p-value at the resamples' floor is first continued along Student's t.

    Returns
    -------
    DataFrame, shape (q * terms, 8 or 9)
        `response`, `term`, `estimate`, `corrected`, `std_error`, `pvalue`, `lower` and `upper`.
    """
    check_alpha(alpha)
    law, estimate = coefficient_law(res), flatten(res, res._fit.estimate.coefficients)
    names, terms = response_names(res), term_names(res)
    columns: dict[str, Any] = {"response": [name for name in names for _ in terms], "term": terms * len(names)}
    columns |= {"estimate": estimate, "corrected": law.centre, "std_error": law.errors, "pvalue": law.pvalues()}
    if adjust is not None:
        columns["pvalue_adjusted"] = _adjusted(res, adjust, alpha)
    lower, upper = law.intervals(resolvable_alpha(alpha, law.resamples)).T
    return pd.DataFrame(columns | {"lower": lower, "upper": upper})


def _adjusted(res: "CellMRResults", method: str, alpha: float) -> Floats:
    slopes = slope_flags(res)
    out = np.full(len(slopes), np.nan)
    out[slopes] = adjust_pvalues(small_pvalues(res)[slopes], method, alpha)
    return out


def adjust_pvalues(pvalues: Floats, method: Any, alpha: float) -> Floats:
    """By a `method` of statsmodels."""
    from statsmodels.stats.multitest import multipletests, multitest_alias

    if not isinstance(method, str) or method.lower() not in multitest_alias:
        raise CellRegError(
            f"adjust must be None or one of statsmodels' methods, such as 'holm' or 'fdr_bh'; got {method!r}."
        )
    return multipletests(pvalues, alpha, method)[1] if len(pvalues) else pvalues


def small_pvalues(res: "CellMRResults") -> Floats:
    """The p-values (q * terms,), continued below the resamples' floor."""
    return coefficient_law(res).small_pvalues(max(unit_count(res) - len(term_names(res)), unit_count(res) / 2))


def slope_flags(res: "CellMRResults") -> Flags:
    """Which coefficients (q * terms,) are neither intercepts nor set aside."""
    slopes = np.tile(np.array(term_names(res)) != "Intercept", len(response_names(res)))
    return slopes & ~np.isnan(flatten(res, res._fit.estimate.coefficients))


def coefficient_index(res: "CellMRResults") -> pd.MultiIndex:
    # Levels in the model's own order keep the codes sorted, so that .loc is quick and unstack keeps that order.
    q, count = len(response_names(res)), len(term_names(res))
    codes = np.repeat(np.arange(q), count), np.tile(np.arange(count), q)
    return pd.MultiIndex([response_names(res), term_names(res)], codes, names=["response", "term"])


def like_params(res: "CellMRResults", flat: Floats) -> pd.DataFrame:
    return by_term(res, flat.reshape(len(response_names(res)), -1).T)
