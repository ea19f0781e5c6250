"""Nested factors, such as batches within arms: which combinations of their levels exist, and what each one weighs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats
from cellreg.estimability import is_nested
from cellreg.formula import Design

Levels = dict[str, list[Any]]


@dataclass(frozen=True)
class Nest:
    """A factor whose levels belong to those of others."""

    child: str
    parents: list[str]
    cells: pd.DataFrame  # the combinations of the parents and the child that have rows
    unique_labels: bool  # whether a level of the child tells those of its parents; else the formula nests it, as a/b

    def weights(self, grid: pd.DataFrame) -> Floats:
        """For each row of the `grid`, one over the number of the child's levels in its parents; 0 if it has no rows."""
        sizes = self.cells.groupby(self.parents, sort=False, observed=True)[self.child].transform("size")
        known = dict(zip(self.cells.itertuples(index=False, name=None), 1 / sizes, strict=True))
        return np.array([known.get(cell, 0.0) for cell in grid[list(self.cells)].itertuples(index=False, name=None)])


def find_nests(design: Design, data: pd.DataFrame, factors: Levels, numbers: Levels) -> list[Nest]:
    """The factors that are nested in others, by the data or by the formula.

    Parameters
    ----------
    design : Design
    data : DataFrame
        The model's columns in the rows of the fit.
    factors, numbers : dict
        The levels of each factor, and the values of each number that has few. A number can only be a parent.
    """
    terms = [{name for i in block.term for name in design.factors[i].columns.values()} for block in design.blocks]

    def always_with(name: str) -> set[str]:
        containing = [term for term in terms if name in term]
        return set.intersection(*containing) if containing else set()

    nests = []
    for child in factors:
        others = [name for name in factors | numbers if name != child]
        by_data = [name for name in others if is_nested(data[child], data[name])]
        by_formula = [
            name for name in others if name in factors and name in always_with(child) and child not in always_with(name)
        ]
        if parents := list(dict.fromkeys(by_data + by_formula)):
            cells = data[[*parents, child]].dropna().drop_duplicates()
            nests.append(Nest(child=child, parents=parents, cells=cells, unique_labels=parents == by_data))
    return nests


def with_parents(names: list[str], nests: list[Nest]) -> list[str]:
    """The `names`, followed by the factors that any of them is nested in."""
    found = list(names)
    for name in found:
        found += [parent for nest in nests if nest.child == name for parent in nest.parents if parent not in found]
    return found
