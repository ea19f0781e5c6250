"""The levels of the discrete terms, and whether a response's outliers are concentrated in one of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import CONCENTRATION_LEVEL, CONCENTRATION_RATIO
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, label_sums, ratio
from cellreg.engine.numerics.distributions import binomial_tail
from cellreg.engine.problem import Problem


def term_levels(problem: Problem) -> Iterator[tuple[Indices, Indices]]:
    """For each discrete term: its design columns, and each row's level (n,) from 0. Missing values form a level."""
    for term in np.unique(problem.terms[problem.discrete]):
        columns = np.flatnonzero((problem.terms == term) & problem.discrete)
        # Irrational multipliers give each distinct row of the coding a distinct sum.
        keys = np.nan_to_num(problem.exog[:, columns], nan=np.pi) * np.sqrt(np.pi + np.arange(len(columns)))
        yield columns, np.unique(keys.sum(1), return_inverse=True)[1]


@dataclass(frozen=True)
class Concentration:
    """A level that holds far more than its proportion of a response's outliers on one side."""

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
    """The levels that fail a binomial test with Bonferroni's correction, the smallest p-value first.

    Parameters
    ----------
    sides : ndarray of shape (n, q)
        1 in high outliers, -1 in low ones, and 0 elsewhere.
    """
    if not sides.any():
        return []
    q = sides.shape[1]
    cells = 1.0 * np.hstack([sides > 0, sides < 0, ~np.isnan(problem.endog)])
    found = []
    n_tests = 0
    for columns, levels in term_levels(problem):
        counts, rows = np.hsplit(label_sums(cells, levels), [2 * q])
        totals = counts.sum(0)
        proportions = np.tile(ratio(rows, rows.sum(0)), 2)
        pvalues = binomial_tail(counts, totals, proportions)
        n_tests += counts.size
        dense = counts * (1 - proportions) > CONCENTRATION_RATIO * (totals - counts) * proportions
        for level, j in zip(*np.nonzero(dense & (pvalues < CONCENTRATION_LEVEL)), strict=True):
            values = problem.exog[np.argmax(levels == level), columns]
            if np.isnan(values).any():
                continue
            concentration = Concentration(
                columns=columns,
                values=values,
                response=int(j % q),
                side=1 if j < q else -1,
                count=int(counts[level, j]),
                total=int(totals[j]),
            )
            found.append((pvalues[level, j], concentration))
    found.sort(key=lambda pair: pair[0])
    return [concentration for pvalue, concentration in found if pvalue * n_tests < CONCENTRATION_LEVEL]
