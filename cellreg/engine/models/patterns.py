"""A contamination pattern says which cells of a row are contaminated. Each row keeps the few that are plausible."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import MOST_FLIPS, SETTLED_ODDS
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, zero_missing
from cellreg.engine.numerics.ragged import Ragged


@dataclass(frozen=True)
class Patterns:
    """R contamination patterns, ordered by row."""

    rows: Indices  # (R,)
    x: Flags  # (R, m) the variables that are contaminated or missing
    y: Flags  # (R, q) and the responses

    def take(self, chosen: Indices) -> "Patterns":
        return Patterns(rows=self.rows[chosen], x=self.x.take(chosen, 0), y=self.y.take(chosen, 0))


@dataclass(frozen=True)
class Configurations:
    """Under a pattern, the row's true design is `design` plus a standard normal vector times `imputation_root`."""

    patterns: Patterns
    design: Floats  # (R, k) in the basis
    imputation_root: Ragged  # (R, f, k)
    log_prior: Floats  # (R,) of the pattern's predictor cells, given the predictors alone
    bound: Floats  # (R,) the weight (7) that limits the leverage of retained candidate outliers
    completions: Indices | None = None  # (R,) how each fills its row's missing levels, if the table has any

    def take(self, chosen: Indices) -> "Configurations":
        return Configurations(
            patterns=self.patterns.take(chosen),
            design=self.design.take(chosen, 0),
            imputation_root=self.imputation_root.take(chosen),
            log_prior=self.log_prior[chosen],
            bound=self.bound[chosen],
            completions=None if self.completions is None else self.completions[chosen],
        )


def neighbours(known: Patterns, best: Patterns, candidates: Flags, x_odds: Floats, y_odds: Floats) -> Patterns:
    """The `known` patterns, and those next to each row's most probable one: a step of the search behind (5).

    Parameters
    ----------
    best : Patterns
        One for each row.
    candidates : ndarray of shape (n, m)
        The predictor cells that can be contaminated.
    x_odds, y_odds : ndarray of shape (n, m) and (n, q)
        Approximate log odds that each cell is contaminated; NaN where it is missing.
    """
    x_missing = np.isnan(x_odds)
    y_missing = np.isnan(y_odds)
    # A predictor that the responses contradict may be right after all, if it is they that are contaminated.
    few = candidates.sum(1, keepdims=True) <= MOST_FLIPS
    x_margin = np.where(candidates, np.where(best.x, x_odds, -x_odds), np.inf)
    x_margin = np.where(candidates & few, np.minimum(x_margin, 0), x_margin)
    y_margin = np.where(y_missing, np.inf, np.where(best.y, 1, -1) * zero_missing(y_odds))
    x_rows, x = _flips(best.x, x_margin, np.inf)
    y_rows, y = _flips(best.y, y_margin, SETTLED_ODDS)
    found = [
        known,
        Patterns(rows=x_rows, x=x, y=best.y.take(x_rows, 0)),
        Patterns(rows=y_rows, x=best.x.take(y_rows, 0), y=y),
    ]
    # Where several cells are in question, also try clean responses with all, the probable, or no candidates masked.
    ambiguous = np.flatnonzero(candidates.any(1) & ((candidates.sum(1) > 1) | (best.y & ~y_missing).any(1)))
    for masked in candidates, candidates & (x_odds > 0), x_missing:
        found.append(Patterns(rows=ambiguous, x=(x_missing | masked)[ambiguous], y=y_missing[ambiguous]))
    return union(found)


def union(parts: list[Patterns]) -> Patterns:
    """The distinct patterns among the `parts`, ordered by row."""
    joined = Patterns(
        rows=np.concatenate([part.rows for part in parts]),
        x=np.concatenate([part.x for part in parts]),
        y=np.concatenate([part.y for part in parts]),
    )
    rows = joined.rows.astype(">u4").view(np.uint8).reshape(-1, 4)  # big-endian, so that bytes sort as numbers do
    keys = np.ascontiguousarray(np.hstack([rows, np.packbits(joined.x, axis=1), np.packbits(joined.y, axis=1)]))
    return joined.take(np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True)[1])


def _flips(masked: Flags, margin: Floats, max_margin: float) -> tuple[Indices, Flags]:
    """Rows and their masks: with one cell of small `margin` switched, and with all of negative margin."""
    several = np.flatnonzero((margin < 0).sum(1) > 1)
    closest = np.argsort(margin, axis=1, kind="stable")[:, :MOST_FLIPS]
    rows, places = np.nonzero(np.take_along_axis(margin, closest, 1) < max_margin)
    flipped = masked.take(rows, 0)
    flipped[np.arange(len(rows)), closest[rows, places]] ^= True
    return np.append(several, rows), np.concatenate([masked[several] ^ (margin[several] < 0), flipped])
