"""`check`: new rows under a fitted model. Its tables and plots are the fit's own, on a view that holds those rows."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg import mislabels
from cellreg.engine.diagnostics.builder import Inspection
from cellreg.errors import CellRegError
from cellreg.fitted import Fit
from cellreg.formula import Table
from cellreg.formula.checks import counted, listing
from cellreg.formula.new_rows import read_with_responses
from cellreg.results import checking, given_columns, outliers, plots, prediction
from cellreg.results.contrasts import html_table
from cellreg.results.labels import response_names
from cellreg.storage.fit_state import from_state, to_state

if TYPE_CHECKING:
    from pandas.io.formats.style import Styler

    from cellreg.report.canvas import Figure

SHOWN_CELLS = 10
_WITHOUT_WEIGHTS = (
    "the responses' residuals",
    "Fit with weights= the name of a column, and give the new rows that column.",
)


class CheckResults:
    """The diagnostics of m new rows, as `CellMRResults.check` returns them.

    Each member means what it does in `CellMRResults`. A response that the rows lack has NaN residuals and no flags.
    """

    def __init__(self, fit: Fit, view: Fit, given: list[str]) -> None:
        self._fit = fit
        self._view = view
        self._given = given

    @property
    def cell_flags(self) -> pd.DataFrame:
        """True in the cells whose residual exceeds 2.576, as about 1% of clean ones do."""
        return outliers.cell_flags(self._view)

    @property
    def cell_residuals(self) -> pd.DataFrame:
        """The standardised residuals, rows × (measured predictors, responses); NaN in missing cells.

        A predictor is compared with the rest of its row, and a response with its prediction. The scale of a response
        includes the errors of the coefficients and of imputed predictors.
        """
        return outliers.cell_residuals(self._view)

    @property
    def case_flags(self) -> pd.Series:
        """True in the rows that are outlying as a whole, among them those of which `predict` warns."""
        return outliers.case_flags(self._view)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Each row's `residual_distance`, `predictor_distance`, `total_deviation` and `kind`.

        The cutoffs are in ``.attrs["cutoffs"]``. A row without a response has no residual distance, and its kind
        rests on its predictors alone.
        """
        return outliers.diagnostics(self._view)

    def outlying_cells(self) -> pd.DataFrame:
        """The flagged cells, worst first.

        Returns
        -------
        DataFrame
            `row`, `column`, `observed`, `expected` and `residual`.
        """
        return outliers.outlying_cells(self._view)

    def outlying_levels(self) -> pd.DataFrame:
        """The factor cells that the rest of their row contradicts.

        Returns
        -------
        DataFrame
            `row`, `column`, `observed`, `expected` and `probability`.
        """
        return mislabels.outlying_levels(self._fit, self._view.table)

    def cleaned(self) -> pd.DataFrame:
        """Those of the model's columns that the rows have, with the flagged and the missing cells imputed.

        Returns
        -------
        DataFrame, shape (m, columns)
            In the columns' own units and types, responses first.
        """
        table = given_columns.cleaned_columns(self._view)
        absent = self._absent()
        return table.loc[:, [str(name) not in absent for name in table.columns]]

    def cellmap(self, rows: Any = None, columns: Any = None, *, ax: Any = None) -> "Figure":
        """Plot `cell_residuals`. The arguments are those of `CellMRResults.cellmap`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.cellmap(self._view, rows, columns, ax)

    def outlier_map(self, *, labels: Any = 5, ax: Any = None) -> "Figure":
        """Plot the residual against the predictor distances. The arguments are those of `CellMRResults.outlier_map`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found = self._view.diagnostics
        if np.isnan(found.residual_distance + found.predictor_distance).all():
            raise CellRegError(
                "An outlier map needs rows that have both a response and a measured predictor, and no new row does. "
                f"Give {listing(response_names(self._fit), 3)} too, or use cellmap(), or the predictor_distance in "
                "diagnostics."
            )
        return plots.outlier_map(self._view, labels, ax)

    def style(self, rows: Any = None) -> "Styler":
        """Show the rows as given, with the flagged cells coloured. `rows` is as in `CellMRResults.style`.

        Returns
        -------
        pandas.io.formats.style.Styler
        """
        return checking.style(self._view, rows)

    def __getstate__(self) -> dict[str, Any]:
        view = self._view
        return {"fit": to_state(self._fit), "table": view.table, "inspection": view.inspected, "given": self._given}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._fit = from_state(state["fit"])
        self._view = _view_of(self._fit, state["table"], state["inspection"])
        self._given = state["given"]

    def __repr__(self) -> str:
        cells = self.outlying_cells()
        return f"{self._headline()}\n{cells.head(SHOWN_CELLS)!r}" if len(cells) else self._headline()

    def _repr_html_(self) -> str:
        return html_table(self._headline(), self.outlying_cells().head(SHOWN_CELLS))

    def _absent(self) -> set[str]:
        """The responses' columns and labels that the rows do not have."""
        origins = self._fit.table.origins
        columns = {label: origins.get(label, [label]) for label in response_names(self._fit)}
        missing = {name for names in columns.values() for name in names} - set(self._given)
        return missing | {label for label, names in columns.items() if missing.intersection(names)}

    def _headline(self) -> str:
        residuals = self.cell_residuals
        n_checked = int(residuals.notna().to_numpy().sum())
        n_flagged = int(self.cell_flags.to_numpy().sum())
        text = (
            f"Check of {counted(len(residuals), 'new row')}: {counted(int(self.case_flags.sum()), 'flagged case')}, "
            f"and {n_flagged:,} of {counted(n_checked, 'cell')} flagged, where clean rows would have about "
            f"{n_checked / 100:,.0f}."
        )
        responses = residuals.iloc[:, -len(response_names(self._fit)) :]
        unchecked = responses.columns[responses.isna().all()].tolist()
        return f"{text} Not given, and so not checked: {listing(unchecked, 3)}." if unchecked else text


def check(fit: Fit, new: Any) -> CheckResults:
    if new is None:
        raise CellRegError("check needs new rows. The training rows' flags are the results' own cell_flags.")
    table, frame = read_with_responses(fit.design, fit.table, new)
    if not len(table.index):
        raise CellRegError("The new rows are an empty table, so there is nothing to check. Give at least one row.")
    if table.groups is not None and table.groups.absent:
        raise CellRegError(
            f"The new rows lack {listing(table.groups.absent)}, which the random effects need. Add each such column; "
            "a label that the fit has not seen stands for a new group."
        )
    weights = np.ones(len(table.index))
    if not np.isnan(table.endog).all():
        weights = prediction.precisions(fit, table, new, None, *_WITHOUT_WEIGHTS)
    inspection = fit.check(table, weights)
    prediction.warn_of_discrete_values(fit, table)
    prediction.warn_of_empty_cells(fit, table)
    # As in predictions, a predictor that was verified in all training rows is so in new ones.
    verified = np.append(fit.problem.verified_variables.all(0), np.zeros(table.endog.shape[1], dtype=bool))
    if verified.any():
        table = replace(table, verified=np.tile(verified, (len(table.index), 1)))
    return CheckResults(fit, _view_of(fit, table, inspection), frame.names)


def _view_of(fit: Fit, table: Table, inspection: Inspection) -> Fit:
    """The `fit` with new rows and their diagnostics in place of its own."""
    return replace(fit, table=table, training=fit.table, data=None, outcome=None, inspected=inspection)
