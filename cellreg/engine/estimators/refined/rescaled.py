"""Which of the predictors' outliers are multiplicative errors, by the rest of their rows and by their responses."""

import numpy as np

from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.rescaling import Rescaling
from cellreg.engine.numerics.arrays import Floats
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.numerics.student import t_log_density


def rescaled_prob(state: State) -> Floats:
    """The posterior probability (n, m) that each cell is its true value times its column's factor."""
    candidates = state.candidates
    model = candidates.model
    cells = candidates.cells
    out = np.zeros(cells.shape)
    if candidates.scored.converted is None or not cells.any():
        return out
    fit = state.fit
    rows, columns = np.nonzero(cells)
    slopes = state.problem.by_variable(state.basis.axes @ state.solution)[columns]
    fitted_at = candidates.imputed(np.arange(len(cells)), state.configurations.patterns.x[fit.best])[0][cells]
    residuals = fit.residuals[fit.best[rows]]
    error_variances = fit.covariances.scales[fit.best[rows]] ** 2

    def log_likelihoods(values: Floats, deviations: Floats) -> Floats:
        """Of each candidate's clean responses, were its true value such; they count as independent."""
        variances = error_variances + (slopes * deviations[:, None]) ** 2
        squares = (residuals + slopes * (fitted_at - values)[:, None]) ** 2 / variances
        return ((t_log_density(squares, fit.df) - np.log(variances) / 2) * state.inliers[rows]).sum(1)

    log_odds = model.log_rescaled(candidates.scored, candidates.odd)[cells]
    log_odds += log_likelihoods(candidates.scored.converted[cells], np.zeros(len(rows)))
    log_odds -= log_likelihoods(*model.moments(candidates.scored, candidates.odd, cells))
    out[cells] = logistic(log_odds) * state.outlier_prob[0][cells] * state.kept[rows]
    return out


def update_rescaling(state: State) -> Rescaling | None:
    """One EM step for the odds of a multiplicative error in (3)."""
    rescaling = state.candidates.model.rescaling
    if rescaling is None or not rescaling.odds.any():
        return rescaling
    rescaled = rescaled_prob(state).sum(0)
    return rescaling.updated(rescaled, np.maximum(state.kept @ state.outlier_prob[0] - rescaled, 0))
