"""Whether the paper's model holds: are the good cells Gaussian, and do the errors have an even spread?

Bad cells alone are no reason to leave cellMR, so only the cells that the refinement believes are asked.
"""

import numpy as np

from cellreg.engine.estimators.cellmr.correction import can_correct
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import BAD_RATE
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import chi2_cdf, normal_quantile
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.univariate import median

LEVEL = 0.004  # of each kind of test, over all columns
NORMAL_TAILS = 0.1226  # the L-kurtosis of a Gaussian
HARMLESS = np.array([[0.03], [0.02]])  # an L-skewness and an excess L-kurtosis, however many rows show them
NO_GAUSSIAN = 5.0  # in deviations: a good cell this far out is no Gaussian's
FEWEST_ROWS, FEWEST_CLUSTERS = 80, 20  # with fewer, the tests here are blind, and cellBoot is unsteady
ROWS_PER_LEVEL = 20  # with fewer, the robust effects of the levels take a part of the continuous columns' variation
FEWEST_GAPS = 10
MOST_MISSING, MOST_CONDITION = 0.5, 1e4


def find_misfits(state: State) -> dict[str, list[int]]:
    """Each reason that applies, with its columns among the variables and then the responses."""
    problem, candidates, fit = state.problem, state.candidates, state.fit
    (x_outlier_prob, y_outlier_prob), kept, best = state.outlier_prob, fit.row_outlier_prob < 0.5, fit.best
    x = np.where((x_outlier_prob < 0.3) & (candidates.log_odds <= 0) & kept[:, None], problem.variables, np.nan)
    m, q = x.shape[1], y_outlier_prob.shape[1]
    modelled, tied = (
        np.arange(m) < problem.p,
        candidates.model.transforms.heaps[0] == candidates.model.transforms.heaps[1],
    )
    tied[m - problem.tied.sum() :] = True

    offsets, vectors = x - candidates.model.transforms.centre, fixed_basis(problem.exog[:, problem.discrete]).vectors
    baseline = np.zeros(x.shape)
    for _ in range(3 * (vectors.shape[1] <= len(x) / 2)):
        baseline = vectors @ (vectors.T @ np.where(x == x, offsets, baseline))
    cells = candidates.model.given(candidates.scored.z, np.isnan(x))
    given = np.where(x == x, (candidates.scored.z - cells.expected) / np.sqrt(cells.variances), np.nan)
    variances = fit.covariances.take(best).variances
    answered = (state.rows.y == state.rows.y) & (y_outlier_prob < 0.3) & kept[:, None]
    if q > 2:  # a row that is off in many responses at once is a bad row, even if heavy tails could explain it
        answered &= (fit.tail_weights[best] > 0.4)[:, None]
    errors = np.where(answered, fit.residuals[best] / np.sqrt(variances), np.nan)
    # What is left of an exact relation is rounding, which has no shape to speak of.
    inexact = (state.errors.scales > 1e-4) & (len(state.solution) < 0.75 * len(x))  # nor has what an ample fit leaves
    related = np.median(cells.variances, axis=0) > 1e-3

    shape = _odd(offsets - baseline, ~tied & (candidates.model.standardiser.scale > 0.01))
    shape |= candidates.model.transforms.tied & ~tied
    rows = ~np.isnan(problem.endog).all(1)
    sparse = np.isnan(np.hstack([problem.variables, problem.endog])[rows]).mean(0) >= MOST_MISSING
    none_x, none_y = np.zeros(m, dtype=bool), np.zeros(q, dtype=bool)
    found = {
        "shape": np.append(shape, none_y),
        "relation": np.append(_odd(given, modelled & ~tied & related & (m > 1)) & ~shape.any(), none_y),
        "ties": np.append(tied, state.scale.is_discrete),
        "errors": np.append(none_x, _odd(errors, inexact & ~state.scale.is_discrete)),
        "spread": np.append(
            none_x, (state.variance_function.pvalues < LEVEL / 6 / q) & inexact & ~state.scale.is_discrete
        ),
        "singular": np.append(_nearly_singular(x[:, : problem.p], m), none_y),
        "gaps": sparse & np.append(modelled, ~none_y),
        "dropout": _selective(
            np.hstack([problem.variables, problem.endog])[rows], problem.exog[rows][:, problem.discrete]
        ),
    }
    out = {reason: np.flatnonzero(columns).tolist() for reason, columns in found.items() if columns.any()}
    if np.isnan(problem.exog[:, problem.discrete]).any(1).mean() > BAD_RATE:  # cellMR fills them with a mean
        out["discrete gaps"] = []
    if vectors.shape[1] - 1 > len(x) / ROWS_PER_LEVEL:
        out["small levels"] = []
    # cellMR takes the fixed columns' effects from each column's observed cells, and no test can show in time that
    # those are a fair sample. So many missing cells could move an effect by half a standard error.
    incomplete = np.isnan(np.hstack([problem.variables, problem.endog])[rows]).sum(0) > np.sqrt(rows.sum()) / 2
    if incomplete.any() and not problem.continuous.all():
        out["missing beside factors"] = np.flatnonzero(incomplete).tolist()
    if problem.p < rows.sum() and not can_correct(problem):
        out["many columns"] = []
    if rows.sum() < FEWEST_ROWS or (problem.clusters is not None and problem.clusters.max() + 1 < FEWEST_CLUSTERS):
        out["few rows" if rows.sum() < FEWEST_ROWS else "few clusters"] = []
    return out


def _selective(values: Floats, discrete: Floats) -> Flags:
    """The columns of `values` (n, d) whose gaps clearly depend on another column, or on the `discrete` ones (n, r)."""
    gaps, others = np.isnan(values), np.hstack([values, discrete])
    asked, out = np.flatnonzero(gaps.sum(0) >= FEWEST_GAPS), np.zeros(values.shape[1], dtype=bool)
    if not len(asked):
        return out
    offsets, seen = others - median(others.T), 1.0 * (others == others)
    bounded = zero_missing(np.tanh(ratio(offsets, 2 * median(np.where(offsets == 0, np.nan, np.abs(offsets)).T))))
    bounded = ratio(bounded - ratio(bounded.sum(0), seen.sum(0)), bounded.std(0)) * seen
    counts = gaps[:, asked].T @ seen
    variances = counts * (1 - ratio(counts, seen.sum(0))) * ratio((bounded**2).sum(0), seen.sum(0))
    scores = ratio(np.abs(gaps[:, asked].T @ bounded), np.sqrt(variances)) * (counts >= FEWEST_GAPS / 2)
    out[asked] = scores.max(1) > normal_quantile(1 - LEVEL / 2 / scores.size)
    return out


def _nearly_singular(x: Floats, m: int) -> Flags:
    """Mark, among m variables, the columns of `x` (n, p) in a relation so close that cellBoot cannot resolve it."""
    complete, out = x[~np.isnan(x).any(1)], np.zeros(m, dtype=bool)
    if x.shape[1] > 1 and len(complete) >= 2 * x.shape[1]:
        offsets = complete - complete.mean(0)
        _, lengths, axes = np.linalg.svd(ratio(offsets, np.linalg.norm(offsets, axis=0)), full_matrices=False)
        close = (lengths < lengths[0] / np.sqrt(MOST_CONDITION)) & (
            lengths > 1e-6 * lengths[0]
        )  # exact ones are shared
        out[: x.shape[1]] = (np.abs(axes[close]) > 0.5 / np.sqrt(x.shape[1])).any(0)
    return out


def _odd(values: Floats, asked: Flags) -> Flags:
    """The `asked` columns (d,) of `values` (n, d) with NaN that are clearly not Gaussian, alone or together."""
    ordered, counts = np.sort(values, axis=0), (values == values).sum(0)
    asked = asked & (counts >= 10)
    if not asked.any():
        return asked
    # L-moments, since a few bad cells that pass as good hardly move them.
    n, place = np.maximum(counts, 10), np.arange(len(values))[:, None]
    factors = np.cumprod([np.ones(values.shape)] + [(place - i) / (n - 1 - i) for i in range(3)], axis=0)
    b0, b1, b2, b3 = (factors * zero_missing(ordered)).sum(1) / n
    scale = np.maximum(2 * b1 - b0, 1e-300)
    transforms = np.array([6 * b2 - 6 * b1 + b0, 20 * b3 - 30 * b2 + 12 * b1 - b0]) / scale - [[0], [NORMAL_TAILS]]
    errors = np.sqrt([0.1866 / n + 0.8 / n**2, 0.0883 / n + 0.68 / n**2 + 4.9 / n**3])
    scores = np.abs(transforms) / np.maximum(errors, HARMLESS / 2) * asked
    far = (np.abs(values - b0) > NO_GAUSSIAN * np.sqrt(np.pi) * scale).sum(0) > len(values) // 2000
    odd = (scores.max(0) > normal_quantile(1 - LEVEL / 4 / asked.sum()) + 0.3) | (far & asked)
    together = 1 - chi2_cdf(2 * asked.sum(), 0.7 * (scores**2).sum()) < LEVEL
    return odd if odd.any() or not together else scores.max(0) >= min(2.5, scores.max())
