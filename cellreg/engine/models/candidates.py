"""Rows as the model of the predictors sees them: their suspects, and what each reading of those implies."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.models.basis import Basis
from cellreg.engine.models.constants import CANDIDATE_LOG_ODDS, LEAST_RISK, LEVERAGE_BOUND, MOST_ODDS, REMOTE
from cellreg.engine.models.contamination import NEVER, Contamination
from cellreg.engine.models.patterns import Configurations, Patterns
from cellreg.engine.models.predictors import PredictorModel, Scored
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, row_dot, zero_missing
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class Candidates:
    problem: Problem
    model: PredictorModel
    contamination: Contamination
    shifts: Floats  # (m,) of each column's log odds
    scored: Scored
    odd: Flags  # (n, m) the cells that say nothing about the rest of their row: gaps, and far ones even if verified
    cells: Flags  # (n, m)
    log_odds: Floats  # (n, m) of (3): that a suspect is bad, before its row's responses are asked

    @property
    def likely(self) -> Flags:
        """The cells (n, m) that the predictors alone take for bad."""
        return self.cells & (self.log_odds > 0)

    @cached_property
    def missing(self) -> Flags:
        return np.isnan(self.scored.z)

    @cached_property
    def anchors(self) -> Floats:
        """The design (n, P) with all suspects repaired."""
        return self.design(self.cells)

    def imputed(self, rows: Indices, masked: Flags) -> tuple[Floats, Floats]:
        """The variables (r, m) of `rows` with the `masked` ones repaired, and the repairs' deviations."""
        values, deviations = self.problem.variables.take(rows, 0), np.zeros(masked.shape)
        some = np.flatnonzero(masked.any(1))
        cells = masked.take(some, 0)
        values[masked], deviations[masked] = self.model.moments(self.scored.take(rows[some]), cells, cells)
        return values, deviations

    def design(self, bad: Flags) -> Floats:
        """The design (n, P) with the `bad` and the missing variables repaired. Gaps in discrete columns stay."""
        rows = np.arange(len(bad))
        return self.problem.design(rows, self.imputed(rows, bad | self.missing)[0])

    def configure_once(self, x: Flags, y: Flags, basis: Basis) -> Configurations:
        """One reading for each row, with these cells (n, m) and (n, q) and the gaps hidden."""
        return self.configure(Patterns(np.arange(len(x)), x | self.missing, y | np.isnan(self.problem.endog)), basis)

    def configure(self, patterns: Patterns, basis: Basis) -> Configurations:
        """What `patterns` imply. Neighbours that differ only in their responses share the work."""
        fresh = np.append(True, (np.diff(patterns.rows) != 0) | (patterns.x[1:] != patterns.x[:-1]).any(1))
        distinct = patterns.take(np.flatnonzero(fresh))
        rows, (design, doubt) = distinct.rows, self._repair(distinct.rows, distinct.x, basis)
        cells = self.cells.take(rows, 0)
        (reading, _), odds, masked = np.nonzero(cells), self.log_odds.take(rows, 0)[cells], distinct.x[cells]
        log_prior, risk = np.bincount(reading, masked * odds - np.logaddexp(0, odds), len(rows)), np.zeros(len(rows))
        # Were a kept suspect bad after all, it would pull the slope toward 0, which then explains every bad cell.
        np.maximum.at(risk, reading, np.maximum(logistic(odds), LEAST_RISK) * ~masked)
        kept, bound = np.flatnonzero(risk), np.ones(len(rows))
        offsets = design[kept] - basis.coordinates(self.anchors[rows[kept]])
        bound[kept] /= 1 + risk[kept] * row_dot(offsets, offsets) / LEVERAGE_BOUND
        found = Configurations(distinct, design, doubt, log_prior, bound)
        return replace(found.take(np.cumsum(fresh) - 1), patterns=patterns)

    def _repair(self, rows: Indices, masked: Flags, basis: Basis) -> tuple[Floats, Ragged]:
        """The expected design (R, k) of `rows` with their `masked` variables repaired, and its doubt."""
        problem, (values, deviations) = self.problem, self.imputed(rows, masked)
        exog, (reading, column) = problem.design(rows, values), np.nonzero(masked)
        design, p, s = basis.coordinates(exog), problem.p, problem.sources.shape[1]
        effects = deviations[reading, column, None] * problem.by_variable(basis.axes)[column]
        source = (p <= column) & (column < p + s)
        if source.any():  # a derived column is averaged over the repair, at one deviation to each side
            at, step = reading[source], np.eye(values.shape[1])[column[source]] * deviations[reading[source]]
            up, down = (basis.coordinates(problem.design(rows[at], values[at] + way * step)) for way in (1, -1))
            effects[source] = (up - down) / 2
            np.add.at(design, at, (up + down) / 2 - design[at])
        doubt = self.model.correlate(masked, Ragged(effects, reading, len(rows)))
        if np.isnan(exog).any():
            doubt = doubt.joined(basis.missing.doubt(basis.missing.fill(exog)[1], basis.axes))
        return design, doubt


def find_candidates(
    problem: Problem, model: PredictorModel, contamination: Contamination, shifts: Floats
) -> Candidates:
    """Among any rows. No row's own responses have a say, so they cannot bias the slopes."""
    scored = model.score(problem.variables, problem.exog[:, problem.discrete])
    point_masses = contamination.log_densities(problem.variables)[1]
    # In a long tail even a slipped decimal point has low odds, yet unasked it would settle the slope alone.
    transforms = model.transforms
    remote = (np.abs(problem.variables - transforms.centre) > REMOTE * transforms.widths) & transforms.curvatures.any(0)
    masked, odds = model.mask_outlying(scored, np.where(remote, NEVER, CANDIDATE_LOG_ODDS - point_masses))
    cells = masked & (scored.z == scored.z) & ~problem.verified_variables
    prior = np.clip(zero_missing(odds), NEVER, MOST_ODDS) + point_masses + shifts
    return Candidates(problem, model, contamination, shifts, scored, masked, cells, np.where(cells, prior, 0))
