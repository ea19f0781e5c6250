"""Rows with a missing level stay in the fit, which sums over the levels that they may have."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression
from statsmodels.tools.numdiff import approx_hess

from cellreg import CellRegWarning, cellmr
from cellreg.engine.estimators.refined import whole
from cellreg.engine.models.level_probabilities import LOGIT_VARIANCE, fit_level_model, fit_multinomial

FORMULA = "y ~ x * g"


@pytest.fixture(scope="module")
def data():
    """A level is far more often missing where the response is high."""
    rng = np.random.default_rng(0)
    level = rng.integers(2, size=600)
    x = rng.normal(size=600) + level
    y = 1.5 * level + x * (0.5 + level) + rng.normal(size=600)
    known = rng.random(600) > np.where(y > 1.5, 0.6, 0.1)
    return pd.DataFrame({"y": y, "x": x, "g": np.where(known, np.array(["a", "b"])[level], None)})


@pytest.fixture(scope="module")
def res(data):
    return cellmr(FORMULA, data)


@pytest.fixture(scope="module")
def likelihood_fit(data):
    """The Gaussian regression and the logistic model of the level, by maximum likelihood; and the standard errors."""
    x = data.x.to_numpy()
    y = data.y.to_numpy()

    def loss(p):
        logs = []
        for level, name in enumerate("ab"):
            mean = p[0] + p[1] * x + level * (p[2] + p[3] * x)
            log = -np.logaddexp(0, (1 - 2 * level) * (p[4] + p[5] * x)) - p[6] - ((y - mean) / np.exp(p[6])) ** 2 / 2
            logs.append(np.where(data.g.isna() | (data.g == name), log, -np.inf))
        return -logsumexp(logs, axis=0).sum()

    found = minimize(loss, np.zeros(7)).x
    return found, np.sqrt(np.diag(np.linalg.inv(approx_hess(found, loss))))


@pytest.mark.parametrize("target", ["typical", "mean"])
def test_estimates_and_standard_errors_are_those_of_maximum_likelihood(res, likelihood_fit, target):
    fit = res.refit(target=target)
    estimate, std_errors = (each[:4] for each in likelihood_fit)
    assert fit.nobs == 600
    np.testing.assert_array_less(np.abs(fit.params.y - estimate), 0.25 * std_errors)
    np.testing.assert_allclose(fit.bse.y, std_errors, rtol=0.12)


def test_a_new_row_averages_over_its_levels_given_its_predictors(res, likelihood_fit):
    loaded = pickle.loads(pickle.dumps(res))
    found = loaded.get_prediction(pd.DataFrame({"x": 1.5, "g": ["a", "b", None]}))
    a, b, unknown = found.predicted_mean.y
    probability = 1 / (1 + np.exp(-likelihood_fit[0][4] - 1.5 * likelihood_fit[0][5]))
    assert (unknown - a) / (b - a) == pytest.approx(probability, abs=0.02)
    assert found.se_mean.y[2] == pytest.approx((b - a) * np.sqrt(probability * (1 - probability)), rel=0.05)


def test_the_fitted_values_are_the_predictions(res, data):
    np.testing.assert_allclose(res.predict(data.drop(columns="y")), res.fittedvalues)


def test_the_summary_counts_the_missing_levels(res, data):
    assert f"Missing levels: {data.g.isna().sum()} in 'g'" in " ".join(res.summary().as_text().split())


def test_a_long_table_gives_the_same(res, data, monkeypatch):
    monkeypatch.setattr(whole, "MOST_ROWS", 400)
    long = cellmr(FORMULA, data)
    np.testing.assert_array_less(np.abs(long.params - res.params), 0.4 * res.bse)


@pytest.mark.parametrize("options", [{"method": "cellMR", "rank": 1, "ridge": 0}, {"penalty": "lasso", "ridge": 0.01}])
def test_another_estimator_leaves_the_rows_out_and_says_so(data, options):
    some = data[:150]
    with pytest.warns(CellRegWarning) as caught:
        fit = cellmr("y ~ x + g", some, **options)
        complete = cellmr("y ~ x + g", some.dropna(), **options)
    assert sum("can sum over the possible levels" in str(each.message) for each in caught) == 1
    pd.testing.assert_frame_equal(fit.params, complete.params)


def test_a_level_is_not_filled_into_an_empty_cell():
    rng = np.random.default_rng(1)
    cells = rng.integers(3, size=90)
    data = pd.DataFrame({"a": np.array(["u", "u", "v"])[cells], "b": np.array(["p", "q", "p"])[cells]})
    data["y"] = cells + rng.normal(size=90)
    data.loc[:9, "b"] = None
    with pytest.warns(CellRegWarning):
        fit = cellmr("y ~ a * b", data)
    assert (fit.impute().loc[data.a == "v", "b[T.q]"] == 0).all()
    assert fit.params.y["a[T.v]"] == pytest.approx(smf.ols("y ~ a + b", data).fit().params["a[T.v]"], abs=0.15)


def test_the_multinomial_regression_is_scikit_learns():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(200, 2))
    level = (x @ rng.normal(size=(2, 3)) + rng.gumbel(size=(200, 3))).argmax(1)
    found = fit_multinomial(np.column_stack([np.ones(200), x]), np.eye(3)[level], np.ones(200))
    expected = LogisticRegression(C=LOGIT_VARIANCE / 2, tol=1e-10).fit(x, level)
    np.testing.assert_allclose(found[1:], expected.coef_.T, atol=1e-4)


def test_two_missing_levels_have_their_joint_frequencies():
    counts = np.array([400, 100, 50, 450])
    pairs = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    none = np.empty((1000, 0))
    model = fit_level_model(none, pairs.repeat(counts, 0), np.array([2, 2]), none, np.ones(1000))
    logs = model.log_prior(none[:4], pairs, np.ones((4, 2), dtype=bool), np.zeros(4, dtype=int))
    np.testing.assert_allclose(np.exp(logs), counts / 1000, atol=1e-3)
