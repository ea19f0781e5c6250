"""Build the random terms from the training data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cellreg.errors import CellRegError
from cellreg.formula import admission, coding
from cellreg.formula.checks import counted, listing
from cellreg.formula.factors import Factor, make_factor
from cellreg.formula.frames import Frame
from cellreg.formula.labels import warn_of_letter_case
from cellreg.formula.random_design import Effects, Grouping, RandomDesign, label_column
from cellreg.formula.syntax import Expression
from cellreg.formula.tables import GroupedRows
from cellreg.formula.terms import RandomRequest


@dataclass(frozen=True)
class Labels:
    """One grouping's factors, and their `levels` (n, factors) in all rows, with NaN for a missing label."""

    factors: list[Factor]
    levels: np.ndarray

    def grouping(self, rows: np.ndarray) -> Grouping:
        """With the groups that occur in the `rows` (n,) that are marked."""
        levels = self.levels[rows & ~np.isnan(self.levels).any(axis=1)]
        cells = pd.MultiIndex.from_arrays(list(levels.astype(int).T)).unique().sort_values()
        return Grouping(factors=self.factors, cells=cells.to_frame().to_numpy(dtype=int))

    def codes(self) -> np.ndarray:
        """Each row's group (n,) among those of all rows; -1 without a label."""
        return self.grouping(np.ones(len(self.levels), dtype=bool)).locate(self.levels)


def read_labels(
    requests: list[RandomRequest], responses: list[Factor], frame: Frame, namespace: Mapping[str, Any]
) -> dict[frozenset[Expression], Labels]:
    """Read the labels of each grouping."""
    found: dict[Expression, tuple[Factor, np.ndarray]] = {}
    for expression in dict.fromkeys(each for request in requests for each in request.groups):
        if expression.column is None:
            factor = make_factor(expression, frame, namespace)
            levels = factor.learn(factor.inputs(frame), categorical=True)
            factor.check_row_by_row(factor.inputs(frame), levels)
        else:
            factor = Factor(label=expression.column, code=expression.code, columns=expression.columns, kind="level")
            column = label_column(expression.column, frame)
            levels = factor.label_codes(column, learn=True)
            if column.dtype == object:
                warn_of_letter_case(factor.label, factor.levels)
        admission.check_sides(responses, [factor])
        found[expression] = (factor, levels)
    labels: dict[frozenset[Expression], Labels] = {}
    for request in requests:
        factors, columns = zip(*(found[each] for each in request.groups), strict=True)
        labels.setdefault(frozenset(request.groups), Labels(factors=list(factors), levels=np.hstack(columns)))
    return labels


def build_random(
    requests: list[RandomRequest],
    labels: dict[frozenset[Expression], Labels],
    responses: list[Factor],
    frame: Frame,
    used: np.ndarray,
    namespace: Mapping[str, Any],
) -> tuple[RandomDesign, GroupedRows]:
    """The design of the random terms on the `used` rows (n,), and what it needs of all rows."""
    groupings = [_checked_grouping(each, frame.index, used) for each in labels.values()]
    expressions = list(dict.fromkeys(each for request in requests for term in request.slopes for each in term))
    factors = [make_factor(expression, frame, namespace) for expression in expressions]
    admission.check_sides(responses, factors)
    values = []
    contrasts = {}
    kept_inputs: dict[str, pd.Series] = {}
    for i, (expression, factor) in enumerate(zip(expressions, factors, strict=True)):
        inputs = factor.inputs(frame)
        values.append(factor.learn(inputs, factor.kind == "level" or expression.coding is not None))
        factor.check_row_by_row(inputs, values[i])
        if factor.kind == "level":
            order = None
            if expression.coding is not None:
                contrasts[i], order = coding.read_options(expression.coding, factor.label, namespace)
            values[i] = admission.choose_levels(factor, values[i], used, order)
        if factor.column is None:
            kept_inputs |= {name: series.copy() for name, series in inputs.items()}
    widths = [each.shape[1] for each in values]
    terms = []
    for request in requests:
        slopes = [[expressions.index(each) for each in term] for term in request.slopes]
        blocks, names, _ = coding.plan(slopes, factors, widths, contrasts, request.intercept)
        names = ["Intercept", *names] if request.intercept else names
        effects = Effects(
            grouping=list(labels).index(frozenset(request.groups)),
            intercept=request.intercept,
            correlated=request.correlated or len(names) == 1,
            blocks=blocks,
            labels=names,
        )
        terms.append(effects)
    codes = [grouping.locate(each.levels) for grouping, each in zip(groupings, labels.values(), strict=True)]
    design = RandomDesign(groupings=groupings, terms=terms, factors=factors, widths=widths)
    return design, GroupedRows(codes=np.column_stack(codes), values=values, inputs=kept_inputs)


def given_columns(design: RandomDesign, rows: GroupedRows, frame: Frame) -> dict[str, pd.Series]:
    """Copies of the columns of the random terms, and of those that were filled in, for `Table.raw`."""
    columns = {name: frame.series(name) for name in [*design.inputs, *rows.donors]}
    labelled = [factor.column for grouping in design.groupings for factor in grouping.factors if factor.column]
    columns |= {name: label_column(name, frame) for name in labelled}
    return {name: series.copy() for name, series in columns.items()}


def _checked_grouping(labels: Labels, index: pd.Index, used: np.ndarray) -> Grouping:
    for factor, levels in zip(labels.factors, labels.levels.T, strict=True):
        missing = np.isnan(levels) & used
        if missing.any():
            raise CellRegError(
                f"The grouping '{factor.label}' has no label in {counted(int(missing.sum()), 'row')} "
                f"({listing(index[missing].tolist(), 3)}). Give every row a label, a new one if it stands alone, or "
                "drop those rows."
            )
    grouping = labels.grouping(used)
    if len(grouping.cells) == 1:
        raise CellRegError(
            f"The grouping '{grouping.name}' has only one level, so nothing shows how its groups vary. Drop its random "
            "term."
        )
    if len(grouping.cells) == used.sum():
        raise CellRegError(
            f"The grouping '{grouping.name}' has only one row for each of its {used.sum():,} levels, so their variance "
            "cannot be told from the errors'. Drop its random term, or group by a column that several rows share."
        )
    return grouping
