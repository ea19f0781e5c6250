"""The labels that the rest of their row contradicts, in the training rows or in any others."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.diagnostics.labels import (
    MAX_LEVERAGE,
    MIN_LEVEL_ROWS,
    RowLikelihood,
    TrainedRows,
    label_probabilities,
    make_row_likelihood,
)
from cellreg.engine.estimators.mixed.labels import make_grouped_likelihood
from cellreg.engine.models.constants import MOST_ODDS
from cellreg.engine.numerics.arrays import Floats, Indices, chunks
from cellreg.errors import held_warnings
from cellreg.fitted import Fit, fitted_columns, make_problem, typical_weight
from cellreg.formula import Table, levels
from cellreg.formula.columns import main_effect, model_columns
from cellreg.formula.factors import Factor
from cellreg.formula.random_design import Constant
from cellreg.parallel import one_blas_thread

MIN_PROBABILITY = 0.5  # of the expected level: a label is reported if another is more probably right
MAX_LEVELS = 64  # of a factor, and the most numeric columns of two values; each costs a pass over the rows
SLIP_PROBABILITY = 1 / (1 + math.exp(-MOST_ODDS))  # as for a measurement that differs from its group's
CHUNK_CELLS = 1_000_000


@dataclass(frozen=True)
class Label:
    """A factor, or a numeric column of two values, whose cells can be checked."""

    factor: int
    name: str
    levels: list[Any]
    values: Floats  # (K,) that stand for those in `Table.factor_values`


def outlying_levels(fit: Fit, new: Table | None = None) -> pd.DataFrame:
    """The contradicted labels of the fit's used rows, or of `new` rows, whose `endog` may be partly or wholly NaN.

    Returns
    -------
    DataFrame
        `row`, `column`, `observed`, `expected` and `probability`, the most probable first. Its
        ``attrs["checked"]`` lists the columns that were checked.
    """
    training = _training_table(fit)
    table = training if new is None else new
    labels = checkable_labels(fit, training)
    found, constant_names = _differing_from_groups(fit, new)
    if labels:
        exog = fit.inspection.exog[fit.table.used][:, fitted_columns(fit.design.layout)]
        with one_blas_thread():
            if fit.mixed is None:
                model, trained = make_row_likelihood(
                    fit.problem, exog, fit.inspection, fit.estimate.coefficients, fit.estimate.factor_covariance
                )
            else:
                model, trained = make_grouped_likelihood(fit.problem, exog, fit.inspection, fit.mixed)
            for label in labels:
                found += _check_label(fit, label, model, training, trained, new)
    found.sort(key=lambda each: -each[-1])
    listed = pd.DataFrame(found, columns=["row", "column", "observed", "expected", "probability"], dtype=object)
    listed["row"] = table.index.to_flat_index()[listed["row"].to_numpy(dtype=int)]
    listed["probability"] = listed["probability"].astype(float)
    listed.attrs["checked"] = [label.name for label in labels] + constant_names
    return listed


def checkable_labels(fit: Fit, training: Table) -> list[Label]:
    """The columns whose value can be changed on its own, and that have two levels with enough `training` rows."""
    design = fit.design
    factors = [
        Label(factor=i, name=each.column or each.label, levels=each.levels, values=np.arange(float(len(each.levels))))
        for i in levels.free_factors(design.factors)
        if i in training.factor_values and len((each := design.factors[i]).levels) <= MAX_LEVELS
    ]
    uses = Counter(name for factor in design.factors for name in factor.columns.values())
    discrete = {i for block in design.blocks if design.layout.roles[block.start] == "discrete" for i in block.term}
    numbers = []
    for i in sorted(discrete):
        factor = design.factors[i]
        if factor.is_plain_number and uses[factor.label] == 1 and factor.label not in design.dates:
            column = _column(fit, training, i)[training.used]
            values = np.unique(column[~np.isnan(column)])
            if len(values) == 2:
                shown = [int(value) if value.is_integer() else value for value in values.tolist()]
                numbers.append(Label(factor=i, name=factor.label, levels=shown, values=values))
        if len(numbers) > MAX_LEVELS:  # so many are measurements, such as genotypes
            numbers = []
            break
    # A group's constant is checked against the group, and the columns of a random term would not follow a change.
    grouped = set() if design.random is None else set(design.random.inputs)
    grouped.update(design.factors[each.factor].column or "" for each in _constants(fit))
    return [
        label
        for label in factors + numbers
        if label.name not in grouped
        and np.count_nonzero(np.bincount(_labelled(fit, training, label)[1]) >= MIN_LEVEL_ROWS) > 1
    ]


def _constants(fit: Fit) -> list[Constant]:
    return [] if fit.design.random is None else fit.design.random.constants


def _differing_from_groups(fit: Fit, new: Table | None) -> tuple[list[tuple[int, str, Any, Any, float]], list[str]]:
    """The cells of a mixed model's constant columns that differ from their groups, and the names of those columns."""
    table = fit.table if new is None else new
    found = []
    names = []
    for constant in _constants(fit):
        assert table.groups is not None
        factor = fit.design.factors[constant.factor]
        name = str(factor.column)
        names.append(name)
        codes = table.groups.codes[:, constant.grouping]
        expected = np.where(codes >= 0, constant.values[codes], np.nan)
        if name in table.groups.donors:  # the fit has replaced them
            given = table.raw[name]
            observed = factor.label_codes(given)[:, 0] if factor.levels else given.to_numpy(dtype=float)
            differs = (table.groups.donors[name] >= 0) & given.notna().to_numpy()
            shown = given.tolist()
        else:
            observed = _column(fit, table, constant.factor)
            differs = (np.abs(observed - expected) > 0) & ~table.verified_discrete.get(name, np.False_)
            shown = None
        for row in np.flatnonzero(differs & table.used & ~np.isnan(expected)):
            value = shown[row] if shown and factor.levels else _shown(factor, observed[row])
            found.append((int(row), name, value, _shown(factor, expected[row]), SLIP_PROBABILITY))
    return found, names


def _shown(factor: Factor, value: float) -> Any:
    if factor.levels:
        return factor.levels[int(value)]
    return int(value) if value.is_integer() else float(value)


def _check_label(
    fit: Fit, label: Label, model: RowLikelihood, training: Table, trained: TrainedRows, new: Table | None
) -> list[tuple[int, str, Any, Any, float]]:
    rows, codes = _labelled(fit, training, label)
    places = np.cumsum(training.used)[rows] - 1
    separable = trained.leverages[places] < MAX_LEVERAGE
    rows = rows[separable]
    codes = codes[separable]
    logs = _log_densities(fit, label, model, training, rows, trained)
    reference = logs, codes
    if new is not None:
        rows, codes = _labelled(fit, new, label)
        logs = _log_densities(fit, label, model, new, rows, None)
    probabilities = label_probabilities(logs, codes, *reference)
    best = probabilities.argmax(1)
    reported = (best != codes) & (probabilities.max(1) >= MIN_PROBABILITY)
    verified = (training if new is None else new).verified_discrete.get(label.name)
    if verified is not None:
        reported &= ~verified[rows]
    return [
        (rows[i], label.name, label.levels[codes[i]], label.levels[best[i]], probabilities[i, best[i]])
        for i in np.flatnonzero(reported)
    ]


def _log_densities(
    fit: Fit, label: Label, model: RowLikelihood, table: Table, rows: Indices, trained: TrainedRows | None
) -> Floats:
    """Of these r `rows` of `table`, at each of the K levels; shape (r, K)."""
    logs = np.empty((len(rows), len(label.values)))
    places = np.cumsum(table.used) - 1
    for part in chunks(len(rows), len(label.values) * (table.exog.shape[1] + table.endog.shape[1]), CHUNK_CELLS):
        some = table.take(rows[part])
        weights = np.ones(len(some.index))
        if table.weights is not None:
            weights = np.maximum(table.weights[rows[part]] / typical_weight(fit.table), 1e-100)
        own = trained and TrainedRows(**{name: each[places[rows[part]]] for name, each in vars(trained).items()})
        variants = []
        for value in label.values:
            changed = levels.with_values(fit.design, some, {label.factor: np.full((len(weights), 1), value)})
            variants.append(replace(make_problem(fit.design, changed, changed.used), weights=weights))
        logs[part] = model.log_densities(variants, own)
    return logs


def _labelled(fit: Fit, table: Table, label: Label) -> tuple[Indices, Indices]:
    """The used rows of `table` that have one of the label's levels, and the positions of those levels."""
    column = _column(fit, table, label.factor)
    rows = np.flatnonzero(np.isin(column, label.values) & table.used)
    return rows, np.searchsorted(label.values, column[rows])


def _column(fit: Fit, table: Table, factor: int) -> Floats:
    if factor in table.factor_values:
        return table.factor_values[factor][:, 0]
    block = main_effect(fit.design, factor)
    assert block is not None
    return table.exog[:, block.start]


def _training_table(fit: Fit) -> Table:
    """The fit's table. One that was saved in formats 1 to 3 gets its `factor_values` from its columns."""
    table = fit.table
    design = fit.design
    if table.factor_values or not any(
        len(block.term) > 1 or design.factors[block.term[0]].levels for block in design.blocks
    ):
        return table
    with held_warnings():
        return replace(table, factor_values=design.read(model_columns(design, table)).factor_values)
