"""The residuals of new rows' predictors, each given the rest of its row."""

from dataclasses import dataclass, replace
from typing import Protocol, cast

import numpy as np

from cellreg.engine.diagnostics.cleaner import OddsCleaner
from cellreg.engine.diagnostics.noise import fit_margins
from cellreg.engine.diagnostics.quantiles import normal_scores, t_table
from cellreg.engine.diagnostics.spikes import LowNoiseCleaner, spikes_of
from cellreg.engine.estimate import Cleaned, Cleaner
from cellreg.engine.models.constants import CANDIDATE_LOG_ODDS, LEAST_SIZE
from cellreg.engine.models.predictors import PredictorModel
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.problem import Problem


class ResidualModel(Protocol):
    """The paper's cleaner, or that of an early saved fit."""

    def residuals(self, variables: Floats, discrete: Floats) -> tuple[Floats, Floats]:
        """The expected values (n, m) of the `variables` (n, m), and their standardised residuals."""


@dataclass(frozen=True)
class PredictorChecker:
    """A model of the variables, and the distribution of its residuals in clean rows that it has not seen."""

    model: PredictorModel | ResidualModel  # of the columns that have ordinary noise
    table: Floats  # (m, K) the quantiles of its standardised residuals

    def check(self, x: Floats, discrete: Floats, cleaned: Cleaned) -> tuple[Floats, Floats]:
        """The expected values and the normal scores (n, m) of the variables `x` (n, m), which were so `cleaned`.

        The expected value may be NaN in a cell that is observed, kept and not flagged.
        """
        spikes = spikes_of(cleaned)
        if spikes is not None and spikes.classified.all():
            return spikes.expected, spikes.residuals
        if spikes is not None:
            x = spikes.imputed(x)
        imputed = cleaned.values != x
        if not isinstance(self.model, PredictorModel):
            expected, residuals = self.model.residuals(x, discrete)
            scores = normal_scores(residuals, self.table)
        else:
            scored = self.model.score(x, discrete)
            masked = imputed | self.model.mask_outlying(scored, np.full(x.shape, CANDIDATE_LOG_ODDS))[0]
            scores = normal_scores(self.model.residuals(scored, masked, np.zeros_like(masked)), self.table)
            expected = np.full(x.shape, np.nan)
            shown = imputed | (np.abs(scores) > CELL_CUTOFF)
            expected[shown] = self.model.expected(scored, masked, shown)
        if spikes is None:
            return expected, scores
        return np.where(spikes.classified, spikes.expected, expected), np.where(
            spikes.classified, spikes.residuals, scores
        )


def fit_predictor_checker(cleaner: Cleaner, training: Problem, inliers: Flags, n_rows: int) -> PredictorChecker:
    """Calibrate a cleaner's residuals as the fit does, by a t distribution for each column.

    Parameters
    ----------
    training : Problem
        The training rows, or a sample of them, without spikes.
    inliers : ndarray of shape (n, m)
        Their cells that the fit kept.
    n_rows : int
        The number of all training rows.
    """
    x = training.variables
    discrete = training.exog[:, training.discrete]
    if isinstance(cleaner, LowNoiseCleaner):
        cleaner = cleaner.general
    min_sizes = np.full(x.shape[1], LEAST_SIZE)
    model: PredictorModel | ResidualModel
    if isinstance(cleaner, OddsCleaner):
        scored = cleaner.model.score(x, discrete)
        model = _with_row_weights(cleaner.model, np.where(inliers, scored.z, np.nan), n_rows)
        masked = model.mask_outlying(scored, np.full(x.shape, CANDIDATE_LOG_ODDS))[0]
        residuals = model.residuals(scored, masked, inliers)
        min_sizes = np.maximum(min_sizes, model.transforms.tied)
    else:
        model = cast(ResidualModel, cleaner)
        residuals = model.residuals(x, discrete)[1]
    margins = fit_margins(residuals, 1.0 * (inliers & ~np.isnan(residuals)), min_sizes)
    return PredictorChecker(model=model, table=margins.sizes[:, None] * t_table(margins.dfs))


def _with_row_weights(model: PredictorModel, z: Floats, n_rows: int) -> PredictorModel:
    """The `model` with the weight of one of its `n_rows` in each covariance, which a saved fit does not hold.

    Shrinkage multiplies all covariances of the scores `z` (n, m) by one factor, which a regression recovers.
    """
    weights = []
    for block, precision in zip(model.blocks, model.precisions, strict=True):
        observed = 1.0 * ~np.isnan(z[:, block])
        filled = zero_missing(z[:, block])
        pairs = np.triu_indices(len(block), 1)
        sample = ratio(filled.T @ filled, observed.T @ observed)[pairs]
        factor = ratio(np.linalg.inv(precision)[pairs] @ sample, sample @ sample, 1)
        weights.append(float(np.clip(factor, 0, 1.5)) / (n_rows - 1))
    return replace(model, own_shares=tuple(weights))
