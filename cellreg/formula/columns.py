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
    for frame, group, shown in (left, responses, range(len(responses))), (right, factors, alone):
        held = {each.column for i, each in enumerate(group) if each.is_plain_number and i in shown} - frame.altered
        kept |= {
            name: frame.series(name).copy() for each in group for name in each.columns.values() if name not in held
        }
    return kept


def model_columns(design: Design, table: Table) -> pd.DataFrame:
    """Responses first. A fit saved in the first format lacks the columns that it used only inside expressions."""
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
                rows = table.exog[:, block.start : block.stop]
                nearest = np.nan_to_num(((rows[:, None] - level_coding(block, factor)) ** 2).sum(2)).argmin(1)
                found[name] = pd.Series(factor.levels)[nearest].mask(np.isnan(rows[:, 0])).reset_index(drop=True)
    found |= {name: table.raw[name] for each in design.offsets for name in each.columns.values() if name in table.raw}
    out = pd.DataFrame({name: table.raw.get(name, values) for name, values in found.items()})
    return out.set_axis(table.index.copy())


def main_effect(design: Design, factor: int) -> Block | None:
    """The design columns of this factor alone, if the model has them."""
    return next((block for block in design.blocks if block.term == [factor]), None)


def level_coding(block: Block, factor: Factor) -> np.ndarray:
    """The columns of a factor's main effect at each of its levels, shape (levels, columns)."""
    coding = block.parts[0][1]
    return coding if isinstance(coding, np.ndarray) else np.eye(len(factor.levels))[:, int(coding == "rest") :]
