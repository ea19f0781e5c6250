"""The outlying cells and cases.

The cell tables have a column for each continuous predictor and each response.

A row that was left out of the fit has NaN for its residuals and distances, weight 0, and no flag.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats
from cellreg.fitted import observed_cells, variable_names
from cellreg.results.estimates import by_row

if TYPE_CHECKING:
    from cellreg.results.results import CellMRResults

KINDS = ["regular", "good leverage", "vertical outlier", "bad leverage"]


def cell_residuals(res: "CellMRResults") -> pd.DataFrame:
    """Each cell's distance from its expected value, in standard deviations; NaN where it is missing."""
    return _by_cell(res, res._fit.diagnostics.cell_residuals, np.nan)


def cell_flags(res: "CellMRResults") -> pd.DataFrame:
    """True where `cell_residuals` is beyond ±2.576, as in about 1% of good cells; never if missing or verified."""
    return _by_cell(res, res._fit.cell_flags, False)


def cell_weights(res: "CellMRResults") -> pd.DataFrame:
    """The weight, from 0 to 1, that the fit gave each cell; 0 where it is missing."""
    return _by_cell(res, res._fit.diagnostics.cell_weights, 0.0)


def case_flags(res: "CellMRResults") -> pd.Series:
    """True for a casewise outlier, which deviates beyond what stray bad cells explain."""
    return _by_case(res, res._fit.diagnostics.case_flags, False, "case_flag")


def case_weights(res: "CellMRResults") -> pd.Series:
    """The weight, from 0 to 1, that the fit gave each row."""
    return _by_case(res, res._fit.diagnostics.case_weights, 0.0, "case_weight")


def diagnostics(res: "CellMRResults") -> pd.DataFrame:
    """Each row's `residual_distance`, `predictor_distance`, `total_deviation` and `kind`.

    The kind is regular, good leverage, vertical outlier or bad leverage. ``attrs["cutoffs"]`` holds the
    cutoff of each of the three numbers.
    """
    found = res._fit.diagnostics
    residual_cutoff, predictor_cutoff, _ = found.cutoffs
    kind = 1 * (found.predictor_distance > predictor_cutoff)
    kind += 2 * (found.residual_distance > residual_cutoff)
    numbers = {
        "residual_distance": (found.residual_distance, residual_cutoff),
        "predictor_distance": (found.predictor_distance, predictor_cutoff),
        "total_deviation": (found.total_deviation, found.deviation_cutoff),
    }
    columns = [_all_rows(res, values, np.nan) for values, _ in numbers.values()]
    table = by_row(res, np.column_stack(columns), list(numbers))
    table["kind"] = pd.Categorical.from_codes(_all_rows(res, kind, -1), KINDS)
    table.attrs["cutoffs"] = {name: cutoff for name, (_, cutoff) in numbers.items()}
    return table


def outlying_cells(res: "CellMRResults") -> pd.DataFrame:
    """List the flagged cells, worst first.

    Returns
    -------
    DataFrame, shape (flagged cells, 5)
        `row` (its label), `column`, `observed`, `expected` and the standardised `residual`.
    """
    fit, residuals = res._fit, res._fit.diagnostics.cell_residuals
    rows, columns = np.nonzero(fit.cell_flags)
    order = np.argsort(-np.abs(residuals[rows, columns]), kind="stable")
    cells, table = (rows[order], columns[order]), fit.table
    observed = observed_cells(fit.design.layout, table)
    return pd.DataFrame(
        {
            "row": fit.table.index[fit.table.used].to_flat_index()[cells[0]],
            "column": np.array(variable_names(fit.design.layout), dtype=object)[cells[1]],
            "observed": observed[np.flatnonzero(table.used)[cells[0]], cells[1]],
            "expected": fit.expected[cells],
            "residual": residuals[cells],
        }
    )


def shown_residuals(res: "CellMRResults") -> pd.DataFrame:
    """`cell_residuals` for a picture, in which a verified cell does not stand out."""
    residuals = res.cell_residuals
    return residuals if res._fit.table.verified is None else residuals.mask(res._fit.table.verified, 0 * residuals)


def _all_rows(res: "CellMRResults", values: Floats, filler: Any) -> Floats:
    used = res._fit.table.used
    out = np.full((len(used), *values.shape[1:]), filler)
    out[used] = values
    return out


def _by_cell(res: "CellMRResults", values: Floats, filler: float) -> pd.DataFrame:
    return by_row(res, _all_rows(res, values, filler), variable_names(res._fit.design.layout))


def _by_case(res: "CellMRResults", values: Floats, filler: Any, name: str) -> pd.Series:
    return pd.Series(_all_rows(res, values, filler), res._fit.table.index.copy(), name=name)
