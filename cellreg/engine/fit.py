"""Run an estimator: put the rows in their own order, fit, and check the assumptions. Start reading here."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.api import Estimator, FittedModel
from cellreg.engine.checks.common import run_checks
from cellreg.engine.diagnostics.builder import Inspection
from cellreg.engine.diagnostics.spikes import Despiked, despike
from cellreg.engine.distribution import Bootstrap
from cellreg.engine.estimate import Estimate
from cellreg.engine.estimators.mixed.estimator import MixedRegression
from cellreg.engine.estimators.mixed.model import MixedModel
from cellreg.engine.numerics.arrays import Indices
from cellreg.engine.order import order_by_value
from cellreg.engine.problem import Options, Problem
from cellreg.parallel import Workers


@dataclass(frozen=True)
class Outcome:
    """A fitted model, seen in the order in which its rows were given."""

    model: FittedModel
    order: Indices  # (n,) where each of the model's rows was given
    estimate: Estimate  # with the findings of all checks
    despiked: Despiked | None  # what the model was fitted to, if the predictors have little noise

    @property
    def mixed(self) -> MixedModel | None:
        """The model of the groups, which predicts and cleans new rows; None without random effects."""
        return self.model.fit.model if isinstance(self.model, MixedRegression) else None

    def distribution(self, workers: Workers) -> Bootstrap:
        return self.model.distribution(workers)

    def inspect(self) -> Inspection:
        inspection = self.model.inspect()
        if self.despiked is not None:
            inspection = self.despiked.restore(inspection)
        return inspection.take(np.argsort(self.order))


def fit(estimator: Estimator, problem: Problem, options: Options, workers: Workers) -> Outcome:
    """Fit the `problem` by an `estimator` from `select.choose`."""
    order = order_by_value(problem) if options.settings.ordered_rows else np.arange(len(problem.endog))
    problem = problem.take(order)
    # The model of low-noise predictors knows no groups, and a mixed model cleans new rows without it.
    despiked = despike(problem) if options.settings.conditional_cleaning and not problem.random else None
    if despiked is not None:
        problem = despiked.problem
    model = estimator.fit(problem, options, workers)
    estimate = model.estimate
    own = {finding.code for finding in estimate.findings}
    common = [each for each in run_checks(problem, options, model.reference, order) if each.code not in own]
    findings = tuple(finding.renumbered(row=order) for finding in (*estimate.findings, *common))
    return Outcome(model=model, order=order, estimate=replace(estimate, findings=findings), despiked=despiked)
