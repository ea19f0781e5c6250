"""Calls that mean another model than a linear one with precision weights. Each remedy is run as it is printed."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr
from cellreg.formula import Sampling, from_formula


@pytest.fixture
def df():
    rng = np.random.default_rng(1)
    x = rng.normal(size=200)
    data = pd.DataFrame(
        {"x": x, "t": rng.uniform(1, 9, 200), "n": rng.integers(20, 40, 200), "id": np.arange(200) // 4}
    )
    return data.assign(
        y=rng.poisson(data.t * np.exp(0.5 * x)),
        k=rng.binomial(data.n, 1 / (1 + np.exp(-0.5 * x))),
        time=rng.exponential(np.exp(-0.5 * x)),
        event=1,
        z=x + rng.normal(size=200),
    )


def build(formula, data, **sampling):
    return from_formula(formula, data, {}, Sampling(**sampling))


def advised_slope(message, data):
    imports, call = re.search(r"(import statsmodels.api as sm); (.*?\.fit\(\))", str(message)).groups()
    names = {"data": data}
    exec(imports, names)
    return np.asarray(eval(call, names).params)[-1]


def test_a_survival_formula(df):
    with pytest.raises(CellRegError, match="model is linear") as refusal:
        build("Surv(time, event) ~ x", df)
    assert advised_slope(refusal.value, df) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("left", ["cbind(k, n - k)", "cbind(I(n-k), k)", "cbind(k, rest)"])
def test_successes_and_failures(df, left):
    with pytest.warns(CellRegWarning, match="model is linear") as caught:
        table = build(f"{left} ~ x", df.assign(rest=40 - df.k))[1]
    assert table.endog.shape == (200, 2)
    assert advised_slope(caught[0].message, df) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("offset", ["log(t)", "np.log(t / 100)", "log_t"])
def test_a_count_with_a_log_offset(df, offset):
    with pytest.warns(CellRegWarning, match="Poisson.*model is linear") as caught:
        build(f"y ~ x + offset({offset})", df.assign(log_t=np.log(df.t)))
    assert advised_slope(caught[0].message, df) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    "formula",
    ["cbind(y, k) ~ x", "cbind(z, t - z) ~ x", "k + I(n - k) ~ x", "k ~ x + offset(n)", "log(t) ~ x + offset(log(n))"],
)
def test_linear_models_that_look_alike_get_no_warning(df, formula, recwarn):
    build(formula, df)
    assert not recwarn


def test_a_frequency_table_as_weights(df):
    rows = pd.DataFrame({"x": df.x.round(), "z": df.z.round()})
    table = rows.value_counts().reset_index(name="n")
    with pytest.warns(CellRegWarning, match=f"frequency weights.*{len(table)} observations, not 200") as caught:
        build("z ~ x", table, weights="n")
    names = {"data": table, "np": np}
    exec(re.search(r"with (data = .*)\.$", str(caught[0].message))[1], names)
    assert sorted(zip(names["data"].x, names["data"].z, strict=True)) == sorted(zip(rows.x, rows.z, strict=True))
    with pytest.warns(CellRegWarning, match="frequency weights"):
        build("z ~ x", df.rename(columns={"n": "Freq"}), weights="Freq")


def test_whole_numbers_may_be_precisions(df, recwarn):
    build("z ~ x", df, weights="n")
    build("z ~ x", df.round(), weights="n")
    assert not recwarn


@pytest.mark.parametrize("method", ["auto", "cellMR"])
def test_equal_weights_give_the_unweighted_fit(df, method):
    plain = cellmr("z ~ x", df, method=method, n_boot=50)
    weighted = cellmr("z ~ x", df, method=method, n_boot=50, weights=np.full(200, 0.3))
    assert weighted.method == plain.method
    assert_frame_equal(weighted.params, plain.params, check_exact=True)
    new = df.head(2)
    expected = plain.get_prediction(new).summary_frame()
    assert_frame_equal(weighted.get_prediction(new, weights=[0.3, 0.3]).summary_frame(), expected)
    assert_frame_equal(
        weighted.get_prediction(new, weights=[1.2, 1.2]).summary_frame(),
        plain.get_prediction(new, weights=[4, 4]).summary_frame(),
    )


def reloaded(res):
    return pickle.loads(pickle.dumps(res))


@pytest.mark.filterwarnings("ignore:The weights do not:cellreg.CellRegWarning")
@pytest.mark.parametrize("reopen", [lambda res: res, reloaded])
def test_a_refit_keeps_the_terms_of_a_dot(df, reopen):
    data = df[["z", "x", "id", "t"]]
    expected = cellmr("z ~ x", data, method="refined").params
    res = reopen(cellmr("z ~ .", data, clusters="id", weights="t", method="refined"))
    assert_frame_equal(res.refit(clusters=None, weights=None).refit().params, expected)
    res = reopen(CellMR(data.z, data[["x", "id"]]).fit(clusters="id", method="refined"))
    assert_frame_equal(res.refit(clusters=None).params, expected)
    res = cellmr(". ~ x", data[["z", "x", "t"]], time="t", method="refined")
    assert_frame_equal(reopen(res).refit(time=None).params, expected)


def test_a_loaded_fit_keeps_times_that_its_formula_removes(df):
    res = cellmr("z ~ . - t", df[["z", "x", "t"]], time="t")
    assert_allclose(reloaded(res).refit().refit().bse, res.bse)
