"""The loop from flags to a checked table: verified cells, refit, and the cleaned table."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from cellreg import CellMR, CellRegError, cellmr
from cellreg.sklearn import CellMRRegressor

FORMULA = "log(y) + z ~ log(x) + k + g + day + s"


def reloaded(fit):
    return pickle.loads(pickle.dumps(fit))


@pytest.fixture(scope="module")
def truth():
    rng, n = np.random.default_rng(0), 150
    data = pd.DataFrame(
        {"id": np.arange(n), "x": rng.lognormal(size=n), "k": rng.integers(20, 80, n), "w": rng.uniform(1, 2, n)}
    )
    data = data.assign(g=rng.choice(list("abc"), n), s=1.0 * (rng.random(n) < 0.5))
    days = rng.integers(0, 900, n)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    data["y"] = data.x * np.exp(0.02 * data.k + (data.g == "b") + 0.2 * rng.normal(size=n))
    data["z"] = 0.1 * data.k + 0.002 * days + rng.normal(size=n)
    return data.rename(lambda row: f"r{row}")


@pytest.fixture(scope="module")
def data(truth):
    data = truth.copy()
    data.loc["r3", "x"] *= 1e4
    data.loc["r5", "k"], data.loc["r7", "y"] = 700, data.y.r7 * 1000
    data.loc["r9", ["x", "s"]] = np.nan
    data.loc["r11", "day"], data.loc["r12", "day"] = pd.Timestamp("2202-01-01"), pd.NaT
    return data


@pytest.fixture(scope="module")
def fit(data):
    return cellmr(FORMULA, data, n_boot=100)


def test_with_every_column_verified_the_mean_is_least_squares(data):
    rows = data.dropna()
    fit = cellmr("y + z ~ x + k * g", rows, verified=list(rows), target="mean", ridge=0)
    for name in "y", "z":
        plain = smf.ols(f"{name} ~ x + k * g", rows).fit()
        assert_allclose(fit[name].params[plain.params.index], plain.params, rtol=1e-6)
    assert not fit.cell_flags.any().any() and not fit.case_flags.any()
    assert_allclose(fit.predict(rows.assign(x=rows.x * 2)), fit.predict(rows.assign(x=rows.x * 2), clean=False))


def test_each_form_of_verified_marks_the_same_cells(fit, data, tmp_path):
    listed = fit.outlying_cells().query("row in ['r3', 'r7']").head(2)
    marks = pd.DataFrame(False, data.index, ["x", "y", "id"])
    marks.loc["r3", "x"] = marks.loc["r7", "y"] = True
    listed.to_csv(tmp_path / "checked.csv")
    forms = listed, marks, marks.loc[["r7", "r3"]], pd.read_csv(tmp_path / "checked.csv")
    first, *others = [fit.refit(verified=each) for each in forms]
    for other in [*others, reloaded(first), reloaded(first).refit(), first.refit(data=data.iloc[::-1])]:
        assert_allclose(other.params, first.params, rtol=1e-6)
        assert not other.cell_flags.loc["r3", "log(x)"] and not other.cell_flags.loc["r7", "log(y)"]
    assert first.cell_weights.loc["r7", "log(y)"] == 1 and first.cleaned().x.r3 == data.x.r3
    assert "Verified: 2 " in " ".join(str(first.summary(inference=False)).split())
    sheet = first.style(rows=["r3", "r7"])
    assert {cell for cell, css in sheet._compute().ctx.items() if ("background-color", "#c7e9c0") in css} == {
        (0, 2),
        (1, 0),
    }
    assert_frame_equal(first.refit(verified=None).params, fit.params)


@pytest.mark.parametrize(
    ("verified", "message"),
    [
        (["kk"], "'kk' is not a column of the data. Did you mean k"),
        (pd.DataFrame({"row": ["r1500"], "column": ["x"]}), "no row 'r1500'. The nearest is 'r"),
        (pd.DataFrame({"a": [1.5]}), "neither 'row' and 'column'"),
        (np.ones((150, 3), dtype=bool), "Cannot read verified"),
    ],
)
def test_unknown_cells_are_named(fit, verified, message):
    with pytest.raises(CellRegError, match=message):
        fit.refit(verified=verified)


@pytest.mark.parametrize("saved", [False, True])
def test_the_cleaned_table_is_the_users_own_but_for_flags_and_gaps(fit, data, truth, saved):
    cleaned = (reloaded(fit) if saved else fit).cleaned()
    given = data[list(cleaned)]
    assert list(cleaned) == ["y", "z", "x", "k", "g", "day", "s"] and cleaned.dtypes.equals(given.dtypes)
    wanted = fit.cell_flags.rename(columns={"log(y)": "y", "log(x)": "x"}).reindex(
        columns=given.columns, fill_value=False
    )
    assert_frame_equal(cleaned != given, wanted | given.isna())
    assert cleaned.y.r7 == pytest.approx(np.exp(fit.fittedvalues["log(y)"].r7)) == pytest.approx(truth.y.r7, rel=0.6)
    assert cleaned.x.r3 == pytest.approx(np.exp(fit.impute()["log(x)"].r3)) and cleaned.s.r9 in (0, 1)
    assert 20 < cleaned.k.r5 < 80 and cleaned.day.between("2020-01-01", "2022-07-01").all()


def test_an_expression_of_two_columns_is_cleaned_as_its_own(truth):
    data = truth.assign(z=truth.z.mask(truth.id == 0, 99))
    cleaned = cellmr("I(z - w) ~ k", data).cleaned()
    assert cleaned.z.r0 == 99 and abs(cleaned["I(z - w)"].r0 - (truth.z - truth.w).r0) < 4


@pytest.mark.filterwarnings("ignore:The weights do not")
def test_refit_equals_a_fresh_fit(truth):
    options = {"weights": "w", "clusters": np.arange(150) // 3, "n_boot": 50, "random_state": 3}
    fit = cellmr("z ~ . - id - y - day", truth, **options)
    for start in fit, reloaded(fit):
        assert_frame_equal(start.refit(ridge=0.5).tidy(), cellmr(fit.formula, truth, ridge=0.5, **options).tidy())
        assert_frame_equal(start.refit(formula="z ~ k").tidy(), cellmr("z ~ k", truth, **options).tidy())
    assert_frame_equal(fit.refit(formula="z ~ k", weights=None, clusters=None).params, cellmr("z ~ k", truth).params)
    assert fit.refit(formula="z ~ day", data=truth[:120]).nobs == 120
    with pytest.raises(CellRegError, match="give data= too"):
        reloaded(fit).refit(formula="z ~ day")
    with pytest.raises(CellRegError, match="Did you mean target"):
        fit.refit(targt="mean")


def test_refit_ignores_later_changes_to_the_frame_and_works_for_arrays(truth):
    data = truth.copy()
    fit, arrays = cellmr("z ~ k + g", data), CellMR(data[["z"]], data[["k", "g"]]).fit()
    data.loc[:, "z"] = 0.0
    assert_frame_equal(fit.refit().params, fit.params)
    assert_frame_equal(arrays.refit(refine=True).params, fit.refit(refine=True).params)


def test_the_estimator_takes_verified_columns(truth):
    model = CellMRRegressor(target="mean", ridge=0).fit(truth[["x", "k"]], truth.y, verified=["x", "k", "y"])
    assert_allclose(model.coef_, smf.ols("y ~ x + k", truth).fit().params[1:], rtol=1e-6)


def test_rows_that_changed_their_labels_do_not_get_the_others_weights(truth):
    data = truth.reset_index(drop=True)
    fit = cellmr("z ~ k + day", data, sampling_weights=data.w.to_numpy())
    assert fit.refit(data=data.drop(0)).nobs == 149
    with pytest.raises(CellRegError, match="other labels.*sampling_weights="):
        fit.refit(data=data.drop(0).reset_index(drop=True))


@pytest.mark.parametrize(("term", "bad"), [("I(1 / x)", 0.05), ("I(x ** 2)", -50)])
def test_a_cell_is_cleaned_to_the_branch_that_its_column_lies_on(term, bad):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(3, 7, 80), "y": rng.normal(size=80)})
    data.loc[3, "x"] = bad
    assert 3 < cellmr(f"y ~ {term}", data, target="typical").cleaned().x[3] < 7


def test_the_time_is_never_repaired(truth):
    late = truth.assign(day=truth.day.mask(truth.index == "r1", pd.Timestamp("2035-01-01")))
    assert cellmr("k ~ day", late, target="typical").cell_flags.day.r1
    assert not cellmr("k ~ day", late, time="day", target="typical").cell_flags.day.any()
