"""Gather what the summary says."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cellreg.caveats import bootstrap_caveats, fit_caveats, fit_notes
from cellreg.engine.numerics.arrays import Indices, ratio
from cellreg.fitted import Fit, variable_names
from cellreg.formula.checks import listing
from cellreg.options import check_alpha
from cellreg.results import estimates, groups
from cellreg.results.distribution import coefficient_df, of_coefficients, run_inference
from cellreg.results.given_columns import predictor_columns
from cellreg.results.inference import tidy
from cellreg.results.labels import all_terms, by_term, response_names
from cellreg.results.tests import overall_test
from cellreg.results.traits import has_rank, is_sparse

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from cellreg.report.summary import GroupFacts, InferenceFacts

MANY_RESPONSES = 100  # of more, only the strongest are shown
SHOWN_RESPONSES = 10
FEWER_DF = 0.9  # of the common degrees of freedom, below which a note names the coefficient
MOST_TERMS = 100  # of more, any other fit shows only the largest effects
SHOWN_TERMS = 15
MANY_TERMS = 50  # of more, a sparse fit shows only the selected ones


def summary(fit: Fit, alpha: float, inference: bool) -> "Summary":
    from cellreg.report.summary import FitFacts, summarise

    alpha = check_alpha(alpha)
    params = estimates.params(fit)
    shown, selection_notes = _shown_params(fit, params, inference)
    inference_facts = _inference_facts(fit, shown, alpha) if inference else None
    table = fit.table
    missing = np.isnan(fit.diagnostics.cell_residuals)
    discrete_cells, discrete_missing = _count_discrete_cells(fit)
    n_wild = sum(int(wild[table.used].sum()) for wild in table.wild.values())
    facts = FitFacts(
        formula=fit.design.formula,
        method=fit.estimator.method,
        estimator=fit.estimator.label,
        penalty=fit.options.penalty,
        sparse=is_sparse(fit),
        n_terms=params.shape[0],
        n_responses=params.shape[1],
        notes=[*fit_notes(fit), *selection_notes, *(_small_group_notes(fit) if inference else [])],
        targets=estimates.target(fit),
        rsquared=estimates.rsquared(fit)[shown.columns],
        clusters=[int(each.max()) + 1 for each in (table.clusters, table.second_clusters) if each is not None],
        given=[name for name in ("weights", "sampling_weights", "time") if getattr(table, name) is not None],
        converged=fit.estimate.converged,
        rows=estimates.nobs(fit),
        left_out=len(table.used) - estimates.nobs(fit),
        rank=fit.estimate.rank if has_rank(fit) else None,
        rank_source=_rank_source(fit),
        ridge=fit.estimate.ridge,
        ridge_source=_ridge_source(fit),
        all_cells=missing.size + discrete_cells,
        missing_cells=int(missing.sum()) + discrete_missing - n_wild,
        classified_cells=int((~missing).sum()) + n_wild,
        flagged_cells=int(fit.cell_flags.sum()) + n_wild,
        verified_cells=0 if table.verified is None else int((table.verified[table.used] & ~missing).sum()),
        flagged_cases=int(fit.diagnostics.case_flags.sum()),
        caveats=fit_caveats(fit),
        groups=_group_facts(fit, shown),
    )
    return summarise(facts, shown, inference_facts)


def strongest_responses(fit: Fit, count: int, inference: bool) -> tuple[Indices, str]:
    """The positions of the `count` strongest responses, strongest first, and in words what they were ranked by.

    Without `inference` they are ranked by R², since p-values might take a bootstrap.
    """
    if not inference:
        return np.argsort(-fit.diagnostics.rsquared, kind="stable")[:count], "the largest R-squared"
    pvalues = np.nan_to_num(of_coefficients(fit).pvalues(), nan=2).reshape(len(response_names(fit)), -1)
    slope_pvalues = pvalues[:, 1:] if fit.design.layout.intercept else pvalues
    return np.argsort(slope_pvalues.min(1, initial=2), kind="stable")[:count], "the smallest p-value of a slope"


def _shown_params(fit: Fit, params: pd.DataFrame, inference: bool) -> tuple[pd.DataFrame, list[str]]:
    """The part of `params` that the summary shows, and notes on what it leaves out."""
    n_terms, n_responses = params.shape
    notes = []
    if n_responses > MANY_RESPONSES:
        strongest, criterion = strongest_responses(fit, SHOWN_RESPONSES, inference)
        params = params.iloc[:, strongest]
        notes.append(
            f"Shown: the {SHOWN_RESPONSES} of {n_responses:,} responses with {criterion}. "
            "tidy(adjust='fdr_bh') has all responses, with p-values that allow for their number."
        )
    if is_sparse(fit) and n_terms > MANY_TERMS:
        params = params[estimates.selected(fit).any(axis=1)]
        notes.append(
            f"Shown: the {len(params):,} of {n_terms:,} terms that were selected. tidy(adjust='fdr_bh') has "
            "all terms, with p-values that allow for their number."
        )
    elif n_terms > MOST_TERMS:
        params = params.iloc[_largest_effects(fit, params)]
        notes.append(
            f"Shown: the {SHOWN_TERMS} of {len(fit.design.layout.terms):,} slopes that are largest for the standard "
            f"deviations of their column and their response. {'tidy()' if inference else 'params'} has all terms."
        )
    return params, notes


def _largest_effects(fit: Fit, params: pd.DataFrame) -> Indices:
    """The positions, in order, of the intercept and of the terms with the largest standardised coefficients."""
    used = fit.table.used
    first = int(fit.design.layout.intercept)
    sds = fit.inspection.exog[used].std(0)
    variances = pd.Series(fit.fitted[used].var(0) + fit.diagnostics.noise.scales**2, response_names(fit))
    units = np.sqrt(variances[params.columns].to_numpy())
    effects = np.nan_to_num(ratio(np.abs(params.to_numpy()[first:]) * sds[:, None], units)).max(1)
    return np.append(np.arange(first), first + np.sort(np.argsort(-effects, kind="stable")[:SHOWN_TERMS]))


def _group_facts(fit: Fit, shown: pd.DataFrame) -> "GroupFacts | None":
    from cellreg.report.summary import GroupFacts

    if fit.mixed is None:
        return None
    components = groups.variance_components(fit)
    probabilities = {
        name: table.xs(groups.OUTLIER_PROBABILITY, axis=1, level="term")
        for name, table in groups.random_effects(fit).items()
    }
    return GroupFacts(
        components=components[components["response"].isin(shown.columns)],
        levels={name: len(table) for name, table in probabilities.items()},
        outlying=pd.DataFrame({name: (table > 0.5).sum() for name, table in probabilities.items()}).T,
        intraclass=groups.intraclass_correlations(fit),
    )


def _inference_facts(fit: Fit, shown: pd.DataFrame, alpha: float) -> "InferenceFacts":
    from cellreg.report.summary import InferenceFacts

    table = tidy(fit, alpha, None)
    inference = run_inference(fit)
    test = overall_test(fit)
    return InferenceFacts(
        name=inference.name,
        table=table[table["response"].isin(shown.columns) & table["term"].isin(shown.index)],
        alpha=alpha,
        resamples=len(inference.good_draws) if inference.closed_form is None else None,
        df=None if inference.sandwich is None else inference.sandwich.df,
        ridge=inference.ridge,
        caveats=bootstrap_caveats(fit),
        overall=None if test is None else (test.statistic, test.df, test.pvalue),
    )


def _small_group_notes(fit: Fit) -> list[str]:
    """Name the coefficients whose degrees of freedom are clearly fewer than those in the header."""
    sandwich = run_inference(fit).sandwich
    if sandwich is None or sandwich.groups is None:
        return []
    df = by_term(fit, all_terms(fit, coefficient_df(sandwich))).min(axis=1)
    fewer = df[df < FEWER_DF * sandwich.df].sort_values()
    if fewer.empty:
        return []
    return [
        "A small group's errors are wider than the others', so its own variance is used for "
        f"{listing(fewer.index.tolist())}. Their intervals have as few as {fewer.min():.1f} degrees of freedom."
    ]


def _count_discrete_cells(fit: Fit) -> tuple[int, int]:
    """The numbers of all cells, and of missing ones, in the predictors that have no column in `cell_residuals`."""
    classified = set(variable_names(fit.design.layout))
    classified.update(*(fit.table.origins.get(label, []) for label in list(classified)))
    if classified.issuperset(name for factor in fit.design.factors for name in factor.columns.values()):
        return 0, 0
    data = predictor_columns(fit)
    discrete = data.loc[:, ~data.columns.isin(classified)]
    return discrete.size, int(discrete.isna().to_numpy().sum())


def _rank_source(fit: Fit) -> str:
    if estimates.cv(fit)["rank"].nunique() > 1:
        return "cross-validated"
    return "fixed" if fit.options.ranks == [fit.estimate.rank] else "automatic"


def _ridge_source(fit: Fit) -> str:
    ridge = fit.estimate.ridge
    if fit.options.penalties == [ridge]:
        return "fixed"
    if not ridge:
        return "none needed"
    candidates = set(estimates.cv(fit)["ridge"])
    if len(candidates) > 1 and ridge in candidates:
        return "cross-validated"
    return "forced" if fit.estimate.ridge_forced else "automatic"
