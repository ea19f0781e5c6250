"""Awkward frames through the whole pipeline, checked against the truth or against least squares."""

import copy
import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cellreg
from cellreg import CellRegError, CellRegWarning, cellmr

# Many of these frames are far from Gaussian on purpose. test_choice.py tests what is said about that.
pytestmark = pytest.mark.filterwarnings("ignore:(cellMR's numbers cannot be trusted|Before predicting)")
N = 120
TRUTH = [1, 2, -1]


@pytest.fixture(params=[False, True], ids=["cellMR", "refined"])
def fit(request):
    def run(formula, data, warns=None, **options):
        options = {"refine": request.param, "n_boot": 60, "folds": 5, "ridge": 0} | options
        if warns is None:
            return cellmr(formula, data, **options)
        with pytest.warns(CellRegWarning) as caught:
            res = cellmr(formula, data, **options)
        assert any(warns in str(each.message) for each in caught)
        return res

    run.refine = request.param
    return run


@pytest.fixture
def df():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(N, 3)), columns=["a", "b", "c"])
    data["g"], data["shift"] = np.resize(["u", "v", "w"], N), np.resize([0.0, 2.0, 5.0], N)
    data["noise"] = 0.3 * rng.normal(size=N)
    data["exact"] = 1 + 2 * data.a - data.b
    return data.assign(y=data.exact + data.noise)


def put(data, rows, **values):
    data = data.copy()
    for column, value in values.items():
        data.loc[rows, column] = value
    return data


def assert_recovers(res, truth, tolerance=0.2):
    assert_allclose(res.params.iloc[:, 0], truth, atol=tolerance)
    assert_allclose(res.params_corrected.iloc[:, 0], truth, atol=tolerance)


def assert_usable(res, data):
    """Every output can be had, and survives a pickle."""
    for table in res.fittedvalues, res.resid_cov, res.cell_weights, res.outlying_cells()["residual"]:
        assert np.isfinite(table.to_numpy()).all()
    assert res.diagnostics.index.equals(data.index)
    assert res.predict(data.iloc[:0]).shape == (0, res.params.shape[1])
    assert len(res.impute(data.iloc[:0])) == 0
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), res.fittedvalues, rtol=1e-9, atol=1e-9)
    assert str(res.summary(inference=False)) != str(res.summary())
    assert np.isfinite(res.tidy().dropna(subset="estimate").iloc[:, 2:].to_numpy()).all()


@pytest.mark.parametrize("bad", [False, True])
def test_duplicates_share_their_effect(fit, df, bad):
    data = put(df.assign(twin=df.a), [3] * bad, twin=30.0)
    res = fit("y ~ a + twin + b", data, "'a', 'twin' are collinear")
    assert_recovers(res, [1, 1, 1, -1])
    assert res.cell_flags.loc[3, "twin"] == bad
    assert_usable(res, data)


@pytest.mark.parametrize("terms", ["", " + g"])
def test_a_sum_of_predictors_leaves_the_errors_alone(fit, df, terms):
    res = fit("y ~ a + b + total" + terms, df.assign(total=df.a + df.b), "collinear")
    test = res.t_test("y:a + y:total = 2")
    assert test.effect == pytest.approx(2, abs=0.1)
    assert 0.018 < test.sd[0] < 0.06
    assert 0.2 < np.sqrt(res.resid_cov.iloc[0, 0]) < (0.4 if fit.refine else 0.6)


@pytest.mark.parametrize("rounded", [False, True])
def test_collinearity_does_not_shrink_the_intervals_of_other_terms(fit, df, rounded):
    data = df.assign(twin=df.a.round(3) if rounded else df.a)
    res = fit("y ~ a + twin + b", data, None if rounded else "collinear", ridge=0.5)
    with pytest.warns(CellRegWarning, match="shrunken") if rounded and not fit.refine else nullcontext():
        assert res.params_corrected.loc["b", "y"] == pytest.approx(-1, abs=0.1)


def test_a_number_that_a_factor_explains_leaves_its_effect_to_the_factor(fit, df):
    data = df.assign(dose=np.arange(N) % 10.0, batch=[f"b{i % 10}" for i in range(N)])
    res = fit("y ~ a + b + dose + batch", data.assign(y=df.y + data.dose), "'dose'")
    assert_recovers(res, [*TRUTH, 0, *range(1, 10)], 0.4)
    assert res.bse.to_numpy().max() < 0.3


def test_duplicate_factors(fit, df):
    res = fit("y ~ a + b + g + h", df.assign(h=df.g, y=df.y + df["shift"]), "collinear")
    assert_recovers(res, [*TRUTH, 1, 2.5, 1, 2.5])


@pytest.mark.parametrize("bad", [None, "y", "a"])
@pytest.mark.parametrize("factor", [False, True])
def test_exact_relation(fit, df, bad, factor):
    data = df.assign(y=df.exact + factor * df["shift"])
    data = put(data, 3, **{bad: 50.0}) if bad else data
    res = fit("y ~ a + b" + " + g" * factor, data, ridge=None)
    assert_allclose(res.params["y"], TRUTH + [2, 5] * factor, atol=1e-4)
    assert res.resid_cov.iloc[0, 0] < 1e-6
    assert bad is None or res.cell_flags.loc[3, bad]
    assert_usable(res, data)


def test_factors_only(fit, df):
    data = df.assign(y=df["shift"] + df.noise)
    res = fit("y ~ g - 1", put(data, 0, y=99.0))
    assert_recovers(res, data.groupby("g").y.mean(), 0.05)
    assert_allclose(res.bse, 0.3 / np.sqrt(N / 3), rtol=0.5)
    assert res.wald_test_terms().loc["g", "pvalue"] < 0.05


def test_one_predictor(fit, df):
    data = df.assign(y=df.y + df.b)
    res = fit("y ~ a", data)
    assert_recovers(res, [1, 2])
    assert_usable(res, data)


def test_more_predictors_than_rows(fit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(130, 2)) @ rng.normal(size=(2, 45)) + 0.2 * rng.normal(size=(130, 45))
    data = pd.DataFrame(x).add_prefix("x").assign(y=x[:, :5].sum(1) + 0.2 * rng.normal(size=130))
    res = fit("y ~ .", data[:30], ridge=None, rank=2)
    assert (res.predict(data[30:]).y - data.y[30:]).std() < 0.3 * data.y.std()


def test_more_indicators_than_rows(fit, df):
    data = pd.DataFrame(np.random.default_rng(0).integers(2, size=(30, 50))).add_prefix("x")
    data = data.assign(a=df.a, y=3 * df.a + df.noise)
    res = fit("y ~ .", data, "more than half the rows")
    assert res.params.loc["a", "y"] == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("count", [1, 2])
def test_a_rare_level_keeps_its_effect(fit, df, count):
    data = put(df, range(count), g="z", y=df.y[:count] + 20)
    res = fit("y ~ a + b + g", data)
    assert_recovers(res, [*TRUTH, 0, 0, 20], 0.8)
    assert 0.15 < res.bse.loc["g[T.z]", "y"] < 0.6


def test_a_level_without_responses_is_refused(fit, df):
    with pytest.raises(CellRegError, match="'g' on 'y' cannot be estimated.*level 'z'"):
        fit("y ~ a + b + g", put(df, range(6), g="z", y=np.nan))


def test_a_level_whose_rows_disagree_is_named(fit, df):
    fit("y ~ g", put(df.assign(y=df.noise), [0, 1], g="z", y=[-20.0, 20.0]), "'g[T.z]' on 'y' is unreliable")


def test_a_predictor_missing_throughout_a_level_is_named(fit, df):
    res = fit("y ~ a + b + c + g", put(df, df.g == "w", c=np.nan), "'c' is missing in all rows that show")
    assert "collinear" not in str(res.summary(inference=False))


def test_through_the_origin_follows_least_squares(fit, df):
    data = df.assign(a=df.a + 3)
    assert_recovers(fit("y ~ a + b - 1", data), np.linalg.lstsq(data[["a", "b"]], data.y, rcond=None)[0], 0.1)


def test_intervals_for_a_mixture_are_unpenalised(fit, df):
    res = fit("y ~ a + b + rest - 1", df.assign(rest=1 - df.a - df.b), ridge=0.2)
    assert_allclose(res.params_corrected["y"], [3, 0, 1], atol=0.15)


def test_cell_means_beside_a_predictor_with_a_large_mean(fit, df):
    data = df.assign(a=df.a + 1e6, y=df.y + df["shift"])
    assert_allclose(fit("y ~ a + b + g - 1", data).params[:2], fit("y ~ a + b + g", data).params[1:3], rtol=1e-6)


@pytest.mark.parametrize("value", [30.0, 1e9, 1e300])
@pytest.mark.parametrize("terms", ["a + I(a^2)", "poly(a, 2)", "poly(a, 4)", "bs(a, df=4)", "center(a) + I(a^2)"])
def test_a_bad_value_does_not_pass_through_derived_terms(fit, df, terms, value):
    data = df.assign(y=df.y + df.a**2)
    spoilt = put(data, 3, a=value)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(extremely far|spline's range|not a finite number)", CellRegWarning)
        res = fit(f"y ~ {terms} + b", spoilt, rank=1)
        new = res.predict(put(data[:1], 0, a=value))
    assert res.cell_flags.loc[3, "a"] or np.isnan(res.cell_residuals.loc[3, "a"])
    assert res.resid.y.abs().median() < 0.3
    assert max(abs(res.fittedvalues.y[3]), abs(new.y[0])) < 10


def test_a_bad_value_does_not_pass_through_interactions(fit, df):
    data = put(df.assign(y=df.y + df.a * df.b), 3, a=1e300)
    res = fit("y ~ a * b", data)
    assert_recovers(res, [*TRUTH, 1])
    assert res.outlying_cells().query("row == 3 and column == 'a'").observed.tolist() == [1e300]
    assert abs(res.impute(data.loc[[3]])["a:b"].item()) < 3


def test_gaps_in_a_discrete_number(fit, df):
    data = put(df.assign(k=1.0 * (df.c > 0), y=df.y + 3 * (df.c > 0)), range(20), k=np.nan)
    res = fit("y ~ a + b + k", data)
    assert_recovers(res, [*TRUTH, 3])
    assert_usable(res, data)


def test_every_column_set_aside(fit, df):
    data = df.assign(k=1.0, e=np.nan, y=5 + df.noise)
    res = fit("y ~ k + e", data, "set aside")
    assert_recovers(res, [5, np.nan, np.nan], 0.1)
    assert_usable(res, data)


def test_most_rows_without_a_response(fit, df):
    data = put(df, range(70), y=np.nan)
    res = fit("y ~ a + b", data)
    assert_recovers(res, TRUTH)
    assert res.bse.to_numpy().max() < 0.1
    assert_usable(res, data)


def test_a_mostly_empty_predictor(fit, df):
    data = put(df, range(90), b=np.nan)
    if fit.refine:
        assert_recovers(fit("y ~ a + b", data), TRUTH)
    else:
        fit("y ~ a + b", data, "values are missing in 'b'")


def test_a_mostly_empty_response_beside_another(fit, df):
    data = put(df.assign(other=df.b + df.c), range(80), y=np.nan)
    fit("y + other ~ a + b", data, None if fit.refine else "values are missing in 'y'")


def test_columns_that_are_never_observed_together(fit, df):
    data = put(df, range(60), a=np.nan)
    with pytest.raises(CellRegError, match="'a' and 'y' are observed together in 0 rows"):
        fit("y ~ a + b", put(data, range(60, N), y=np.nan))
    fit("y ~ a + b", put(data, range(60, N), b=np.nan), "'a' and 'b' are observed together in 0 rows")


@pytest.mark.parametrize("n", [10, 12, 15])
def test_few_rows(fit, df, n):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(resamples|bias correction)", CellRegWarning)
        res = fit("y ~ a + b", df[:n], ridge=None)
        assert_usable(res, df[:n])
    assert_allclose(res.params["y"], TRUTH, atol=0.7)


@pytest.mark.parametrize("column", ["a", "y"])
def test_the_largest_float_is_one_more_bad_cell(fit, df, column):
    data = put(df, 3, **{column: -1.7e308})
    res = fit("y ~ a + b + g", data)
    assert_recovers(res, [*TRUTH, 0, 0])
    assert res.cell_flags.loc[3, column]
    assert_usable(res, data)


@pytest.mark.parametrize("column", ["a", "y"])
@pytest.mark.parametrize("unit", [1e300, 1e-300])
def test_units_beyond_a_float_are_refused(df, column, unit):
    with pytest.raises(CellRegError, match=f"'{column}' .* Change its units"):
        cellmr("y ~ a + b", df.assign(**{column: df[column] * unit}))


def test_a_large_intercept_changes_nothing_else(fit, df):
    plain, moved = fit("y ~ a + b + g", df), fit("y ~ a + b + g", df.assign(y=df.y + 1e9))
    assert_allclose(moved.fittedvalues - 1e9, plain.fittedvalues, atol=1e-3)
    assert_allclose(moved.bse, plain.bse, rtol=0.02)


def test_types_and_index_do_not_matter(fit, df):
    data = put(df[["y", "a", "b", "g"]], 5, a=np.nan)
    other = data.astype({"a": "Float64", "b": object, "g": "category"}).set_axis(["same"] * N)
    plain, res = fit("y ~ .", data), fit("y ~ .", other)
    assert_allclose(res.tidy().iloc[:, 2:], plain.tidy().iloc[:, 2:])
    assert_usable(res, other)


def test_new_rows_and_saved_fits(fit, df, tmp_path):
    res = fit("y ~ cr(a, df=3, constraints='center') + b + g", df)
    res.save(tmp_path / "fit")
    for other in cellreg.load(tmp_path / "fit"), copy.deepcopy(res):
        assert_allclose(other.predict(df.loc[[7], ["g", "b", "a"]]), res.fittedvalues.loc[[7]])
        assert_allclose(other.conf_int(), res.conf_int())
    with pytest.warns(CellRegWarning, match="not seen"):
        assert np.isfinite(res.predict(df[:2].assign(g="new", b=None)).to_numpy()).all()


def test_a_column_that_is_largely_rejected_is_named(df):
    data = df.assign(c=np.where(np.arange(N) % 20 < 9, 50 + 10 * df.c, df.c))
    with pytest.warns(CellRegWarning, match="cannot be trusted.*values of 'c'"):
        cellmr("y ~ a + b + c", data, rank=1, refine=False)


def test_unstandardised_columns_of_very_different_scales_are_refused(fit, df):
    with pytest.raises(CellRegError, match=r"'a' varies .* as much as 'b'"):
        fit("y ~ a + b", df.assign(a=1e7 * df.a), standardize=False)


def test_a_noisy_level_gets_its_own_standard_error(fit):
    rng, n = np.random.default_rng(0), 900
    data = pd.DataFrame({"g": np.resize(["u", "v", "w"], n), "a": rng.normal(size=n)})
    data["y"] = data.a + np.resize([1, 1, 8], n) * rng.normal(size=n)
    errors = fit("y ~ g + a", data, n_boot=200).bse["y"]
    assert_allclose(errors[["g[T.v]", "g[T.w]"]], np.sqrt(np.array([2, 65]) / 300), rtol=0.25)


def test_bad_leverage_points_do_not_capture_an_interaction(fit, df):
    data = df.assign(y=1 + 2 * df.a + df.noise)
    data = put(data, range(12), a=3 + df.noise[:12], y=-3 + df.b[:12] / 2)
    assert fit("y ~ a * g", data).params.loc["a", "y"] == pytest.approx(2, abs=0.25)
