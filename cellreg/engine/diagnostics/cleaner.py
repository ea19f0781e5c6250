"""Clean new rows. They have no responses, so a cell is imputed if the predictors make it probably contaminated."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.outside import jointly_far, mostly_outlying
from cellreg.engine.estimate import Cleaned
from cellreg.engine.models.candidates import Candidates
from cellreg.engine.models.constants import CANDIDATE_LOG_ODDS, GOOD_DF
from cellreg.engine.models.contamination import IMPOSSIBLE
from cellreg.engine.models.gaussian import given
from cellreg.engine.models.predictors import PredictorModel, Scored
from cellreg.engine.numerics.arrays import Flags, Floats, chunks, ratio, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE, masked_scatter
from cellreg.engine.numerics.student import t_log_density
from cellreg.engine.problem import Problem

MAX_EXTRAPOLATION = 3.0  # in training ranges: how far a trend is followed; a slipped decimal point lands farther
OUT_OF_RANGE = 2.0  # log odds for each training range by which a value lies beyond it
MAX_OUT_OF_RANGE = 6  # the most log odds that this adds, which it does where no trend would be followed either
FLAT = 2.3  # a kurtosis below which a column looks laid out, like time, and not drawn; a uniform one has 1.8
CONFIRMED = -2.0  # a log likelihood ratio for contamination, 7 to 1 against, at which the responses confirm a cell
EXTREME_SCORE = 3  # a confirmation speaks only for marginal outliers, not for cells that contradict their row
EXTREME_ROWS = 0.01  # chosen: the proportion of genuine rows that lie beyond the Gaussian model of the scores
EXTREME_DF = 3.0  # chosen: of their t distribution, the longest tails that leave a variance
AGREEMENT = 0.8  # chosen: two equally extreme cells reach this at a correlation of 0.25, and one cell never does
LEAST_SHIFT = -1.0  # tuned: of the log odds in new rows, which may have errors however clean the training rows were
RANGE_MARGIN = 0.1  # in training ranges: so near, a value is as good as inside, since new rows do exceed the old


@dataclass(frozen=True)
class OddsCleaner:
    model: PredictorModel
    thresholds: Floats  # (m,) the log odds beyond which a cell is imputed
    confirmed: Floats  # (m,) the same for an extreme cell within the training range, where responses confirmed such
    trends: Flags  # (m,) columns that may go on beyond their training range
    known: Floats  # (e, m + r) training rows whose responses overruled those odds
    classification: Flags  # (e, m) and their masked cells

    def masked(self, variables: Floats, discrete: Floats) -> Flags:
        """The cells of `variables` (n, m) that are outlying or missing, given the `discrete` columns (n, r)."""
        model = self.model
        scored = model.score(variables, discrete)
        missing = np.isnan(variables)
        low, high = model.transforms.limits
        beyond = zero_missing(np.maximum(low - variables, variables - high) / np.maximum(high - low, 1e-100))
        # A curved transform says little about values beyond any that were seen to be clean.
        curved = model.transforms.curvatures.any(0)
        thresholds = self.thresholds - np.clip(OUT_OF_RANGE * beyond, 0, MAX_OUT_OF_RANGE) * curved
        extreme = np.abs(scored.baseline + scored.unit * scored.z) > EXTREME_SCORE
        thresholds = np.where(extreme & (beyond < RANGE_MARGIN), self.confirmed, thresholds)
        # A value that carries a trend on is kept, and says nothing against the rest of its row.
        followed = self.trends & (beyond > 0) & (beyond < MAX_EXTRAPOLATION)
        scored = replace(scored, z=np.where(followed, np.nan, scored.z))
        outlying = model.mask_outlying(scored, thresholds, keep_agreeing=False)[0] & ~np.isnan(scored.z)
        several = np.flatnonzero(outlying.sum(1) > 1)
        outlying[several] &= ~self._agreeing(scored.take(several), outlying[several], thresholds[several])
        masked = missing | outlying
        if len(self.known):
            known = dict(zip(row_keys(self.known), self.classification, strict=True))
            for row, key in enumerate(row_keys(np.hstack([variables, discrete]))):
                if key in known:
                    masked[row] = known[key]
        return masked

    def _agreeing(self, scored: Scored, outlying: Flags, thresholds: Floats) -> Flags:
        """Those of the `outlying` cells (n, m) that one extreme but genuine row explains better than several errors do.

        Such a row has the correlations of (1) and long tails. The `thresholds` (n, m) are minus the cells' shifts.
        """
        model = self.model
        missing = np.isnan(scored.z)
        masked = missing | outlying
        log_errors = scored.offset - thresholds + np.logaddexp(0, model.log_rescaled(scored, masked))
        out = np.zeros(outlying.shape, dtype=bool)
        for block, precision in zip(model.blocks, model.precisions, strict=True):
            z = scored.z[:, block]
            genuine = np.log(EXTREME_ROWS) + _log_density(z, missing[:, block], precision, EXTREME_DF)
            contaminated = _log_density(z, masked[:, block], precision, GOOD_DF)
            contaminated += np.where(outlying, log_errors, 0)[:, block].sum(1)
            # Long tails alone would excuse any two errors, so the correlations must explain part of their distance.
            others = given(z, masked[:, block], precision)
            apart = np.where(outlying[:, block], (z - others.expected) ** 2 / others.variances, 0).sum(1)
            together = given(z, missing[:, block], precision).distances - others.distances
            out[:, block] = ((genuine > contaminated) & (together < AGREEMENT * apart))[:, None]
        return out

    def clean(self, variables: Floats, discrete: Floats) -> Cleaned:
        """The `variables` (n, m) with their masked cells imputed."""
        values = variables.copy()
        deviations = np.zeros(variables.shape)
        outside = np.zeros(len(variables), dtype=bool)
        for part in chunks(len(variables) if variables.size else 0, variables.shape[1]):
            masked = self.masked(variables[part], discrete[part])
            scored = self.model.score(variables[part], discrete[part])
            values[part][masked], deviations[part][masked] = self.model.impute(scored, masked)
            outside[part] = self._outside(variables[part], scored, masked)
        return Cleaned(values=values, deviations=deviations, outside=outside)

    def _outside(self, variables: Floats, scored: Scored, masked: Flags) -> Flags:
        """The rows (n,) that are outside the model as a whole. Extreme cells that agree stay unmasked, but count."""
        transforms = self.model.transforms
        low, high = transforms.limits
        unseen = (variables < low) | (variables > high)
        extreme = unseen & ~self.trends & (np.abs(scored.baseline + scored.unit * scored.z) > FAR_ALONE)
        ignored = masked | transforms.tied | (unseen & self.trends) | (self.thresholds > -IMPOSSIBLE / 2)
        squared_distances = np.zeros(len(variables))
        for block, precision in zip(self.model.blocks, self.model.precisions, strict=True):
            squared_distances += given(scored.z[:, block], ignored[:, block], precision).distances
        return mostly_outlying(masked | extreme, ~np.isnan(variables)) | jointly_far(squared_distances, ~ignored)


def _log_density(z: Floats, masked: Flags, precision: Floats, df: float) -> Floats:
    """Of the cells of `z` (n, d) that are not `masked`, under a t distribution; up to a constant of the `precision`."""
    log_determinants = masked_scatter(masked, precision[None], np.zeros(len(z), dtype=int))[1]
    return t_log_density(given(z, masked, precision).distances, df, (~masked).sum(1)) + log_determinants / 2


def row_keys(rows: Floats) -> list[bytes]:
    """A key for each of the `rows` (n, d), by which a training row is recognised."""
    # Single precision forgives the last digits that a text file loses, and adding 0 turns -0 into 0.
    with np.errstate(over="ignore"):
        return [row.tobytes() for row in np.where(np.isnan(rows), np.inf, rows + 0.0).astype(np.float32)]


def overruled(cleaner: OddsCleaner, problem: Problem, masked: Flags) -> tuple[Floats, Flags]:
    """The rows in which the `cleaner` would not mask just these cells (n, m): its `known` and `classification`."""
    x = problem.variables
    discrete = problem.exog[:, problem.discrete]
    rows = (masked != cleaner.masked(x, discrete)).any(1)
    return np.hstack([x, discrete])[rows], masked[rows]


def make_cleaner(candidates: Candidates, outlying: Flags, evidence: Floats) -> OddsCleaner:
    """A cleaner that has learnt from the training rows, but knows no single one of them yet.

    Parameters
    ----------
    outlying : ndarray of shape (n, m)
        The candidates that were classified as contaminated.
    evidence : ndarray of shape (n, m)
        The responses' log likelihood ratios in favour of contamination.
    """
    problem = candidates.problem
    model = candidates.model
    scored = candidates.scored
    shifts = candidates.shifts
    m = outlying.shape[1]
    log_odds = model.mask_outlying(scored, np.full(outlying.shape, CANDIDATE_LOG_ODDS))[1]
    farthest = np.where(candidates.cells & ~outlying & (evidence < CONFIRMED), log_odds, -np.inf).max(0)
    confirmed = np.where(shifts < 0, np.maximum(-shifts, farthest + 1), -shifts)
    # Overlapping groups can make a column look flat too, so what the rest of the row explains is taken off.
    z = scored.z - model.given(scored.z, np.isnan(problem.variables)).expected
    kurtosis = ratio(np.nanmean(z**4, axis=0), np.nanmean(z**2, axis=0) ** 2)
    verified = np.where(problem.verified_variables.all(0), -IMPOSSIBLE, 0)  # a verified column is so in new rows too
    return OddsCleaner(
        model=model,
        thresholds=verified - np.maximum(shifts, LEAST_SHIFT),
        confirmed=verified + confirmed,
        trends=~outlying.any(0) & ((m == 1) | (kurtosis < FLAT)),
        known=np.empty((0, m + problem.discrete.sum())),
        classification=np.empty((0, m), dtype=bool),
    )
