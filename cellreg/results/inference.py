"""The coefficients' standard errors, intervals and p-values."""

from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Flags, Floats, ratio
from cellreg.errors import CellRegError
from cellreg.fitted import Fit
from cellreg.inference.distributions import StudentDistribution
from cellreg.options import MAX_BOOTSTRAP_VALUES, check_alpha
from cellreg.results.contrasts import resolvable_alpha
from cellreg.results.distribution import check_cross_covariances, n_units, of_coefficients, run_inference
from cellreg.results.estimates import MAX_COVARIANCE_SIDE
from cellreg.results.labels import (
    all_terms,
    by_term,
    coefficient_index,
    flatten,
    like_params,
    response_names,
    term_names,
)


def params_corrected(fit: Fit) -> pd.DataFrame:
    return by_term(fit, all_terms(fit, run_inference(fit).corrected))


def boot_params(fit: Fit) -> pd.DataFrame:
    inference = run_inference(fit)
    n_boot = fit.options.n_boot
    draws = inference.draws
    if fit.mixed is not None:
        check_cross_covariances(fit)
    if inference.closed_form is not None:
        # Drawing from separate t distributions holds several arrays of that size at once.
        limit = MAX_BOOTSTRAP_VALUES if inference.student is None else MAX_BOOTSTRAP_VALUES / 4
        if inference.corrected.size * n_boot > limit:
            raise CellRegError(
                f"{n_boot:,} draws of {inference.corrected.size:,} coefficients are too many to hold, and the "
                "intervals need none. Use tidy() for each coefficient, and t_test() for a contrast of several."
            )
        draws = inference.corrected + inference.closed_form.draw(n_boot, np.random.default_rng([fit.options.seed, 4]))
    return pd.DataFrame(flatten(fit, draws), pd.RangeIndex(len(draws), name="resample"), coefficient_index(fit))


def bse(fit: Fit) -> pd.DataFrame:
    return like_params(fit, of_coefficients(fit).std_errors)


def tvalues(fit: Fit) -> pd.DataFrame:
    distribution = of_coefficients(fit)
    return like_params(fit, ratio(distribution.estimate, distribution.std_errors, np.nan))


def pvalues(fit: Fit) -> pd.DataFrame:
    return like_params(fit, of_coefficients(fit).pvalues())


def conf_int(fit: Fit, alpha: float, simultaneous: bool) -> pd.DataFrame:
    check_alpha(alpha)
    distribution = of_coefficients(fit)
    family_size = len(distribution.estimate) if simultaneous else 1
    limits = distribution.intervals(resolvable_alpha(alpha, distribution.n_resamples), family_size)
    return pd.DataFrame(limits, coefficient_index(fit), ["lower", "upper"])


def cov_params(fit: Fit) -> pd.DataFrame:
    index = coefficient_index(fit)
    if len(index) > MAX_COVARIANCE_SIDE:
        raise CellRegError(
            f"The covariance of {len(index):,} coefficients is beyond the limit of {MAX_COVARIANCE_SIDE:,}. "
            "Use bse for the standard errors, and t_test() for that of a contrast."
        )
    if fit.mixed is None:
        check_cross_covariances(fit)
    inference = run_inference(fit)
    if inference.closed_form is None:
        return pd.DataFrame(np.atleast_2d(np.cov(flatten(fit, inference.good_draws), rowvar=False)), index, index)
    # Each term's position among the engine's coefficients; NaN if it was set aside.
    size, q = inference.corrected.shape
    positions = flatten(fit, np.arange(q * size).reshape(q, size).T)
    set_aside = np.isnan(positions)
    positions = np.nan_to_num(positions).astype(int)
    cov = inference.closed_form.covariance()[np.ix_(positions, positions)]
    if fit.mixed is not None:  # the covariances between responses are not estimated
        cov[positions[:, None] // size != positions // size] = np.nan
    cov[set_aside] = np.nan
    cov[:, set_aside] = np.nan
    return pd.DataFrame(cov, index, index)


def tidy(fit: Fit, alpha: float, adjust: str | None) -> pd.DataFrame:
    check_alpha(alpha)
    distribution = of_coefficients(fit)
    responses = response_names(fit)
    terms = term_names(fit)
    columns: dict[str, Any] = {
        "response": [name for name in responses for _ in terms],
        "term": terms * len(responses),
        "estimate": flatten(fit, fit.estimate.coefficients),
        "corrected": distribution.estimate,
        "std_error": distribution.std_errors,
        "pvalue": distribution.pvalues(),
    }
    if adjust is not None:
        slopes = is_slope(fit)
        columns["pvalue_adjusted"] = np.full(len(slopes), np.nan)
        columns["pvalue_adjusted"][slopes] = adjust_pvalues(extrapolated_pvalues(fit)[slopes], adjust, alpha)
    lower, upper = distribution.intervals(resolvable_alpha(alpha, distribution.n_resamples)).T
    columns |= {"lower": lower, "upper": upper}
    if fit.mixed is not None and isinstance(distribution, StudentDistribution):
        columns["df"] = distribution.df
    return pd.DataFrame(columns)


def adjust_pvalues(pvalues: Floats, method: Any, alpha: float) -> Floats:
    """Adjust for multiple testing, by a `method` of statsmodels."""
    from statsmodels.stats.multitest import multipletests, multitest_alias

    if not isinstance(method, str) or method.lower() not in multitest_alias:
        raise CellRegError(
            f"adjust must be None or one of statsmodels' methods, such as 'holm' or 'fdr_bh'; got {method!r}."
        )
    return multipletests(pvalues, alpha, method)[1] if len(pvalues) else pvalues


def extrapolated_pvalues(fit: Fit) -> Floats:
    """The p-values (q * terms,), continued below the resamples' floor if they have one."""
    df = max(n_units(fit) - len(term_names(fit)), n_units(fit) / 2)
    return of_coefficients(fit).extrapolated_pvalues(df)


def is_slope(fit: Fit) -> Flags:
    """Which coefficients (q * terms,) are neither intercepts nor set aside."""
    slopes = np.tile(np.array(term_names(fit)) != "Intercept", len(response_names(fit)))
    return slopes & ~np.isnan(flatten(fit, fit.estimate.coefficients))
