"""Missing values in discrete columns. Each is imputed by its linear regression on the rest of the design."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.models.constants import MOST_FILL_COLUMNS
from cellreg.engine.models.gaussian import fit_gaussian, given
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, subsample, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE, correlate_masked
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.problem import Problem

ROUNDS = 8  # of EM; more than for the predictors' model, since this one is fitted only once


@dataclass(frozen=True)
class MissingModel:
    """The first two moments of the P design columns."""

    means: Floats  # (P,)
    scales: Floats  # (P,)
    columns: Indices  # (c,) of the joint model; a missing value in any other gets its mean
    precision: Floats  # (c, c) of those, standardised

    def fill(self, exog: Floats) -> tuple[Floats, Floats]:
        """The complete design (n, P), and the standard deviations (n, P) of its imputations."""
        missing = np.isnan(exog)
        filled = np.where(missing, self.means, exog)
        deviations = missing * self.scales
        rows = np.flatnonzero(missing[:, self.columns].any(1))
        if len(rows):
            at = np.ix_(rows, self.columns)
            scales = self.scales[self.columns]
            z = np.clip((filled[at] - self.means[self.columns]) / scales, -FARTHEST, FARTHEST)
            cells = given(z, missing[at], self.precision)
            filled[at] += missing[at] * scales * cells.expected
            deviations[at] *= np.sqrt(cells.variances)
        return filled, deviations

    def expected_design(self, problem: Problem, variables: Floats) -> Floats:
        """The design (n, P) of rows with these complete `variables` (n, m), averaged over their missing levels."""
        completions = problem.completions
        if completions is None:
            return self.fill(problem.design(np.arange(len(variables)), variables))[0]
        return completions.average(self.expected_design(completions.problem, variables[completions.owners]))

    def imputation_root(self, deviations: Floats, axes: Floats) -> Ragged:
        """A root of each row's imputation covariance, from `deviations` (n, P), in the coordinates `axes` (P, k)."""
        masked = deviations[:, self.columns] > 0
        rows, places = np.nonzero(masked)
        effects = deviations[rows, self.columns[places], None] * axes[self.columns[places]]
        return correlate_masked(masked, self.precision, Ragged(effects, rows, len(masked)))


def mean_imputation(means: Floats, scales: Floats | None = None) -> MissingModel:
    """The model under which each missing value gets its column's mean (P,)."""
    if scales is None:
        scales = np.zeros_like(means)
    return MissingModel(means=means, scales=scales, columns=np.empty(0, dtype=int), precision=np.empty((0, 0)))


def fit_missing_model(exog: Floats, continuous: Flags, y: Floats) -> MissingModel:
    """Estimate the design's moments by EM.

    Parameters
    ----------
    exog : ndarray of shape (n, P)
        The design with its continuous columns cleaned, and NaN in its discrete ones.
    continuous : ndarray of shape (P,)
    y : ndarray of shape (n, q)
        Standardised responses. They join the model, since whether a value is missing may depend on them.
    """
    missing = np.isnan(exog)
    counts = (~missing).sum(0)
    means = ratio(zero_missing(exog).sum(0), counts)
    scales = np.maximum(np.sqrt(ratio((zero_missing(exog - means) ** 2).sum(0), counts)), 1e-100)
    if continuous.all():
        return mean_imputation(means, scales)
    incomplete = missing.any(0)
    columns = np.lexsort([continuous, ~incomplete])[: max(MOST_FILL_COLUMNS, incomplete.sum())]
    y = y[:, subsample(y.shape[1], MOST_FILL_COLUMNS if missing.any() else 0)]
    z = np.hstack([((exog - means) / scales)[:, columns], np.where(np.abs(y) < FAR_ALONE, y, np.nan)])
    mean, precision, _ = fit_gaussian(z, np.isnan(z), ROUNDS)
    size = len(columns)
    means[columns] += scales[columns] * mean[:size]
    marginal_cov = np.linalg.inv(precision)[:size, :size]
    return MissingModel(means=means, scales=scales, columns=columns, precision=np.linalg.inv(marginal_cov))
