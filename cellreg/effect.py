"""One variable's effect on the responses, as `results` computes it and `report` draws it."""

from dataclasses import dataclass

from cellreg.engine.numerics.arrays import Floats, Indices


@dataclass(frozen=True)
class Curve:
    """The fit in one group of rows, over the positions that the group has."""

    label: str
    grid: Floats  # (g,)
    values: Floats  # (g, q)
    half_widths: Floats  # (g, q) of the pointwise 95% band


@dataclass(frozen=True)
class Effect:
    """Curves and partial residuals. Positions are a variable's values, or the numbers of its `levels`."""

    name: str
    levels: list[str] | None
    by: list[str]  # the columns that interact with it, whose combinations are the groups
    held: dict[str, str]  # the level of each other factor
    curves: list[Curve]
    omitted: int  # groups, beyond the largest few
    group: Indices  # (n,) each used row's curve, or -1
    observed: Floats  # (n,) positions as given
    cleaned: Floats  # (n,) positions after imputation
    partial: Floats  # (n, q) the row's curve there, plus the residual
    dated: bool = False  # the positions are days since 1970
