"""The data that a fit refuses."""

from dataclasses import replace
from itertools import compress

import numpy as np

from cellreg.engine.estimators.many.fit import has_many, usable_responses
from cellreg.engine.numerics.arrays import subsample
from cellreg.engine.numerics.fixed_effects import unsupported_columns
from cellreg.engine.numerics.standardise import positive_scale
from cellreg.engine.numerics.univariate import commonest, median
from cellreg.engine.problem import MAX_SIZE, MIN_OBSERVED, MIN_ROWS, Options, Problem
from cellreg.engine.settings import PAPER
from cellreg.errors import CellRegError
from cellreg.fitted import fitted_terms, variable_names
from cellreg.formula import Layout
from cellreg.formula.checks import listing

MAX_FULL_COLUMNS = 10_000
MAX_MANY_CELLS = 50_000_000  # they take about 8 GB
MAX_SPARSE_RESPONSES, MAX_SPARSE_CELLS = 200, 40_000_000  # each fold of each response holds the design
MAX_SCALE_RATIO = 1e5  # of unstandardised predictors; beyond it rounding swamps the smaller one


def check_rows(problem: Problem) -> None:
    """Refuse a table too short for any method."""
    if (n := len(problem.endog)) < MIN_ROWS:
        raise CellRegError(
            f"Too few rows: {n} can be used, and at least {MIN_ROWS} are needed to tell outliers from the rest. "
            "Add rows, or use least squares."
        )


def check_data(problem: Problem, layout: Layout, options: Options) -> None:
    """Refuse what cannot be fitted. Among many responses, an unusable one is only set aside."""
    names, terms, many = variable_names(layout), fitted_terms(layout), has_many(problem, options)
    _check_limits(problem, options, many)
    usable = usable_responses(problem) if many else np.fmax.reduce(problem.endog) > np.fmin.reduce(problem.endog)
    if many and usable.sum() > 2:
        names = names[: -len(usable)] + list(compress(layout.responses, usable))
        problem = replace(problem, endog=problem.endog[:, usable])
        _check_counts(problem, names)
        _check_magnitudes(problem, names, terms)
        return
    _check_counts(problem, names)
    for j in np.flatnonzero(~usable):
        raise CellRegError(
            f"The response '{layout.responses[j]}' is constant or nearly empty, so there is nothing to explain. Leave "
            "it out."
        )
    _check_overlap(problem, names)
    _check_magnitudes(problem, names, terms)
    if options.penalty != "ridge":  # the penalty gives 0 to what the data cannot show
        return
    unseen = unsupported_columns(problem.exog[:, problem.discrete], ~np.isnan(problem.endog))
    for j in np.flatnonzero(unseen.any(0)):
        raise CellRegError(
            f"The effect of {listing(list(compress(compress(terms, problem.discrete), unseen[:, j])))} on "
            f"'{layout.responses[j]}' cannot be estimated: that response is missing in all usable rows that would show "
            "it. Drop those rows, merge the level with another, or leave out the term."
        )


def check_method(problem: Problem, layout: Layout, options: Options) -> None:
    """Refuse what these `options` cannot fit."""
    if options.settings == PAPER:
        others = list(compress(fitted_terms(layout), ~problem.continuous))
        for outside, what in (
            (others, f"factors, heavily tied columns, interactions and splines, here {listing(others)}"),
            (not problem.intercept, "a model without an intercept"),
            (not problem.p, "a model without predictors"),
            (problem.clusters is not None, "clusters"),
        ):
            if outside:
                raise CellRegError(f"The paper does not cover {what}. Change the model, or leave method as 'auto'.")
    if options.refine is False:
        values, counts = commonest(problem.endog.T)
        for j in np.flatnonzero(2 * counts >= (observed := (~np.isnan(problem.endog)).sum(0))):
            raise CellRegError(
                f"The response '{layout.responses[j]}' is mostly one value: {values[j]:g} in {counts[j]:,} of "
                f"{observed[j]:,} rows. Its robust scale is zero, so to cellMR all its other values would be outliers. "
                "Use method='refined', or a model for binary or count data."
            )
    if not options.standardize and problem.p:
        x = problem.variables[subsample(len(problem.exog), 10_000), : problem.p].T
        scales, names = positive_scale(x - median(x)[:, None], 1e-300), variable_names(layout)
        if scales.max() > MAX_SCALE_RATIO * scales.min():
            raise CellRegError(
                f"'{names[scales.argmax()]}' varies {scales.max() / scales.min():.0e} times as much as "
                f"'{names[scales.argmin()]}', which is too much for a penalty in the data's own units. Change the "
                "units of one, or leave standardize as True and method as 'auto'."
            )


def _check_limits(problem: Problem, options: Options, many: bool) -> None:
    (n, q), size = problem.endog.shape, problem.exog.shape[1]
    if many and n * q > MAX_MANY_CELLS:
        raise CellRegError(
            f"{n:,} rows by {q:,} responses are beyond the limit of {MAX_MANY_CELLS:,} cells. Fit the responses in "
            "parts, and adjust the p-values of all parts together."
        )
    if options.penalty != "ridge":
        if q > MAX_SPARSE_RESPONSES or n * size * q > MAX_SPARSE_CELLS:
            raise CellRegError(
                f"A sparse fit is limited to {MAX_SPARSE_RESPONSES} responses, and to {MAX_SPARSE_CELLS:,} for rows "
                f"times design columns times responses; this one has {n:,} by {size:,} by {q:,}. Fit fewer responses "
                "at once."
            )
        if problem.time is not None:
            raise CellRegError("A sparse fit takes no time=. Give clusters= blocks of neighbouring rows, or use ridge.")
        if not size or (0 in (options.penalties or []) and size >= n / 2):
            raise CellRegError(
                f"A sparse fit of {size:,} design columns on {n:,} rows needs a predictor, and a penalty above 0. "
                "Leave ridge as None, or penalty as 'ridge'."
            )
    elif not many and size + q > MAX_FULL_COLUMNS:
        remedy = "For sparse effects among many predictors, give penalty='lasso'."
        if q > size:
            remedy = (
                "More responses need a design with few columns and at least 3 rows to spare, and none of "
                "method='cellMR', ridge= and time=."
            )
        raise CellRegError(
            f"The model has {size + q:,} design columns and responses, and the limit under a full covariance is "
            f"{MAX_FULL_COLUMNS:,}. {remedy}"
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
        spreads = median(np.where(offsets > 0, offsets, np.nan))
        sizes = median(np.abs(columns))
        if block is problem.exog:  # nothing cleans a discrete column, so its largest value counts
            sizes[problem.discrete] = np.fmax.reduce(np.abs(block[:, problem.discrete]), axis=0)
        for j in np.flatnonzero((np.fmax(sizes, spreads) > MAX_SIZE) | (spreads < 1 / MAX_SIZE)):
            tiny = spreads[j] < 1 / MAX_SIZE
            cause = f"varies by less than {1 / MAX_SIZE:g}" if tiny else f"has values beyond {MAX_SIZE:g}"
            raise CellRegError(
                f"'{labels[j]}' {cause}, so its variance cannot be computed. Change its units, or replace any wild "
                "values behind it with NaN."
            )
