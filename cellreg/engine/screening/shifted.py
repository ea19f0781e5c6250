"""Rows that are shifted together. Cell by cell, each passes for a good row with bad luck."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE, Conditional, mask_beyond
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.numerics.univariate import median
from cellreg.engine.screening.flagging import ROW_CUTOFF, Flagging, iterate

FEWEST, MOST_CANDIDATES = 5, 200  # rows
LEAST_SHARE = 0.035  # of the rows; fewer cannot bend a column's shape, and are found one by one
WIDEST = 2.0  # the spread of the shifted rows' errors about their own centre, over the others'
LOOSEST = 1.5  # their squared distances likewise, where many columns make those of the others all alike
BAD_CELLS = 1.5  # that the shift must spare a row; one column's clump is no cluster of rows


@dataclass(frozen=True)
class Shift:
    """A Gaussian model of d standardised columns, and the shift of some rows from it."""

    columns: Indices  # (d,) of the table
    mean: Floats  # (d,)
    precision: Floats  # (d, d)
    cutoffs: Floats  # (d,) in conditional deviations, beyond which a cell counts as bad
    shift: Floats  # (d,)

    def losses(self, centred: Floats) -> Floats:
        """The squared distances (n,) of rows (n, d), in which a bad cell counts as if it lay at the cutoff."""
        cells = self._judge(centred)
        return cells.distances + ROW_CUTOFF**2 * (cells.masked & (centred == centred)).sum(1)

    def centred_on(self, centred: Floats) -> "Shift":
        """With the shift at the mean of these rows (n, d), once their gaps and bad cells are filled."""
        cells = self._judge(left := centred - self.shift)
        return replace(self, shift=self.shift + np.where(cells.masked, cells.expected, left).mean(0))

    def _judge(self, centred: Floats) -> Conditional:
        return mask_beyond(centred, self.cutoffs, self.precision[None], np.zeros(len(centred), dtype=int))

    def members(self, z: Floats) -> Flags:
        """The rows (n,) of a table that the shift explains far better than bad cells do."""
        centred, out = z[:, self.columns] - self.mean, np.zeros(len(z), dtype=bool)
        # The search is slow for a row that fits badly, and needless for one that plainly lies with the others.
        near, far, whole = (
            np.fmin(each**2, FAR_ALONE**2).sum(-1) for each in (centred, centred - self.shift, self.shift)
        )
        rows = np.flatnonzero(far - near < whole / 2)
        out[rows] = self.losses(centred[rows]) - self.losses(centred[rows] - self.shift) > BAD_CELLS * ROW_CUTOFF**2
        return out


def find_shift(z: Floats, columns: Indices, flagging: Flagging, p: int) -> Shift | None:
    """In these `columns` of standardised `z`, whose first `p` are predictors; None unless it leads off their plane."""
    found, responses = _unshifted(columns, flagging), columns >= p
    centred = z[:, columns] - found.mean
    worst = np.argsort(-found.losses(centred), kind="stable")[: min(len(z) // 4, MOST_CANDIDATES)]
    if len(worst) < FEWEST or not responses.any():
        return None
    # It starts from the few rows that are most alike, for their size.
    bounded = np.clip(zero_missing(centred[worst]), -FAR_ALONE, FAR_ALONE)
    products = bounded @ bounded.T
    likeness = np.sort(np.where(np.eye(len(worst)) > 0, -np.inf, products), axis=1)[:, 1 - FEWEST]
    members = worst[np.argsort(-products[likeness.argmax()], kind="stable")[:FEWEST]]
    for index in range(3):
        found = replace(found, shift=zero_missing(median((z[:, columns] - found.mean)[members].T)))
        members = np.flatnonzero(chosen := found.members(z))
        if not max(FEWEST, LEAST_SHARE * len(z) * bool(index)) <= len(members) < len(z) / 2:
            return None
        if index == 1:  # the model may have bent toward them
            flagging = iterate(z[:, columns], replace(flagging, kept=flagging.kept & ~chosen), (0,))
            found = _unshifted(columns, flagging)
    # The columns' medians ignore their correlations, so the members would all seem to miss their own centre.
    found = found.centred_on((centred := z[:, columns] - found.mean)[chosen])
    pull, unfitted = found.precision @ found.shift, len(members) / (len(members) - 1)
    # The far ends of long tails also gain by a shift, but lie much farther apart than good rows do.
    contamination = (flagging.cells.masked & (centred == centred)).sum(1)
    usual = (flagging.cells.distances / np.median(flagging.inflation) + ROW_CUTOFF**2 * contamination)[~chosen]
    loosest = max(np.quantile(usual, 0.8), LOOSEST * np.median(usual))
    together = unfitted * np.median(found.losses(centred[chosen] - found.shift)) < loosest
    covariance = np.linalg.inv(found.precision[np.ix_(responses, responses)])  # of the errors
    # Each row under the model that was fitted without it, or the good ones would seem to fit better than they do.
    left, pulls = zero_missing(centred - chosen[:, None] * found.shift), np.empty((len(z), responses.sum()))
    for index, precision in enumerate(flagging.models.precisions / np.median(flagging.inflation)):
        pulls[flagging.models.of_row == index] = left[flagging.models.of_row == index] @ precision[:, responses]
    misses = ((pulls @ covariance) * pulls).sum(1)
    # A second population may be tight in the predictors too, but its errors are not all the same.
    together &= unfitted * np.median(misses[chosen]) < WIDEST**2 * np.median(misses[~chosen])
    off = pull[responses] @ covariance @ pull[responses]
    doubt = 1 + (found.shift @ pull - off) / len(z)  # of the plane, where the shifted rows lie
    return found if together and off > chi2_quantile(responses.sum(), 0.99) * doubt else None


def _unshifted(columns: Indices, flagging: Flagging) -> Shift:
    size, mean = np.median(flagging.inflation), flagging.models.means.mean(0)
    cutoffs = ROW_CUTOFF * np.sqrt(flagging.inflation / size)
    return Shift(columns, mean, flagging.models.precisions.mean(0) / size, cutoffs, 0 * mean)
