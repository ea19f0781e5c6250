"""What the refinement makes of every training cell, once the responses have been asked."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimate import Cleaned
from cellreg.engine.numerics.arrays import Floats, Indices, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.outliers.cleaner import OddsCleaner, make_cleaner
from cellreg.engine.problem import Problem
from cellreg.engine.refined.solve import Refinement
from cellreg.engine.refined.state import State
from cellreg.engine.refined.whole import read_all

FAR = 3.6  # in deviations: a cell that a row's distance over its other cells leaves out


@dataclass(frozen=True)
class Verdicts:
    values: Floats  # (n, m) the variables, with the bad and missing ones repaired
    deviations: Floats  # (n, m) of the repairs
    expected: Floats  # (n, m) each variable given the rest of its row
    residuals: Floats  # (n, m) standardised; NaN where missing
    badness: Floats  # (n, m + q) the chance that a cell is bad; 1 where missing
    row_badness: Floats  # (n,)
    distances: Floats  # (n,) squared, over the observed variables' normal scores
    rest: Floats  # (n,) the same without those that are far out
    count: Indices  # (n,) of the cells in `rest`

    @property
    def cleaned(self) -> Cleaned:
        return Cleaned(self.values, self.deviations)


def judge_rows(refinement: Refinement, problem: Problem) -> tuple[Verdicts, OddsCleaner]:
    """The verdicts on all rows of `problem`, and a cleaner that repeats them."""
    out: dict[str, Floats] = {}
    cleaner, known, verdicts = make_cleaner(refinement), [], []
    for rows, state in read_all(refinement, refinement.state, problem):
        found, x, discrete = _judge(state), state.problem.variables, state.problem.exog[:, problem.discrete]
        for name, values in vars(found).items():
            out.setdefault(name, np.empty((len(problem.endog), *values.shape[1:]), values.dtype))[rows] = values
        hidden = found.badness[:, : x.shape[1]] > 0.5
        overruled = (hidden != cleaner.hidden(x, discrete)).any(1)
        known.append(np.hstack([x, discrete])[overruled])
        verdicts.append(hidden[overruled])
    return Verdicts(**out), replace(cleaner, known=np.vstack(known), verdicts=np.vstack(verdicts))


def _judge(state: State) -> Verdicts:
    suspects, (x_badness, y_badness) = state.reader.suspects, state.badness()
    model, scored, gaps = suspects.model, suspects.scored, np.isnan(suspects.scored.z)
    # The responses of a bad row say nothing about its cells.
    bad = np.where(state.fit.row_badness[:, None] > 0.5, suspects.cells & (suspects.log_odds > 0), x_badness > 0.5)
    x_badness = np.where(bad == (x_badness > 0.5), x_badness, bad)
    values, deviations = suspects.repaired(np.arange(len(bad)), bad | gaps)
    cells = model.given(scored.z, suspects.cells | gaps)
    expected = model.in_units(scored, cells, np.ones_like(bad))[0]
    residuals = (scored.z - cells.expected) / np.sqrt(cells.variances)
    learnt = ~bad & (state.fit.row_badness[:, None] < 0.5)  # the other cells had no part in the model
    residuals = np.where(learnt, model.unmasked(scored.z, suspects.cells | gaps, residuals), residuals)
    alone = model.marginals.heaped
    residuals = np.where(alone, scored.baseline + scored.unit * scored.z, residuals)
    far = gaps | (np.abs(residuals) > FAR)
    # The responses have the last word on which side of the cutoff a suspect lies.
    size = np.where(bad, np.maximum(np.abs(residuals), 1.01 * CELL_CUTOFF), np.abs(residuals))
    size = np.where((x_badness < 0.1) & (state.evidence < -1), np.minimum(size, 0.99 * CELL_CUTOFF), size)
    badness = np.hstack([np.where(gaps, 1, x_badness), np.where(np.isnan(state.rows.y), 1, y_badness)])
    whole, rest = (model.given(scored.z, hidden).distances for hidden in (gaps, far))
    signed = np.copysign(size, zero_missing(residuals))
    return Verdicts(values, deviations, expected, signed, badness, state.fit.row_badness, whole, rest, (~far).sum(1))
