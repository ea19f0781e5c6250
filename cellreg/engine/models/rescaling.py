"""Multiplicative errors: a cell in other units, or with a slipped decimal point, still tells its true value."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats

SLIP = 10.0  # the factor in a column that shows no other
FIRST_PROPORTION = 0.25  # chosen: of the outliers that are rescaled, before the table has shown any
PRIOR_OUTLIERS = 2  # chosen: that a column's proportion borrows from the table's, and the table's from the one above


@dataclass(frozen=True)
class Rescaling:
    """In each of m columns, some contaminated cells are their true value times one factor."""

    factors: Floats  # (m,)
    odds: Floats  # (m,) of such a cell against another outlier; 0 where a column can have none

    def updated(self, rescaled: Floats, others: Floats) -> "Rescaling":
        """With the odds that follow from the expected numbers (m,) of `rescaled` cells and of other outliers."""
        possible = self.odds > 0
        pooled = possible & (self.factors == SLIP)
        total = (rescaled + others)[pooled].sum()
        proportion = (rescaled[pooled].sum() + PRIOR_OUTLIERS * FIRST_PROPORTION) / (total + PRIOR_OUTLIERS)
        odds = (rescaled + PRIOR_OUTLIERS * proportion) / (others + PRIOR_OUTLIERS * (1 - proportion))
        return replace(self, odds=np.where(possible, odds, 0))


def slips_only(possible: Flags) -> Rescaling:
    """Before any evidence, in the columns (m,) where a rescaled cell is `possible`."""
    return Rescaling(factors=np.full(len(possible), SLIP), odds=possible * FIRST_PROPORTION / (1 - FIRST_PROPORTION))
