"""Gather what the summary says."""

from typing import TYPE_CHECKING

import numpy as np

from cellreg.caveats import bootstrap_caveats, cluster_note, fit_caveats, method_note
from cellreg.engine.numerics.arrays import Indices
from cellreg.inference.hypotheses import smallest_pvalue
from cellreg.options import check_alpha
from cellreg.results.estimates import response_names
from cellreg.results.laws import coefficient_law, resampled
from cellreg.results.tests import overall_test

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from cellreg.results.results import CellMRResults

TOP_RESPONSES = 10  # of many
MOST_TERMS = 50  # of a sparse fit; beyond that, only the selected ones are shown


def summary(res: "CellMRResults", alpha: float = 0.05, inference: bool = True) -> "Summary":
    """Describe the fit, its outliers and its coefficients.

    Of over 100 responses it shows the 10 strongest, and of a wide sparse fit the selected terms.

    Parameters
    ----------
    alpha : float
        One minus the intervals' level.
    inference : bool
        Add the corrected estimates, standard errors, p-values and intervals, and a Wald test that all slopes of all
        responses are 0, unless they are too many for `wald_test`. This runs the bootstrap.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        Print it, or use `as_text`, `as_html`, `as_latex` (for booktabs) or `as_csv`. Its `tables` are the fit,
        then one for each response. `tidy` has the same numbers unrounded.
    """
    from cellreg.report.summary import BootstrapFacts, FitFacts, summarise

    fit, alpha, bootstrap, params, notes = res._fit, check_alpha(alpha), None, res.params, []
    shape = params.shape
    if fit.estimate.many and shape[1] > 10 * TOP_RESPONSES:
        params = params.iloc[:, strongest_responses(res, TOP_RESPONSES)]
        notes.append(
            f"Shown: the {TOP_RESPONSES} of {shape[1]:,} responses with the largest slope over its standard error. "
            "tidy(adjust='fdr_bh') has all responses, with p-values that allow for their number."
        )
    if fit.options.penalty != "ridge" and shape[0] > MOST_TERMS:
        params = params[res.selected.any(axis=1)]
        notes.append(
            f"Shown: the {len(params):,} of {shape[0]:,} terms that were selected. tidy(adjust='fdr_bh') has "
            "all terms, with p-values that allow for their number."
        )
    if inference:
        table, found, test = res.tidy(alpha), resampled(res), overall_test(res)
        table = table[table["response"].isin(params.columns) & table["term"].isin(params.index)]
        count = None if fit.analytic else len(found.good_draws)
        least = smallest_pvalue(count) if count else 1e-4
        overall = None if test is None else (test.statistic, test.df, test.pvalue)
        bootstrap = BootstrapFacts(found.name, table, alpha, count, least, found.ridge, bootstrap_caveats(fit), overall)
    missing, sampling = np.isnan(fit.diagnostics.cell_residuals), vars(fit.table)
    verified = None if fit.table.verified is None else fit.table.verified[fit.table.used]
    facts = FitFacts(
        formula=fit.design.formula,
        method=res.method,
        penalty=fit.options.penalty,
        shape=shape,
        notes=[*filter(None, [method_note(fit), cluster_note(fit)]), *notes],
        targets=res.target,
        rsquared=res.rsquared[params.columns],
        clusters=None if fit.table.clusters is None else int(fit.table.clusters.max()) + 1,
        given=[name for name in ("weights", "sampling_weights", "time") if sampling[name] is not None],
        converged=res.converged,
        rows=res.nobs,
        left_out=len(fit.table.used) - res.nobs,
        rank=res.rank,
        rank_source=_rank_source(res),
        ridge=res.ridge,
        ridge_source=_ridge_source(res),
        cells=int((~missing).sum()),
        flagged_cells=int(fit.cell_flags.sum()),
        verified_cells=0 if verified is None else int((verified & ~missing).sum()),
        missing_cells=int(missing.sum()),
        flagged_cases=int(res.case_flags.sum()),
        caveats=fit_caveats(fit),
    )
    return summarise(facts, params, bootstrap)


def strongest_responses(res: "CellMRResults", count: int) -> Indices:
    """The positions of those with the largest slope over its standard error, strongest first."""
    pvalues = np.nan_to_num(coefficient_law(res).pvalues(), nan=2).reshape(len(response_names(res)), -1)
    return np.argsort(pvalues[:, res._fit.design.layout.intercept :].min(1, initial=2), kind="stable")[:count]


def _rank_source(res: "CellMRResults") -> str:
    if res.method != "refined" and res.cv["rank"].nunique() > 1:
        return "cross-validated"
    return "fixed" if res._fit.options.ranks == [res.rank] else "automatic"


def _ridge_source(res: "CellMRResults") -> str:
    tried, options = set(res.cv["ridge"]), res._fit.options
    if not res.ridge and res.method == "refined" and (len(tried) > 1 or options.penalties is None):
        return "none needed"
    if len(tried) > 1 and res.ridge in tried:
        return "cross-validated"
    if options.penalties == [res.ridge]:
        return "fixed"
    return "forced" if res._fit.estimate.ridge_forced else "automatic"
