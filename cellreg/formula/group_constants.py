"""Factors and discrete numbers that are constant in their groups, such as a patient's arm.

The engine screens only measurements, and sees these columns only once their interactions are formed. So their missing
values and slips are taken from the group's other rows here. docs/mixed.md states the rule.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cellreg.errors import warn
from cellreg.formula import ties
from cellreg.formula.checks import counted, listing
from cellreg.formula.factors import Factor
from cellreg.formula.random_build import Labels
from cellreg.formula.random_design import Constant, RandomDesign
from cellreg.formula.tables import GroupedRows

MAX_DIFFERING = 0.05  # of the rows beyond each group's first
MAX_SLIPS = 0.1  # of a group's rows; more than that, and than one, are a real change
MIN_GROUPS = 4  # with several rows, to show that a column is constant


@dataclass
class Agreement:
    """What the groups did to the fixed factors.

    Attributes
    ----------
    groupings : dict of int
        By the position of each constant factor, that of its grouping.
    donors : dict
        As in `GroupedRows`.
    verified : dict of ndarray of bool, shapes (n,)
        The verified cells of the constant columns.
    """

    groupings: dict[int, int] = field(default_factory=dict)
    donors: dict[str, np.ndarray] = field(default_factory=dict)
    verified: dict[str, np.ndarray] = field(default_factory=dict)

    def record(
        self, design: RandomDesign, rows: GroupedRows, values: Mapping[int, np.ndarray]
    ) -> tuple[RandomDesign, GroupedRows]:
        """The `design` with each group's constant `values`, and the training `rows` with their donors."""
        constants = [
            Constant(factor=i, grouping=place, values=_group_values(values[i][:, 0], rows.codes[:, place]))
            for i, place in self.groupings.items()
        ]
        return replace(design, constants=constants), replace(rows, donors=self.donors)


def agree_with_groups(
    labels: list[Labels],
    factors: list[Factor],
    values: Mapping[int, np.ndarray],
    marks: Mapping[str, np.ndarray],
    index: pd.Index,
) -> Agreement:
    """Replace, in `values`, the missing values and slips of each constant column. `marks` are the verified cells."""
    found = Agreement()
    codes = [each.codes() for each in labels]
    coarse_first = sorted(range(len(codes)), key=lambda place: codes[place].max())
    every = np.ones(len(index), dtype=bool)
    for i, factor in enumerate(factors if labels else []):
        name = factor.column
        if name is None or (factor.kind != "level" and not ties.is_discrete(values[i], every)[0]):
            continue
        column = values[i][:, 0]
        for place in coarse_first:
            majority = _majority_rows(column, codes[place])
            if majority is None:
                continue
            trusted = marks.get(name, ~every)
            differing = (majority >= 0) & (np.abs(column - column[majority]) > 0) & ~trusted
            undecided = (majority < 0) & (codes[place] >= 0) & ~np.isnan(column) & ~trusted
            _warn_of_slips(name, labels[place], index[differing], index[undecided])
            replaced = differing | ((majority >= 0) & np.isnan(column))
            column[replaced] = column[majority[replaced]]
            found.groupings[i] = place
            if replaced.any():
                found.donors[name] = np.where(replaced, majority, -1)
            if name in marks:
                found.verified[name] = trusted
            break
    return found


def _group_values(column: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The value (groups,) of a constant `column` (n,) in each group; NaN where its rows have none, or disagree."""
    grouped = pd.Series(column)[codes >= 0].groupby(codes[codes >= 0])
    return np.asarray(grouped.min().where(grouped.min() == grouped.max()).to_numpy())


def _majority_rows(column: np.ndarray, codes: np.ndarray) -> np.ndarray | None:
    """For each row (n,), one with its group's commonest value, or -1; None unless the `column` (n,) is constant."""
    rows = np.flatnonzero(~np.isnan(column) & (codes >= 0))
    cells = pd.DataFrame({"group": codes[rows], "value": column[rows], "row": rows}).groupby(["group", "value"])["row"]
    counts = cells.agg(["size", "first"]).reset_index().sort_values("size", ascending=False, kind="stable")
    groups = counts.drop_duplicates("group").set_index("group")
    sizes = counts.groupby("group")["size"].sum().reindex(groups.index)
    differing = sizes - groups["size"]
    repeated = groups["size"] > 1
    # With one commonest value in all groups, the others are rare events, and no slips.
    if repeated.sum() < MIN_GROUPS or groups["value"][repeated].nunique() < 2:
        return None
    if differing.sum() > max(MAX_DIFFERING * (sizes - 1).sum(), 1):
        return None
    if (differing > np.maximum(MAX_SLIPS * sizes, 1)).any():
        return None
    decided = groups["first"][groups["size"] > differing]
    return np.asarray(decided.reindex(codes, fill_value=-1).to_numpy())


def _warn_of_slips(name: str, labels: Labels, replaced: pd.Index, undecided: pd.Index) -> None:
    grouping = ":".join(factor.label for factor in labels.factors)
    fact = f"'{name}' is constant within the levels of '{grouping}', except in"
    if len(replaced):
        warn(
            f"{fact} {counted(len(replaced), 'row')} ({listing(replaced.tolist(), 5)}), where the value of the group's "
            f"other rows was taken instead. Correct the data, or give verified=[{name!r}] if the changes are real."
        )
    if len(undecided):
        warn(
            f"{fact} pairs of rows that disagree ({listing(undecided.tolist(), 6)}). They are kept, and weigh heavily, "
            f"since they compare values within a group. Correct them, or give verified=[{name!r}] if they are real."
        )
