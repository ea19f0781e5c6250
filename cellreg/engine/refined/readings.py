"""A *reading* of a row says which of its cells are bad. Each row keeps a few, and the responses choose among them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, row_dot, zero_missing
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.problem import Problem
from cellreg.engine.refined.basis import Basis
from cellreg.engine.refined.model.predictors import PredictorModel, Scored

LEVERAGE_BOUND = 3.0  # tuned on real tables: a kept suspect has half its weight at this chance times squared distance
LEAST_RISK = 0.08  # that chance, however often the responses have confirmed the column's suspects
MOST_FLIPS = 3  # of each kind, for one row in one round
SETTLED = 4.5  # log odds beyond which the other reading of a cell is not tried


@dataclass(frozen=True)
class Patterns:
    """Readings as such, ordered by row."""

    rows: Indices  # (R,)
    x: Flags  # (R, m) the variables that are bad or missing
    y: Flags  # (R, q) and the responses

    def take(self, chosen: Indices) -> "Patterns":
        return Patterns(self.rows[chosen], self.x.take(chosen, 0), self.y.take(chosen, 0))


def merge(*sets: Patterns) -> Patterns:
    """The readings of all `sets`, each once."""
    joined = Patterns(*(np.concatenate(each) for each in zip(*(vars(one).values() for one in sets), strict=True)))
    rows = joined.rows.astype(">u4").view(np.uint8).reshape(-1, 4)
    keys = np.hstack([rows, np.packbits(joined.x, axis=1), np.packbits(joined.y, axis=1)])
    return joined.take(np.unique(np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0], return_index=True)[1])


@dataclass(frozen=True)
class Readings:
    """Under a reading, the row's true design is `design` plus a standard normal vector times `doubt`."""

    patterns: Patterns
    design: Floats  # (R, k) in the basis
    doubt: Ragged  # (R, f, k)
    log_prior: Floats  # (R,) of the bad variables, given the predictors alone
    bound: Floats  # (R,) the weight that limits the leverage of kept suspects

    def take(self, chosen: Indices) -> "Readings":
        patterns, doubt = self.patterns.take(chosen), self.doubt.take(chosen)
        return Readings(patterns, self.design.take(chosen, 0), doubt, self.log_prior[chosen], self.bound[chosen])


@dataclass(frozen=True)
class Suspects:
    """The rows of a problem, as the model of the predictors sees them."""

    problem: Problem
    model: PredictorModel
    scored: Scored
    cells: Flags  # (n, m)
    log_odds: Floats  # (n, m) that a suspect is bad, before its row's responses are asked

    def repaired(self, rows: Indices, hidden: Flags) -> tuple[Floats, Floats]:
        """The variables (r, m) of `rows` with the `hidden` ones repaired, and the repairs' deviations."""
        values, deviations = self.problem.variables.take(rows, 0), np.zeros(hidden.shape)
        some = np.flatnonzero(hidden.any(1))
        scored, cells = self.scored.take(rows[some]), hidden.take(some, 0)
        values[hidden], deviations[hidden] = self.model.moments(scored, self.model.given(scored.z, cells), cells)
        return values, deviations

    def design(self, bad: Flags) -> Floats:
        """The design (n, P) with the `bad` and the missing variables repaired."""
        rows = np.arange(len(bad))
        return self.problem.design(rows, self.repaired(rows, bad | np.isnan(self.scored.z))[0])


@dataclass(frozen=True)
class Reader:
    suspects: Suspects
    basis: Basis
    anchors: Floats  # (n, k) each row with all its suspects repaired

    @cached_property
    def variable_axes(self) -> Floats:
        """From each variable that is a design column to the basis (m, k); 0 for a source."""
        problem, axes = self.suspects.problem, self.basis.axes
        return np.vstack(
            [axes[problem.continuous], np.zeros((problem.sources.shape[1], axes.shape[1])), axes[problem.heaped]]
        )

    def read(self, patterns: Patterns) -> Readings:
        """What `patterns` imply. Neighbours that differ only in their responses share the work."""
        fresh = np.append(True, (np.diff(patterns.rows) != 0) | (patterns.x[1:] != patterns.x[:-1]).any(1))
        found = self._read(patterns.take(np.flatnonzero(fresh))).take(np.cumsum(fresh) - 1)
        return replace(found, patterns=patterns)

    def _read(self, patterns: Patterns) -> Readings:
        rows, hidden, problem, basis = patterns.rows, patterns.x, self.suspects.problem, self.basis
        values, deviations = self.suspects.repaired(rows, hidden)
        exog = problem.design(rows, values)
        design = basis.coordinates(exog)
        reading, column = np.nonzero(hidden)
        p, s = problem.p, problem.sources.shape[1]
        effects = deviations[reading, column, None] * self.variable_axes[column]
        source = (p <= column) & (column < p + s)
        if source.any():  # a derived column is averaged over the repair, at one deviation to each side
            at, step = reading[source], np.eye(values.shape[1])[column[source]] * deviations[reading[source]]
            up, down = (basis.coordinates(problem.design(rows[at], values[at] + way * step)) for way in (1, -1))
            effects[source] = (up - down) / 2
            np.add.at(design, at, (up + down) / 2 - design[at])
        doubt, gaps = self.suspects.model.correlate(hidden, Ragged(effects, reading, len(rows))), np.isnan(exog)
        if gaps.any():  # in discrete columns, for which the mean stands in
            reading, column = np.nonzero(gaps)
            doubt = doubt.joined(Ragged(basis.scales[column, None] * basis.axes[column], reading, len(rows)))
        return self.with_priors(Readings(patterns, design, doubt, np.empty(0), np.empty(0)))

    def with_priors(self, readings: Readings) -> Readings:
        """The same readings under this reader's odds."""
        rows, hidden = readings.patterns.rows, readings.patterns.x
        cells, odds = self.suspects.cells.take(rows, 0), self.suspects.log_odds.take(rows, 0)
        (reading, _), odds, hidden = np.nonzero(cells), odds[cells], hidden[cells]
        log_prior, risk = np.bincount(reading, hidden * odds - np.logaddexp(0, odds), len(rows)), np.zeros(len(rows))
        # Were a kept suspect bad after all, it would pull the slope toward 0, which then explains every bad cell.
        np.maximum.at(risk, reading, np.maximum(logistic(odds), LEAST_RISK) * ~hidden)
        offsets = readings.design - self.anchors.take(rows, 0)
        return replace(readings, log_prior=log_prior, bound=1 / (1 + risk * row_dot(offsets, offsets) / LEVERAGE_BOUND))

    def neighbours(self, known: Patterns, best: Patterns, x_odds: Floats, y_odds: Floats) -> Patterns:
        """The `known` readings and those next to each row's `best`, given rough log odds (n, m) and (n, q) of bad."""
        suspects, gaps = self.suspects.cells, np.isnan(self.suspects.scored.z)
        answered = ~np.isnan(self.suspects.problem.endog)
        # A predictor that the responses contradict may be right after all, if it is they that are bad.
        few = suspects.sum(1, keepdims=True) <= MOST_FLIPS
        x_margin = np.where(suspects, np.where(best.x, x_odds, -x_odds), np.inf)
        x_margin = np.where(suspects & few, np.minimum(x_margin, 0), x_margin)
        y_margin = np.where(answered, np.where(best.y, 1, -1) * zero_missing(y_odds), np.inf)
        (x_rows, x), (y_rows, y) = _flips(best.x, x_margin, np.inf), _flips(best.y, y_margin, SETTLED)
        found = [Patterns(x_rows, x, best.y.take(x_rows, 0)), Patterns(y_rows, best.x.take(y_rows, 0), y)]
        busy = np.flatnonzero(suspects.any(1) & ((suspects.sum(1) > 1) | (best.y & answered).any(1)))
        found.append(Patterns(busy, (gaps | suspects)[busy], ~answered[busy]))
        found.append(Patterns(busy, (gaps | (suspects & (self.suspects.log_odds > 0)))[busy], ~answered[busy]))
        found.append(Patterns(busy, gaps[busy], ~answered[busy]))
        return merge(known, *found)


def _flips(hidden: Flags, margin: Floats, most: float) -> tuple[Indices, Flags]:
    """Rows and their flags: with one cell of least `margin` switched, and with all of negative margin."""
    wrong = np.flatnonzero((margin < 0).sum(1) > 1)
    least = np.argsort(margin, axis=1, kind="stable")[:, :MOST_FLIPS]
    rows, places = np.nonzero(np.take_along_axis(margin, least, 1) < most)
    flags = hidden.take(rows, 0)
    flags[np.arange(len(rows)), least[rows, places]] ^= True
    return np.append(wrong, rows), np.concatenate([hidden[wrong] ^ (margin[wrong] < 0), flags])


def make_reader(suspects: Suspects, basis: Basis) -> Reader:
    return Reader(suspects, basis, basis.coordinates(suspects.design(suspects.cells)))
