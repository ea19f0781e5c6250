"""Codes for a missing value, such as -9, 99 or -9999, that were read as numbers."""

import numpy as np

from cellreg.errors import warn
from cellreg.formula import ties
from cellreg.formula.spreadsheet.source import ColumnSource

_NINES = [10.0**digits - last for digits in range(2, 10) for last in (1, 2, 3)]
_REPEATS = [digit * (10.0**digits - 1) / 9 for digits in range(2, 7) for digit in (6, 7, 8)]
_DECIMALS = [9.99, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 999.25, 32767, 32768, 65535, 2147483647, 2147483648]
_CODES = np.unique([sign * size for size in [8, 9, *_NINES, *_REPEATS, *_DECIMALS] for sign in (1, -1)] + [-1])
_MANY = 0.15  # of a column: so many equal cells could pass for its bulk
_STRAYS = 0.05  # of the other values may be wild without hiding a code


def find_missing_codes(frame: ColumnSource, names: list[str]) -> dict[str, list[float]]:
    """Warn of the codes in these numeric columns, and return those that the fit could not flag, and must skip."""
    skipped: dict[str, list[float]] = {}
    flagged: dict[str, list[float]] = {}
    block = frame.numbers(names)
    for j in np.flatnonzero(_is_code(block).any(0)):
        column = block[~np.isnan(block[:, j]), j]
        values, counts = np.unique(column[_is_code(column)], return_counts=True)
        low, high = (
            np.quantile(rest, [_STRAYS, 1 - _STRAYS]) if len(rest := column[~np.isin(column, values)]) else (0, 0)
        )
        rest = column[~np.isin(column, values[(values < low) | (values > high)])]
        distinct, repeats = np.unique(rest, return_counts=True)
        if len(distinct) < 2:
            continue
        discrete = bool(ties.is_discrete(rest[:, None], np.ones(len(rest), dtype=bool))[0])
        for value, count in zip(values.tolist(), counts, strict=True):
            digit = 0 < value < 10  # as likely a month, a dose or a count, so it is never skipped
            if (abs(value) == 8 and value * 9 / 8 not in values) or (
                digit and (count == 1 or repeats.max() > 0.6 * len(rest))
            ):
                continue
            apart = _is_apart(value, count, rest, distinct, low, high)
            if apart and not digit and (discrete or count >= _MANY * len(column)):
                skipped.setdefault(names[j], []).append(value)
            elif (apart and count > 1) or _piles_up(value, count, distinct, repeats):
                flagged.setdefault(names[j], []).append(value)
    if skipped:
        warn(
            f"{_describe(skipped)}, and treated as missing. {_declare(skipped)} To keep a real value, write I(x) for x."
        )
    if flagged:
        warn(f"{_describe(flagged)}, but taken as numbers, which the fit may or may not flag. {_declare(flagged)}")
    return skipped


def _is_code(values: np.ndarray) -> np.ndarray:
    return _CODES.take(np.searchsorted(_CODES, values), mode="clip") == values  # far quicker than np.isin


def _is_apart(value: float, count: int, rest: np.ndarray, distinct: np.ndarray, low: float, high: float) -> bool:
    """Whether a value lies clear of the `rest`, whose bulk runs from `low` to `high`."""
    if (value <= high if value > 0 else value >= low) or np.abs(distinct - value).min() <= 1.01 * np.median(
        np.diff(distinct)
    ):
        return False
    if value < 0 and np.mean(rest < 0) <= _STRAYS * (len(distinct) > 20) and count > 1:
        # A scale may well run from -1 up, but then it has few steps, and 0 among them.
        return (
            bool(value < -1 or distinct[0] > 0 or len(distinct) > 20)
            and not np.sum((rest < 0) & (rest > 2 * value)) > 0
        )
    edge, steps = np.clip(value, low, high), np.diff(distinct)
    between = np.mean(np.abs(rest - value) < 0.6 * abs(value - edge))
    size = max(high - low, float(np.median(steps)))
    reach = 0.7 if len(distinct) <= 11 and count > 1 and steps.max() <= 1 else 2 if count > 1 else 3
    return bool(abs(value - edge) > max(reach * size, 2.5 * np.median(steps)) and between <= 0.1 * count / len(rest))


def _piles_up(value: float, count: int, distinct: np.ndarray, repeats: np.ndarray) -> bool:
    """Whether a value is far commoner than the `distinct` others, with their `repeats`, would lead one to expect."""
    others = distinct != value
    if value == -1:  # just below a count or a scale
        return bool(others.sum() > 3 and distinct[others][0] == 0 and count >= 1.5 * repeats[others][0] + 3)
    beyond = not distinct[others].min() - 5 <= value <= distinct[others].max() + 5
    return abs(value) >= 97 and count >= (2 if beyond else 5) * np.max(
        repeats[others & (distinct != 0)], initial=2 - (not beyond)
    )


def _describe(codes: dict[str, list[float]]) -> str:
    found = [f"{', '.join(f'{value:.10g}' for value in values)} in '{name}'" for name, values in codes.items()]
    more = f" and {len(found) - 6} more columns" * (len(found) > 6)
    return f"These values look like codes for 'missing': {'; '.join(found[:6])}{more}. They are kept in your data"


def _declare(codes: dict[str, list[float]]) -> str:
    name, values = next(iter(codes.items()))
    listed = ", ".join(f"{value:.10g}" for value in values)
    return f"To declare a code missing, replace it with NaN, as in data.replace({{{name!r}: [{listed}]}}, np.nan)."
