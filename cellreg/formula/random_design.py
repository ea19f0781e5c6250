"""The random terms of a fitted design: which group each row is in, and the columns of its random effects."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cellreg.formula import coding
from cellreg.formula.factors import Factor
from cellreg.formula.frames import Frame
from cellreg.formula.tables import GroupedRows


@dataclass(frozen=True, eq=False)
class Grouping:
    """A division of the rows into groups.

    Attributes
    ----------
    factors : list of Factor
        One, or several for nested groups such as a:b.
    cells : ndarray of int, shape (groups, factors)
        The levels of each group, sorted.
    """

    factors: list[Factor]
    cells: np.ndarray

    @property
    def name(self) -> str:
        return ":".join(factor.label for factor in self.factors)

    @property
    def columns(self) -> list[str]:
        return [name for factor in self.factors for name in factor.columns.values()]

    @property
    def labels(self) -> pd.Index:
        """Of the groups, with a level of the index for each factor."""
        levels = [
            pd.Index(factor.levels, name=factor.label, tupleize_cols=False)[codes]
            for factor, codes in zip(self.factors, self.cells.T, strict=True)
        ]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    def locate(self, levels: np.ndarray) -> np.ndarray:
        """The group (n,) of each row of `levels` (n, factors), which may hold NaN; -1 where there is none."""
        asked = pd.MultiIndex.from_arrays(list(np.nan_to_num(levels, nan=-1).astype(int).T))
        return np.asarray(pd.MultiIndex.from_arrays(list(self.cells.T)).get_indexer(asked))

    def read(self, frame: Frame) -> np.ndarray:
        """The group (n,) of each new row; -1 for a new or a missing label."""
        levels = []
        for factor in self.factors:
            if factor.column is None:
                levels.append(factor.evaluate(factor.inputs(frame), 1, cleaned=True))
                continue
            labels = label_column(factor.column, frame)
            levels.append(factor.label_codes(labels))
        return self.locate(np.hstack(levels))


@dataclass(frozen=True, eq=False)
class Effects:
    """One random term.

    Attributes
    ----------
    grouping : int
        Its position among the groupings.
    intercept, correlated : bool
    blocks : list of Block
        Of its slopes.
    labels : list of str
        Of its columns, the intercept first.
    """

    grouping: int
    intercept: bool
    correlated: bool
    blocks: list[coding.Block]
    labels: list[str]


@dataclass(frozen=True, eq=False)
class Constant:
    """A fixed `factor` that is constant in a `grouping`, both by position, and its `values` (groups,) or NaN."""

    factor: int
    grouping: int
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """The recipe for the random terms. `factors` are those of the slopes, and `widths` their numbers of columns."""

    groupings: list[Grouping]
    terms: list[Effects]
    factors: list[Factor]
    widths: list[int]
    constants: list[Constant] = field(default_factory=list)

    @property
    def all_factors(self) -> list[Factor]:
        """Those of the groupings, and then those of the slopes."""
        return [factor for grouping in self.groupings for factor in grouping.factors] + self.factors

    @property
    def inputs(self) -> list[str]:
        """The columns that the random terms use."""
        return list(dict.fromkeys(name for factor in self.all_factors for name in factor.columns.values()))

    @property
    def structure(self) -> set[tuple[frozenset[str], frozenset[str], bool]]:
        """What two models with the same random terms have in common."""
        return {
            (frozenset(self.groupings[term.grouping].columns), frozenset(term.labels), term.correlated)
            for term in self.terms
        }

    def labels(self, grouping: int) -> list[str]:
        """Of the random effects of one grouping's terms, side by side."""
        return [label for term in self.terms if term.grouping == grouping for label in term.labels]

    def read(self, frame: Frame) -> GroupedRows:
        """Read new rows. Without its columns, a grouping has only new groups, and a slope is missing."""
        n = len(frame.index)
        absent = [name for name in self.inputs if name not in frame.position]
        codes = [np.full(n, -1) if set(each.columns) & set(absent) else each.read(frame) for each in self.groupings]
        values = []
        inputs: dict[str, pd.Series] = {}
        for factor, width in zip(self.factors, self.widths, strict=True):
            if set(factor.columns.values()) & set(absent):
                own = {name: pd.Series(np.full(n, np.nan)) for name in factor.columns.values()}
            else:
                own = factor.inputs(frame)
            values.append(factor.evaluate(own, width, cleaned=True))
            if factor.column is None:
                inputs |= own
        return GroupedRows(codes=np.column_stack(codes), values=values, inputs=inputs, absent=absent)

    def fill_constants(self, rows: GroupedRows, values: Mapping[int, np.ndarray]) -> None:
        """Give the new `rows` of known groups their groups' `values` of the fixed factors, where they have none."""
        for constant in self.constants:
            column = values[constant.factor][:, 0]
            codes = rows.codes[:, constant.grouping]
            missing = np.isnan(column) & (codes >= 0)
            column[missing] = constant.values[codes[missing]]

    def columns(self, term: Effects, rows: GroupedRows, cleaned: Mapping[str, np.ndarray]) -> np.ndarray:
        """The design (n, r) of a `term`, with the `cleaned` values (n,) in place of the variables that they name."""
        values = dict(enumerate(rows.values))
        for i in {i for block in term.blocks for i in block.term}:
            factor = self.factors[i]
            names = list(factor.columns.values())
            if factor.kind == "number" and factor.label in cleaned:
                values[i] = cleaned[factor.label][:, None]
            elif factor.column is None and any(name in cleaned for name in names):
                inputs = {name: pd.Series(cleaned[name]) if name in cleaned else rows.inputs[name] for name in names}
                with np.errstate(all="ignore"):
                    values[i] = factor.evaluate(inputs, self.widths[i], cleaned=True)
        design = np.ones((len(rows.codes), len(term.labels)))
        coding.fill(design[:, int(term.intercept) :], term.blocks, values, self.factors)
        return design

    def depends_on(self, term: Effects, variables: list[str]) -> bool:
        """Whether cleaning any of these `variables` changes the columns of the `term`."""
        factors = [self.factors[i] for block in term.blocks for i in block.term]
        return any(name in variables for factor in factors for name in (factor.label, *factor.columns.values()))


def label_column(name: str, frame: Frame) -> pd.Series:
    """A column of labels. Integers stay so, since floats would merge long keys."""
    raw = frame.raw_column(name)
    if pd.api.types.infer_dtype(raw, skipna=True) == "integer":
        return raw.reset_index(drop=True)
    return frame.series(name)
