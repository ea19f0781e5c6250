"""Codes for a missing value, such as -9, 99 or -9999, that were read as numbers."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from cellreg.errors import warn
from cellreg.formula import ratings, ties
from cellreg.formula.spreadsheet.source import ColumnSource

_NINES = [10.0**digits - last for digits in range(2, 10) for last in (1, 2, 3)]
_REPEATS = [digit * (10.0**digits - 1) / 9 for digits in range(2, 7) for digit in (6, 7, 8)]
_DECIMALS = [9.99, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 999.25, 32767, 32768, 65535, 2147483647, 2147483648]
_CODES = np.unique([sign * size for size in [8, 9, *_NINES, *_REPEATS, *_DECIMALS] for sign in (1, -1)] + [-1])
_TOO_MANY_TO_FLAG = 0.15  # of a column: the fit could take so many equal cells for its bulk
_TRIMMED = 0.05  # this proportion of the other values, at each end, may be outliers without masking a code
_SCALE_STEPS = 20  # a column with more distinct values is no rating scale
_NEIGHBOURHOOD = 0.1  # relative to a code: the values that show how common it would be by chance
_LOG_DECIMALS = 0.006  # a logarithm may have been rounded to two decimals
_COLUMNS_SHOWN = 6


@dataclass(frozen=True)
class _Regular:
    """The values of a column, without the possible codes that lie outside its bulk.

    Attributes
    ----------
    values : ndarray, shape (m,)
    distinct, counts : ndarray, shape (k,)
        The distinct values in order, and how often each occurs.
    low, high : float
        The quantiles that bound the bulk.
    """

    values: np.ndarray
    distinct: np.ndarray
    counts: np.ndarray
    low: float
    high: float


def find_missing_codes(frame: ColumnSource, names: list[str], alike: Collection[str] = ()) -> dict[str, list[float]]:
    """Warn of the codes in these numeric columns.

    Those that are `alike` are many columns on one scale, such as genes. Among them any number turns up by chance, so
    it is a code only if it stands out in all of them together.

    Returns
    -------
    dict
        By column, the codes that must be treated as missing, since the fit could not flag them as outliers.
    """
    as_missing: dict[str, list[float]] = {}
    as_numbers: dict[str, list[float]] = {}
    block = frame.numbers(names)
    is_alike = np.array([name in alike for name in names], dtype=bool)
    natural = _natural_values(block[:, is_alike])
    for j in np.flatnonzero(_is_code(block).any(axis=0)):
        column = block[~np.isnan(block[:, j]), j]
        candidates, counts = np.unique(column[_is_code(column)], return_counts=True)
        if is_alike[j] and np.isin(candidates, natural).all():
            continue
        regular = _regular_values(column, candidates)
        if len(regular.distinct) < 2:
            continue
        discrete = bool(ties.is_discrete(regular.values[:, None], np.ones(len(regular.values), dtype=bool))[0])
        for value, count in zip(candidates.tolist(), counts, strict=True):
            if abs(value) == 8 and value * 9 / 8 not in candidates:  # 8 is a code only beside 9
                continue
            if (is_alike[j] and value in natural) or (value == -1 and _are_log_counts(regular.distinct)):
                continue
            if count == 1 and _is_wild(value, regular):  # as likely a typo, and listed as an outlying cell
                continue
            # A single digit is as likely a month, a dose or a count, so it is never treated as missing.
            is_digit = 0 < value < 10
            if is_digit and (count == 1 or regular.counts.max() > 0.6 * len(regular.values)):
                continue
            separated = _is_separated(value, count, regular)
            if separated and not is_digit and (discrete or count >= _TOO_MANY_TO_FLAG * len(column)):
                as_missing.setdefault(names[j], []).append(value)
            elif (separated and count > 1) or _is_point_mass(value, count, regular):
                as_numbers.setdefault(names[j], []).append(value)
    if as_missing:
        warn(
            f"{_describe(as_missing)}, and treated as missing. {_remedy(as_missing)} To keep a real value, write I(x) "
            "for x."
        )
    if as_numbers:
        warn(f"{_describe(as_numbers)}, but taken as numbers, which the fit may or may not flag. {_remedy(as_numbers)}")
    return as_missing


def _is_code(values: np.ndarray) -> np.ndarray:
    return _CODES.take(np.searchsorted(_CODES, values), mode="clip") == values  # far quicker than np.isin


def _natural_values(block: np.ndarray) -> list[float]:
    """The possible codes in `block` (n, k) that its columns, which are on one scale, would hold anyway."""
    cells = block[~np.isnan(block)]
    is_code = _is_code(cells)
    others = cells[~is_code]
    natural = []
    for value, count in zip(*np.unique(cells[is_code], return_counts=True), strict=True):
        n_nearby = np.count_nonzero(np.abs(others - value) <= max(_NEIGHBOURHOOD * abs(value), 1))
        # On a logarithmic scale, -1 is the floor that half a count, or a tenth of one, gives.
        if n_nearby >= count or (value == -1 and (others != np.round(others)).any()):
            natural.append(float(value))
    return natural


def _are_log_counts(values: np.ndarray) -> bool:
    """Whether `values` are log2(count + 0.5) or log10(count + 0.1), in which -1 is a count of 0."""
    if np.abs(values).max() > 50 or (values == np.round(values, 1)).all():
        return False
    for base in 2.0, 10.0:
        counts = np.maximum(np.round(base**values - 1 / base), 0)
        errors = np.abs(np.log(counts + 1 / base) / np.log(base) - values)
        # Rounded logarithms of large counts would fit any number, so the match must beat the counts' own spacing.
        spacing = 1 / ((counts + 1) * np.log(base))
        telling = spacing > 10 * _LOG_DECIMALS
        if (errors < 1e-6 * spacing + 1e-12).all() or (telling.sum() >= 5 and errors.max() < _LOG_DECIMALS):
            return True
    return False


def _is_wild(value: float, regular: _Regular) -> bool:
    bounds = ratings.plausible_range(np.append(regular.values, value))
    return bounds is not None and bool(ratings.is_wild(np.array(value), bounds))


def _regular_values(column: np.ndarray, candidates: np.ndarray) -> _Regular:
    others = column[~np.isin(column, candidates)]
    low, high = np.quantile(others, [_TRIMMED, 1 - _TRIMMED]) if len(others) else (0, 0)
    outside = candidates[(candidates < low) | (candidates > high)]
    values = column[~np.isin(column, outside)]
    distinct, counts = np.unique(values, return_counts=True)
    return _Regular(values=values, distinct=distinct, counts=counts, low=low, high=high)


def _is_separated(value: float, count: int, regular: _Regular) -> bool:
    """Whether a value that occurs `count` times lies clear of the regular ones."""
    steps = np.diff(regular.distinct)
    step = float(np.median(steps))
    beyond_bulk = value > regular.high if value > 0 else value < regular.low
    if not beyond_bulk or np.abs(regular.distinct - value).min() <= 1.01 * step:
        return False

    negative = regular.values < 0
    many_values = len(regular.distinct) > _SCALE_STEPS
    if value < 0 and count > 1 and negative.mean() <= (_TRIMMED if many_values else 0):
        # A rating scale may well start at -1, but then it has few steps, and 0 among them.
        may_be_scale = value >= -1 and regular.distinct[0] <= 0 and not many_values
        has_neighbours = (negative & (regular.values > 2 * value)).any()
        return not (may_be_scale or has_neighbours)

    if count == 1:
        multiple = 3.0
    elif len(regular.distinct) <= 11 and steps.max() <= 1:  # a scale such as 0 to 10, whose ends are sharp
        multiple = 0.7
    else:
        multiple = 2.0
    distance = abs(value - np.clip(value, regular.low, regular.high))
    far = distance > max(multiple * max(regular.high - regular.low, step), 2.5 * step)
    nearby = np.mean(np.abs(regular.values - value) < 0.6 * distance)
    return bool(far and nearby <= 0.1 * count / len(regular.values))


def _is_point_mass(value: float, count: int, regular: _Regular) -> bool:
    """Whether a value is far commoner than the counts of the regular ones would lead one to expect."""
    others = regular.distinct[regular.distinct != value]
    counts = regular.counts[regular.distinct != value]
    if value == -1:  # just below a count or a scale
        return bool(len(others) > 3 and others[0] == 0 and count >= 1.5 * counts[0] + 3)
    if abs(value) < 97:
        return False
    nonzero_counts = counts[others != 0]
    if others.min() - 5 <= value <= others.max() + 5:
        return bool(count >= 5 * nonzero_counts.max(initial=1))
    return bool(count >= 2 * nonzero_counts.max(initial=2))


def _written(values: list[float]) -> str:
    return ", ".join(f"{value:.10g}" for value in values)


def _describe(codes: dict[str, list[float]]) -> str:
    found = [f"{_written(values)} in '{name}'" for name, values in codes.items()]
    shown = "; ".join(found[:_COLUMNS_SHOWN])
    if len(found) > _COLUMNS_SHOWN:
        shown += f" and {len(found) - _COLUMNS_SHOWN} more columns"
    return f"These values look like codes for 'missing': {shown}. They are kept in your data"


def _remedy(codes: dict[str, list[float]]) -> str:
    name, values = next(iter(codes.items()))
    call = f"data.replace({{{name!r}: [{_written(values)}]}}, np.nan)"
    return f"To declare a code missing, replace it with NaN, as in {call}."
