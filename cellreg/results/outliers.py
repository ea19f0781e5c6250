"""The outlying cells and cases.

The cell tables have a column for each continuous predictor and each response. A 0/1 column or a rating has one only
if it holds a wild value. A row that was left out of the fit has NaN for its residuals and distances, weight 0, and
no flag.
"""

from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.fitted import Fit, observed_cells, variable_names
from cellreg.formula.dates import from_days, time_kind
from cellreg.results.given_columns import given_columns
from cellreg.results.labels import by_row
from cellreg.results.wild_cells import WildCells, wild_cells

KINDS = ["regular", "good leverage", "vertical outlier", "bad leverage"]


def cell_residuals(fit: Fit) -> pd.DataFrame:
    return _by_cell(fit, fit.diagnostics.cell_residuals, _wild(fit).residuals, np.nan)


def cell_flags(fit: Fit) -> pd.DataFrame:
    return _by_cell(fit, fit.cell_flags, _wild(fit).flags, False)


def cell_weights(fit: Fit) -> pd.DataFrame:
    return _by_cell(fit, fit.diagnostics.cell_weights, 1.0 * (_wild(fit).residuals == 0), 0.0)


def case_flags(fit: Fit) -> pd.Series:
    return _by_case(fit, fit.diagnostics.case_flags, False, "case_flag")


def case_weights(fit: Fit) -> pd.Series:
    return _by_case(fit, fit.diagnostics.case_weights, 0.0, "case_weight")


def diagnostics(fit: Fit) -> pd.DataFrame:
    found = fit.diagnostics
    residual_cutoff, predictor_cutoff, _ = found.cutoffs
    cutoffs = {
        "residual_distance": residual_cutoff,
        "predictor_distance": predictor_cutoff,
        "total_deviation": found.deviation_cutoff,
    }
    distances = np.column_stack([found.residual_distance, found.predictor_distance, found.total_deviation])
    table = by_row(fit, _all_rows(fit, distances, np.nan), list(cutoffs))
    kind = np.where(found.predictor_distance > predictor_cutoff, 1, 0)
    kind += np.where(found.residual_distance > residual_cutoff, 2, 0)
    table["kind"] = pd.Categorical.from_codes(_all_rows(fit, kind, -1), KINDS)
    table.attrs["cutoffs"] = cutoffs
    return table


def outlying_cells(fit: Fit) -> pd.DataFrame:
    residuals = fit.diagnostics.cell_residuals
    rows, columns = np.nonzero(fit.cell_flags)
    table_rows = np.flatnonzero(fit.table.used)[rows]
    names = np.array(variable_names(fit.design.layout), dtype=object)[columns]
    observed = observed_cells(fit.design.layout, fit.table)[table_rows, columns]
    expected = fit.expected[rows, columns]
    residuals = residuals[rows, columns]

    wild = _wild(fit)
    cells = np.nonzero(wild.flags & fit.table.used[:, None])
    table_rows = np.append(table_rows, cells[0])
    names = np.append(names, np.array(wild.names, dtype=object)[cells[1]])
    observed = np.append(observed, wild.observed[cells])
    expected = np.append(expected, wild.expected[cells])
    residuals = np.append(residuals, wild.residuals[cells])

    # The engine holds dates and durations as days.
    if dated := set(names) & set(fit.design.dates):
        data = given_columns(fit).rename(columns=str)
        observed = observed.astype(object)
        expected = expected.astype(object)
        for name in dated:
            if name in data and time_kind(data[name]):
                at = names == name
                observed[at] = data[name].iloc[table_rows[at]].tolist()
                expected[at] = from_days(expected[at].astype(float), data[name]).tolist()
    listed = pd.DataFrame(
        {
            "row": fit.table.index.to_flat_index()[table_rows],
            "column": names,
            "observed": observed,
            "expected": expected,
            "residual": residuals,
        }
    )
    return listed.iloc[np.argsort(-np.abs(residuals), kind="stable")].reset_index(drop=True)


def verified_cells(fit: Fit) -> Flags:
    """The verified cells, shaped like `cell_residuals`."""
    table = fit.table
    n = len(table.index)
    verified = table.verified
    if verified is None:
        verified = np.zeros((n, len(variable_names(fit.design.layout))), dtype=bool)
    marks = [table.verified_discrete.get(name, np.zeros(n, dtype=bool)) for name in table.wild]
    q = table.endog.shape[1]
    return np.column_stack([verified[:, :-q], *marks, verified[:, -q:]])


def shown_residuals(fit: Fit) -> pd.DataFrame:
    """`cell_residuals` for a picture, in which a verified cell does not stand out."""
    residuals = cell_residuals(fit)
    if fit.table.verified is None:
        return residuals
    return residuals.mask(verified_cells(fit) & residuals.notna().to_numpy(), 0.0)


def _all_rows(fit: Fit, values: Floats, filler: Any) -> Floats:
    used = fit.table.used
    out = np.full((len(used), *values.shape[1:]), filler)
    out[used] = values
    return out


def _wild(fit: Fit) -> WildCells:
    return wild_cells(fit.design, fit.table, fit.inspection.exog, fit.training_table)


def _by_cell(fit: Fit, values: Floats, of_wild_columns: Floats, filler: float) -> pd.DataFrame:
    """The engine's `values` of the used rows, with those `of_wild_columns` (all rows) before the responses."""
    names = variable_names(fit.design.layout)
    if fit.table.wild:
        q = fit.table.endog.shape[1]
        names[-q:-q] = fit.table.wild
        values = np.hstack([values[:, :-q], of_wild_columns[fit.table.used], values[:, -q:]])
    return by_row(fit, _all_rows(fit, values, filler), names)


def _by_case(fit: Fit, values: Floats, filler: Any, name: str) -> pd.Series:
    return pd.Series(_all_rows(fit, values, filler), fit.table.index.copy(), name=name)
