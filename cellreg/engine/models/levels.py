"""The levels of the discrete terms, and whether far responses gather in one of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import CONCENTRATION_LEVEL, CONCENTRATION_RATIO
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, label_sums, ratio
from cellreg.engine.numerics.distributions import binomial_tail
from cellreg.engine.problem import Problem


def term_levels(problem: Problem) -> Iterator[tuple[Indices, Indices]]:
    """For each discrete term: its design columns, and each row's level (n,), numbered from 0. Gaps form a level."""
    for term in np.unique(problem.terms[problem.discrete]):
        columns = np.flatnonzero((problem.terms == term) & problem.discrete)
        keys = np.nan_to_num(problem.exog[:, columns], nan=np.pi) * np.sqrt(np.pi + np.arange(len(columns)))
        yield columns, np.unique(keys.sum(1), return_inverse=True)[1]


@dataclass(frozen=True)
class Concentration:
    """A level that holds far more than its share of a response's outliers on one side."""

    columns: Indices  # of its term
    values: Floats  # of those, at that level
    response: int
    side: int  # 1 for high, -1 for low
    count: int  # in the level
    total: int

    def members(self, problem: Problem) -> Flags:
        """The rows (n,) at that level."""
        return (problem.exog[:, self.columns] == self.values).all(1)


def find_concentrations(problem: Problem, sides: Floats) -> list[Concentration]:
    """Clearest first. The `sides` (n, q) are 1 in high outliers, -1 in low ones, and 0 elsewhere."""
    found, tests, q = [], 0, sides.shape[1]
    cells = 1.0 * np.hstack([sides > 0, sides < 0, problem.endog == problem.endog])
    for columns, levels in term_levels(problem) if sides.any() else ():
        counts, rows = np.hsplit(label_sums(cells, levels), [2 * q])
        totals, shares, tests = counts.sum(0), np.tile(ratio(rows, rows.sum(0)), 2), tests + counts.size
        chances = binomial_tail(counts, totals, shares)
        dense = counts * (1 - shares) > CONCENTRATION_RATIO * (totals - counts) * shares
        for level, j in zip(*np.nonzero(dense & (chances < CONCENTRATION_LEVEL)), strict=True):
            values = problem.exog[np.argmax(levels == level), columns]
            if (values == values).all():
                parts = int(j % q), 1 if j < q else -1, int(counts[level, j]), int(totals[j])
                found.append((chances[level, j], Concentration(columns, values, *parts)))
    return [each for chance, each in sorted(found, key=lambda pair: pair[0]) if chance * tests < CONCENTRATION_LEVEL]
