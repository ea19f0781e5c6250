"""Intervals, p-values and tests agree with the draws and with each other."""

import numpy as np
import pytest
from regressions import regression
from scipy import stats

from cellreg import CellRegError, CellRegWarning, cellmr
from cellreg.inference import hypotheses


@pytest.fixture(scope="module")
def fit():
    data = regression(150, 3, 2, cells=0.03).data
    rng = np.random.default_rng(1)
    return cellmr("y1 + y2 ~ .", data.assign(noise=rng.normal(size=150), g=rng.choice(list("abc"), 150)), n_boot=400)


def test_the_tables_come_from_the_draws(fit):
    draws, ends, tidy = fit.boot_params, fit.conf_int(0.1), fit.tidy(0.1).set_index(["response", "term"])
    assert ends.index.tolist() == [(y, term) for y in fit.params for term in fit.params.index] == draws.columns.tolist()
    np.testing.assert_allclose(ends, draws.quantile([0.05, 0.95]).T)
    np.testing.assert_allclose(fit.cov_params(), draws.cov())
    np.testing.assert_allclose(fit.bse.to_numpy().T.ravel(), draws.std())
    np.testing.assert_allclose(tidy[["lower", "upper"]], ends)
    wide = (fit.params, fit.params_corrected, fit.bse, fit.pvalues)
    assert tidy.loc[("y2", "x1")].tolist()[:4] == [table.loc["x1", "y2"] for table in wide]


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2, 0.5, 0.7])
def test_pvalues_agree_with_the_intervals(fit, alpha):
    table = fit.tidy(alpha)
    assert (table["pvalue"] < alpha).equals((table["lower"] > 0) | (table["upper"] < 0))


def test_a_contrast_is_that_of_the_draws(fit):
    test, draws = fit.t_test("y1:x1 - y2:x1 = 0.3"), fit.boot_params
    assert test.effect[0] == pytest.approx(fit.params_corrected.loc["x1"] @ np.array([1, -1]))
    np.testing.assert_allclose(test.conf_int(0.2)[0], (draws["y1", "x1"] - draws["y2", "x1"]).quantile([0.1, 0.9]))
    assert fit.t_test(f"y1:x1 - y2:x1 = {test.conf_int(0.2)[0, 0]}").pvalue == pytest.approx(0.2)
    assert fit.t_test("y1:noise").pvalue == fit.pvalues.loc["noise", "y1"]


def test_joint_tests(fit):
    table, columns = fit.wald_test_terms(), [("y1", "noise"), ("y2", "noise")]
    assert table["df"].to_dict() == {"Intercept": 2, "x1": 2, "x2": 2, "x3": 2, "noise": 2, "g": 4}
    effect = fit.params_corrected.loc["noise"].to_numpy()
    statistic = effect @ np.linalg.solve(fit.boot_params[columns].cov(), effect)
    redundant = fit.wald_test("y1:noise = 0, y2:noise = 0, y1:noise = y2:noise")
    assert (redundant.statistic, redundant.df) == (pytest.approx(statistic), 2)
    assert table.loc["noise", "statistic"] == pytest.approx(statistic)
    assert table.loc["noise", "pvalue"] == pytest.approx(stats.chi2.sf(statistic, 2), abs=0.06)
    assert table.loc["Intercept", "pvalue"] == 1 / 401


def test_the_wald_test_keeps_its_level_with_many_constraints():
    rng = np.random.default_rng(0)
    pvalues = [hypotheses.wald(rng.normal(size=(200, 20)), rng.normal(size=20), np.zeros(20))[1] for _ in range(1000)]
    assert 0.03 < np.mean(np.array(pvalues) < 0.05) < 0.07


def test_simultaneous_intervals_are_sidaks_for_independent_draws():
    ends = hypotheses.simultaneous_intervals(np.random.default_rng(0).normal(size=(20_000, 30)), np.zeros(30), 0.05)
    np.testing.assert_allclose(ends[:, 1], stats.norm.ppf((1 + 0.95 ** (1 / 30)) / 2), rtol=0.03)


def test_simultaneous_intervals_hold_most_draws_whole(fit):
    ends, draws = fit.conf_int(0.1, simultaneous=True), fit.boot_params
    assert (draws.ge(ends["lower"]) & draws.le(ends["upper"])).all(axis=1).mean() == pytest.approx(0.9, abs=0.005)


def test_what_the_resamples_cannot_support_is_refused(fit):
    small = cellmr("y1 + y2 + y3 ~ .", regression(40).data, rank=1, ridge=0, n_boot=50)
    with pytest.raises(CellRegError, match="18 constraints.*n_boot=180"):
        small.wald_test(np.eye(18))
    with pytest.warns(CellRegWarning, match="cannot resolve alpha=0.001"):
        small.conf_int(0.001)
    with pytest.raises(CellRegError, match="contradict"):
        fit.wald_test("y1:x1 = 0, y1:x1 = 1")
    with pytest.raises(CellRegError, match="alpha must lie between 0 and 1"):
        fit.conf_int(95)
