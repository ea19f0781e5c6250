"""Rows that summarise the others, as at the foot of a spreadsheet, and would be fitted as if they were cases."""

from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from cellreg.errors import warn
from cellreg.formula.checks import listing
from cellreg.formula.spreadsheet.source import ColumnSource
from cellreg.formula.spreadsheet.vocabulary import HAS_SUMMARY, HAS_TOTAL, IS_TOTAL

COLUMNS_COMPARED = 20
ROWS_SEARCHED = 5_000  # at each end of the table, for a label
FOOT_ROWS = 3
SUM_TOLERANCE = 1e-3  # the relative error of a total of rounded numbers
_ROWS_SHOWN = 6


def warn_of_totals(
    columns: list[tuple[ColumnSource, str]], index: pd.Index, weights: np.ndarray | None, from_arrays: bool
) -> None:
    """Warn of the rows that hold sums, means or other summaries of the rest.

    Parameters
    ----------
    columns : list of (table, name)
        The model's numeric columns. A label such as "Total" counts in any column of their tables, or in the `index`.
    index : Index, length n
    weights : ndarray of shape (n,), or None
        A row of weight 0 is left out of the fit already, and gets no warning.
    from_arrays : bool
        Whether the model was made from arrays, for which the remedy differs.
    """
    if len(index) < 5 or not columns:
        return
    by_frame = groupby(columns[:COLUMNS_COMPARED], itemgetter(0))
    numbers = np.hstack([frame.numbers([name for _, name in pairs]) for frame, pairs in by_frame])
    labels = _summary_labels(list(dict.fromkeys(frame for frame, _ in columns)), index)
    summaries = _labelled_summaries(numbers, labels)
    numbers[summaries] = np.nan
    rows = sorted(row for row in {*summaries, *_sums_of_the_rest(numbers)} if weights is None or weights[row] > 0)
    if not rows:
        return

    names = index[rows].tolist()
    shown = ", ".join(
        f"{name!r} (labelled {labels[row]!r})" if labels.get(row, name) != name else f"{name!r}"
        for row, name in zip(rows[:_ROWS_SHOWN], names, strict=False)
    )
    if len(rows) > _ROWS_SHOWN:
        shown += " and others"
    if from_arrays:
        remedy = f"from endog and exog, at {'position' if len(rows) == 1 else 'positions'} {listing(rows, 20)}"
    elif index.is_unique and all(isinstance(name, int | str) for name in names):
        remedy = f"with data = data.drop(index={names!r})"
    else:
        remedy = f"with data = data.iloc[np.delete(np.arange(len(data)), {rows})]"
    subject = f"Row {shown} seems" if len(rows) == 1 else f"Rows {shown} seem"
    warn(
        f"{subject} to hold totals or other summaries of the remaining rows, in "
        f"{listing([name for _, name in columns], 3)}. A summary is not an observation, so drop "
        f"{'it' if len(rows) == 1 else 'them'} {remedy}."
    )


def _summary_labels(frames: list[ColumnSource], index: pd.Index) -> dict[int, str]:
    """The text of the rows that hold a word such as "total", by position."""
    n = len(index)
    rows = np.arange(n) if n <= 2 * ROWS_SEARCHED else np.r_[:ROWS_SEARCHED, n - ROWS_SEARCHED : n]
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    texts: list[Any] = [level[rows] for level in levels if level.dtype.kind in "OU"]
    for frame in frames:
        texts += frame.raw_text(rows)
    found: dict[int, str] = {}
    for column in texts:
        cells = [cell if isinstance(cell, str) and len(cell) <= 40 else "" for cell in column.tolist()]
        words = {cell for cell in set(cells) if HAS_SUMMARY.search(cell)}
        if not words:
            continue
        marked = {row: cell for row, cell in zip(rows.tolist(), cells, strict=True) if cell in words}
        if len(marked) > max(len(rows) / 3, FOOT_ROWS):  # then it is a level, like an "average" rating
            continue
        for row, cell in marked.items():
            if HAS_TOTAL.search(cell) or cells.count(cell) == 1:
                found.setdefault(row, cell)
    return found


def _labelled_summaries(numbers: np.ndarray, labels: dict[int, str]) -> list[int]:
    """The labelled rows whose `numbers`, shape (n, k), bear the label out. A lone "Total" at an end needs no proof."""
    cases = np.delete(numbers, list(labels), axis=0)
    if not labels or len(cases) < 3:
        return []
    table = pd.DataFrame(cases)
    statistics = table.agg(["sum", "mean", "median", "std", "min", "max"]).to_numpy()
    tolerance = 0.01 * table.std().to_numpy()
    rounded = np.array([statistics.round(digits) for digits in range(4)])
    foot = len(numbers) - max(FOOT_ROWS, min(len(labels), 8))
    summaries = []
    subtotals = []
    start = 0  # the first row below the previous label
    for row in sorted(labels):
        values = numbers[row]
        at_end = row == 0 or row >= foot
        is_lone_total = at_end and bool(IS_TOTAL.fullmatch(labels[row])) and [*labels.values()].count(labels[row]) == 1
        matches = (np.abs(values - statistics) <= tolerance) | (values == rounded).any(axis=0)
        matches[0] |= _equals_sum(values, statistics[0])
        is_sum = _in_most_columns(matches[0] & (values != 0), values)
        is_statistic = at_end and any(_in_most_columns(match, values) for match in matches)
        if is_lone_total or is_sum or is_statistic:
            summaries.append(row)
        elif row - start > 1 and _in_most_columns(_equals_sum(values, np.nansum(numbers[start:row], axis=0)), values):
            subtotals.append(row)
        start = row + 1
    # Among many rows of a real level "total", one or two may be the sum of their neighbours by chance.
    if 2 * len(subtotals) < len(labels) - len(summaries):
        return summaries
    return summaries + subtotals


def _sums_of_the_rest(numbers: np.ndarray) -> list[int]:
    """The rows that equal the sum of all others. In a single column that counts only at an end of the table."""
    sizes = np.nan_to_num(np.abs(numbers))
    matches = _equals_sum(numbers, np.nansum(numbers, axis=0) - numbers) & ((sizes > 0).sum(axis=0) > 5)
    # In a coded design, such as one of -1 and 1, many rows can equal the sum of the rest. A total occurs once.
    for j in np.flatnonzero(matches.any(axis=0)):
        matches[:, j] &= ~pd.Series(sizes[:, j]).duplicated(keep=False).to_numpy()
    # A sum of signed numbers can match by chance, so the row must also be the largest, or match in three columns.
    convincing = (matches & (sizes == sizes.max(axis=0))).any(axis=1) | (matches.sum(axis=1) >= 3)
    ends = (0, len(numbers) - 1)
    return [
        row
        for row in np.flatnonzero(convincing).tolist()
        if matches[row].sum() > 1 or (row in ends and _in_most_columns(matches[row], numbers[row]))
    ]


def _equals_sum(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return np.abs(values - sums) < SUM_TOLERANCE * np.abs(values)


def _in_most_columns(matches: np.ndarray, values: np.ndarray) -> bool:
    """Half of the observed columns are enough, since a row of totals often averages its rates."""
    return bool(matches.any() and 2 * matches.sum() >= np.isfinite(values).sum())
