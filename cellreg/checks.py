"""The data that a fit refuses."""

from dataclasses import replace
from itertools import compress

import numpy as np

from cellreg.engine.api import Estimator
from cellreg.engine.estimators.many.fit import usable_responses
from cellreg.engine.limits import MAX_INTERVAL_COLUMNS
from cellreg.engine.numerics.arrays import subsample
from cellreg.engine.numerics.fixed_effects import unsupported_columns
from cellreg.engine.numerics.standardise import positive_scale
from cellreg.engine.numerics.univariate import commonest, median
from cellreg.engine.problem import MAX_SIZE, MIN_OBSERVED, MIN_ROWS, Options, Problem
from cellreg.engine.select import (
    TIED_RESPONSES,
    TWO_WAY_CLUSTERS,
    UNIDENTIFIED_EFFECTS,
    UNUSABLE_RESPONSES,
    unsupported_features,
)
from cellreg.errors import CellRegError
from cellreg.fitted import fitted_terms, variable_names
from cellreg.formula import Layout
from cellreg.formula.checks import listing

MAX_SCALE_RATIO = 1e5  # of unstandardised predictors; beyond it rounding swamps the smaller one


def check_rows(problem: Problem) -> None:
    """Refuse a table too short for any method."""
    if (n := len(problem.endog)) < MIN_ROWS:
        raise CellRegError(
            f"Too few rows: {n} can be used, and at least {MIN_ROWS} are needed to tell outliers from the rest. "
            "Add rows, or use least squares."
        )


def check_support(estimator: Estimator, problem: Problem, layout: Layout, options: Options) -> None:
    """Refuse an option, or a kind of model, that the `estimator` does not take."""
    for feature in unsupported_features(estimator, problem, options):
        if feature == TWO_WAY_CLUSTERS:
            raise CellRegError(
                f"Two-way clusters need the plain refinement, and this fit would be '{estimator.label}'. Give one "
                "column as clusters=. Or keep both, with the default method and penalty, no random effects, and at "
                f"most {MAX_INTERVAL_COLUMNS} responses and continuous predictors."
            )
        if feature == "discrete and derived terms":
            terms = listing(list(compress(fitted_terms(layout), ~problem.continuous)))
            feature = f"factors, heavily tied columns, interactions and splines, here {terms}"
        raise CellRegError(f"{estimator.refusal.format(feature)} {estimator.remedies.get(feature, '')}".rstrip())


def check_data(estimator: Estimator, problem: Problem, layout: Layout, options: Options) -> None:
    """Refuse data that the `estimator` cannot fit."""
    estimator.check_size(problem, options)
    names = variable_names(layout)
    terms = fitted_terms(layout)
    if UNUSABLE_RESPONSES in estimator.supports:
        usable = usable_responses(problem)
    else:
        usable = np.fmax.reduce(problem.endog) > np.fmin.reduce(problem.endog)
    if UNUSABLE_RESPONSES in estimator.supports and usable.sum() > 2:
        names = names[: -len(usable)] + list(compress(layout.responses, usable))
        problem = replace(problem, endog=problem.endog[:, usable])
        _check_counts(problem, names)
    else:
        _check_counts(problem, names)
        for j in np.flatnonzero(~usable):
            raise CellRegError(
                f"The response '{layout.responses[j]}' is constant or nearly empty, so there is nothing to explain. "
                "Leave it out."
            )
        _check_overlap(problem, names)
        if UNIDENTIFIED_EFFECTS not in estimator.supports:
            _check_identified(problem, layout)
    _check_magnitudes(problem, names, terms)
    if TIED_RESPONSES not in estimator.supports:
        _check_ties(problem, layout)
    if not options.standardize and problem.p:
        _check_scales(problem, names)


def _check_identified(problem: Problem, layout: Layout) -> None:
    """Refuse an effect that no row with the response shows."""
    unseen = unsupported_columns(problem.exog[:, problem.discrete], ~np.isnan(problem.endog))
    for j in np.flatnonzero(unseen.any(0)):
        effects = listing(list(compress(compress(fitted_terms(layout), problem.discrete), unseen[:, j])))
        raise CellRegError(
            f"The effect of {effects} on '{layout.responses[j]}' cannot be estimated: that response is missing in all "
            "usable rows that would show it. Drop those rows, merge the level with another, or leave out the term."
        )


def _check_ties(problem: Problem, layout: Layout) -> None:
    """Refuse a response whose robust scale is zero."""
    values, counts = commonest(problem.endog.T)
    observed = (~np.isnan(problem.endog)).sum(0)
    for j in np.flatnonzero(2 * counts >= observed):
        raise CellRegError(
            f"The response '{layout.responses[j]}' is mostly one value: {values[j]:g} in {counts[j]:,} of "
            f"{observed[j]:,} rows. Its robust scale is zero, so to cellMR all its other values would be outliers. "
            "Use method='refined', or a model for binary or count data."
        )


def _check_scales(problem: Problem, names: list[str]) -> None:
    """Refuse predictors whose units differ too much for one penalty."""
    x = problem.variables[subsample(len(problem.exog), 10_000), : problem.p].T
    scales = positive_scale(x - median(x)[:, None], 1e-300)
    if scales.max() > MAX_SCALE_RATIO * scales.min():
        raise CellRegError(
            f"'{names[scales.argmax()]}' varies {scales.max() / scales.min():.0e} times as much as "
            f"'{names[scales.argmin()]}', which is too much for a penalty in the data's own units. Change the "
            "units of one, or leave standardize as True and method as 'auto'."
        )


def _check_counts(problem: Problem, names: list[str]) -> None:
    """Refuse a nearly empty column; `names` are those of the predictor variables and the responses."""
    counts = np.concatenate([(~np.isnan(block)).sum(0) for block in (problem.variables, problem.endog)])
    if counts.min() < MIN_OBSERVED:
        raise CellRegError(
            f"'{names[counts.argmin()]}' has too few observed values: {counts.min()}, where {MIN_OBSERVED} are "
            "needed. Leave it out of the model."
        )


def _check_overlap(problem: Problem, names: list[str]) -> None:
    """Refuse a predictor variable that is hardly ever observed together with a response."""
    answered = ~np.isnan(problem.endog)
    if answered.all():
        return
    shared = (1.0 * ~np.isnan(problem.variables)).T @ answered
    if shared.size and shared.min() < MIN_OBSERVED:
        column, response = np.unravel_index(shared.argmin(), shared.shape)
        raise CellRegError(
            f"'{names[column]}' and '{names[len(shared) + response]}' are observed together in {shared.min():.0f} "
            f"rows, where {MIN_OBSERVED} are needed to relate them. Leave one of them out."
        )


def _check_magnitudes(problem: Problem, names: list[str], terms: list[str]) -> None:
    """Refuse columns whose variance a float cannot hold; `terms` names the design columns."""
    width = len(names) - problem.endog.shape[1]
    for block, labels in (
        (problem.exog, terms),
        (problem.sources, names[problem.p : width]),
        (problem.endog, names[width:]),
    ):
        columns = block[subsample(len(block), 10_000)].T
        offsets = np.abs(columns - median(columns)[:, None])
        scales = median(np.where(offsets > 0, offsets, np.nan))
        sizes = median(np.abs(columns))
        if block is problem.exog:  # nothing cleans a discrete column, so its largest value counts
            sizes[problem.discrete] = np.fmax.reduce(np.abs(block[:, problem.discrete]), axis=0)
        for j in np.flatnonzero((np.fmax(sizes, scales) > MAX_SIZE) | (scales < 1 / MAX_SIZE)):
            tiny = scales[j] < 1 / MAX_SIZE
            cause = f"varies by less than {1 / MAX_SIZE:g}" if tiny else f"has values beyond {MAX_SIZE:g}"
            raise CellRegError(
                f"'{labels[j]}' {cause}, so its variance cannot be computed. Change its units, or replace any wild "
                "values behind it with NaN."
            )
