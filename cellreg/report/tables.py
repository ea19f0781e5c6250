"""statsmodels' `Summary` and `SimpleTable`, with users' text kept literal in every format."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from cellreg.report.formats import FILLER, escape_csv, escape_html, escape_latex, one_line, padded

WIDTH = 78
LATEX_ROWS = 40  # a tabular cannot break across pages


class Table(SimpleTable):
    """Rows of text. Each format is rendered by a plain `SimpleTable` of cells escaped for it.

    Parameters
    ----------
    rows : list of list of str
    header : bool
        Whether the first row heads the columns.
    aligns : str
        "l" or "r" for each column. The left-aligned ones hold labels.
    widths : list of int
        The least width of each column as text.
    title : str
    formula : str, optional
        Shown across all columns, above the rows.
    """

    def __init__(
        self,
        rows: list[list[str]],
        header: bool,
        aligns: str,
        widths: list[int],
        title: str = "",
        formula: str | None = None,
    ) -> None:
        super().__init__(rows, title=title)
        self._header = header
        self._aligns = aligns
        self._widths = widths
        self._formula = formula

    def as_text(self, **options: Any) -> str:
        """The table for a terminal."""
        style = {"colwidths": self._widths, "colsep": " " if self._header else "   ", "table_dec_below": "="}
        lines = self._plain(self.data, padded, "%s", "%s").as_text(**style | options).split("\n")
        for rule in (0, 2, -1) if self._header else (0, -1):
            lines[rule] = lines[rule].ljust(WIDTH, lines[rule][:1] or " ")
        if self._formula:
            lines[1:1] = wrap(self._formula, "Formula: ")
        if self.title:
            lines.insert(0, self.title.center(len(lines[0])))
        return "\n".join(lines).replace(FILLER, "")

    def as_html(self, **options: Any) -> str:
        """The table as HTML."""
        plain = self._plain(self.data, lambda text: escape_html(one_line(text)), "<th>%s</th>", "<td>%s</td>")
        opening, rest = plain.as_html(**options).split("\n", 1)
        lines = [opening]
        if self.title:
            lines.append(f"<caption>{escape_html(self.title)}</caption>")
        if self._formula:
            cell = f'<td colspan="{len(self._aligns) - 1}" style="text-align: left">{escape_html(self._formula)}</td>'
            lines.append(f"<tr><th>Formula:</th>{cell}</tr>")
        return "\n".join([*lines, rest])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """The table as LaTeX, for the booktabs package. A long one comes in parts, each under the header."""
        head = self.data[:1] if self._header else []
        body = self.data[len(head) :]
        parts = []
        if self.title:
            parts.append(rf"\textbf{{{escape_latex(self.title)}}}")
        if self._formula:
            parts.append(rf"\textbf{{Formula:}} {escape_latex(self._formula)}")
        for start in range(0, len(body), LATEX_ROWS):
            rows = head + body[start : start + LATEX_ROWS]
            plain = self._plain(rows, lambda text: escape_latex(one_line(text)), r"\textbf{%s}", "%s")
            parts.append(plain.as_latex_tabular(False, **{"replacements": {}} | options))
        text = "\n\n\\medskip\n".join(parts)
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text

    def as_csv(self, **options: Any) -> str:
        """The table as CSV; `options` go to `csv.writer`."""
        above = []
        if self.title:
            above.append([self.title])
        if self._formula:
            above.append(["Formula:", self._formula])
        return _csv(above + self.data, **options)

    def _plain(self, rows: list[list[str]], escape: Callable[[str], str], label: str, value: str) -> SimpleTable:
        cells = [
            [
                (label if align == "l" or (self._header and not i) else value) % escape(cell)
                for align, cell in zip(self._aligns, row, strict=True)
            ]
            for i, row in enumerate(rows)
        ]
        table = SimpleTable(cells, data_fmts=["%s"], data_aligns=self._aligns)
        if self._header:
            table[0].dec_below = "header_dec_below"
        return table


class CellMRSummary(Summary):
    """`tables` holds the fit, then the coefficients of each response; `extra_txt` holds the notes, one to a line."""

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """The summary for a terminal."""
        lines: list[str] = []
        for table in self.tables:
            block = table.as_text().split("\n")
            if lines and set(lines[-1] + block[0]) == {"="}:  # neighbours share a rule
                block[0] = max(lines.pop(), block[0])
            lines += block
        if self._notes:
            lines.append("")
        for note in self._notes:
            mark = note[: note.find("] ") + 2] if note.startswith("[") and "] " in note else ""
            lines += wrap(note[len(mark) :], mark)
        return "\n".join(lines)

    def as_html(self) -> str:
        """The summary as HTML."""
        parts = [table.as_html() for table in self.tables]
        if self._notes:
            notes = "<br/>\n".join(map(escape_html, self._notes))
            parts.append(f"<p>{notes}</p>")
        return "\n".join(parts)

    def as_latex(self) -> str:
        """The summary as LaTeX, for the booktabs package."""
        notes = [rf"\noindent {escape_latex(note)}" for note in self._notes]
        return "\n\n".join([table.as_latex_tabular() for table in self.tables] + notes)

    def as_csv(self) -> str:
        """The summary as CSV, with an empty line after each table."""
        parts = [table.as_csv() for table in self.tables]
        if self._notes:
            parts.append(_csv([note] for note in self._notes))
        return "\n\n".join(parts)

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []


def wrap(text: str, mark: str) -> list[str]:
    """Lines that hang from `mark`, broken only after a space or a plus sign."""
    lines = [mark]
    for word in re.split(r"(?<=[ +])(?=[^ ])", text):
        if len(lines[-1]) > len(mark) and len(lines[-1] + word.rstrip()) > WIDTH:
            lines.append(" " * len(mark))
        lines[-1] += word
    return [line.rstrip() for line in lines]


def _csv(rows: Iterable[Sequence[str]], **options: Any) -> str:
    out = io.StringIO()
    style: dict[str, Any] = {"lineterminator": "\n", "quoting": csv.QUOTE_ALL}
    csv.writer(out, **style | options).writerows([escape_csv(cell) for cell in row] for row in rows)
    return out.getvalue().removesuffix("\n")
