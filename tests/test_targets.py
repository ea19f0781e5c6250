"""What is estimated, and the design of the study: the mean, sampling weights, time and empty cells."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from cellreg import CellRegError, CellRegWarning, cellmr


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def costs(rng):
    data = pd.DataFrame({"age": rng.normal(size=1500), "arm": np.arange(1500) % 2})
    return data.assign(y=np.exp(0.4 * data.age + 0.3 * data.arm + 0.9 * rng.normal(size=1500)))


def test_a_long_tail_stays_in_the_mean_and_gross_cells_go(costs):
    plain, spoilt = smf.ols("y ~ age + arm", costs).fit(cov_type="HC3"), costs.copy()
    spoilt.loc[:9, "y"] *= 1000
    spoilt.loc[10:29, "age"] += 12
    for data in costs, spoilt:
        fit = cellmr("y ~ age + arm", data, target="mean")
        assert (np.abs(fit.params.y - plain.params) < plain.bse).all()
        assert_allclose(fit.bse.y, plain.bse, rtol=0.3)
    assert fit.target.tolist() == ["mean"] and fit.cell_flags.y[:10].all() and "describe the mean" in str(fit.summary())


def test_the_default_says_where_the_typical_row_is_not_the_mean(costs):
    with pytest.warns(CellRegWarning, match='typically, but .* on average.*target="mean"'):
        fit = cellmr("y ~ age + arm", costs)
    table = fit.sensitivity().set_index("term")
    assert fit.target.y == "typical" and cellmr("y ~ age + arm", costs, target="typical").params.equals(fit.params)
    assert_allclose(table["least_squares"], smf.ols("y ~ age + arm", costs).fit().params)
    assert_allclose(table["mean"], cellmr("y ~ age + arm", costs, target="mean").params_corrected.y)
    assert_allclose(table[["corrected", "std_error"]], fit.tidy()[["corrected", "std_error"]])


def test_each_response_gets_its_own_target(rng):
    data = pd.DataFrame({"x": rng.normal(size=400)})
    data = data.assign(count=rng.poisson(np.exp(0.4 * data.x)), size=data.x + rng.normal(size=400))
    data.loc[:19, "count"] = np.nan
    fit = cellmr("count + size ~ x", data)
    assert fit.target.to_dict() == {"count": "mean", "size": "typical"}
    assert_allclose(fit.params["count"], smf.ols("count ~ x", data).fit().params, atol=0.04)
    assert_allclose(fit.sensitivity().least_squares[:2], smf.ols("count ~ x", data).fit().params)


@pytest.mark.parametrize(("effect", "told"), [(30, "gather where 'arm' is 1"), (10, "on average")])  # or a long tail
@pytest.mark.filterwarnings("ignore:.*So they are taken as real")
def test_outliers_that_gather_in_one_level_are_told(effect, told):
    rng, arm = np.random.default_rng(0), np.arange(200) % 2
    data = pd.DataFrame({"arm": arm, "y": rng.normal(size=200) + effect * arm * (rng.random(200) < 0.3)})
    with pytest.warns(CellRegWarning, match=f'{told}.*target="mean"'):
        fit = cellmr("y ~ arm", data)
    assert fit.refit(target="mean").params.y.arm == pytest.approx(data.groupby("arm").y.mean().diff()[1], abs=0.1)


def test_sampling_weights_undo_confounding_and_precision_weights_say_that_they_cannot(rng):
    z = rng.normal(size=3000)
    chance = 1 / (1 + np.exp(-z))
    drug = 1 * (rng.random(3000) < chance)
    data = pd.DataFrame({"drug": drug, "w": 1 / np.where(drug, chance, 1 - chance), "y": 2 * z + rng.normal(size=3000)})
    plain = smf.wls("y ~ drug", data, weights=data.w).fit(cov_type="HC3")
    fit = cellmr("y ~ .", data.assign(y=data.y + 40 * (np.arange(3000) < 90)), sampling_weights="w")
    assert fit.params.y.drug == pytest.approx(plain.params.drug, abs=0.6 * plain.bse.drug)
    assert fit.bse.y.drug == pytest.approx(plain.bse.drug, rel=0.25) and fit.target.y == "mean"
    with pytest.warns(CellRegWarning) as caught:
        cellmr("y ~ drug", data, weights="w")
    assert any("sampling_weights=" in str(each.message) for each in caught)


def test_time_widens_a_trends_interval_as_the_series_own_correlation_asks(rng):
    errors = np.convolve(rng.normal(size=449), 0.6 ** np.arange(50), "valid")
    data = pd.DataFrame({"t": np.arange(400.0), "y": errors}).sample(frac=1, random_state=0)
    with pytest.warns(CellRegWarning, match="time="):
        naive = cellmr("y ~ t", data, refine=True)
    assert cellmr("y ~ t", data, time="t").bse.y.t / naive.bse.y.t == pytest.approx(np.sqrt(1.6 / 0.4), rel=0.35)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling_weights": -np.ones(1500)}, "sampling weights are negative"),
        ({"sampling_weights": np.ones(1500), "target": "typical"}, "do not go with"),
        ({"time": ["a"] * 1500}, "text or labels"),
        ({"time": np.full(1500, np.nan)}, "missing or infinite"),
        ({"target": "mean", "refine": False}, "only the refinement"),
        ({"target": "median"}, "'auto', 'mean' or 'typical'"),
    ],
)
def test_bad_arguments_are_named(costs, options, message):
    with pytest.raises(CellRegError, match=message):
        cellmr("y ~ age", costs, **options)


def test_one_treated_cluster_warns(rng):
    site = np.arange(40).repeat(10)
    data = pd.DataFrame(
        {"site": site, "policy": 1 * (site == 0), "y": rng.normal(size=40)[site] + rng.normal(size=400)}
    )
    with pytest.warns(CellRegWarning, match="Only 1 cluster can show"):
        cellmr("y ~ policy", data, clusters="site", target="mean")


@pytest.mark.parametrize("empty", [("a", "v"), ("c", "v")])
def test_an_empty_cell_is_tested_on_what_can_be_estimated(rng, empty):
    cells = [(a, b, i + 4 * j) for i, a in enumerate("abc") for j, b in enumerate("uv") if (a, b) != empty]
    data = pd.DataFrame(cells * 12, columns=["A", "B", "y"])
    with pytest.warns(CellRegWarning) as caught:
        fit = cellmr("y ~ A * B", data.assign(y=data.y + rng.normal(size=60)))
    assert f"no row where 'A' is '{empty[0]}' and 'B' is 'v'" in str(caught[-1].message)
    fit = pickle.loads(pickle.dumps(fit))
    with pytest.warns(CellRegWarning, match="reference level"):
        test = fit.wald_test_terms().loc["A:B"]
    assert test.df == 1 and test.statistic == pytest.approx(fit.compare("~ A + B").statistic)
    assert np.isfinite(fit.predict(data)).all().all()
    with pytest.warns(CellRegWarning, match="arbitrary"):
        fit.predict({"A": empty[0], "B": "v"})
    with pytest.warns(CellRegWarning, match="1 of the 6 means are NaN"):
        means = fit.marginal_means("A", by="B").set_index(["A", "B"])["mean"]
    assert np.isnan(means[empty]) and np.abs(means - data.groupby(["A", "B"]).y.mean()).max() < 0.8


def test_dropout_that_depends_on_an_earlier_visit_goes_to_the_refinement(rng):
    arm, (shared, own) = np.arange(2000) % 2, rng.normal(size=(2, 2000))
    first, last = arm + shared, arm + 0.8 * shared + 0.6 * own
    data = pd.DataFrame(
        {"arm": arm, "first": first, "last": np.where(first + 0.3 * rng.normal(size=2000) < 0, np.nan, last)}
    )
    fit = cellmr("first + last ~ arm", data, target="typical")
    assert "whether 'last' is missing depends on other columns" in " ".join(str(fit.summary()).split())
    assert fit.params.loc["arm", "last"] == pytest.approx(1, abs=0.12)
