"""The cleaner of a table of predictors that has no responses."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.cleaner import make_cleaner
from cellreg.engine.diagnostics.discrete import DiscreteRanges, discrete_ranges
from cellreg.engine.diagnostics.spikes import despike
from cellreg.engine.estimate import Cleaner
from cellreg.engine.models.missing import MissingModel, fit_missing_model
from cellreg.engine.models.unsupervised import screen_predictors
from cellreg.engine.numerics.arrays import Flags, Floats, subsample
from cellreg.engine.order import order_by_value
from cellreg.engine.problem import Problem, plain_problem

MAX_ROWS = 8000  # chosen for speed: that the cleaner is estimated from


@dataclass(frozen=True)
class StandaloneCleaner:
    continuous: Flags  # (d,)
    tied: Flags  # (d,) as in `Problem`
    ranges: DiscreteRanges
    cleaner: Cleaner
    missing: MissingModel

    def clean(self, x: Floats) -> tuple[Floats, Flags]:
        """The complete table (n, d), and the rows (n,) that are outside the model as a whole."""
        problem = _problem(x.copy(), self.continuous, self.tied)
        discrete = x[:, problem.discrete]
        discrete[self.ranges.extreme(discrete) & self.ranges.measured] = np.nan
        problem.exog[:, problem.discrete] = discrete
        cleaned = self.ranges.clean(self.cleaner, problem.variables, discrete)
        return self.missing.fill(problem.design(np.arange(len(x)), cleaned.values))[0], cleaned.outside


def _problem(x: Floats, continuous: Flags, tied: Flags) -> Problem:
    return replace(plain_problem(x, x[:, :0]), continuous=continuous, tied=tied)


def fit_standalone_cleaner(x: Floats, continuous: Flags, tied: Flags) -> StandaloneCleaner:
    """For the table `x` (n, d) with NaN. The columns that are neither `continuous` nor `tied` (d,) are discrete."""
    whole = _problem(x, continuous, tied)
    problem = whole.take(order_by_value(whole)[subsample(len(x), MAX_ROWS)])
    despiked = despike(problem)
    if despiked is not None:
        problem = despiked.problem
    candidates = screen_predictors(problem)
    general = make_cleaner(candidates, candidates.likely, np.zeros(problem.variables.shape))
    design = candidates.design(candidates.likely)
    return StandaloneCleaner(
        continuous=continuous,
        tied=tied,
        ranges=discrete_ranges(x[:, whole.discrete]),
        cleaner=general if despiked is None else despiked.cleaner(general),
        missing=fit_missing_model(design, continuous, problem.endog),
    )
