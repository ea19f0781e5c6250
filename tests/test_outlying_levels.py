"""Labels that the rest of their row contradicts."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellreg import CellRegWarning, cellmr
from cellreg.mislabels import outlying_levels

FORMULA = "u + v + w ~ x + kind"
COLUMNS = ["row", "column", "observed", "expected", "probability"]


def sample(n, seed):
    rng = np.random.default_rng(seed)
    kind = np.arange(n) % 3
    data = pd.DataFrame(rng.normal(size=(n, 4)) + np.outer(kind, [6, -6, 5, 0]), columns=["u", "v", "w", "x"])
    return data.assign(kind=np.array(["a", "b", "c"])[kind]).rename(index="r{}".format)


@pytest.fixture(scope="module")
def mislabelled():
    data = sample(120, 0)
    data.loc["r3", "kind"] = "c"
    data.loc["r7", "u"] += 6  # a wrong cell, which alone would suit the next level
    return data


@pytest.mark.parametrize("options", [{}, {"method": "cellMR", "rank": 2}, {"penalty": "lasso", "ridge": 0.01}])
@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
def test_a_wrong_label_is_told_from_a_wrong_cell_and_is_not_changed(mislabelled, options):
    res = pickle.loads(pickle.dumps(cellmr(FORMULA, mislabelled, **options)))
    found = res.outlying_levels()
    assert found[COLUMNS[:4]].to_numpy().tolist() == [["r3", "kind", "c", "a"]]
    assert found.probability[0] > 0.95
    assert res.cleaned().kind["r3"] == "c"


def test_the_predictors_alone_can_contradict_a_label(mislabelled):
    assert cellmr("x ~ u + v + w + kind", mislabelled).outlying_levels().row.tolist() == ["r3"]


def test_a_verified_label_is_not_reported(mislabelled):
    assert cellmr(FORMULA, mislabelled, verified=["kind"]).outlying_levels().empty


def test_a_model_without_labels_has_an_empty_list(mislabelled):
    found = cellmr("u ~ v", mislabelled).outlying_levels()
    assert found.columns.tolist() == COLUMNS
    assert found.attrs["checked"] == []


def test_new_rows_are_checked_under_the_fitted_model():
    fit = cellmr(FORMULA, sample(120, 1), method="refined")._fit
    new = sample(30, 2)
    new.loc["r4", "kind"] = "a"
    table = fit.design.read(new)
    assert outlying_levels(fit, table).empty
    found = outlying_levels(fit, replace(table, endog=new[["u", "v", "w"]].to_numpy()))
    assert found[COLUMNS[:4]].to_numpy().tolist() == [["r4", "kind", "a", "b"]]


def test_swapped_samples_among_many_correlated_responses():
    rng = np.random.default_rng(3)
    arm = np.arange(12) % 2
    noise = 0.3 * rng.normal(size=(12, 3)) @ rng.normal(size=(3, 300)) + 0.5 * rng.normal(size=(12, 300))
    genes = pd.DataFrame(noise + 3 * np.outer(arm, np.arange(300) < 40)).add_prefix("g")
    assert cellmr(". ~ arm", genes.assign(arm=arm)).outlying_levels().empty
    with pytest.warns(CellRegWarning, match="contradict the label 'arm' in 2 rows"):
        res = cellmr(". ~ arm", genes.assign(arm=np.r_[1, 0, arm[2:]]))
    assert res.outlying_levels().set_index("row").expected.to_dict() == {0: 0, 1: 1}
