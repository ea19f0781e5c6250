"""Whether cellMR suits a table: are the clean cells Gaussian, and do the errors have a constant variance?

Outliers alone are no reason to leave cellMR, so the tests look only at the cells that the refinement takes as clean.
"""

import numpy as np

from cellreg.engine.estimators.refined.dependence import has_near_copies
from cellreg.engine.estimators.refined.small_groups import small_groups
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.findings import Finding, clear, found
from cellreg.engine.limits import MAX_INTERVAL_COLUMNS
from cellreg.engine.models.constants import BAD_RATE
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import chi2_cdf, normal_quantile
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import Options, Problem

# Each way in which a table departs from cellMR's model, with its columns among the variables and then the responses.
Misfits = dict[str, list[int]]
# Those of a table that may well be Gaussian.
PRECAUTIONS = {"few rows", "small levels", "small group", "missing beside factors", "many columns", "exact"}

LEVEL = 0.004  # of each kind of test, over all columns
CLEAN = 0.3  # the outlier probability below which a cell counts as clean
GAUSSIAN_L_KURTOSIS = 0.1226
HARMLESS = np.array([[0.03], [0.02]])  # an L-skewness and an excess L-kurtosis, however many rows show them
NO_GAUSSIAN = 5.0  # in standard deviations: a clean cell this far out is no Gaussian's
SKEW_ALLOWANCE = 0.3  # on the critical normal score, since the L-moments of few rows have longer tails than that
MIN_ROWS = 80  # with fewer the tests here are blind, and cellBoot's intervals vary much from sample to sample
MIN_CLUSTERS = 20
ROWS_PER_LEVEL = 20  # with fewer, the robust effects of the levels take a part of the continuous columns' variation
MIN_TESTED = 10  # values, or missing values, of a column
MAX_MISSING = 0.5
MAX_CONDITION = 1e4
MIN_ERROR_SCALE = 5e-4  # of a response's scale; cellBoot's simulation has no smaller variance than 10⁻⁶


def find_misfits(state: State, options: Options) -> Misfits:
    """Each reason against cellMR that applies to the table of the refinement's `state`."""
    problem = state.problem
    answered = problem.take(np.flatnonzero(~np.isnan(problem.endog).all(1)))
    by_column = _test_predictors(state) | _test_errors(state, options) | _test_missing(answered, options)
    by_column["ties"][-problem.endog.shape[1] :] = state.scale.is_discrete
    misfits = {reason: np.flatnonzero(columns).tolist() for reason, columns in by_column.items() if columns.any()}

    n = len(answered.endog)
    discrete = problem.exog[:, problem.discrete]
    # Whoever asks for cellMR, or sets its rank, means to use it on a short table too.
    wanted = options.method == "cellMR" or options.ranks is not None
    few_clusters = problem.clusters is not None and problem.clusters.max() + 1 < MIN_CLUSTERS
    by_table = {
        "discrete gaps": np.isnan(discrete).any(1).mean() > BAD_RATE,  # cellMR fills them with a mean
        "small levels": fixed_basis(discrete).vectors.shape[1] - 1 > len(discrete) / ROWS_PER_LEVEL,
        # Resamples of so few rows understate their variance, and cellMR would take a wider one for outliers.
        "small group": not wanted
        and any(len(rows) < ROWS_PER_LEVEL for rows in small_groups(problem, own_effect=True)),
        "many columns": (problem.p < n or not wanted) and problem.p + problem.endog.shape[1] > MAX_INTERVAL_COLUMNS,
        "few rows": n < MIN_ROWS and not wanted,
        "few clusters": n >= MIN_ROWS and few_clusters and not wanted,
        "twins": has_near_copies(state),
    }
    return misfits | {reason: [] for reason, applies in by_table.items() if applies}


def misfit_findings(misfits: Misfits, problem: Problem) -> tuple[Finding, ...]:
    """The same as records."""
    m = problem.variables.shape[1]
    findings = tuple(
        found(
            "gaussian model",
            reason=reason,
            variables=[j for j in columns if j < m],
            responses=[j - m for j in columns if j >= m],
        )
        for reason, columns in misfits.items()
    )
    return findings or (clear("gaussian model"),)


def _test_predictors(state: State) -> dict[str, Flags]:
    """By reason, the variables (m + q,) whose clean values are not jointly Gaussian, given the discrete columns."""
    problem = state.problem
    candidates = state.candidates
    transforms = candidates.model.transforms
    is_clean = (state.outlier_prob[0] < CLEAN) & (candidates.log_odds <= 0) & state.kept[:, None]
    x = np.where(is_clean, problem.variables, np.nan)
    observed = ~np.isnan(x)
    n, m = x.shape
    tied = transforms.heaps[0] == transforms.heaps[1]
    tied[m - problem.tied.sum() :] = True

    offsets = x - transforms.centre
    basis = fixed_basis(problem.exog[:, problem.discrete]).vectors
    level_means = np.zeros(x.shape)
    for _ in range(3 if basis.shape[1] <= n / 2 else 0):
        level_means = basis @ (basis.T @ np.where(observed, offsets, level_means))
    marginal = _non_gaussian(offsets - level_means, ~tied & (candidates.model.standardiser.scale > 0.01))
    marginal |= transforms.tied & ~tied  # a second mode

    cells = candidates.model.given(candidates.scored.z, ~observed)
    residuals = np.where(observed, (candidates.scored.z - cells.expected) / np.sqrt(cells.variances), np.nan)
    inexact = np.median(cells.variances, axis=0) > 1e-3
    conditional = _non_gaussian(residuals, (np.arange(m) < problem.p) & ~tied & inexact & (m > 1))
    by_reason = {
        "shape": marginal,
        "relation": conditional & ~marginal.any(),
        "ties": tied,
        "singular": np.pad(_nearly_singular(x[:, : problem.p]), (0, m - problem.p)),
    }
    return {reason: np.pad(columns, (0, problem.endog.shape[1])) for reason, columns in by_reason.items()}


def _test_errors(state: State, options: Options) -> dict[str, Flags]:
    """By reason, the responses (m + q,) whose errors are not Gaussian, or are heteroscedastic."""
    fit = state.fit
    n, q = state.rows.y.shape
    is_clean = ~np.isnan(state.rows.y) & (state.outlier_prob[1] < CLEAN) & state.kept[:, None]
    if q > 2:  # a row that is off in many responses at once is a casewise outlier, even if heavy tails could explain it
        is_clean &= (fit.tail_weights[fit.best] > 0.4)[:, None]
    errors = np.where(is_clean, fit.residuals[fit.best] / np.sqrt(fit.covariances.take(fit.best).variances), np.nan)
    # What an exact or a nearly saturated fit leaves has no shape to speak of.
    tested = (state.errors.scales > 1e-4) & (len(state.solution) < 0.75 * n) & ~state.scale.is_discrete
    by_reason = {
        "errors": _non_gaussian(errors, tested),
        # The p-value is the least of three, and those are too small in their far tail.
        "spread": (state.variance_function.pvalues < LEVEL / 6 / q) & tested,
        "exact": (state.errors.scales < MIN_ERROR_SCALE)
        & (len(state.solution) < 0.75 * n)
        & (options.method != "cellMR"),
    }
    m = state.problem.variables.shape[1]
    return {reason: np.pad(columns, (m, 0)) for reason, columns in by_reason.items()}


def _test_missing(problem: Problem, options: Options) -> dict[str, Flags]:
    """By reason, the columns (m + q,) whose missing values could bias cellMR."""
    values = np.hstack([problem.variables, problem.endog])
    n, d = values.shape
    counts = np.isnan(values).sum(0)
    modelled = (np.arange(d) < problem.p) | (np.arange(d) >= problem.variables.shape[1])
    # cellMR takes the fixed columns' effects from each column's observed cells, and no test can show in time that
    # those are a fair sample. So many missing cells could move an effect by half a standard error.
    at_risk = not problem.continuous.all() and options.method != "cellMR"
    return {
        "gaps": (counts >= MAX_MISSING * n) & modelled,
        "dropout": _missing_selectively(values, problem.exog[:, problem.discrete]),
        "missing beside factors": (counts > np.sqrt(n) / 2) & at_risk,
    }


def _missing_selectively(values: Floats, discrete: Floats) -> Flags:
    """The columns of `values` (n, d) whose being missing is clearly related to another, or to the `discrete` (n, r)."""
    missing = np.isnan(values)
    tested = np.flatnonzero(missing.sum(0) >= MIN_TESTED)
    selective = np.zeros(values.shape[1], dtype=bool)
    if not len(tested):
        return selective
    others = np.hstack([values, discrete])
    observed = 1.0 * ~np.isnan(others)
    offsets = others - median(others.T)
    bounded = zero_missing(np.tanh(ratio(offsets, 2 * median(np.where(offsets == 0, np.nan, np.abs(offsets)).T))))
    bounded = ratio(bounded - ratio(bounded.sum(0), observed.sum(0)), bounded.std(0)) * observed
    counts = missing[:, tested].T @ observed
    variances = counts * (1 - ratio(counts, observed.sum(0))) * ratio((bounded**2).sum(0), observed.sum(0))
    scores = ratio(np.abs(missing[:, tested].T @ bounded), np.sqrt(variances)) * (counts >= MIN_TESTED / 2)
    selective[tested] = scores.max(1) > normal_quantile(1 - LEVEL / 2 / scores.size)
    return selective


def _nearly_singular(x: Floats) -> Flags:
    """The columns of `x` (n, p) in a relation so close that cellBoot cannot resolve it. An exact one is shared."""
    p = x.shape[1]
    complete = x[~np.isnan(x).any(1)]
    if p < 2 or len(complete) < 2 * p:
        return np.zeros(p, dtype=bool)
    offsets = complete - complete.mean(0)
    _, lengths, axes = np.linalg.svd(ratio(offsets, np.linalg.norm(offsets, axis=0)), full_matrices=False)
    close = (lengths < lengths[0] / np.sqrt(MAX_CONDITION)) & (lengths > 1e-6 * lengths[0])
    return (np.abs(axes[close]) > 0.5 / np.sqrt(p)).any(0)


def _non_gaussian(values: Floats, tested: Flags) -> Flags:
    """The `tested` columns (d,) of `values` (n, d) with NaN that are clearly not Gaussian, alone or together.

    The tests use L-moments, since a few outliers that pass as clean hardly move those.
    """
    counts = (~np.isnan(values)).sum(0)
    tested = tested & (counts >= MIN_TESTED)
    if not tested.any():
        return tested
    n = np.maximum(counts, MIN_TESTED)
    ranks = np.arange(len(values))[:, None]
    factors = np.cumprod([np.ones(values.shape)] + [(ranks - i) / (n - 1 - i) for i in range(3)], axis=0)
    mean, b1, b2, b3 = (factors * zero_missing(np.sort(values, axis=0))).sum(1) / n
    l_scale = np.maximum(2 * b1 - mean, 1e-300)
    l_skewness = (6 * b2 - 6 * b1 + mean) / l_scale
    l_kurtosis = (20 * b3 - 30 * b2 + 12 * b1 - mean) / l_scale
    std_errors = np.sqrt([0.1866 / n + 0.8 / n**2, 0.0883 / n + 0.68 / n**2 + 4.9 / n**3])
    scores = np.abs([l_skewness, l_kurtosis - GAUSSIAN_L_KURTOSIS]) / np.maximum(std_errors, HARMLESS / 2) * tested
    far = (np.abs(values - mean) > NO_GAUSSIAN * np.sqrt(np.pi) * l_scale).sum(0) > len(values) // 2000
    alone = (scores.max(0) > normal_quantile(1 - LEVEL / 4 / tested.sum()) + SKEW_ALLOWANCE) | (far & tested)
    # Related columns repeat each other's evidence, so the sum is discounted.
    together = 1 - chi2_cdf(2 * tested.sum(), 0.7 * (scores**2).sum()) < LEVEL
    if alone.any() or not together:
        return alone
    return scores.max(0) >= min(2.5, scores.max())
