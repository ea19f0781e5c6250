"""The model of the predictors and its candidate outliers, where no response has a say."""

import numpy as np

from cellreg.engine.models.candidates import Candidates, find_candidates
from cellreg.engine.models.constants import FAR
from cellreg.engine.models.contamination import fit_contamination
from cellreg.engine.models.predictors import fit_predictor_model
from cellreg.engine.models.transforms import fit_transforms
from cellreg.engine.numerics.conditional import FAR_ALONE
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.standardise import positive_scale
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import Problem

THRESHOLDS = -4.5, 0.0  # tuned: log odds, the first from 2.2 standard deviations, beyond which cells are left out
TAIL_ROUNDS = 3  # in which a real tail returns to the estimate of its column's transformation


def screen_predictors(problem: Problem) -> Candidates:
    """Estimate the model of a problem's variables from those alone."""
    x = problem.variables
    discrete = problem.exog[:, problem.discrete]
    none = np.zeros(x.shape, dtype=bool)
    offsets = x - median(x.T)
    # A column that happens to have many outliers on one side must not be taken for skewed.
    far = np.abs(offsets) > FAR_ALONE * positive_scale(offsets.T, 1e-300)
    for _ in range(TAIL_ROUNDS):
        transforms = fit_transforms(x, far & ~problem.verified_variables, np.full((2, x.shape[1]), np.nan))
        far &= np.abs(transforms.scores(x)[0]) > FAR
    model = fit_predictor_model(x, discrete, fixed_basis(discrete), transforms, none, THRESHOLDS)
    contamination = fit_contamination(x, np.zeros(x.shape), np.ones(len(x), dtype=bool), none[0])
    return find_candidates(problem, model, contamination, np.zeros(x.shape[1]))
