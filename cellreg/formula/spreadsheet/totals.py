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

COMPARED = 20  # numeric columns
SEARCHED = 5_000  # rows at each end, for a label
FOOT = 3  # rows
CLOSE = 1e-3  # relative error of a total of rounded numbers


def warn_of_totals(
    columns: list[tuple[ColumnSource, str]], index: pd.Index, weights: np.ndarray | None, arrays: bool
) -> None:
    """`columns` are the model's measurements. A label counts in any column of their frames, or in the `index`."""
    n = len(index)
    if n < 5 or not columns:
        return
    numbers = np.hstack(
        [frame.numbers([name for _, name in own]) for frame, own in groupby(columns[:COMPARED], itemgetter(0))]
    )
    labels = _labels(list(dict.fromkeys(frame for frame, _ in columns)), index)
    summaries = _labelled_summaries(numbers, labels)
    numbers[summaries] = np.nan
    rows = sorted(row for row in {*summaries, *_sums_of_the_rest(numbers)} if weights is None or weights[row] > 0)
    if not rows:
        return
    names = index[rows].tolist()
    shown = [
        f"{name!r}" + (f" (labelled {labels[row]!r})" if labels.get(row, name) != name else "")
        for row, name in zip(rows[:6], names, strict=False)
    ]
    one = len(rows) == 1
    if arrays:
        remedy = f"from endog and exog, at position{'s' * (not one)} {listing(rows, 20)}"
    elif index.is_unique and all(isinstance(name, int | str) for name in names):
        remedy = f"with data = data.drop(index={names!r})"
    else:
        remedy = f"with data = data.iloc[np.delete(np.arange(len(data)), {rows})]"
    warn(
        f"{'Row' if one else 'Rows'} {', '.join(shown)}{' and others' * (len(rows) > 6)} "
        f"{'seems' if one else 'seem'} to hold totals or other summaries of the remaining rows, in "
        f"{listing([name for _, name in columns], 3)}. A summary is no case, so drop {'it' if one else 'them'} "
        f"{remedy}."
    )


def _labels(frames: list[ColumnSource], index: pd.Index) -> dict[int, str]:
    """The rows with a word such as "total", by position. In many rows it is a level, like an "average" rating."""
    n, found = len(index), dict[int, str]()
    rows = np.arange(n) if n <= 2 * SEARCHED else np.r_[:SEARCHED, n - SEARCHED : n]
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    texts: list[Any] = [each[rows] for each in levels if each.dtype.kind in "OU"]
    for column in texts + [each for frame in frames for each in frame.raw_text(rows)]:
        cells = [cell if isinstance(cell, str) and len(cell) <= 40 else "" for cell in column.tolist()]
        words = {cell for cell in set(cells) if HAS_SUMMARY.search(cell)}
        marked = {row: cell for row, cell in zip(rows.tolist(), cells, strict=True) if cell in words} if words else {}
        if len(marked) <= max(len(rows) / 3, FOOT):
            found |= {
                row: cell
                for row, cell in marked.items()
                if row not in found and (HAS_TOTAL.search(cell) or cells.count(cell) == 1)
            }
    return found


def _labelled_summaries(numbers: np.ndarray, labels: dict[int, str]) -> list[int]:
    """A label needs the numbers to bear it out, unless it is a lone "Total" at an end of the table."""
    cases = np.delete(numbers, list(labels), axis=0)
    if not labels or len(cases) < 3:
        return []
    table = pd.DataFrame(cases)
    statistics, spread = table.agg(["sum", "mean", "median", "std", "min", "max"]).to_numpy(), table.std().to_numpy()
    rounded = np.array([statistics.round(digits) for digits in range(4)])
    subtotals, found, start = [], [], 0
    for row in sorted(labels):
        values, at_end = numbers[row], row == 0 or row >= len(numbers) - max(FOOT, min(len(labels), 8))
        lone = bool(IS_TOTAL.fullmatch(labels[row])) and at_end and [*labels.values()].count(labels[row]) == 1
        agree = (np.abs(values - statistics) <= 0.01 * spread) | (values == rounded).any(0)
        agree[0] |= _equal(values, statistics[0])
        if lone or _most(agree[0] & (values != 0), values) or (at_end and any(_most(each, values) for each in agree)):
            found.append(row)
        elif row - start > 1 and _most(_equal(values, np.nansum(numbers[start:row], axis=0)), values):
            subtotals.append(row)
        start = row + 1
    # Among many rows of a real level "total", one or two may be the sum of their neighbours by chance.
    return found + subtotals * (2 * len(subtotals) >= len(labels) - len(found))


def _sums_of_the_rest(numbers: np.ndarray) -> list[int]:
    """The rows that equal the sum of all others. In a single column that counts only at an end of the table."""
    sizes = np.nan_to_num(np.abs(numbers))
    agree = _equal(numbers, np.nansum(numbers, axis=0) - numbers) & ((sizes > 0).sum(0) > 5)
    # A sum of signed numbers can match by chance, so the row must also stand out, or match in three columns.
    telling = (agree & (sizes == sizes.max(0))).any(1) | (agree.sum(1) >= 3)
    return [
        row
        for row in np.flatnonzero(telling).tolist()
        if agree[row].sum() > 1 or (row in (0, len(numbers) - 1) and _most(agree[row], numbers[row]))
    ]


def _equal(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return np.abs(values - sums) < CLOSE * np.abs(values)


def _most(agree: np.ndarray, values: np.ndarray) -> bool:
    """Not all, since a row of totals often averages its rates."""
    return bool(agree.any() and 2 * agree.sum() >= np.isfinite(values).sum())
