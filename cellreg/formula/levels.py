"""The same rows at other levels of their factors: all that a missing level may be, or one that a label might be."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cellreg.formula import coding
from cellreg.formula.design import Design
from cellreg.formula.factors import Factor
from cellreg.formula.tables import Table

MAX_COMPLETIONS = 64  # of one row; each costs as much as a row of its own


def free_factors(factors: list[Factor]) -> list[int]:
    """The positions of the categorical factors whose level can be set without changing any other factor.

    One that is computed from numbers, such as I(x > 3), follows from those.
    """
    uses = Counter(name for factor in factors for name in factor.columns.values())
    return [
        i
        for i, factor in enumerate(factors)
        if len(factor.levels) > 1
        and (factor.column is not None or not factor.numeric)
        and all(uses[name] == 1 for name in factor.columns.values())
    ]


def level_codes(design: Design, table: Table) -> np.ndarray:
    """The positions (n, f) of the levels of the f `free_factors`, with NaN."""
    columns = [table.factor_values[i] for i in free_factors(design.factors)]
    return np.hstack([np.empty((len(table.index), 0)), *columns])


def level_counts(design: Design) -> np.ndarray:
    """The numbers (f,) of levels of the `free_factors`."""
    return np.array([len(design.factors[i].levels) for i in free_factors(design.factors)], dtype=int)


def count_completions(missing: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    """In how many ways (n,) the `missing` cells (n, f) of factors with `n_levels` (f,) can be filled."""
    return np.where(missing, n_levels.astype(float), 1).prod(axis=1)


def list_completions(design: Design, table: Table, training: Table) -> tuple[np.ndarray, np.ndarray]:
    """Every way to fill the missing levels of each row of `table`.

    A complete row has one way. So has a row with more than `MAX_COMPLETIONS`, whose levels stay missing.

    Returns
    -------
    owners : ndarray of shape (c,)
        The row of each completion, ascending.
    codes : ndarray of shape (c, f)
        Its levels of the `free_factors`.
    """
    codes = level_codes(design, table)
    n_levels = level_counts(design)
    summed = count_completions(np.isnan(codes), n_levels) <= MAX_COMPLETIONS
    owners = np.arange(len(codes))
    for j, count in enumerate(n_levels):
        fill = np.isnan(codes[:, j]) & summed[owners]
        repeats = np.where(fill, count, 1)
        owners = owners.repeat(repeats)
        codes = codes.repeat(repeats, axis=0)
        codes[fill.repeat(repeats), j] = np.tile(np.arange(count), fill.sum())
    possible = is_estimable(design, codes, training)
    kept = possible | (np.bincount(owners, possible) == 0)[owners]
    return owners[kept], codes[kept]


def is_estimable(design: Design, codes: np.ndarray, training: Table) -> np.ndarray:
    """Mark the rows of `codes` (c, f) that fall in no cell of an interaction which the `training` rows leave empty."""
    free = free_factors(design.factors)
    seen = level_codes(design, training)[training.used]
    estimable = np.ones(len(codes), dtype=bool)
    for term in {tuple(block.term) for block in design.blocks}:
        crossed = [free.index(i) for i in term if i in free]
        if len(crossed) > 1:
            strides = np.cumprod([1, *level_counts(design)[crossed][:-1]])
            cells = codes[:, crossed] @ strides
            estimable &= np.isnan(cells) | np.isin(cells, seen[:, crossed] @ strides)
    return estimable


def with_values(design: Design, table: Table, changes: Mapping[int, np.ndarray]) -> Table:
    """The `table` with other values (n, 1) of some discrete factors, which are given by position."""
    values = {**table.factor_values, **changes}
    exog = table.exog.copy()
    blocks = [block for block in design.blocks if not changes.keys().isdisjoint(block.term)]
    with np.errstate(all="ignore"):
        coding.fill(exog, blocks, values, design.factors)
    fixed_factors = {i: changes.get(i, old) for i, old in table.fixed_factors.items()}
    return replace(table, exog=exog, factor_values=values, fixed_factors=fixed_factors)
