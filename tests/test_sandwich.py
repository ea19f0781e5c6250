"""The refinement's sandwich covariance against statsmodels, and its t distribution against SciPy.

With target="mean" and every cell verified the fit is least squares, with the scores x e. The documented covariance is
then statsmodels' sandwich of the scores times sqrt(1 + h), plus terms under equal variances that are of the order of
the leverages h. Uniform errors have no excess kurtosis, so the correction for small groups is 0.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import sandwich_covariance

from cellreg import CellMR, cellmr
from cellreg.engine.estimators.refined import sandwich

N = 600
CLUSTER_SIZE = 5


def least_squares_pair(errors, **options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N, 2)), columns=["a", "b"])
    data["y"] = 1 + data.a - data.b + errors
    fit = cellmr("y ~ a + b", data, target="mean", verified=["y", "a", "b"], **options)
    return fit, smf.ols("y ~ a + b", data).fit()


def leverages(plain):
    return plain.get_influence().hat_matrix_diag


def scores(plain):
    return plain.model.exog * (plain.resid.to_numpy() * np.sqrt(1 + leverages(plain)))[:, None]


def row_correction(plain):
    x = plain.model.exog
    h = leverages(plain)
    return plain.scale * (x.T * h * (1 + h)) @ x


def group_correction(plain, labels, correlation):
    """What fitting takes from the groups' sums, where the errors in a group have this correlation."""
    total = np.zeros((3, 3))
    for label in np.unique(labels):
        size = np.sum(labels == label)
        sums = plain.model.exog[labels == label].sum(0)
        leverage = sums @ plain.normalized_cov_params.to_numpy() @ sums / size
        variance_of_mean = plain.scale * (correlation + (1 - correlation) / size)
        total += variance_of_mean * (1 - 1 / size) * leverage * np.outer(sums, sums)
    return total


def covariance(plain, middle):
    bread = plain.normalized_cov_params.to_numpy()
    return bread @ middle @ bread


def assert_is_sandwich_plus_group_correction(fit, plain, middle, labels):
    """The correction is linear in the correlation, so one number must explain all six entries that are left."""
    uncorrelated = covariance(plain, middle + row_correction(plain) + group_correction(plain, labels, 0))
    slope = covariance(plain, group_correction(plain, labels, 1) - group_correction(plain, labels, 0))
    correlation = (fit.cov_params().iloc[0, 0] - uncorrelated[0, 0]) / slope[0, 0]
    assert_allclose(fit.cov_params(), uncorrelated + correlation * slope, rtol=1e-5)
    residuals = pd.Series(plain.resid.to_numpy())
    within = residuals.groupby(labels).var().mean()
    assert correlation == pytest.approx(1 - within / residuals.var(), abs=0.03)


def test_independent_rows_give_whites_covariance_with_a_leverage_correction():
    fit, plain = least_squares_pair(np.random.default_rng(1).uniform(-1, 1, N))
    assert_allclose(fit.params.y, plain.params, rtol=1e-6)
    middle = sandwich_covariance.S_white_simple(scores(plain)) + row_correction(plain)
    assert_allclose(fit.cov_params(), covariance(plain, middle), rtol=1e-5)
    # Both corrections are h to first order, and HC3's is 2 h.
    assert_allclose(fit.bse.y, plain.HC3_se, rtol=0.002)


def test_clusters_give_the_cluster_robust_standard_errors():
    rng = np.random.default_rng(2)
    labels = np.arange(N) // CLUSTER_SIZE
    fit, plain = least_squares_pair(rng.uniform(-1, 1, N) + rng.uniform(-1, 1, N)[labels], clusters=labels)
    assert_allclose(fit.bse.y, plain.get_robustcov_results("cluster", groups=labels).bse, rtol=0.015)


def test_time_gives_newey_and_wests_covariance_with_a_leverage_correction():
    errors = np.convolve(np.random.default_rng(3).uniform(-1, 1, N + 1), [1, 1], "valid")
    fit, plain = least_squares_pair(errors, time=np.arange(N))
    residuals = plain.resid.to_numpy()
    lag_one = residuals[1:] @ residuals[:-1] / (residuals @ residuals) + 3 / N
    window = round(max(14 * lag_one / (1 - lag_one**2), N ** (1 / 3)))
    middle = sandwich_covariance.S_hac_simple(scores(plain), nlags=window - 1)
    assert_is_sandwich_plus_group_correction(fit, plain, middle, np.arange(N) // window)
    assert_allclose(fit.bse.y, plain.get_robustcov_results("HAC", maxlags=window - 1).bse, rtol=0.025)


@pytest.fixture(scope="module")
def mixed_data():
    """Three correlated responses, of which a rating has the mean as its target."""
    rng = np.random.default_rng(4)
    errors = rng.normal(size=(90, 1)) + 0.5 * rng.normal(size=(90, 3))
    data = pd.DataFrame({"a": rng.normal(size=90), "g": list("uvw") * 30})
    return data.assign(y=2 * data.a + errors[:, 0], rating=np.clip(np.round(errors[:, 1]), -2, 2), z=50 * errors[:, 2])


@pytest.fixture(scope="module")
def mixed(mixed_data):
    return cellmr("y + rating + z ~ a + g", mixed_data, method="refined", n_boot=20_000)


def degrees_of_freedom(fit):
    return fit._fit.bootstrap.sandwich.df


def test_intervals_and_tests_are_students(mixed):
    df = degrees_of_freedom(mixed)
    table = mixed.tidy(0.1)
    assert_allclose(table.pvalue, 2 * stats.t.sf(np.abs(table.corrected / table.std_error), df))
    assert_allclose(table.upper - table.corrected, stats.t.ppf(0.95, df) * table.std_error)
    assert_allclose(np.diag(mixed.cov_params()), table.std_error**2)
    assert mixed.pvalues.y.a < 1e-10

    columns = [(response, term) for response in mixed.params for term in ("g[T.v]", "g[T.w]")]
    effects = mixed.params_corrected.unstack()[columns].to_numpy()
    statistic = effects @ np.linalg.solve(mixed.cov_params().loc[columns, columns], effects)
    assert_allclose(mixed.wald_test_terms().loc["g"], [statistic, stats.f.sf(statistic / 6 * 84 / 89, 6, df), 6])


@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
def test_a_joint_test_of_many_constraints_is_centred_under_the_null():
    pvalues = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        fit = CellMR(rng.normal(size=(100, 10)), rng.normal(size=(100, 4))).fit(method="refined")
        pvalues.append(fit.compare("~ 1").pvalue)
    assert 0.25 < np.mean(pvalues) < 0.75


def test_only_the_draws_move_with_the_seed(mixed):
    other = mixed.refit(random_state=1, n_boot=10)
    pd.testing.assert_frame_equal(other.tidy(), mixed.tidy())
    pd.testing.assert_frame_equal(other.conf_int(simultaneous=True), mixed.conf_int(simultaneous=True))
    pd.testing.assert_frame_equal(other.t_test_pairwise("g"), mixed.t_test_pairwise("g"))
    assert other.compare("~ 1") == mixed.compare("~ 1")
    assert len(other.boot_params) == 10
    assert not other.boot_params.equals(other.refit(random_state=2).boot_params)


@pytest.mark.parametrize("most_joint", [1200, 8])  # one block of responses; blocks of two and of one
def test_the_factors_are_those_of_the_whole_sandwich(mixed_data, monkeypatch, most_joint):
    monkeypatch.setattr(sandwich, "MOST_JOINT", most_joint)
    fit = cellmr("y + rating + z ~ a + g", mixed_data, method="refined")
    assert fit.target.tolist() == ["typical", "mean", "typical"]
    refined = fit._fit.outcome.model.refined
    roots = []
    for response, is_mean in enumerate(refined.means):
        solved = refined.solved[int(is_mean)]
        parts = solved.sandwich
        noise = sandwich.symmetric_root(parts.noise)
        model_based = np.einsum("lj,jab->lajb", sandwich.symmetric_root(parts.correlation), noise).reshape(12, 12)
        moves = solved.state.basis.coefficients(parts.moves(np.vstack([parts.root, model_based])))
        roots.append(moves[:, :, response] * solved.state.scale.scale[response])
    root = np.hstack(roots)
    assert_allclose(fit.cov_params(), root.T @ root, rtol=1e-6)


def test_the_draws_have_that_distribution(mixed):
    draws = mixed.boot_params
    cov = mixed.cov_params().to_numpy()
    std_errors = np.sqrt(np.diag(cov))
    assert_allclose(draws.corr(), cov / np.outer(std_errors, std_errors), atol=0.03)
    assert_allclose((draws.quantile([0.025, 0.975]).T.to_numpy() - mixed.conf_int()).T / std_errors, 0, atol=0.08)


def test_simultaneous_intervals_use_the_correlations(mixed):
    df = degrees_of_freedom(mixed)
    cov = mixed.cov_params().to_numpy()
    std_errors = np.sqrt(np.diag(cov))
    draws = stats.multivariate_t(shape=cov / np.outer(std_errors, std_errors), df=df).rvs(100_000, random_state=0)
    critical = np.diff(mixed.conf_int(simultaneous=True))[:, 0] / (2 * std_errors)
    assert_allclose(critical, np.quantile(np.abs(draws).max(1), 0.95), rtol=0.015)
    assert critical.max() < 0.97 * stats.t.isf((1 - 0.95 ** (1 / 12)) / 2, df)


def test_adjusted_pvalues_are_tukeys_in_a_balanced_design_and_have_no_floor():
    group = np.arange(N) % 4
    # Every group has the same errors, so the sandwich finds equal variances.
    errors = np.random.default_rng(5).uniform(-1, 1, N // 4).repeat(4)
    data = pd.DataFrame({"g": group, "y": errors + np.array([0, 0.1, 0.17, 2])[group]})
    fit = cellmr("y ~ C(g)", data, target="mean", verified=["y"], clusters=np.arange(N))
    pairs = fit.t_test_pairwise("g")
    ranges = np.sqrt(2) * np.abs(pairs.effect / pairs.std_error)
    assert_allclose(pairs.pvalue_adjusted, stats.studentized_range.sf(ranges, 4, degrees_of_freedom(fit)), atol=0.01)
    assert (pairs.pvalue_adjusted >= pairs.pvalue).all()
    assert pairs.pvalue_adjusted.min() < 1e-20
