"""Weights, clusters, R², prediction intervals, comparisons and the sheet, against statsmodels or the truth."""

import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multicomp import pairwise_tukeyhsd

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr

N = 360
both_methods = pytest.mark.parametrize("refine", [False, True])


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(N, 4)), columns=["a", "b", "e", "f"])
    data = data.assign(g=np.resize(list("uvw"), N), w=rng.uniform(20, 500, N), id=np.arange(N) // 6)
    return data.eval("y = a + b / 2 + (g == 'w') + e\nz = a + f")


@pytest.fixture(scope="module", params=[False, True])
def fit(request, df):
    fit = cellmr("y + z ~ a + b + g", df, refine=request.param)
    fit.conf_int()
    return pickle.loads(pickle.dumps(fit))


def test_weights_act_as_in_weighted_least_squares(df):
    data = df.eval("y = a + 10 * e / w ** 0.5")[["y", "a", "w"]]
    fit, plain = cellmr("y ~ .", data, weights="w"), smf.wls("y ~ a", data, weights=data.w).fit()
    assert fit.method == "refined"
    assert fit.params.index.tolist() == ["Intercept", "a"]
    assert_allclose(fit.params.y, plain.params, atol=0.015)
    assert_allclose(fit.bse.y, plain.bse, rtol=0.15)
    assert fit.resid_cov.y.y == pytest.approx(plain.scale, rel=0.2)
    assert fit.cell_flags.y.mean() < 0.02
    assert fit.rsquared.y == pytest.approx(plain.rsquared, abs=0.03)
    assert_allclose(CellMR.from_formula("y ~ .", data).fit(weights="w").params, fit.params)
    ours, theirs = (
        each.summary_frame(0.1)
        for each in (fit.get_prediction(data[:5]), plain.get_prediction(data[:5], weights=data.w[:5]))
    )
    assert_allclose(ours.obs_ci_upper - ours.obs_ci_lower, theirs.obs_ci_upper - theirs.obs_ci_lower, rtol=0.15)
    with pytest.warns(CellRegWarning, match="new rows have no weights"):
        fit.get_prediction(data[["a"]][:5])


@pytest.mark.filterwarnings("ignore:The weights do not behave")
def test_weight_zero_leaves_a_row_out(df):
    weights = df.w * (df.g != "v")
    fit, without = cellmr("y ~ a + g", df, weights=weights), cellmr("y ~ a + g", df[weights > 0], weights="w")
    assert fit.nobs == 240
    assert not fit.case_weights[weights == 0].any()
    assert_allclose(fit.params, without.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones(N)}, "negative in 360 rows"),
        ({"weights": [np.nan] + [1] * (N - 1)}, "missing in 1 row"),
        ({"weights": np.ones(5)}, r"shape \(5,\).*360 rows"),
        ({"weights": "W"}, "Did you mean w"),
        ({"weights": "g"}, "'g' must hold numbers"),
        ({"weights": "w", "refine": False}, "only the refinement does"),
        ({"clusters": [None] + ["a", "b"] * (N // 2 - 1) + [" "]}, "no label in 2 rows"),
        ({"clusters": np.zeros(N)}, "one cluster"),
        ({"clusters": pd.Series(np.arange(N), np.arange(N)[::-1])}, "different row indexes"),
    ],
)
def test_bad_weights_and_clusters_are_named(df, options, message):
    with pytest.raises(CellRegError, match=message):
        cellmr("y ~ a", df, **options)


@both_methods
def test_clusters_give_the_errors_of_clustered_least_squares(df, refine):
    shared = np.random.default_rng(2).normal(size=(60, 2))[df.id]
    data = df.assign(a=(df.a + shared[:, 0]), arm=df.id % 2).assign(y=lambda d: d.a + d.arm + d.e + shared[:, 1])
    plain = smf.ols("y ~ a + arm", data).fit(cov_type="cluster", cov_kwds={"groups": data.id})
    assert_allclose(
        cellmr("y ~ .", data[["y", "a", "arm", "id"]], clusters="id", refine=refine).bse.y, plain.bse, rtol=0.2
    )
    with pytest.warns(CellRegWarning, match="only 10 clusters"):
        cellmr("z ~ b", data, clusters=data.id // 6, refine=True)


def test_repeated_measures_without_clusters_warn(df):
    with pytest.warns(CellRegWarning, match="like replicates"):
        cellmr("y ~ a", df.assign(y=df.a + df.e + np.random.default_rng(0).normal(size=60)[df.id]), refine=True)


def test_rsquared_is_the_classical_one_and_withstands_bad_cells(df, fit):
    assert_allclose(fit.rsquared, [smf.ols(f"{y} ~ a + b + g", df).fit().rsquared for y in "yz"], atol=0.02)
    moves = 8 * (np.random.default_rng(0).random((N, 3)) < 0.05)
    spoilt = cellmr("y + z ~ a + b + g", df.assign(**(df[["a", "b", "y"]] + moves)), refine=True)
    assert_allclose(spoilt.rsquared, fit.rsquared, atol=0.04)


def test_prediction_intervals_are_the_classical_ones_and_widen_for_a_gap(df, fit):
    ours, theirs = (
        fit.get_prediction(df[:20]).summary_frame(0.1),
        smf.ols("y ~ a + b + g", df).fit().get_prediction(df[:20]).summary_frame(0.1),
    )
    assert ours.columns.equals(theirs.columns)
    assert ours.index.names == ["response", "row"]
    assert (ours.loc["y"] - theirs).abs().median().max() < 0.2
    assert_allclose(ours["mean"].unstack(0), fit.predict(df[:20]))
    bias = (
        smf.ols("y ~ a + b + g", df).exog[:20]
        @ (fit.params - fit.params_corrected).y.loc[["Intercept", "g[T.v]", "g[T.w]", "a", "b"]]
    )
    assert (ours.loc["y"].mean_se / np.hypot(theirs.mean_se, bias)).mean() == pytest.approx(1.05, abs=0.15)
    gapped = fit.get_prediction(df[:20].assign(a=np.nan)).summary_frame(0.1).loc["y"]
    assert_allclose(gapped.obs_ci_upper - gapped.obs_ci_lower, 3.29 * np.sqrt(2), rtol=0.15)


@both_methods
def test_pairs_agree_with_tukey(df, refine):
    pairs, tukey = cellmr("y + z ~ C(g, Sum)", df, refine=refine).t_test_pairwise("g"), pairwise_tukeyhsd(df.y, df.g)
    assert pairs.contrast.tolist() == ["v - u", "w - u", "w - v"] * 2
    assert (pairs.pvalue_adjusted >= pairs.pvalue).all()
    assert_allclose(pairs.effect[:3], tukey.meandiffs, atol=0.12)
    assert_allclose((pairs.upper - pairs.lower)[:3], np.diff(tukey.confint)[:, 0], rtol=0.15)
    assert ((pairs.pvalue_adjusted < 0.05) == (pairs.lower * pairs.upper > 0)).all()


def test_adjusted_pvalues_reach_below_the_floor(fit):
    table = fit.tidy(adjust="bonferroni").set_index(["response", "term"])
    assert table.pvalue_adjusted["y", "a"] < 1e-20
    assert np.isnan(table.pvalue_adjusted["y", "Intercept"])
    assert table.pvalue_adjusted["z", "b"] == pytest.approx(min(8 * table.pvalue["z", "b"], 1))
    with pytest.raises(CellRegError, match="adjust must be.*holm"):
        fit.tidy(adjust="tukey")


def test_compare_tests_the_terms_that_were_left_out(df, fit):
    by_formula, by_term = fit.compare("z + y ~ a + g"), fit.wald_test_terms().loc["b"]
    assert (by_formula.statistic, by_formula.df) == pytest.approx((by_term.statistic, 2))
    assert fit.compare(cellmr("y + z ~ a + g", df, refine=True)).statistic == pytest.approx(by_formula.statistic)
    merged = fit.compare("~ a + b + I(g == 'w')")
    assert merged.statistic == pytest.approx(fit.wald_test("y:g[T.v] = 0, z:g[T.v] = 0").statistic)
    assert fit.compare("~ 1").df == 8
    for smaller, message in (
        ("~ a * b", "not nested"),
        ("~ e", "To be nested"),
        ("y ~ a", "responses"),
        ("~ .", "the same"),
        (cellmr("y + z ~ a", df[1:], refine=True), "same rows"),
    ):
        with pytest.raises(CellRegError, match=message):
            fit.compare(smaller)


def test_a_line_is_nested_in_a_spline(df):
    data = df.eval("y = a + a * a / 4 + e")
    test = cellmr("y ~ bs(a, df=4)", data, refine=True).compare("y ~ a")
    classical = anova_lm(smf.ols("y ~ a", data).fit(), smf.ols("y ~ bs(a, df=4)", data).fit()).F[1]
    assert test.df == 3
    assert test.statistic / 3 == pytest.approx(classical, rel=0.5)


def test_the_sheet_shows_the_given_values_and_keeps_text_as_text(df, tmp_path):
    data = (
        df.assign(g=df.g.replace({"u": "=1+1", "v": "<b>"}), dose=np.exp(df.a))
        .rename(columns={"y": "=y"})
        .set_axis(["r"] * N)
    )
    data.iloc[0, -1] = 1e6
    fit = cellmr("`=y` ~ log(dose) + b + g", data, refine=True)
    sheet = fit.style()
    assert len(sheet.data) == (fit.cell_flags.any(axis=1) | fit.case_flags).sum() < 30
    assert "<b>" not in sheet.to_html() + fit._repr_html_() + fit.t_test(np.eye(5))._repr_html_().replace("<p><b>", "")
    sheet.to_excel(tmp_path / "sheet.xlsx")
    header, first, *_ = openpyxl.load_workbook(tmp_path / "sheet.xlsx").active.iter_rows()
    assert [cell.value for cell in header[1:]] == ["=y", "dose", "b", "g"]
    assert first[2].value == 1e6
    assert header[1].data_type == first[4].data_type == "s"
    assert first[4].value == "=1+1"
    assert first[2].fill.fgColor.rgb.endswith("D7000F")
    assert first[3].fill.fill_type is None


@pytest.mark.parametrize("levels", [1, 2])
def test_the_sheet_spells_out_what_excel_cannot_hold(df, tmp_path, levels):
    times = pd.date_range("2021-03-01", periods=N, tz="Europe/Paris", name="at\x02")
    data = df.assign(g=df.g.replace({"u": "u\x0bu"}).astype("category"), day=times[np.arange(N) // (N // 2)])
    index = pd.MultiIndex.from_arrays([times, ["r\x00"] * N]) if levels == 2 else times
    fit = cellmr("y ~ `a\x01a` + g + C(day)", data.rename(columns={"a": "a\x01a"}).set_axis(index), refine=True)
    fit.style(np.ones(N, dtype=bool)).to_excel(tmp_path / "sheet.xlsx", merge_cells=False)
    back = pd.read_excel(tmp_path / "sheet.xlsx")
    assert back[r"at\x02"].tolist() == list(map(str, times))
    assert back.day.tolist() == list(map(str, data.day))
    assert back.g.tolist() == df.g.replace({"u": r"u\x0bu"}).tolist()
    np.testing.assert_allclose(back[r"a\x01a"], df.a)


def test_outlying_cells_show_dates_as_dates(df):
    data = df.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta((30 * df.b).round(), unit="D"))
    data.loc[5, "day"] = pd.Timestamp("1990-01-01")
    data.loc[6, "y"] = 50.0
    fit = cellmr("y ~ a + day", data, method="refined")
    for each in fit, pickle.loads(pickle.dumps(fit)):
        cells = each.outlying_cells().set_index(["row", "column"])
        assert cells.observed[5, "day"] == pd.Timestamp("1990-01-01")
        assert abs(cells.expected[5, "day"] - pd.Timestamp("2020-01-01")) < pd.Timedelta(days=60)
        assert cells.observed[6, "y"] == 50.0
