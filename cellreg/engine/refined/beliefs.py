"""What the rows so far say about bad cells in general: which to suspect, and at what odds."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import binomial_tail
from cellreg.engine.numerics.standardise import FARTHEST, positive_scale
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import Problem
from cellreg.engine.refined.model.bad_cells import MOST_ODDS, bad_densities
from cellreg.engine.refined.model.predictors import SUSPECT_ODDS, PredictorModel
from cellreg.engine.refined.model.responses import ResponseScale
from cellreg.engine.refined.readings import Suspects

STICKY = 0.8  # log odds, for each response but one, that a bad row stays bad
REMOTE = 3.5  # in the column's widths
NEVER = -60.0  # log odds


@dataclass(frozen=True)
class Beliefs:
    problem: Problem  # the rows from which they were learnt
    x_badness: Floats  # (n, m)
    y_badness: Floats  # (n, q)
    kept: Flags  # (n,) rows that are not bad as a whole
    shifts: Floats  # (m,) of each column's log odds
    clumpy: Flags  # (m,) the columns in which a clump counts as bad

    def clumps(self, problem: Problem) -> Floats:
        """What lying in a clump of bad cells adds to the log odds (n, m) of the variables of any rows."""
        x = self.problem.variables
        if not self.clumpy.any():
            return np.zeros(problem.variables.shape)
        good = np.where(self.x_badness < 0.5, x, np.nan).T
        centre = zero_missing(median(good))
        scale = positive_scale(good - centre[:, None], 1e-100)
        z, new = (np.clip((each - centre) / scale, -FARTHEST, FARTHEST) for each in (x, problem.variables))
        return bad_densities(z if problem is self.problem else new, z, self.x_badness, self.kept)[1] * self.clumpy

    def suspects(self, problem: Problem, model: PredictorModel) -> Suspects:
        """The suspects among any rows. No row's own responses have a say, so they cannot bias the slopes."""
        scored, clumps = model.score(problem.variables, problem.exog[:, problem.discrete]), self.clumps(problem)
        # A cell of high leverage is a suspect even in a long tail, where its odds are low.
        remote = (np.abs(problem.variables - model.marginals.centre) > REMOTE * model.marginals.widths) & (
            scored.offset > NEVER
        )
        odds = np.where(np.isnan(scored.z), NEVER, model.odds_together(scored))
        rows, suspected = np.flatnonzero((odds > SUSPECT_ODDS - clumps).any(1)), remote.copy()
        cells, odds[rows] = model.suspect(scored.take(rows), (SUSPECT_ODDS - clumps)[rows])
        suspected[rows] |= cells.hidden & ~np.isnan(scored.z[rows])
        prior = np.clip(zero_missing(odds), NEVER, MOST_ODDS) + clumps + self.shifts
        return Suspects(problem, model, scored, suspected, np.where(suspected, prior, 0))

    def row_odds(self, suspects: Suspects) -> Floats:
        """What having many bad predictors adds to the log odds (n,) that a row is bad as a whole."""
        counts, observed = (suspects.log_odds > 0).sum(1), (~np.isnan(suspects.scored.z)).sum(1)
        chance = binomial_tail(counts, observed, np.clip(ratio(counts.sum(), observed.sum()), 0.02, 0.5))
        odds = np.clip(-np.log(chance + 1e-300) - 3, 0, 6)
        # A cluster of bad rows is denser than their wide density allows, and would creep back as heavy tails.
        return odds + STICKY * (self.y_badness.shape[1] - 1) * ~self.kept if suspects.problem is self.problem else odds

    def response_odds(self, problem: Problem, scale: ResponseScale) -> Floats:
        """The log density (n, q) of a bad response at each value of any rows, times its odds; 0 where missing."""
        y = scale.apply(self.problem.endog)
        middle = median(y.T)
        z = y - middle
        new = z if problem is self.problem else scale.apply(problem.endog) - middle
        stray, clumps = bad_densities(new, z, self.y_badness, self.kept)
        odds = np.where(problem.endog == scale.limits, NEVER, stray + clumps * ~scale.coarse)
        return np.where(new == new, odds, 0)
