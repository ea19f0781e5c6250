"""The user's own values, with the flagged cells coloured: for a notebook, or as a sheet to check."""

import contextlib
import copy
import os
import re
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from pandas.io.formats.style import Styler

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.files import replacing
from cellreg.report.cellmap import cell_colours
from cellreg.report.formats import escape_html, escape_latex, one_line
from cellreg.report.labels import row_names

MOST_ROWS = 100  # of a longer table, only the flagged rows are shown
MOST_COLUMNS = 2000
VERIFIED = "background-color: #c7e9c0; color: #000000"
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LUMINANCE = [0.3, 0.59, 0.11]  # of red, green and blue
# A Styler has one formatter for all its outputs, so the output that is being written chooses the escaping here.
_ESCAPE: ContextVar[Callable[[str], str]] = ContextVar("escape", default=escape_html)


class Sheet(Styler):
    """A `Styler` whose text stays text in every output. In Excel, a cell that starts with "=" would be a formula."""

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", *args: Any, **options: Any) -> None:
        """As `Styler.to_excel`. If a file cannot be written in full, an earlier one of that name is kept."""
        with contextlib.ExitStack() as stack:
            writer = excel_writer
            if not isinstance(writer, pd.ExcelWriter):  # which is itself a PathLike
                if isinstance(writer, str | os.PathLike) and "://" not in os.fspath(writer):
                    writer = stack.enter_context(replacing(os.path.expanduser(writer)))
                opening = {key: options.pop(key, None) for key in ("engine", "engine_kwargs", "storage_options")}
                writer = stack.enter_context(pd.ExcelWriter(writer, **opening))
            if writer.engine == "xlsxwriter":
                stack.enter_context(_literal_text_in_xlsxwriter(writer.book, sheet_name))
            elif writer.engine == "openpyxl":
                stack.enter_context(_literal_text_in_openpyxl(writer.book, sheet_name))
            super().to_excel(writer, sheet_name, *args, **options)

    def to_latex(self, *args: Any, **options: Any) -> Any:
        r"""As `Styler.to_latex`. The colours are converted, and need ``\usepackage[table]{xcolor}``."""
        options.setdefault("convert_css", True)
        return self._render_as(Styler.to_latex, _latex_text, args, options)

    def to_typst(self, *args: Any, **options: Any) -> Any:
        """As `Styler.to_typst`."""
        return self._render_as(Styler.to_typst, _typst_text, args, options)

    def to_string(self, *args: Any, **options: Any) -> Any:
        """As `Styler.to_string`."""
        return self._render_as(Styler.to_string, one_line, args, options)

    def _render_as(
        self, render: Callable[..., Any], escape: Callable[[str], str], args: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        sheet = copy.copy(self)
        sheet.data = self.data.rename_axis(index=[name and escape(str(name)) for name in self.data.index.names])
        token = _ESCAPE.set(escape)
        try:
            return render(sheet, *args, **options)
        finally:
            _ESCAPE.reset(token)


@contextlib.contextmanager
def _literal_text_in_xlsxwriter(book: Any, sheet_name: str) -> Iterator[None]:
    """Write text as text on one sheet, and leave the book's settings for the user's own cells."""

    def write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> Any:
        return sheet.write_string(row, column, text, *style) if text else None

    sheet = book.get_worksheet_by_name(sheet_name) or book.add_worksheet(sheet_name)
    handlers = dict(sheet.write_handlers)
    sheet.add_write_handler(str, write_text)
    try:
        yield
    finally:
        sheet.write_handlers = handlers


@contextlib.contextmanager
def _literal_text_in_openpyxl(book: Any, sheet_name: str) -> Iterator[None]:
    """Turn into text the formulas that are written inside the block, and keep those that were there."""
    # The table goes to the named sheet, or under if_sheet_exists="new" to one that does not exist yet.
    untouched = [sheet for sheet in book.worksheets if sheet.title != sheet_name]

    def formulas() -> dict[Any, Any]:
        rows = (row for sheet in book.worksheets if sheet not in untouched for row in sheet.iter_rows())
        return {cell: cell.value for row in rows for cell in row if cell.data_type in ("f", "e")}

    earlier = formulas()
    yield
    for cell, value in formulas().items():
        if earlier.get(cell) != value:
            cell.data_type = "s"


def style_cells(data: pd.DataFrame, residuals: Floats, verified: Flags, rows: Floats, caption: str) -> Styler:
    """Colour the flagged and the verified cells of a table.

    Parameters
    ----------
    data : DataFrame, shape (n, c)
    residuals : ndarray, shape (n, c)
        The standardised cell residuals.
    verified : ndarray of bool, shape (n, c)
    rows : ndarray of int
        The positions of the rows to show.
    caption : str
    """
    shown = _for_excel(data.iloc[rows])
    z = residuals[rows]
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
    styles = np.full(z.shape, "", dtype=object)
    flagged = np.abs(z) > CELL_CUTOFF
    colours = cell_colours(z[flagged]) if flagged.any() else np.empty((0, 4))
    inks = np.where(colours[:, :3] @ _LUMINANCE < 0.5, "#ffffff", "#000000")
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


def _latex_text(text: str) -> str:
    return escape_latex(one_line(text))


def _typst_text(text: str) -> str:
    return re.sub(r"[^\w .,]|_", r"\\\g<0>", one_line(text))


def _text(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else _ESCAPE.get()(str(value))
