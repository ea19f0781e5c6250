"""Intervals and tests. The first of them to be asked for runs the bootstrap, which is then kept.

Where coefficients form one axis, they run response by response, indexed by (response, term).
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.caveats import bootstrap_caveats
from cellreg.engine.estimate import Bootstrap
from cellreg.engine.numerics.arrays import Flags, Floats, transpose
from cellreg.errors import CellRegError, warn
from cellreg.formula import parse_constraints
from cellreg.inference import hypotheses
from cellreg.options import check_alpha
from cellreg.results.contrasts import ContrastResults, WaldResults, resolvable_alpha
from cellreg.results.estimates import all_terms, by_term, response_names, term_names

if TYPE_CHECKING:
    from cellreg.results.results import CellMRResults

RESAMPLES_PER_CONSTRAINT = 10
MAX_COVARIANCE_SIDE = 10_000


def params_corrected(res: "CellMRResults") -> pd.DataFrame:
    """The estimate on which the intervals are centred, shaped like `params`.

    It is corrected for the weights' bias, and unpenalised where the data allow.
    """
    return by_term(res, all_terms(res, resampled(res).corrected))


def boot_params(res: "CellMRResults") -> pd.DataFrame:
    """The bootstrap draws, resamples × coefficients. A resample that failed is a row of NaN."""
    draws = _flat(res, resampled(res).draws)
    return pd.DataFrame(draws, pd.RangeIndex(len(draws), name="resample"), _coefficient_index(res))


def bse(res: "CellMRResults") -> pd.DataFrame:
    """The bootstrap standard errors, shaped like `params`."""
    return like_params(res, flat_draws(res).std(0, ddof=1))


def pvalues(res: "CellMRResults") -> pd.DataFrame:
    """The alpha at which each interval just reaches 0, shaped like `params`; at least 2 / (n_boot + 1)."""
    draws = flat_draws(res)
    return like_params(res, np.where(np.isnan(draws[0]), np.nan, hypotheses.percentile_pvalues(draws)))


def conf_int(res: "CellMRResults", alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
    """Percentile intervals of the resamples.

    Parameters
    ----------
    alpha : float
        One minus the level.
    simultaneous : bool
        Widen the intervals so that all of them hold at once, by the bootstrap maximum.

    Returns
    -------
    DataFrame, shape (q * terms, 2)
        Indexed by (response, term), with the columns `lower` and `upper`.
    """
    check_alpha(alpha)
    draws, centre = flat_draws(res), flat_centre(res)
    alpha, fitted = resolvable_alpha(alpha, len(draws)), ~np.isnan(centre)
    ends = np.full((len(centre), 2), np.nan)
    if simultaneous:
        ends[fitted] = hypotheses.simultaneous_intervals(draws[:, fitted], centre[fitted], alpha)
    else:
        ends[fitted] = hypotheses.percentile_intervals(draws[:, fitted], alpha)
    return pd.DataFrame(ends, _coefficient_index(res), ["lower", "upper"])


def cov_params(res: "CellMRResults") -> pd.DataFrame:
    """The bootstrap covariance of the coefficients.

    Returns
    -------
    DataFrame, shape (q * terms, q * terms)
    """
    index = _coefficient_index(res)
    if len(index) > MAX_COVARIANCE_SIDE:
        raise CellRegError(
            f"The covariance of {len(index):,} coefficients is beyond the limit of {MAX_COVARIANCE_SIDE:,}. "
            "Choose the columns you need from boot_params, and call .cov() on those."
        )
    return pd.DataFrame(np.atleast_2d(np.cov(flat_draws(res), rowvar=False)), index, index)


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
    ends = res.conf_int(alpha)
    wide = {"estimate": res.params, "corrected": res.params_corrected, "std_error": res.bse}
    columns = {name: table.to_numpy().T.ravel() for name, table in (wide | {"pvalue": res.pvalues}).items()}
    if adjust is not None:
        columns["pvalue_adjusted"] = _adjusted(res, adjust, alpha)
    return pd.DataFrame(columns | {end: ends[end].to_numpy() for end in ends}, ends.index).reset_index()


def t_test(res: "CellMRResults", hypothesis: Any) -> ContrastResults:
    """Test linear contrasts one at a time.

    Parameters
    ----------
    hypothesis : str, list of str, array of shape (m, q * terms), or a tuple (R, r)
        Such as ``"Y1:a = Y2:a"`` or ``"Y1:a = 0, Y1:b = 1"``. A matrix's columns follow `conf_int`'s rows.

    Returns
    -------
    ContrastResults
        With `effect`, `sd`, `pvalue`, `conf_int()` and `summary_frame()`.
    """
    matrix, null, labels = _constraints(res, hypothesis)
    return ContrastResults(labels, *_contrast(res, matrix), null)


def wald_test(res: "CellMRResults", hypothesis: Any) -> WaldResults:
    """Test linear constraints jointly.

    Parameters
    ----------
    hypothesis : str, list of str, array of shape (m, q * terms), or a tuple (R, r)
        As in `t_test`.

    Returns
    -------
    WaldResults
        With `statistic`, `df` and `pvalue`.
    """
    matrix, null, _ = _constraints(res, hypothesis)
    lengths = np.linalg.norm(matrix, axis=1)
    left, strengths, _ = np.linalg.svd(matrix / lengths[:, None], full_matrices=False)
    span, scaled = left[:, strengths > 1e-10], null / lengths
    if np.linalg.norm(scaled - span @ (span.T @ scaled)) > 1e-8 * np.linalg.norm(scaled):
        raise CellRegError("The constraints contradict each other, so they cannot all hold. Remove one.")
    check_support(res, span.shape[1], "This joint test")
    effect, draws = _contrast(res, matrix)
    return WaldResults(*hypotheses.wald(draws, effect, null), span.shape[1])


def wald_test_terms(res: "CellMRResults") -> pd.DataFrame:
    """Test each term of the formula: whether all its coefficients, in all responses, are 0.

    Returns
    -------
    DataFrame, shape (formula terms, 3)
        `statistic`, `pvalue` and `df`. NaN for a term that was set aside.
    """
    layout = res._fit.design.layout
    groups = np.tile(["Intercept"] * layout.intercept + layout.groups, len(response_names(res)))
    fitted = ~np.isnan(_flat(res, res._fit.estimate.coefficients))
    members = {name: np.flatnonzero((groups == name) & fitted) for name in dict.fromkeys(groups.tolist())}
    for name, columns in members.items():
        check_support(res, len(columns), f"The test of '{name}'")
    draws, centre = flat_draws(res), flat_centre(res)
    rows = [
        (*(hypotheses.wald(draws[:, at], centre[at], np.zeros(len(at))) if len(at) else (np.nan, np.nan)), len(at))
        for at in members.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(members), name="term"), ["statistic", "pvalue", "df"])


def _overall_test(res: "CellMRResults") -> WaldResults | None:
    """Of whether all slopes of all responses are 0. None if there are none, or too many for a joint test."""
    centre, slopes = flat_centre(res), _slopes(res)
    count = int(slopes.sum())
    try:
        check_support(res, count, "The overall test")
    except CellRegError:
        return None
    if not count:
        return None
    return WaldResults(*hypotheses.wald(flat_draws(res)[:, slopes], centre[slopes], np.zeros(count)), count)


def _adjusted(res: "CellMRResults", method: str, alpha: float) -> Floats:
    from statsmodels.stats.multitest import multipletests, multitest_alias

    if not isinstance(method, str) or method.lower() not in multitest_alias:
        raise CellRegError(
            f"adjust must be None or one of statsmodels' methods, such as 'holm' or 'fdr_bh'; got {method!r}."
        )
    centre, slopes = flat_centre(res), _slopes(res)
    out, df = np.full(len(centre), np.nan), max(unit_count(res) - len(term_names(res)), unit_count(res) / 2)
    if slopes.any():
        out[slopes] = multipletests(
            hypotheses.tail_pvalues(flat_draws(res)[:, slopes], centre[slopes], df), alpha, method
        )[1]
    return out


def _slopes(res: "CellMRResults") -> Flags:
    """Which coefficients (q * terms,) are neither intercepts nor set aside."""
    return ~np.isnan(flat_centre(res)) & (_coefficient_index(res).get_level_values("term") != "Intercept")


def unit_count(res: "CellMRResults") -> int:
    """The rows or clusters that are resampled."""
    clusters = res._fit.table.clusters
    return res.nobs if clusters is None else int(clusters.max()) + 1


def resampled(res: "CellMRResults") -> Bootstrap:
    if res._fit.resampled is None:
        for caveat in bootstrap_caveats(res._fit):
            warn(caveat)
    return res._fit.bootstrap


def flat_centre(res: "CellMRResults") -> Floats:
    return _flat(res, resampled(res).corrected)


def flat_draws(res: "CellMRResults") -> Floats:
    """The resamples that did not fail, shape (resamples, q * terms)."""
    draws = resampled(res).draws
    return _flat(res, draws[~np.isnan(draws[:, 0, 0])])


def _coefficient_index(res: "CellMRResults") -> pd.MultiIndex:
    # Levels in the model's own order keep the codes sorted, so that .loc is quick and unstack keeps that order.
    q, count = len(response_names(res)), len(term_names(res))
    codes = np.repeat(np.arange(q), count), np.tile(np.arange(count), q)
    return pd.MultiIndex([response_names(res), term_names(res)], codes, names=["response", "term"])


def _flat(res: "CellMRResults", coefficients: Floats) -> Floats:
    return transpose(all_terms(res, coefficients)).reshape(*coefficients.shape[:-2], -1)


def like_params(res: "CellMRResults", flat: Floats) -> pd.DataFrame:
    return by_term(res, flat.reshape(len(response_names(res)), -1).T)


def _constraints(res: "CellMRResults", hypothesis: Any) -> tuple[Floats, Floats, list[str]]:
    matrix, null, labels = parse_constraints(hypothesis, response_names(res), term_names(res))
    absent = matrix.any(0) & np.isnan(_flat(res, res._fit.estimate.coefficients))
    if absent.any():
        term = _coefficient_index(res)[absent.argmax()][1]
        raise CellRegError(f"'{term}' was set aside as constant or empty, so it cannot be tested. Leave it out.")
    return matrix, null, labels


def _contrast(res: "CellMRResults", matrix: Floats) -> tuple[Floats, Floats]:
    involved = matrix.any(0)
    return matrix[:, involved] @ flat_centre(res)[involved], flat_draws(res)[:, involved] @ matrix[:, involved].T


def check_support(res: "CellMRResults", count: int, subject: str) -> None:
    n_boot, units = res._fit.options.n_boot, "rows" if res._fit.table.clusters is None else "clusters"
    if count > unit_count(res) / 2:
        raise CellRegError(
            f"{subject} has {count} constraints, more than resamples of {unit_count(res)} {units} can support. Test at "
            f"most {unit_count(res) // 2} at once, or use conf_int(simultaneous=True)."
        )
    if count * RESAMPLES_PER_CONSTRAINT > n_boot:
        raise CellRegError(
            f"{subject} has {count} constraints, more than {n_boot} resamples can support. Fit with "
            f"n_boot={count * RESAMPLES_PER_CONSTRAINT} or more, test fewer, or use conf_int(simultaneous=True)."
        )
