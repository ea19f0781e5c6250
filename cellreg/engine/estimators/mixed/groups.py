"""Summaries of values (n,) within the groups that their codes (n,) name."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices


def group_means(values: Floats, codes: Indices) -> Floats:
    """For each row (n,), the mean of its group."""
    return np.bincount(codes, values)[codes] / np.bincount(codes)[codes]


def group_medians(values: Floats, codes: Indices, levels: int) -> Floats:
    """Shape (levels,), ignoring NaN; NaN for a group without a value."""
    seen = ~np.isnan(values)
    ordered = np.append(values[seen][np.lexsort([values[seen], codes[seen]])], np.nan)
    counts = np.bincount(codes[seen], minlength=levels)
    starts = np.cumsum(counts) - counts
    return np.where(counts > 0, (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2, np.nan)


def group_leaders(values: Floats, codes: Indices) -> tuple[Indices, Indices]:
    """For each row (n,), the rows of its group with the largest value and with the next; alone, a row is both."""
    rows = np.arange(len(values))
    leaders = []
    remaining = np.fmax(values, -1e300)
    for _ in range(2):
        largest = np.full(codes.max() + 1, -np.inf)
        np.maximum.at(largest, codes, remaining)
        at = rows[remaining == largest[codes]]
        leader = np.zeros(len(largest), int)
        leader[codes[at]] = at
        leaders.append(leader[codes])
        remaining[leader[codes]] = -np.inf
    return leaders[0], leaders[1]


@dataclass(frozen=True)
class Majority:
    values: Floats  # (levels,) each group's commonest value; NaN if there is none, or several
    repeats: Indices  # (n,) how many rows of its group have each row's value; 0 where that is missing
    agreement: float  # how often a further row has its group's value, beyond chance; 1 if always


def group_majority(values: Floats, codes: Indices, levels: int) -> Majority:
    """The commonest values, ignoring NaN."""
    seen = ~np.isnan(values)
    distinct, labels, totals = np.unique(values[seen], return_inverse=True, return_counts=True)
    size = max(len(distinct), 1)
    pairs, places, counts = np.unique(codes[seen] * size + labels, return_inverse=True, return_counts=True)
    groups = pairs // size
    largest = np.zeros(levels, int)
    np.maximum.at(largest, groups, counts)
    best = counts == largest[groups]
    majority = np.full(levels, np.nan)
    majority[groups[best]] = distinct[pairs[best] % size]
    majority[np.bincount(groups[best], minlength=levels) > 1] = np.nan
    repeats = np.zeros(len(values), int)
    repeats[seen] = counts[places]
    occupied = np.count_nonzero(largest)
    share = (largest.sum() - occupied) / max(seen.sum() - occupied, 1)
    chance = totals.max(initial=0) / max(seen.sum(), 1)
    agreement = (share - chance) / (1 - chance) if chance < 1 else 0.0
    return Majority(values=majority, repeats=repeats, agreement=float(agreement))


def look_up(table: Floats, codes: Indices, default: float) -> Floats:
    """Each row's entry (n,) in `table` (levels,), and `default` for a new group."""
    return np.where(codes >= 0, table[codes], default)
