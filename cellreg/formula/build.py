"""Build a design from the training data."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cellreg.errors import CellRegError, warn
from cellreg.formula import admission, coding, group_constants, random_build, ratings, roles, scope, ties
from cellreg.formula.checks import (
    FEW_RESPONSES,
    MAX_PREDICTORS,
    as_written,
    check_cells,
    check_response_count,
    check_width,
    counted,
    listing,
)
from cellreg.formula.columns import columns_to_keep
from cellreg.formula.conversion import array_to_pandas, refuse_lazy_frame, to_pandas
from cellreg.formula.design import Design, assemble, read_plain
from cellreg.formula.factors import Factor, make_factor
from cellreg.formula.frames import Frame
from cellreg.formula.frequencies import warn_of_frequencies
from cellreg.formula.nonlinear import warn_of_binomial, warn_of_poisson
from cellreg.formula.sampling import PLAIN, Sampling, read_clusters, read_time, read_weights
from cellreg.formula.spreadsheet import find_missing_codes, refuse_numbers_as_text, warn_of_totals
from cellreg.formula.syntax import Expression, column_expression, mentioned_names
from cellreg.formula.tables import Layout, Table
from cellreg.formula.terms import Request, parse
from cellreg.formula.verified import verified_marks

FIRST_ROWS = 100


def from_formula(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    sampling: Sampling = PLAIN,
    excluded: Collection[str] = (),
    verified: Any = None,
    keep_unlabelled: bool = True,
) -> tuple[Design, Table]:
    """Read a formula and its data.

    Parameters
    ----------
    formula : str
        Such as ``"Y1 + Y2 ~ . - id"``.
    data : DataFrame, dict of columns, Polars frame or Arrow table
        It is not changed, and the results share no values with it.
    namespace : mapping
        The caller's variables, for the functions and constants that the formula uses.
    sampling : Sampling
    excluded : collection of str
        Columns that '.' leaves out, besides those that `sampling` names.
    verified : optional
        The user's argument. A verified cell of a 0/1 column or a rating is never wild.
    keep_unlabelled : bool
        Whether the estimator can sum over missing levels. If not, their rows are left out.

    Returns
    -------
    design : Design
    table : Table
        One row for each row of `data`.
    """
    if not isinstance(formula, str):
        swapped = isinstance(data, str)
        remedy = "The formula comes first, then the data" if swapped else "For arrays, use CellMR(endog, exog)"
        raise CellRegError(f"The formula must be text, such as 'Y1 + Y2 ~ .'; got {type(formula).__name__}. {remedy}.")
    table = to_pandas(data, "the data")
    if table is None:
        refuse_lazy_frame(data)
        raise CellRegError(
            f"data must be a data frame or a dict of columns; got {type(data).__name__}. For arrays, use "
            "CellMR(endog, exog)."
        )
    frame = Frame(table)
    if not frame.names:
        raise CellRegError("The data have no columns. Check how they were read.")
    try:
        request = parse(
            formula,
            frame,
            reserved={*sampling.columns, *excluded},
            time=sampling.names.get("time"),
            offsets=not scope.defines("offset", namespace),
        )
    except RecursionError:
        raise CellRegError("The formula is nested too deeply. Write it as a sum of simpler terms.") from None
    return _build(request, frame, frame, frame.index, namespace, sampling, verified, keep_unlabelled)


def from_arrays(
    endog: Any,
    exog: Any,
    sampling: Sampling = PLAIN,
    excluded: Collection[str] = (),
    verified: Any = None,
    keep_unlabelled: bool = True,
) -> tuple[Design, Table]:
    """Read responses and predictors that are given separately, and add an intercept.

    Parameters
    ----------
    endog : array, Series or frame, shape (n,) or (n, q)
        Columns without names are called y1, y2, ...
    exog : array, Series or frame, shape (n,) or (n, p)
        Columns without names are called x1, x2, ... A frame may hold factors.
    sampling : Sampling
        Its names are columns of `exog`.
    excluded : collection of str
        Columns of `exog` that are no predictors, besides those that `sampling` names.
    verified, keep_unlabelled : optional
        As in `from_formula`.

    Returns
    -------
    design : Design
    table : Table
    """
    left = _named_frame(endog, "endog", "y")
    right = _named_frame(exog, "exog", "x")
    if len(left.index) != len(right.index) == len(left.names):
        raise CellRegError(
            f"endog has {counted(len(left.index), 'row')} and {len(left.names):,} columns, and exog has "
            f"{len(right.index):,} rows. It seems to hold the responses, such as genes, in its rows. Transpose it, as "
            "in CellMR(endog.T, exog), so that each row is a sample."
        )
    check_response_count(len(left.names))
    if len(left.index) != len(right.index):
        raise CellRegError(
            f"endog has {counted(len(left.index), 'row')} and exog has {len(right.index):,}. Give one row per case."
        )
    indexes = [data.index for data in (endog, exog) if isinstance(data, pd.Series | pd.DataFrame)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise CellRegError(
            "endog and exog have different row indexes, so their rows may not match. Align them, as with "
            "exog.loc[endog.index], or pass arrays."
        )
    responses = [column_expression(name, i) for i, name in enumerate(left.names)]
    reserved = {*sampling.columns, *excluded}
    terms: list[tuple[Expression, ...]] = [
        (column_expression(name, i),) for i, name in enumerate(right.names) if name not in reserved
    ]
    if not terms:
        raise CellRegError("exog has no columns besides the weights and the clusters. Give at least one.")
    request = Request(formula=None, responses=responses, terms=terms, intercept=True, unnamed=set(right.names))
    return _build(request, left, right, indexes[0] if indexes else right.index, {}, sampling, verified, keep_unlabelled)


def _named_frame(data: Any, what: str, prefix: str) -> Frame:
    table = to_pandas(data, what)
    if table is None:
        table = array_to_pandas(data, what)
    count = table.shape[1]
    if count == 0:
        raise CellRegError(f"{what} has no columns. Give at least one.")
    if what == "exog":
        check_width(count, what, MAX_PREDICTORS)
    unnamed = table.columns.tolist() == list(range(count))
    return Frame(table, [f"{prefix}{j + 1}" for j in range(count)] if unnamed else None)


def _build(
    request: Request,
    left: Frame,
    right: Frame,
    index: pd.Index,
    namespace: Mapping[str, Any],
    sampling: Sampling,
    verified: Any,
    keep_unlabelled: bool,
) -> tuple[Design, Table]:
    """Read the responses from `left` and the predictors from `right`, which are one frame under a formula."""
    check_response_count(len(request.responses))
    check_width(len(request.terms), limit=MAX_PREDICTORS)
    expressions = list(dict.fromkeys(expression for term in request.terms for expression in term))
    position = {expression: i for i, expression in enumerate(expressions)}
    terms = [[position[expression] for expression in term] for term in request.terms]
    responses = [make_factor(expression, left, namespace) for expression in request.responses]
    factors = [make_factor(expression, right, namespace) for expression in expressions]
    offsets = [make_factor(expression, right, namespace) for expression in request.offsets]
    names = [response.label for response in responses]
    admission.check_sides(responses, factors)
    if len(index) < 2:
        raise CellRegError(f"The data have {counted(len(index), 'row')}: too few rows to fit a model.")

    with np.errstate(all="ignore"):
        weights = read_weights(sampling.weights, right, index)
        sampling_weights = read_weights(sampling.sampling_weights, right, index, "sampling_weights")
        combined_weights = _product(weights, sampling_weights)
        sides = [(left, responses + factors + offsets)] if left is right else [(left, responses), (right, factors)]
        _screen_numbers(sides, index, combined_weights, responses, is_arrays=request.formula is None)
        predictors = [name for name in _measurements(factors) if name not in (*right.dates, sampling.names.get("time"))]
        marks = verified_marks(verified, index)
        plausible, verified_discrete = _screen_ratings(right, predictors, marks)
        verified_discrete |= {
            each.column: marks[each.column] for each in factors if each.kind == "level" and each.column in marks
        }
        endog = _read_responses(responses, left, request)
        offset = _read_offset(offsets, right)
        warn_of_binomial(request.formula, responses, endog)
        warn_of_poisson(responses, endog, offsets)
        endog_less_offset = endog if offset is None else endog - offset
        plain, block, values = read_plain(factors, right)
        for i, factor in enumerate(factors):
            if i not in values:
                inputs = factor.inputs(right)
                values[i] = factor.learn(inputs, factor.kind == "level" or expressions[i].coding is not None)
                factor.check_row_by_row(inputs, values[i])
        admission.check_text(request, expressions, factors, values, right)
        for frame, _ in sides:
            frame.warn_of_infinities()
        group_labels = random_build.read_labels(request.random, responses, right, namespace)
        agreement = group_constants.agree_with_groups(list(group_labels.values()), factors, values, marks, index)
        used = admission.choose_rows(endog_less_offset, block, factors, values, combined_weights, keep_unlabelled)
        if len(names) <= FEW_RESPONSES:
            admission.check_responses(endog_less_offset, used, names)
            admission.check_levels(factors, values, endog_less_offset, used, names)
        clusters = read_clusters(sampling.clusters, right, index, used)
        second_clusters = read_clusters(sampling.second_clusters, right, index, used)
        time = read_time(sampling.time, right, index, used, clusters is not None)

        contrasts = _fix_levels(expressions, factors, values, used, namespace)
        random = None
        grouped = None
        if request.random:
            random, grouped = random_build.build_random(request.random, group_labels, responses, right, used, namespace)
            random, grouped = agreement.record(random, grouped, values)
        widths = [values[i].shape[1] for i in range(len(factors))]
        blocks, labels, groups = coding.plan(terms, factors, widths, contrasts, request.intercept)
        admission.check_labels(names + labels)
        check_cells(len(index), groups)
        exog = assemble(blocks, factors, values, plain, block)

        aside = roles.set_aside(exog, used, labels, request.intercept)
        if aside.any():
            _mark_empty(factors, values)
        tied = dict(zip(plain, ties.is_discrete(block, used).tolist(), strict=True))
        continuous, sources = roles.find_sources(terms, factors, values, tied, right, used)
        assigned, depends = roles.assign(blocks, factors, continuous, sources, aside)
        point_masses = roles.find_point_masses(blocks, factors, assigned, exog, used)
        assigned = ["heaped" if j in point_masses else role for j, role in enumerate(assigned)]
        screened = {*continuous, *point_masses.values(), *roles.sources_by_factor(sources, factors)}
        roles.warn_of_isolated(factors, values, screened, used)
        source_values = roles.source_values(sources, factors, values, right)

    source_labels = [factors[source].label if isinstance(source, int) else source for source in sources]
    admission.check_labels(names + source_labels)
    layout = Layout(
        responses=names,
        terms=labels,
        groups=groups,
        roles=assigned,
        sources=source_labels,
        depends=depends,
        intercept=request.intercept,
    )
    design = Design(
        formula=request.formula,
        layout=layout,
        factors=factors,
        widths=widths,
        blocks=blocks,
        sources=sources,
        ranges=np.array([np.fmin.reduce(source_values, axis=0), np.fmax.reduce(source_values, axis=0)]),
        codes=dict(right.codes),
        dates=dict(right.dates),
        random=random,
        offsets=offsets,
        outcomes=[response for response in responses if response.column is None],
        plausible=plausible,
    )
    raw = columns_to_keep(responses, factors + offsets, blocks, left, right)
    if random is not None and grouped is not None:
        raw |= random_build.given_columns(random, grouped, right)
    fixed_factors, fixed_columns = design.fixed_parts(values, right)
    given_types = left.types | right.types
    columns = [name for factor in responses + factors + offsets for name in factor.columns.values()]
    columns += [] if random is None else random.inputs
    table = Table(
        index=index.copy(deep=True),
        endog=endog,
        exog=exog,
        sources=source_values,
        used=used,
        fixed_factors=fixed_factors,
        fixed_columns=fixed_columns,
        weights=weights,
        clusters=clusters,
        second_clusters=second_clusters,
        sampling_weights=sampling_weights,
        time=time,
        named=sampling.names,
        raw=raw,
        groups=grouped,
        origins={each.label: list(each.columns.values()) for each in responses + factors if each.column is None},
        offset=offset,
        types={name: given_types[name] for name in columns if name in given_types},
        wild=right.wild,
        factor_values=coding.values_to_keep(blocks, factors, values),
        verified_discrete=verified_discrete | agreement.verified,
    )
    warn_of_frequencies(table)
    return design, table


def _product(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """The product of those that are given."""
    if first is None:
        return second
    return first if second is None else first * second


def _screen_numbers(
    sides: list[tuple[Frame, list[Factor]]],
    index: pd.Index,
    weights: np.ndarray | None,
    responses: list[Factor],
    *,
    is_arrays: bool,
) -> None:
    """Warn of rows of totals, and tell each frame which of its numbers are codes for a missing value."""
    numeric = [
        (frame, name)
        for frame, factors in sides
        for factor in factors
        for name in factor.numeric
        if name not in frame.dates
    ]
    warn_of_totals(list(dict.fromkeys(numeric)), index, weights, is_arrays)
    alike = set(_measurements(responses)) if len(responses) > FEW_RESPONSES else set()
    for frame, factors in sides:
        names = [name for name in _measurements(factors) if name not in frame.dates]
        frame.codes = find_missing_codes(frame, names, alike)


def _screen_ratings(
    frame: Frame, names: list[str], marks: Mapping[str, np.ndarray]
) -> tuple[dict[str, ratings.Range], dict[str, np.ndarray]]:
    """Tell the `frame` the wild cells of those predictors that are 0/1 columns or ratings.

    Returns
    -------
    plausible : dict
        The bounds of each such column in new rows, unless all of it is verified.
    verified : dict
        Their `marks`, which are the verified cells.
    """
    block = frame.numbers(names)
    every = np.ones(len(block), dtype=bool)
    # A first look at a few rows spares the sorting of long continuous columns.
    few_values = ties.count_ties(block[:FIRST_ROWS], every[:FIRST_ROWS])[1] <= ties.MOST_LEVELS
    plausible = {}
    verified = {}
    for j in np.flatnonzero(few_values):
        name = names[j]
        column = block[:, j]
        bounds = ratings.plausible_range(column)
        if bounds is None:
            continue
        wild = ratings.is_wild(column, bounds)
        if name in marks:
            verified[name] = marks[name]
            wild &= ~marks[name]
            if marks[name].all():
                continue
        if wild.any():
            frame.wild[name] = wild
        plausible[name] = ratings.range_for_new_rows(column, bounds, wild)
    return plausible, verified


def _measurements(factors: list[Factor]) -> list[str]:
    """The numeric columns, but for those that the formula makes a factor, or takes as they are with I(x)."""
    exempt = {
        name
        for each in factors
        for key, name in each.columns.items()
        if each.kind == "level" or each.code == f"I({key})"
    }
    return [name for name in dict.fromkeys(name for each in factors for name in each.numeric) if name not in exempt]


def _read_offset(offsets: list[Factor], frame: Frame) -> np.ndarray | None:
    """The sum of the offsets, shape (n, 1), or None if there are none."""
    parts = []
    for each in offsets:
        inputs = each.inputs(frame)
        parts.append(each.learn(inputs, each.kind == "level"))
        if each.kind == "level" or parts[-1].shape[1] > 1:
            raise CellRegError(
                f"The offset '{each.label}' must be one number for each row. Convert it, or make it a term."
            )
        each.check_row_by_row(inputs, parts[-1])
        if missing := int(np.isnan(parts[-1]).sum()):
            warn(
                f"The offset '{each.label}' is missing in {counted(missing, 'row')}, whose responses therefore cannot "
                "be used or predicted. Fill it in, or make it a predictor, whose missing values are imputed."
            )
    return np.sum(parts, axis=0) if parts else None


def _read_responses(responses: list[Factor], frame: Frame, request: Request) -> np.ndarray:
    _, block, values = read_plain(responses, frame)
    if len(values) == len(responses):
        return block
    for i, response in enumerate(responses):
        if i in values:
            continue
        inputs = response.inputs(frame)
        values[i] = response.learn(inputs, response.kind == "level")
        if response.kind == "level":
            for name, series in inputs.items():
                refuse_numbers_as_text(series, name)
            if response.column and response.column not in mentioned_names(request.formula or response.column):
                raise CellRegError(
                    f"'.' makes '{response.label}' a response, but it holds {listing(response.levels, 3)}. To leave it "
                    f"out, write '. - {as_written(response.label)} ~'. If it names genes, they are in the rows: make "
                    "it the index and transpose the table, so that each row is a sample."
                )
            raise CellRegError(
                f"The response '{response.label}' is not numeric: it holds {listing(response.levels, 3)}. Responses "
                "must be measurements; convert it to numbers, or make it a predictor."
            )
        if values[i].shape[1] > 1:
            raise CellRegError(f"The response '{response.label}' has several columns. Write each as its own response.")
    return np.hstack([values[i] for i in range(len(responses))])


def _fix_levels(
    expressions: list[Expression],
    factors: list[Factor],
    values: dict[int, np.ndarray],
    used: np.ndarray,
    namespace: Mapping[str, Any],
) -> dict[int, Any]:
    """Fix the levels of the categorical factors, renumbering `values`, and return the user's contrasts."""
    contrasts = {}
    for i, (expression, factor) in enumerate(zip(expressions, factors, strict=True)):
        if factor.kind == "level":
            order = None
            if expression.coding is not None:
                contrasts[i], order = coding.read_options(expression.coding, factor.label, namespace)
            values[i] = admission.choose_levels(factor, values[i], used, order)
    return contrasts


def _mark_empty(factors: list[Factor], values: dict[int, np.ndarray]) -> None:
    # The type of an empty column is unknown, so new rows may hold anything in it, or lack it.
    for i, factor in enumerate(factors):
        if np.isnan(values[i]).all():
            factor.kind = "empty"
