"""The model's columns as the user gave them, put together again from a design and its table."""

import numpy as np
import pandas as pd

from cellreg.formula.coding import Block
from cellreg.formula.design import Design
from cellreg.formula.factors import Factor
from cellreg.formula.frames import Frame
from cellreg.formula.tables import Table


def columns_to_keep(
    responses: list[Factor], factors: list[Factor], blocks: list[Block], left: Frame, right: Frame
) -> dict[str, pd.Series]:
    """Copies of the columns that the table's arrays do not hold as they were."""
    alone = {block.term[0] for block in blocks if len(block.term) == 1}
    kept: dict[str, pd.Series] = {}
    for frame, group, in_arrays in (left, responses, range(len(responses))), (right, factors, alone):
        held = {factor.column for i, factor in enumerate(group) if factor.is_plain_number and i in in_arrays}
        held -= frame.altered
        names = [name for factor in group for name in factor.columns.values() if name not in held]
        kept |= {name: frame.series(name).copy() for name in names}
    return kept


def model_columns(design: Design, table: Table) -> pd.DataFrame:
    """The columns that the model uses, responses first.

    A fit that was saved in format 1 lacks the columns that it used only inside expressions.
    """
    found: dict[str, np.ndarray | pd.Series] = {}
    for j, label in enumerate(design.layout.responses):
        found |= {name: table.endog[:, j] for name in table.origins.get(label, [label])}
    alone = {block.term[0]: block for block in reversed(design.blocks) if len(block.term) == 1}
    for i, factor in enumerate(design.factors):
        block = alone.get(i)
        for name in factor.columns.values():
            if name in table.raw:
                found[name] = table.raw[name]
            elif name in design.layout.sources:
                found[name] = table.sources[:, design.layout.sources.index(name)]
            elif block is not None and factor.is_plain_number:
                found[name] = table.exog[:, block.start]
            elif block is not None and factor.column and factor.levels:
                found[name] = _decode_levels(table.exog[:, block.start : block.stop], block, factor)
    others = design.offsets + design.random_factors
    found |= {name: table.raw[name] for each in others for name in each.columns.values() if name in table.raw}
    out = pd.DataFrame({name: table.raw.get(name, values) for name, values in found.items()})
    return out.set_axis(table.index.copy())


def main_effect(design: Design, factor: int) -> Block | None:
    """The design columns of this factor alone, if the model has them."""
    return next((block for block in design.blocks if block.term == [factor]), None)


def level_coding(block: Block, factor: Factor) -> np.ndarray:
    """The columns of a factor's main effect at each of its levels, shape (levels, columns)."""
    coding = block.parts[0][1]
    if isinstance(coding, np.ndarray):
        return coding
    dummies = np.eye(len(factor.levels))
    return dummies[:, 1:] if coding == "rest" else dummies


def _decode_levels(columns: np.ndarray, block: Block, factor: Factor) -> pd.Series:
    """Each row's level, from the design `columns`, shape (n, k), of the factor's main effect."""
    distances = ((columns[:, None] - level_coding(block, factor)) ** 2).sum(axis=2)
    levels = pd.Series(factor.levels)[np.nan_to_num(distances).argmin(axis=1)]
    return levels.mask(np.isnan(columns[:, 0])).reset_index(drop=True)
