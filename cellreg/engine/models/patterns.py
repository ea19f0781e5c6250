"""A *reading* of a row says which of its cells are bad. Each row keeps a few, and the responses choose among them."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import MOST_FLIPS, SETTLED_ODDS
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, zero_missing
from cellreg.engine.numerics.ragged import Ragged


@dataclass(frozen=True)
class Patterns:
    """Readings as such, ordered by row."""

    rows: Indices  # (R,)
    x: Flags  # (R, m) the variables that are bad or missing
    y: Flags  # (R, q) and the responses

    def take(self, chosen: Indices) -> "Patterns":
        return Patterns(self.rows[chosen], self.x.take(chosen, 0), self.y.take(chosen, 0))


@dataclass(frozen=True)
class Configurations:
    """Under a reading, the row's true design is `design` plus a standard normal vector times `imputation_root`."""

    patterns: Patterns
    design: Floats  # (R, k) in the basis
    imputation_root: Ragged  # (R, f, k)
    log_prior: Floats  # (R,) of the bad variables, given the predictors alone
    bound: Floats  # (R,) the weight (7) that limits the leverage of kept suspects

    def take(self, chosen: Indices) -> "Configurations":
        patterns, doubt = self.patterns.take(chosen), self.imputation_root.take(chosen)
        return Configurations(patterns, self.design.take(chosen, 0), doubt, self.log_prior[chosen], self.bound[chosen])


def neighbours(known: Patterns, best: Patterns, candidates: Flags, x_odds: Floats, y_odds: Floats) -> Patterns:
    """The `known` readings, and those next to each row's `best`.

    The rough log odds (n, m) and (n, q) that each cell is bad are NaN where it is missing.
    """
    gaps, answered = np.isnan(x_odds), y_odds == y_odds
    # A predictor that the responses contradict may be right after all, if it is they that are bad.
    few = candidates.sum(1, keepdims=True) <= MOST_FLIPS
    x_margin = np.where(candidates, np.where(best.x, x_odds, -x_odds), np.inf)
    x_margin = np.where(candidates & few, np.minimum(x_margin, 0), x_margin)
    y_margin = np.where(answered, np.where(best.y, 1, -1) * zero_missing(y_odds), np.inf)
    (x_rows, x), (y_rows, y) = _flips(best.x, x_margin, np.inf), _flips(best.y, y_margin, SETTLED_ODDS)
    found = [known, Patterns(x_rows, x, best.y.take(x_rows, 0)), Patterns(y_rows, best.x.take(y_rows, 0), y)]
    busy = np.flatnonzero(candidates.any(1) & ((candidates.sum(1) > 1) | (best.y & answered).any(1)))
    found += [
        Patterns(busy, (gaps | bad)[busy], ~answered[busy]) for bad in (candidates, candidates & (x_odds > 0), gaps)
    ]
    joined = Patterns(*(np.concatenate(each) for each in zip(*(vars(one).values() for one in found), strict=True)))
    rows = joined.rows.astype(">u4").view(np.uint8).reshape(-1, 4)
    keys = np.hstack([rows, np.packbits(joined.x, axis=1), np.packbits(joined.y, axis=1)])
    return joined.take(np.unique(np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0], return_index=True)[1])


def _flips(masked: Flags, margin: Floats, most: float) -> tuple[Indices, Flags]:
    """Rows and their flags: with one cell of least `margin` switched, and with all of negative margin."""
    wrong = np.flatnonzero((margin < 0).sum(1) > 1)
    least = np.argsort(margin, axis=1, kind="stable")[:, :MOST_FLIPS]
    rows, places = np.nonzero(np.take_along_axis(margin, least, 1) < most)
    flags = masked.take(rows, 0)
    flags[np.arange(len(rows)), least[rows, places]] ^= True
    return np.append(wrong, rows), np.concatenate([masked[wrong] ^ (margin[wrong] < 0), flags])
