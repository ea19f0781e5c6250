"""The model of the predictors alone, which cleans training rows and new rows alike."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Floats, subsample, zero_missing
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.standardise import Standardiser, fit_standardiser
from cellreg.engine.problem import Problem
from cellreg.engine.published.cleaning import (
    Cleaned,
    ConditionalCleaner,
    SubspaceCleaner,
    fit_conditional_cleaner,
    fit_subspace_cleaner,
)
from cellreg.engine.published.macropca import screen

SUBSPACE_RANKS = (0, 1, 2, 3, 5, 8)
MAX_TRIAL_ROWS = 1000
SPOILT_SHARE, SPOILT_SIZE = 0.05, 6.0
CLEAR_WIN = 0.97


@dataclass(frozen=True)
class PredictorModel:
    standardiser: Standardiser  # of the predictor variables, given the discrete columns
    conditional: ConditionalCleaner
    subspace: SubspaceCleaner | None  # the paper's step, where it predicts better

    def clean(self, variables: Floats, discrete: Floats) -> Cleaned:
        """Clean `variables` (n, p + s) given the `discrete` columns, in the data's units."""
        z = self.standardiser.apply(variables, discrete)
        cleaned = (self.subspace or self.conditional).clean(z)
        baseline, scale = self.standardiser.baseline(discrete), self.standardiser.scale
        # An observed cell that cannot be judged, for a gap in the discrete columns, is kept.
        unjudged = np.isnan(z) & ~np.isnan(variables)
        weights = np.where(unjudged, 1, cleaned.weights)
        values = np.where(weights == 1, variables, baseline + scale * cleaned.values)
        expected = np.where(unjudged, np.nan, baseline + scale * cleaned.expected)
        return Cleaned(values, expected, scale * cleaned.spreads, weights)


def fit_predictor_model(problem: Problem) -> PredictorModel:
    """The model with the conditional cleaner."""
    variables, discrete = problem.variables(), problem.exog[:, problem.discrete]
    standardiser = fit_standardiser(variables, discrete, fixed_basis(discrete))
    cleaner = fit_conditional_cleaner(standardiser.apply(variables, discrete))
    return PredictorModel(standardiser, cleaner, None)


def choose_cleaner(model: PredictorModel, problem: Problem, coefficients: Floats, seed: int) -> PredictorModel:
    """Use the paper's cellPCA cleaning, at its best rank, where it predicts the responses better.

    The trial uses the training rows twice: as they are, and with some cells spoilt. The paper's step must win
    the two together, and lose neither.
    """
    if problem.sources.size or not problem.p:
        return model
    rows = subsample(len(problem.exog), MAX_TRIAL_ROWS)
    exog, discrete = problem.exog[rows], problem.exog[rows][:, problem.discrete]
    x = model.standardiser.apply(exog[:, problem.continuous], discrete)
    slopes = coefficients[1:][problem.continuous]
    target = problem.endog[rows] - discrete @ coefficients[1:][problem.discrete] - coefficients[0]
    target = target - model.standardiser.baseline(discrete) @ slopes
    slopes = slopes * model.standardiser.scale[:, None]

    rng = np.random.default_rng([seed, 1])
    spoilt = x + SPOILT_SIZE * rng.choice([-1, 1], x.shape) * (rng.random(x.shape) < SPOILT_SHARE)
    both = np.vstack([x, spoilt])

    def residuals(cleaner: ConditionalCleaner | SubspaceCleaner) -> Floats:
        return target - (cleaner.clean(both).values @ slopes).reshape(2, len(x), -1)

    reference = residuals(model.conditional)
    scales = np.fmax(mscale(reference[0].T), 1e-100)

    def losses(errors: Floats) -> Floats:
        return (np.minimum(np.abs(zero_missing(errors)) / scales, 3) ** 2).mean((1, 2)) + 1e-12

    ranks = [rank for rank in SUBSPACE_RANKS if rank <= min(problem.p, len(x)) / 3]
    screening = screen(x)
    cleaners = [fit_subspace_cleaner(screening, rank) for rank in ranks]
    relative = np.array([losses(residuals(cleaner)) for cleaner in cleaners]) / losses(reference)
    best = int(relative.mean(1).argmin())
    wins = relative[best].max() <= 1 and relative[best].mean() <= CLEAR_WIN
    return replace(model, subspace=cleaners[best]) if wins else model
