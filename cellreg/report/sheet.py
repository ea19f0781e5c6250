"""The user's own values, with the flagged cells coloured: for a notebook, or as a sheet to check."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from pandas.io.formats.style import Styler

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.report.cellmap import cell_colours
from cellreg.report.formats import escape_html, one_line
from cellreg.report.labels import row_names

MOST_ROWS = 100  # of a longer table, only the flagged rows are shown
MOST_COLUMNS = 2000
VERIFIED = "background-color: #c7e9c0; color: #000000"
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Sheet(Styler):
    """A `Styler` whose text stays text in Excel too, where a cell that starts with "=" would run as a formula."""

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", *args: Any, **options: Any) -> None:
        with contextlib.ExitStack() as stack:
            writer = excel_writer
            if not isinstance(writer, pd.ExcelWriter):
                opening = {key: options.pop(key, None) for key in ("engine", "engine_kwargs", "storage_options")}
                writer = stack.enter_context(pd.ExcelWriter(writer, **opening))
            if writer.engine == "xlsxwriter":
                writer.book.strings_to_formulas = writer.book.strings_to_urls = False
            super().to_excel(writer, sheet_name, *args, **options)
            if writer.engine == "openpyxl":
                for cell in (cell for row in writer.sheets[sheet_name].iter_rows() for cell in row):
                    if cell.data_type in ("f", "e"):
                        cell.data_type = "s"


def style_cells(data: pd.DataFrame, residuals: Floats, verified: Flags, rows: Floats, caption: str) -> Styler:
    """These `rows` (positions) of `data` (n, c), coloured by the standardised `residuals` (n, c), or as `verified`."""
    shown, z = _for_excel(data.iloc[rows]), residuals[rows]
    if not shown.index.is_unique:  # a Styler needs labels that differ
        shown = shown.set_axis(
            [
                f"{name} [{at}]" if "[" not in name else name
                for name, at in zip(row_names(data.index, rows), rows, strict=True)
            ]
        )
    # pandas does not escape the names of an index.
    shown = shown.rename_axis(
        index=[name if escape_html(str(name)) == str(name) else None for name in shown.index.names]
    )
    styles, flagged = np.full(z.shape, "", dtype=object), np.abs(z) > CELL_CUTOFF
    colours = cell_colours(z[flagged]) if flagged.any() else np.empty((0, 4))
    inks = np.where(colours[:, :3] @ [0.3, 0.59, 0.11] < 0.5, "#ffffff", "#000000")
    styles[flagged] = [
        f"background-color: {to_hex(tuple(each))}; color: {ink}" for each, ink in zip(colours, inks, strict=True)
    ]
    styles[verified[rows]] = VERIFIED
    sheet = Sheet(shown, caption=caption, cell_ids=False, table_attributes='class="tex2jax_ignore mathjax_ignore"')
    sheet.apply(lambda _: styles, axis=None).format(_text, na_rep="")
    return sheet.format_index(_text, axis=0).format_index(_text, axis=1)


def _for_excel(table: pd.DataFrame) -> pd.DataFrame:
    """Excel has neither control characters nor time zones, so values and labels that hold them are spelt out."""
    table = table.set_axis(_writable_labels(table.index)).set_axis(_writable_labels(table.columns), axis=1)
    for j, dtype in enumerate(table.dtypes):
        if dtype.kind not in "fiub":
            table.isetitem(j, _writable_labels(pd.Index(table.iloc[:, j])).array)
    return table


def _writable_labels(labels: pd.Index) -> pd.Index:
    names = [_writable(name) for name in labels.names]
    if isinstance(labels, pd.MultiIndex):
        levels = [_writable_labels(labels.get_level_values(level)) for level in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays(levels, names=names)
    if any(_writable(label) is not label for label in labels):
        labels = pd.Index([_writable(label) for label in labels], dtype=object, tupleize_cols=False)
    return labels.set_names(names)


def _writable(value: Any) -> Any:
    if isinstance(value, str) and _NOT_IN_XML.search(value):
        return _NOT_IN_XML.sub(lambda found: one_line(found[0]), value)
    return value if getattr(value, "tzinfo", None) is None else str(value)


def _text(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else escape_html(str(value))
