"""Clean new rows. They have no responses to ask, so a cell goes if it is more likely bad than good."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimate import Cleaned
from cellreg.engine.models.candidates import Candidates
from cellreg.engine.models.constants import CANDIDATE_LOG_ODDS
from cellreg.engine.models.contamination import IMPOSSIBLE
from cellreg.engine.models.predictors import PredictorModel
from cellreg.engine.numerics.arrays import Flags, Floats, chunks, ratio, zero_missing
from cellreg.engine.problem import Problem

REACH = 3.0  # in training ranges: how far a trend is followed
OUT_OF_RANGE = 2.0  # log odds for each training range by which a value lies beyond it
FLAT = 2.3  # a kurtosis below which a column looks laid out, like time, and not drawn; a uniform one has 1.8
CONFIRMED = -2.0  # the responses' log likelihood ratio for a cell being bad


@dataclass(frozen=True)
class OddsCleaner:
    model: PredictorModel
    thresholds: Floats  # (m,) the log odds beyond which a cell is replaced
    confirmed: Floats  # (m,) the same for a far cell within the training range, where responses have confirmed such
    trends: Flags  # (m,) columns that may go on beyond their training range
    known: Floats  # (e, m + r) training rows whose responses overruled those odds
    classification: Flags  # (e, m) and their bad cells

    def masked(self, variables: Floats, discrete: Floats) -> Flags:
        """The cells (n, m) that are bad or missing."""
        model, (low, high) = self.model, self.model.transforms.limits
        scored, gaps = model.score(variables, discrete), np.isnan(variables)
        beyond = np.maximum(low - variables, variables - high)
        beyond = zero_missing(beyond / np.maximum(high - low, 1e-100))
        # A bent map says little about values beyond any that were seen to be good.
        thresholds = self.thresholds - np.clip(OUT_OF_RANGE * beyond, 0, 6) * model.transforms.curvatures.any(0)
        far = np.abs(scored.baseline + scored.unit * scored.z) > 3
        thresholds = np.where(far & (beyond < 0.1), self.confirmed, thresholds)
        followed = self.trends & (beyond > 0) & (beyond < REACH)
        asked = ((model.log_odds(scored, model.given(scored.z, gaps)) > thresholds) & ~followed).any(1, keepdims=True)
        # A value that carries a trend on is kept, and says nothing against the rest of its row.
        scored = replace(scored, z=np.where(followed, np.nan, scored.z))
        masked = gaps | (model.mask_outlying(scored, thresholds)[0] & asked & ~followed)
        if len(self.known):
            known = dict(zip(_keys(self.known), self.classification, strict=True))
            for row, key in enumerate(_keys(np.hstack([variables, discrete]))):
                if key in known:
                    masked[row] = known[key]
        return masked

    def clean(self, variables: Floats, discrete: Floats) -> Cleaned:
        out = Cleaned(variables.copy(), np.zeros(variables.shape))
        for part in chunks(len(variables) * bool(variables.size), variables.shape[1]):
            rows = variables[part], discrete[part]
            masked = self.masked(*rows)
            found = self.model.moments(self.model.score(*rows), masked, masked)
            out.values[part][masked], out.deviations[part][masked] = found
        return out


def _keys(rows: Floats) -> list[bytes]:
    # Single precision forgives the last digits that a text file loses.
    with np.errstate(over="ignore"):
        return [row.tobytes() for row in np.where(rows == rows, rows + 0.0, np.inf).astype(np.float32)]


def overruled(cleaner: OddsCleaner, problem: Problem, masked: Flags) -> tuple[Floats, Flags]:
    """The rows in which the `cleaner` would not hide just these cells (n, m): its `known` rows and their `classification`."""
    x, discrete = problem.variables, problem.exog[:, problem.discrete]
    rows = (masked != cleaner.masked(x, discrete)).any(1)
    return np.hstack([x, discrete])[rows], masked[rows]


def make_cleaner(candidates: Candidates, bad: Flags, evidence: Floats) -> OddsCleaner:
    """From the training rows' `bad` suspects (n, m), and the responses' `evidence`; it knows no single row yet."""
    shifts, x, m = candidates.shifts, candidates.problem.variables, bad.shape[1]
    odds = candidates.model.mask_outlying(candidates.scored, np.full(x.shape, CANDIDATE_LOG_ODDS))[1]
    farthest = np.where(candidates.cells & ~bad & (evidence < CONFIRMED), odds, -np.inf).max(0)
    confirmed = np.where(shifts < 0, np.maximum(-shifts, farthest + 1), -shifts)
    # Overlapping groups can make a column look flat too, so what the rest of the row explains is taken off.
    z = candidates.scored.z - candidates.model.given(candidates.scored.z, np.isnan(x)).expected
    kurtosis = ratio(np.nanmean(z**4, axis=0), np.nanmean(z**2, axis=0) ** 2)
    trends = ~bad.any(0) & ((m == 1) | (kurtosis < FLAT))
    known = np.empty((0, m + candidates.problem.discrete.sum()))
    sure = np.where(
        candidates.problem.verified_variables.all(0), -IMPOSSIBLE, 0
    )  # a verified column is so in new rows too
    return OddsCleaner(candidates.model, sure - shifts, sure + confirmed, trends, known, np.empty((0, m), dtype=bool))
