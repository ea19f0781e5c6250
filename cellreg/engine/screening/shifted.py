"""Rows that are shifted together. Cell by cell, each passes for a clean row with an outlying cell or two."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE, Conditional, mask_beyond
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.numerics.univariate import median
from cellreg.engine.screening.bimodal import separated_group
from cellreg.engine.screening.flagging import ROW_CUTOFF, Flagging, iterate

MIN_ROWS = 5  # rows
MAX_CANDIDATES = 200
MIN_PROPORTION = 0.035  # of the rows; fewer cannot distort a column's transformation, and are found one by one
MAX_SCALE_RATIO = 2.0  # the scale of the shifted rows' errors about their own centre, over the others'
MAX_DISTANCE_RATIO = 1.5  # their squared distances likewise, where many columns make those of the others all alike
MIN_CELLS_SPARED = 1.5  # that the shift must spare a row; one column's point mass is no cluster of rows
MAX_PROPORTION = 0.3  # of the rows; a larger group is a second population, such as one of three species
HALFWAY = 0.2  # of the shift, to each side of its middle
MAX_BETWEEN = 0.25  # rows that lie there, for each member; an even trail of rows has about one


@dataclass(frozen=True)
class Shift:
    """A Gaussian model of d standardised columns, and the shift of some rows from it."""

    columns: Indices  # (d,) of the table
    mean: Floats  # (d,)
    precision: Floats  # (d, d)
    cutoffs: Floats  # (d,) in conditional standard deviations, beyond which a cell is flagged
    shift: Floats  # (d,)

    def losses(self, centred: Floats) -> Floats:
        """The squared distances (n,) of rows (n, d), in which a flagged cell counts as if it lay at the cutoff."""
        cells = self._classify(centred)
        return cells.distances + ROW_CUTOFF**2 * (cells.masked & ~np.isnan(centred)).sum(1)

    def centred_on(self, centred: Floats) -> "Shift":
        """With the shift at the mean of these rows (n, d), once their missing and flagged cells are imputed."""
        residuals = centred - self.shift
        cells = self._classify(residuals)
        return replace(self, shift=self.shift + np.where(cells.masked, cells.expected, residuals).mean(0))

    def explains(self, centred: Floats) -> bool:
        """Whether most of these rows (n, d) keep half of their observed cells about their common centre."""
        flagged = self._classify(centred - self.centred_on(centred).shift).masked & ~np.isnan(centred)
        return bool(np.median(flagged.sum(1) - (~np.isnan(centred)).sum(1) / 2) <= 0)

    def _classify(self, centred: Floats) -> Conditional:
        return mask_beyond(centred, self.cutoffs, self.precision[None], np.zeros(len(centred), dtype=int))

    def members(self, z: Floats) -> Flags:
        """The rows (n,) of a table that the shift explains far better than outlying cells do."""
        centred = z[:, self.columns] - self.mean
        out = np.zeros(len(z), dtype=bool)
        # The search is slow for a row that fits badly, and needless for one that plainly lies with the others.
        near, far, whole = (
            np.fmin(each**2, FAR_ALONE**2).sum(-1) for each in (centred, centred - self.shift, self.shift)
        )
        rows = np.flatnonzero(far - near < whole / 2)
        out[rows] = (
            self.losses(centred[rows]) - self.losses(centred[rows] - self.shift) > MIN_CELLS_SPARED * ROW_CUTOFF**2
        )
        return out


def find_shift(z: Floats, columns: Indices, flagging: Flagging, p: int) -> Shift | None:
    """Find a compact group of rows whose common shift leads off the regression of the others; None if there is none.

    Parameters
    ----------
    z : ndarray of shape (n, p + q)
        The standardised table, with the predictors first.
    columns : ndarray of shape (d,)
        The columns to search.
    flagging : Flagging
        Of those columns.
    p : int
        The number of predictors.
    """
    if len(z) // 4 < MIN_ROWS or not (columns >= p).any():
        return None
    model = _unshifted(columns, flagging)
    centred = z[:, columns] - model.mean
    if found := _shift_from(_most_alike(centred, model), z, columns, flagging, p):
        return found
    # A group that the model has absorbed does not fit badly.
    kept = np.flatnonzero(flagging.kept)
    completed = np.where(flagging.cells.masked, flagging.cells.expected, centred)
    group = separated_group(completed[kept], MIN_ROWS)
    if group is None:
        return None
    others = flagging.kept.copy()
    others[kept[group]] = False
    return _shift_from(kept[group], z, columns, iterate(z[:, columns], replace(flagging, kept=others), (0,)), p)


def _most_alike(centred: Floats, model: Shift) -> Indices:
    """Among the rows (n, d) that fit worst, the few that are most alike for their size."""
    worst = np.argsort(-model.losses(centred), kind="stable")[: min(len(centred) // 4, MAX_CANDIDATES)]
    bounded = np.clip(zero_missing(centred[worst]), -FAR_ALONE, FAR_ALONE)
    products = bounded @ bounded.T
    similarity = np.sort(np.where(np.eye(len(worst)) > 0, -np.inf, products), axis=1)[:, 1 - MIN_ROWS]
    return worst[np.argsort(-products[similarity.argmax()], kind="stable")[:MIN_ROWS]]


def _shift_from(members: Indices, z: Floats, columns: Indices, flagging: Flagging, p: int) -> Shift | None:
    """Grow a group from these first `members`. Its shift is returned if it is compact, and off the regression."""
    found = _unshifted(columns, flagging)
    responses = columns >= p
    centred = z[:, columns] - found.mean
    for index in range(3):
        found = replace(found, shift=zero_missing(median((z[:, columns] - found.mean)[members].T)))
        chosen = found.members(z)
        members = np.flatnonzero(chosen)
        fewest = max(MIN_ROWS, MIN_PROPORTION * len(z)) if index else MIN_ROWS
        if not fewest <= len(members) <= MAX_PROPORTION * len(z):
            return None
        if index == 1:
            if not found.explains(centred[chosen]):  # they would fail the last test, after the slowest searches
                return None
            # The model may be biased toward them.
            flagging = iterate(z[:, columns], replace(flagging, kept=flagging.kept & ~chosen), (0,))
            found = _unshifted(columns, flagging)
    # The columns' medians ignore their correlations, so the members would all seem to miss their own centre.
    centred = z[:, columns] - found.mean
    found = found.centred_on(centred[chosen])
    gradient = found.precision @ found.shift
    df_correction = len(members) / (len(members) - 1)
    # The far ends of long tails also gain by a shift, but lie much farther apart than clean rows do.
    contamination = (flagging.cells.masked & ~np.isnan(centred)).sum(1)
    usual = (flagging.cells.distances / np.median(flagging.inflation) + ROW_CUTOFF**2 * contamination)[~chosen]
    limit = max(np.quantile(usual, 0.8), MAX_DISTANCE_RATIO * np.median(usual))
    compact = df_correction * np.median(found.losses(centred[chosen] - found.shift)) < limit
    covariance = np.linalg.inv(found.precision[np.ix_(responses, responses)])  # of the errors
    # Each row under the model that was fitted without it, or the clean ones would seem to fit better than they do.
    residuals = zero_missing(centred - chosen[:, None] * found.shift)
    gradients = np.empty((len(z), responses.sum()))
    for index, precision in enumerate(flagging.models.precisions / np.median(flagging.inflation)):
        gradients[flagging.models.of_row == index] = (
            residuals[flagging.models.of_row == index] @ precision[:, responses]
        )
    error_distances = ((gradients @ covariance) * gradients).sum(1)
    # A second population may be tight in the predictors too, but its errors are not all the same.
    compact &= df_correction * np.median(error_distances[chosen]) < MAX_SCALE_RATIO**2 * np.median(
        error_distances[~chosen]
    )
    shift_distance = gradient[responses] @ covariance @ gradient[responses]
    prediction_variance = 1 + (found.shift @ gradient - shift_distance) / len(z)  # relative, at the shifted rows
    off_regression = shift_distance > chi2_quantile(responses.sum(), 0.99) * prediction_variance
    return found if compact and off_regression and _is_separate(found, centred, len(members)) else None


def _is_separate(found: Shift, centred: Floats, n_members: int) -> bool:
    """Whether few of the rows (n, d) lie halfway along the shift. The end of a curve or of a tail is no group."""
    before, halfway, after = (found.losses(centred - (0.5 + way * 2 * HALFWAY) * found.shift) for way in (-1, 0, 1))
    return bool(np.sum(halfway < np.minimum(before, after)) < MAX_BETWEEN * n_members)


def _unshifted(columns: Indices, flagging: Flagging) -> Shift:
    size = np.median(flagging.inflation)
    mean = flagging.models.means.mean(0)
    cutoffs = ROW_CUTOFF * np.sqrt(flagging.inflation / size)
    return Shift(
        columns=columns,
        mean=mean,
        precision=flagging.models.precisions.mean(0) / size,
        cutoffs=cutoffs,
        shift=np.zeros_like(mean),
    )
