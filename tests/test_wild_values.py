"""Wild values in 0/1 columns and ratings, and numbers that only look like codes or totals."""

import pickle

import numpy as np
import pandas as pd
import pytest

from cellreg import CellRegWarning, cellmr
from cellreg.formula import from_formula


@pytest.fixture(scope="module")
def clean():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=70), "smoke": rng.integers(2, size=70), "score": rng.integers(1, 6, 70)})
    return data.assign(y=data.x - 3 * data.smoke + data.score + rng.normal(size=70))


def with_value(data, column, value):
    return data.assign(**{column: data[column].mask(data.index == 5, value)})


@pytest.mark.parametrize(("column", "value"), [("smoke", 11), ("smoke", 99), ("score", 55), ("score", -30)])
@pytest.mark.parametrize("formula", ["y ~ x + smoke + score", "y ~ x * smoke + score"])
def test_a_wild_value_is_listed_and_fitted_as_missing(clean, formula, column, value):
    with pytest.warns(CellRegWarning, match=f"{value} in '{column}'"):
        res = cellmr(formula, with_value(clean, column, value))
    res = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(res.params, cellmr(formula, with_value(clean, column, np.nan)).params)
    assert res.outlying_cells().loc[0, ["row", "column", "observed"]].tolist() == [5, column, value]
    assert np.flatnonzero(res.cell_flags[column]).tolist() == [5]
    assert res.cell_weights[column].sum() == 69
    assert res.cleaned()[column].isin(clean[column]).all()
    assert res.style().data[column][5] == value
    assert res.predict(clean=False).notna().all(axis=None)


def test_a_verified_value_stays_through_a_refit(clean):
    data = with_value(clean, "smoke", 11)
    res = cellmr("y ~ x + smoke", data, verified=pd.DataFrame({"row": [5], "column": ["smoke"]})).refit(target="mean")
    assert res.impute().smoke[5] == 11
    assert res.cell_flags.columns.tolist() == ["x", "y"]


def test_a_wild_value_in_a_new_row_is_replaced_and_an_extrapolation_is_not(clean):
    res = cellmr("y ~ x + smoke + score", clean)
    assert res.cell_flags.columns.tolist() == ["x", "y"]
    new = pd.DataFrame({"x": 0.0, "smoke": [11, np.nan, 0, 0], "score": [3, 3, 3, 9]})
    with pytest.warns(CellRegWarning, match="1 in 'smoke'"):
        predicted = res.predict(new).y
    assert predicted[0] == pytest.approx(predicted[1])
    assert predicted[3] - predicted[2] == pytest.approx(6 * res.params.y.score)
    given = res.predict(new, clean=False).y
    assert given[0] - given[2] == pytest.approx(11 * res.params.y.smoke)


@pytest.mark.parametrize("counts", [{0: 150, 1: 24, 2: 5, 3: 1, 6: 1}, {0: 90, 1: 30, 3: 1}, {0: 60, 1: 60, 10: 30}])
def test_the_tail_of_a_count_and_a_large_group_are_not_wild(counts):
    x = np.repeat(list(counts), list(counts.values()))
    assert not from_formula("y ~ x", {"x": x, "y": np.sin(np.arange(len(x)))}, {})[1].wild


@pytest.mark.parametrize(("n_genes", "library_size"), [(1, 1.0), (30, 1.37)])
def test_the_logarithm_of_half_a_count_is_no_code(n_genes, library_size):
    arm = np.arange(40) % 2
    counts = np.random.default_rng(1).poisson(150, (40, n_genes)) * arm[:, None] / library_size
    data = pd.DataFrame(np.log2(counts + 0.5)).add_prefix("g").assign(arm=arm)
    assert not np.isnan(from_formula(". ~ arm", data, {})[1].endog).any()


def test_a_code_among_many_responses_is_still_found():
    values = np.random.default_rng(2).normal(8, 1, (12, 30))
    values[:3, :5] = -999
    with pytest.warns(CellRegWarning, match="codes for 'missing'"):
        table = from_formula(". ~ arm", pd.DataFrame(values).add_prefix("g").assign(arm=np.arange(12) % 2), {})[1]
    assert np.isnan(table.endog).sum() == 15


def test_a_coded_design_has_no_totals(recwarn):
    x = np.r_[1.0, np.tile([-1.0, 1.0], 20), 1.0]
    from_formula("y ~ a + b + c", {"a": x, "b": x[::-1], "c": -x, "y": np.sin(np.arange(42))}, {})
    assert not recwarn.list
