"""One contract, on every estimator. A new estimator adds one entry to `CALLS`."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cellreg import CellRegError, cellmr
from cellreg.engine.select import ESTIMATORS, FEATURES

N = 100
# How each estimator is reached: the options, the number of further responses, and what the formula adds.
CALLS = {
    "paper": ({"method": "paper", "rank": 1, "ridge": 0, "n_boot": 20}, 0, ""),
    "cellMR": ({"method": "cellMR", "n_boot": 100}, 0, ""),
    "refined": ({"method": "refined"}, 0, ""),
    "many responses": ({}, 55, ""),
    "lasso": ({"penalty": "lasso", "ridge": 1e-5}, 0, ""),
    "mixed": ({}, 0, " + (1 | group)"),
}
OPTIONS = {
    "weights": {"weights": 1.0 + np.arange(N) % 3 / 2},
    "sampling_weights": {"sampling_weights": 1.0 + np.arange(N) % 3},
    "time": {"time": np.arange(N)},
    "verified": {"verified": ["a"]},
    "target='mean'": {"target": "mean"},
    "clusters": {"clusters": np.arange(N) // 2},
}
every_estimator = pytest.mark.parametrize("name", CALLS)


def supporting(feature):
    return pytest.mark.parametrize("name", [name for name in CALLS if feature in ESTIMATORS[name].supports])


def table(name, errors=lambda rng, shape: rng.normal(size=shape), n=N):
    """Responses y0, y1 and so on, each 1 + a - b / 2 plus its errors."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    y = 1 + (data.a - data.b / 2).to_numpy()[:, None] + errors(rng, (n, 2 + CALLS[name][1] * n // N))
    return data.join(pd.DataFrame(y).add_prefix("y")).assign(group=np.arange(n) % 10)


def fit(name, data, **changes):
    """The result, and the text of its warnings."""
    options, _, terms = CALLS[name]
    formula = " + ".join(data.filter(like="y")) + " ~ a + b" + terms
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = cellmr(formula, data, **options | changes)
    assert res._fit.estimate.estimator == name
    return res, " ".join(str(each.message) for each in caught)


def summary(res):
    return " ".join(res.summary(inference=False).as_text().split())


def test_every_estimator_is_held_to_the_contract():
    assert set(CALLS) == set(ESTIMATORS)
    assert all(estimator.supports <= FEATURES for estimator in ESTIMATORS.values())


@every_estimator
def test_the_summary_names_the_estimator_and_saving_keeps_it_whole(name):
    res = fit(name, table(name))[0]
    assert res.method in ("cellMR", "refined", "paper")
    assert res.converged
    assert ESTIMATORS[name].label in summary(res)
    loaded = pickle.loads(pickle.dumps(res))
    assert summary(loaded) == summary(res)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_allclose(loaded.bse, res.bse, rtol=1e-6)


@every_estimator
@pytest.mark.parametrize("option", OPTIONS)
def test_an_option_is_taken_or_refused_in_words(name, option):
    data = table(name)
    if option in ESTIMATORS[name].supports:
        slopes = fit(name, data, **OPTIONS[option])[0].params.loc[["a", "b"], "y0"]
        assert_allclose(slopes, [1, -0.5], atol=0.35)
    elif not CALLS[name][0] and not CALLS[name][2]:  # nothing asks for this estimator, so another takes over
        assert cellmr(". ~ a + b", data.drop(columns="group"), **OPTIONS[option])._fit.estimate.estimator != name
    else:
        with pytest.raises(CellRegError, match=f"(no|not cover) {option}"):
            fit(name, data, **OPTIONS[option])


@pytest.mark.parametrize("name", [name for name in CALLS if name != "paper"])  # the paper works in the data's units
def test_units_signs_and_the_order_of_the_rows_change_nothing(name):
    data = table(name)
    data.loc[3, "a"] = 12
    data.loc[7, "y0"] = -15
    plain = fit(name, data)[0]
    moved = fit(name, data.assign(a=5 - 1000 * data.a, y0=data.y0 / 100).sample(frac=1, random_state=1))[0]
    assert_allclose(moved.params.y0[["a", "b"]] * [-1e5, 100], plain.params.y0[["a", "b"]], atol=0.005)
    assert moved.cell_flags.sort_index()[["a", "y0"]].equals(plain.cell_flags[["a", "y0"]])


@every_estimator
def test_a_far_cell_is_flagged_loses_its_weight_and_moves_little(name):
    data = table(name)
    clean = fit(name, data)[0]
    data.loc[3, "a"] = 25
    data.loc[7, "y0"] = -30
    data.loc[9, "b"] = np.nan
    res = fit(name, data)[0]
    for row, column in (3, "a"), (7, "y0"):
        assert res.cell_flags.loc[row, column]
        assert res.cell_weights.loc[row, column] * res.case_weights[row] < 0.05
    assert res.cell_weights.loc[9, "b"] == 0
    assert not res.cell_flags.loc[9, "b"]
    assert_allclose(res.params.y0, clean.params.y0, atol=0.15)


@supporting("verified")
def test_the_mean_of_verified_cells_is_least_squares(name):
    data = table(name, lambda rng, shape: rng.standard_t(2, shape))
    res = fit(name, data, target="mean", verified=list(data.columns.drop("group")))[0]
    expected = np.linalg.lstsq(np.column_stack([np.ones(N), data.a, data.b]), data.y0, rcond=None)[0]
    assert_allclose(res.params_corrected.y0, expected, atol=1e-3)
    assert not res.cell_flags.any(axis=None)


@supporting("target='mean'")
def test_both_targets_mean_the_same_and_their_difference_warns(name):
    data = table(name, lambda rng, shape: rng.lognormal(size=shape), n=300)
    alone = {target: cellmr("y0 ~ a + b", data, method="refined", target=target) for target in ("typical", "mean")}
    gap = alone["mean"].params.y0.Intercept - alone["typical"].params.y0.Intercept
    for target, reference in alone.items():
        intercept = fit(name, data, target=target)[0].params.y0.Intercept
        assert abs(intercept - reference.params.y0.Intercept) < gap / 3
    assert 'target="mean"' in fit(name, data)[1]


@every_estimator
def test_dependent_rows_warn_or_the_summary_says_that_they_were_not_checked(name):
    data = table(name, lambda rng, shape: rng.normal(size=shape)[np.arange(N) // 4] + 0.2 * rng.normal(size=shape))
    res, said = fit(name, data)
    skipped = "whether the rows are independent" in summary(res)
    assert ("Rows look dependent" in said) != skipped


@supporting("weights")
def test_weights_that_are_no_precisions_warn_or_the_summary_says_that_they_were_not_checked(name):
    weights = np.random.default_rng(1).lognormal(sigma=1.5, size=N)
    res, said = fit(name, table(name), weights=weights)
    skipped = "whether the weights behave as precisions" in summary(res)
    assert ("do not behave as precisions" in said) != skipped
