"""The bias-corrected estimate: step 2 of cellBoot on the observed sample, and the penalty that suits it."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.cellmr.resamplers import IndirectResampler, indirect_resampler
from cellreg.engine.estimators.cellmr.sample import Sample, Start, take_sample
from cellreg.engine.limits import MAX_INTERVAL_COLUMNS
from cellreg.engine.numerics.arrays import Floats, zero_missing
from cellreg.engine.numerics.ridge import MOST_USED, RidgePath
from cellreg.engine.prepared import Prepared
from cellreg.engine.problem import Problem
from cellreg.engine.settings import Settings

ROWS_WITHOUT_PENALTY = 12  # for each predictor
FINE_GRID = np.append(0, np.geomspace(1e-8, 100, 461))  # in steps of 5%, so that the estimate does not jump


@dataclass(frozen=True)
class Correction:
    """FastCellCov, tuned on a sample and corrected by indirect inference."""

    sample: Sample
    resampler: IndirectResampler

    def weights(self, n_rows: int) -> tuple[Floats, Floats]:
        """The weights that the estimate gave to the cells (n_rows, d) and the rows (n_rows,) of the table."""
        sample = self.sample
        cell_weights = np.zeros((n_rows, sample.z.shape[1]))
        cell_weights[sample.candidates] = sample.retained
        if self.resampler.cells is not None:
            cell_weights[sample.rows] *= self.resampler.cells[: len(sample.rows)]
        case_weights = np.zeros(n_rows)
        case_weights[sample.rows] = np.bincount(self.resampler.owners, self.resampler.rows)
        return cell_weights, case_weights


def can_correct(problem: Problem) -> bool:
    """Whether the table determines a full covariance of the predictors, of a size that can be simulated."""
    n_answered = int(np.count_nonzero(~np.isnan(problem.endog).all(1)))
    return problem.p < n_answered and problem.p + problem.endog.shape[1] <= MAX_INTERVAL_COLUMNS


def correct(table: Prepared, start: Start, rank: int, settings: Settings, seed: int = 0) -> Correction:
    """Screen the `table` from the `start` that cellCov gave at this `rank`, and solve (22) for what is left."""
    sample = take_sample(table, start, settings)
    rng = np.random.default_rng([seed, 3])
    return Correction(sample=sample, resampler=indirect_resampler(sample, rank, rng, table.problem.p, settings))


def default_penalties(n: int, p: int, grid: Floats) -> Floats:
    """Those of the `grid` that n rows may need for p predictors. The bound falls to 0 smoothly as the rows grow."""
    return grid[grid <= max(ROWS_WITHOUT_PENALTY * p / n - 1, 0) ** 2]


def generalised_cv(path: RidgePath, n: float, penalties: Floats, y_units: Floats) -> Floats:
    """The generalised cross-validation criterion (penalties,) of the plug-in (2), for moments of `n` rows.

    It is the mean squared residual over (1 - df / n)², averaged over the responses in their `y_units` (q,). A
    penalty that would all but interpolate is ruled out.
    """
    eigenvalues = np.maximum(path.eigenvalues[0], 0)
    gains = path.gains(penalties)[0]
    explained = (gains * (2 - gains * eigenvalues)) @ path.cross[0] ** 2
    errors = np.maximum(np.diag(path.cov_y[0]) - explained, 0) @ y_units**2 / len(y_units)
    used = (1 + gains @ eigenvalues) / n
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(used <= max(MOST_USED, used.min()), zero_missing(errors / (1 - used) ** 2), np.inf)
