"""Clean new rows. They have no responses to ask, so a cell goes if it is more likely bad than good."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimate import Cleaned
from cellreg.engine.numerics.arrays import Flags, Floats, chunks, ratio, zero_missing
from cellreg.engine.problem import Problem
from cellreg.engine.refined.constants import SUSPECT_ODDS
from cellreg.engine.refined.model.predictors import PredictorModel
from cellreg.engine.refined.state import IMPOSSIBLE
from cellreg.engine.refined.suspects import Suspects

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
    verdicts: Flags  # (e, m) and their bad cells

    def hidden(self, variables: Floats, discrete: Floats) -> Flags:
        """The cells (n, m) that are bad or missing."""
        model, (low, high) = self.model, self.model.shapes.limits
        scored, gaps = model.score(variables, discrete), np.isnan(variables)
        beyond = np.maximum(low - variables, variables - high)
        beyond = zero_missing(beyond / np.maximum(high - low, 1e-100))
        # A bent map says little about values beyond any that were seen to be good.
        thresholds = self.thresholds - np.clip(OUT_OF_RANGE * beyond, 0, 6) * model.shapes.bends.any(0)
        far = np.abs(scored.baseline + scored.unit * scored.z) > 3
        thresholds = np.where(far & (beyond < 0.1), self.confirmed, thresholds)
        followed = self.trends & (beyond > 0) & (beyond < REACH)
        asked = ((model.log_odds(scored, model.given(scored.z, gaps)) > thresholds) & ~followed).any(1, keepdims=True)
        # A value that carries a trend on is kept, and says nothing against the rest of its row.
        scored = replace(scored, z=np.where(followed, np.nan, scored.z))
        hidden = gaps | (model.suspect(scored, thresholds)[0] & asked & ~followed)
        if len(self.known):
            known = dict(zip(_keys(self.known), self.verdicts, strict=True))
            for row, key in enumerate(_keys(np.hstack([variables, discrete]))):
                if key in known:
                    hidden[row] = known[key]
        return hidden

    def clean(self, variables: Floats, discrete: Floats) -> Cleaned:
        out = Cleaned(variables.copy(), np.zeros(variables.shape))
        for part in chunks(len(variables) * bool(variables.size), variables.shape[1]):
            rows = variables[part], discrete[part]
            hidden = self.hidden(*rows)
            found = self.model.moments(self.model.score(*rows), hidden, hidden)
            out.values[part][hidden], out.deviations[part][hidden] = found
        return out


def _keys(rows: Floats) -> list[bytes]:
    # Single precision forgives the last digits that a text file loses.
    with np.errstate(over="ignore"):
        return [row.tobytes() for row in np.where(rows == rows, rows + 0.0, np.inf).astype(np.float32)]


def overruled(cleaner: OddsCleaner, problem: Problem, hidden: Flags) -> tuple[Floats, Flags]:
    """The rows in which the `cleaner` would not hide just these cells (n, m): its `known` rows and their `verdicts`."""
    x, discrete = problem.variables, problem.exog[:, problem.discrete]
    rows = (hidden != cleaner.hidden(x, discrete)).any(1)
    return np.hstack([x, discrete])[rows], hidden[rows]


def make_cleaner(suspects: Suspects, bad: Flags, evidence: Floats) -> OddsCleaner:
    """From the training rows' `bad` suspects (n, m), and the responses' `evidence`; it knows no single row yet."""
    shifts, x, m = suspects.shifts, suspects.problem.variables, bad.shape[1]
    odds = suspects.model.suspect(suspects.scored, np.full(x.shape, SUSPECT_ODDS))[1]
    farthest = np.where(suspects.cells & ~bad & (evidence < CONFIRMED), odds, -np.inf).max(0)
    confirmed = np.where(shifts < 0, np.maximum(-shifts, farthest + 1), -shifts)
    # Overlapping groups can make a column look flat too, so what the rest of the row explains is taken off.
    z = suspects.scored.z - suspects.model.given(suspects.scored.z, np.isnan(x)).expected
    kurtosis = ratio(np.nanmean(z**4, axis=0), np.nanmean(z**2, axis=0) ** 2)
    trends = ~bad.any(0) & ((m == 1) | (kurtosis < FLAT))
    known = np.empty((0, m + suspects.problem.discrete.sum()))
    sure = np.where(
        suspects.problem.verified_variables.all(0), -IMPOSSIBLE, 0
    )  # a verified column is so in new rows too
    return OddsCleaner(suspects.model, sure - shifts, sure + confirmed, trends, known, np.empty((0, m), dtype=bool))
