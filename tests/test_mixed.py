"""Mixed models as a user meets them: the formula, the tests, the predictions, the reports and the refusals."""

import pickle
import re
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import cellreg
from cellreg import CellRegError, CellRegWarning, cellmr

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error::cellreg.CellRegWarning")
REML = {"target": "mean", "verified": ["y"]}


def trial(subjects=24, visits=5, seed=0):
    """Subjects in sites and arms. `age` is constant in a subject, and `x` varies."""
    rng = np.random.default_rng(seed)
    subject = np.arange(subjects).repeat(visits)
    t = np.tile(np.arange(visits), subjects)
    n = len(t)
    data = pd.DataFrame(
        {
            "id": [f"s{each:03}" for each in subject],
            "site": subject // 4,
            "arm": np.where(subject % 2, "drug", "control"),
            "t": t,
            "visit": [f"v{each}" for each in t],
            "age": rng.normal(50, 8, subjects).round(1)[subject],
            "x": rng.normal(size=n),
        }
    )
    y = 10 + 2 * (subject % 2) + 0.5 * t + data.x + 3 * rng.normal(size=subjects)[subject] + rng.normal(size=n)
    return data.assign(y=y, z=data.x + rng.normal(size=subjects)[subject] + rng.normal(size=n))


@pytest.fixture(scope="module")
def data():
    return trial()


@pytest.fixture(scope="module")
def spoilt():
    """A fit of two responses, with an outlying subject, outlying and missing cells, and a row of weight 0."""
    rows = trial().assign(w=1.0)
    rows.loc[rows.id == "s003", "y"] += 40
    rows.loc[32, "y"] += 9
    rows.loc[41, "x"] = 14
    rows.loc[[50, 61], "x"] = np.nan
    rows.loc[70, "w"] = 0
    return rows, cellmr("y + z ~ arm * t + x + (1 + x | id)", rows, weights="w")


def text(res):
    return " ".join(res.summary().as_text().split())


# The formula


@pytest.mark.parametrize(
    ("written", "same"),
    [
        ("t + (t | id)", "(1+t|id) + t"),
        ("t + (t || id)", "t + (1 | id) + (0 + t | id)"),
        ("t + (1 | site/id)", "(1 | site) + t + (1 | site:id)"),
        ("(1 | id)", "1 + (1 | C(id))"),
        ("t + (1 | id) - 1", "0 + t + (1 | `id`)"),
        ("t + x + (1 | id)", ". - site - arm - visit - age - z + (1 | id)"),
    ],
)
def test_two_ways_to_write_one_model(data, written, same):
    first, second = (cellmr(f"y ~ {right}", data) for right in (written, same))
    assert_frame_equal(first.params, second.params, rtol=1e-6)
    assert_allclose(first.variance_components.sd, second.variance_components.sd, rtol=1e-6)


def test_children_are_told_apart_by_their_parents(data):
    numbered = data.assign(child=data.index // 5 % 4)
    nested = cellmr("y ~ t + (1 | site/child)", numbered)
    assert nested.random_effects["site:child"].index.names == ["site", "child"]
    assert_allclose(nested.bse, cellmr("y ~ t + (1 | site) + (1 | id)", data).bse, rtol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        lambda codes: 2**60 + codes,
        lambda codes: codes / 2,
        lambda codes: pd.Categorical(codes, range(40, -1, -1)),
        lambda codes: pd.Timestamp("2020-01-01") + pd.to_timedelta(codes, "D"),
    ],
)
def test_labels_of_any_type_survive_saving(data, labels):
    rows = data.assign(g=labels(np.arange(len(data)) // 5))
    res = pickle.loads(pickle.dumps(cellmr("y ~ t + (1 | g)", rows)))
    expected = cellmr("y ~ t + (1 | id)", data).fittedvalues
    assert_allclose(res.predict(rows), expected, rtol=1e-6)
    assert_allclose(res.refit().fittedvalues, expected, rtol=1e-6)


def test_the_order_of_the_rows_changes_nothing(spoilt):
    rows = spoilt[0].round(0)  # so that rows of different groups tie
    first, second = (cellmr("y ~ t + (t | id)", each) for each in (rows, rows.sample(frac=1, random_state=1)))
    assert_frame_equal(first.tidy(), second.tidy(), rtol=1e-10)
    assert_frame_equal(first.fittedvalues, second.fittedvalues.sort_index(), rtol=1e-10)


def test_a_missing_level_comes_from_the_group_before_the_interactions(data):
    rows = data.assign(arm=data.arm.mask(data.index % 7 == 0))
    res = cellmr("y ~ arm * t + (1 | id)", rows)
    assert_frame_equal(res.params, cellmr("y ~ arm * t + (1 | id)", data).params, rtol=1e-6)
    assert res.cleaned().arm.equals(data.arm)


@pytest.mark.parametrize("arms", [{"drug": "drug", "control": "control"}, {"drug": 1, "control": 0}])
def test_a_slip_in_a_constant_column_is_replaced_unless_it_is_verified(data, arms):
    right = data.assign(arm=data.arm.map(arms))
    rows = right.assign(arm=right.arm.mask(data.index == 7, arms["control"]))
    with pytest.warns(CellRegWarning, match=r"'arm' is constant within the levels of 'id', except in 1 row \(7\)"):
        res = cellmr("y ~ arm * t + (1 | id)", rows)
    assert_frame_equal(res.params, cellmr("y ~ arm * t + (1 | id)", right).params, rtol=1e-6)
    assert res.cleaned().arm.equals(right.arm)
    assert res.outlying_levels().iloc[:, :4].to_numpy().tolist() == [[7, "arm", arms["control"], arms["drug"]]]
    assert res.refit(verified=["arm"]).refit(target="mean").impute().iloc[7, 0] == 0


def test_a_wrong_label_is_found_within_its_group(data):
    rows = data.assign(phase=np.where(data.t < 2, "off", "on"), y=data.y + 8 * (data.t >= 2) + data.site * 5)
    rows.loc[13, "phase"] = "off"
    found = cellmr("y ~ phase + x + (1 | id)", rows).outlying_levels()
    assert found.iloc[:, :4].to_numpy().tolist() == [[13, "phase", "off", "on"]]


def test_a_rare_event_is_no_slip(data):
    rows = data.assign(fever=data.index.isin([7, 33, 61]))
    assert cellmr("y ~ fever + (1 | id)", rows).impute().iloc[:, 0].sum() == 3


def test_a_new_row_takes_only_a_missing_level_from_its_group(data):
    res = pickle.loads(pickle.dumps(cellmr("y ~ arm * t + (1 | id)", data)))
    new = pd.DataFrame({"id": "s001", "t": 2, "arm": [None, "drug", "control"]})
    assert res.impute(new)["arm[T.drug]:t"].tolist() == [2, 2, 0]


def test_a_far_value_in_an_unscreened_slope_warns(data):
    with pytest.warns(CellRegWarning, match="slope 'x' has the far value 1000"):
        cellmr("y ~ t + (x | id)", data.assign(x=data.x.mask(data.index == 9, 1000)))


def test_few_groups_with_several_effects_do_not_pass_for_outlying():
    rng = np.random.default_rng([4, 6])
    worker = np.arange(6).repeat(9)
    machine = np.tile(np.arange(3).repeat(3), 6)
    y = 3 * rng.normal(size=(6, 3))[worker, machine] + rng.normal(size=54)
    res = cellmr("y ~ C(m) + (C(m) | w)", pd.DataFrame({"w": worker, "m": machine, "y": y}))
    assert res.converged
    assert res.random_effects["w"]["y", "outlier_probability"].max() < 0.5


def test_a_verified_group_counts_in_full(data):
    rows = data.assign(y=data.y + 60 * (data.id == "s003"))
    res = cellmr("y ~ 1 + (1 | id)", rows, **REML)
    assert res.params.y.Intercept == pytest.approx(rows.y.mean())


def test_a_missing_discrete_slope_is_imputed(data):
    rows = data.assign(t=data.t.mask(data.index == 12))
    assert_allclose(cellmr("y ~ t + (t | id)", rows).params, cellmr("y ~ t + (t | id)", data).params, atol=0.05)


@pytest.mark.parametrize("right", ["x + (x | id)", "bs(x, df=4) + (I(2 * x) | id)"])
def test_an_outlying_cell_is_imputed_in_a_random_slope_too(right):
    rows = trial(visits=8)
    rows["y"] += rows.x * np.random.default_rng(1).normal(size=24).repeat(8)
    clean = cellmr(f"y ~ t + {right}", rows)
    rows.loc[[5, 90], "x"] = 300
    assert_allclose(cellmr(f"y ~ t + {right}", rows).variance_components.sd, clean.variance_components.sd, rtol=0.15)


# Tests and intervals


def test_contrasts_between_and_within_subjects_are_the_classical_ones(data):
    res = cellmr("y ~ arm + visit + (1 | id)", data, **REML)
    means = data.groupby(["arm", "id"]).y.mean()
    between = stats.ttest_ind(means["drug"], means["control"])
    assert res.t_test("arm[T.drug] = 0").pvalue == pytest.approx(between.pvalue, rel=1e-3)
    assert_allclose(res.t_test_pairwise("arm")[["lower", "upper"]].iloc[0], between.confidence_interval(), rtol=1e-3)

    wide = data.pivot(index="id", columns="visit", values="y").to_numpy()
    error = np.sum((wide - wide.mean(0) - wide.mean(1, keepdims=True) + wide.mean()) ** 2) / (23 * 4)
    statistic = 24 * wide.mean(0).var(ddof=1) / error
    assert res.wald_test_terms().pvalue["visit"] == pytest.approx(stats.f.sf(statistic, 4, 92), rel=0.02)
    assert res.compare("~ arm + (1 | id)").pvalue == pytest.approx(stats.f.sf(statistic, 4, 92), rel=0.02)
    half_width = stats.t.isf(0.025, 22) * np.sqrt(means.groupby("arm").var().mean() / 12)
    marginal = res.marginal_means("arm")
    assert_allclose(marginal.upper - marginal["mean"], half_width, rtol=1e-3)


def test_each_response_is_tested_on_its_own(spoilt):
    res = spoilt[1]
    assert res.wald_test("z:x = 0").pvalue == pytest.approx(res.pvalues.z["x"], rel=1e-6)
    assert np.isnan(res.cov_params().loc["y", "z"]).all(axis=None)
    assert_allclose(np.diag(res.cov_params()), res.tidy().std_error ** 2)


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.t_test("y:x = z:x"),
        lambda res: res.wald_test("y:x = 0, z:x = 0"),
        lambda res: res.wald_test_terms(),
        lambda res: res.boot_params,
    ],
)
def test_what_spans_responses_is_refused(spoilt, call):
    with pytest.raises(CellRegError, match="each response on its own"):
        call(spoilt[1])


@pytest.mark.parametrize("smaller", ["y ~ t + (1 | id)", "y ~ t", "y ~ 1 + (1 | id)"])
def test_compare_does_not_test_random_terms(data, smaller):
    with pytest.raises(CellRegError, match="same random terms"):
        cellmr("y ~ t + (t | id)", data).compare(smaller)


# Predictions


def test_predictions_and_their_variances_are_those_of_the_dense_equations(data):
    res = cellmr("y ~ t + (1 | id)", data, **REML)
    between, within = res.variance_components.sd**2
    columns = np.column_stack([np.ones(120), data.t, pd.get_dummies(data.id)])
    inverse = np.linalg.inv(columns.T @ columns / within + np.diag([0, 0, *[1 / between] * 24]))
    new = pd.DataFrame({"t": [2, 2], "id": ["s001", "stranger"]})
    asked = np.zeros((2, 26))
    asked[:, :2] = [1, 2]
    asked[0, 3] = 1
    found = res.get_prediction(new)
    assert_allclose(found.predicted_mean.y, asked @ inverse @ columns.T @ data.y / within, rtol=1e-6)
    assert_allclose(found.se_mean.y**2, np.diag(asked @ inverse @ asked.T), rtol=1e-5)
    average = res.get_prediction(new[["t"]], random_effects=False).summary_frame()
    assert_allclose(average.iloc[0], found.summary_frame().iloc[1])
    assert_allclose(average.iloc[0, 2:4], res.t_test("Intercept + 2 * t = 0").conf_int()[0], rtol=1e-6)


def test_prediction_intervals_cover_known_and_new_groups():
    rows = trial(subjects=400)
    new = rows.site >= 50
    held = (rows.t == 2) | new
    res = cellmr("y ~ t + x + (1 | id)", rows[~held])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        limits = res.get_prediction(rows[held]).summary_frame(0.2).loc["y"]
    covered = rows.y[held].between(limits.obs_ci_lower, limits.obs_ci_upper).groupby(new).mean()
    widths = (limits.obs_ci_upper - limits.obs_ci_lower).groupby(new).mean()
    assert_allclose(covered, 0.8, atol=0.07)
    assert widths[False] < widths[True] / 2


def test_the_training_rows_are_predicted_as_they_were_fitted(spoilt):
    rows, res = spoilt
    with pytest.warns(CellRegWarning, match="1 in 'x'"):
        assert_frame_equal(res.predict(rows), res.fittedvalues)
    fixed = res.params.iloc[0] + res.impute() @ res.params.iloc[1:]
    assert_allclose(res.predict(random_effects=False), fixed)
    effects = res.random_effects["id"]["y"].loc[rows.id]
    assert_allclose(res.fittedvalues.y - fixed.y, effects.Intercept + effects.x * res.impute().x.to_numpy())


def test_a_known_child_under_another_parent_is_new(data):
    res = cellmr("y ~ t + (1 | site) + (1 | id)", data)
    found = res.get_prediction(pd.DataFrame({"t": 1, "site": 3, "id": ["s000", "stranger"]})).summary_frame()
    assert_allclose(found.iloc[0], found.iloc[1])


def test_time_may_go_on_beyond_the_training_rows():
    res = cellmr("y ~ t + x + (1 | id)", trial(visits=10))
    predicted = res.predict(pd.DataFrame({"t": [0, 25], "x": 0.0, "id": "s001"})).y
    assert predicted[1] - predicted[0] == pytest.approx(25 * res.params.y["t"])


def test_new_rows_need_their_groups_and_match_them_whatever_their_type(data):
    res = cellmr("y ~ t + (1 | site)", data)
    with pytest.raises(CellRegError, match="lack 'site'.*random_effects=False"):
        res.predict(data[["t"]])
    as_text = data.assign(site=data.site.astype(str))
    assert_allclose(res.predict(as_text), res.predict(data))
    assert_allclose(cellmr("y ~ t + (1 | site)", as_text).predict(data.astype({"site": float})), res.predict(data))


# Reports and saving


def test_an_outlying_group_is_in_the_summary_the_table_and_the_plot(spoilt):
    res = spoilt[1]
    probabilities = res.random_effects["id"]["y", "outlier_probability"]
    assert probabilities.index[probabilities > 0.5].tolist() == ["s003"]
    assert "Outlying levels of 'id': 's003' for 'y'" in text(res)
    panel = res.caterpillar_plot().axes[0]
    marked = next(line for line in panel.lines if line.get_gid() == "outlying")
    assert_allclose(marked.get_xdata(), res.random_effects["id"].loc["s003", ("y", "Intercept")])
    assert panel.get_yticklabels()[int(marked.get_ydata()[0])].get_text() == "s003"


def test_the_summary_has_the_intraclass_correlation(data):
    res = cellmr("y ~ t + (1 | id)", data)
    between, within = res.variance_components.sd**2
    assert res.variance_components.group.tolist() == ["id", "Residual"]
    assert f"24 0 {between / (between + within):.3f} Residual" in text(res)


def test_a_saved_fit_is_whole(spoilt, tmp_path):
    rows, res = spoilt
    res.save(tmp_path / "mixed.fit")
    loaded = cellreg.load(tmp_path / "mixed.fit")
    new = rows.iloc[::9].assign(x=[np.nan, *np.linspace(-1, 1, 13)])
    assert text(loaded) == text(res)
    assert_frame_equal(loaded.get_prediction(new).summary_frame(), res.get_prediction(new).summary_frame())
    assert_frame_equal(loaded.random_effects["id"], res.random_effects["id"])
    assert_frame_equal(loaded.cleaned(), res.cleaned(), check_dtype=False)
    assert_frame_equal(loaded.refit().params, res.params)


def test_the_checks_and_plots_of_other_fits_work(spoilt):
    rows, res = spoilt
    assert abs(res.cleaned().x[41]) < 3
    assert res.cleaned().id.equals(rows.id)
    assert "s008" in res.style().to_html()
    assert_allclose(res.sensitivity()["mean"], res.refit(target="mean").tidy().estimate, atol=1e-6)
    for figure in res.forest_plot(), res.outlier_map(), res.cellmap(), res.diagnostic_plot(), res.effect_plot("t"):
        figure.canvas.draw()
    matplotlib.pyplot.close("all")


def test_a_fit_without_random_terms_has_only_a_residual(data):
    res = cellmr("z ~ x", data.iloc[::5], method="refined")
    assert_allclose(res.variance_components.sd**2, res.resid_cov.iloc[0])
    assert res.random_effects == {}


# Warnings and refusals


def test_a_response_that_needs_a_logarithm_warns():
    rows = trial(subjects=40).assign(y=lambda rows: np.exp(rows.y / 3))
    with pytest.warns(CellRegWarning) as caught:
        cellmr("y ~ t + x + (1 | id)", rows)
    assert any("fit log(y)" in str(each.message) for each in caught)
    assert cellmr("log(y) ~ t + x + (1 | id)", rows).converged


def test_collinear_predictors_warn(data):
    with pytest.warns(CellRegWarning, match="'x'.*'u' are collinear"):
        cellmr("y ~ x + u + (1 | id)", data.assign(u=2 * data.x))


def test_a_rating_gets_the_mean(data):
    assert cellmr("r ~ t + (1 | id)", data.assign(r=(data.y / 4).round())).target["r"] == "mean"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ t + (1 | one)", "'one' has only one level"),
        ("y ~ t + (1 | row)", "'row' has only one row for each"),
        ("y ~ t + (1 | holes)", "'holes' has no label in 1 row (3)"),
        ("y ~ age + (age | id)", "'age' never varies within a level of 'id'"),
        ("y ~ arm + (arm | id)", "'arm[T.drug]' never varies"),
        ("y ~ visit + (visit | id)", "'y' has at most 5 rows in each level of 'id', which has 5"),
        ("y ~ id + (1 | id)", "already give each level of 'id'"),
        ("y ~ t + (1 | id) + (t | id)", "(0 + x | id)"),
        ("y ~ t + (1 | id) + (1 | site:id)", "into the same groups"),
        ("y ~ t + (holes | id)", "slope 'holes' is missing in 1"),
        ("y + first ~ x + (1 | id)", "'first' has only one row in each level"),
        ("y + age ~ t + (1 | id)", "'age' has no variation left"),
        ("y ~ t + (1 | y)", "on both sides"),
        ("y ~ t + (1 | subjekt)", "'subjekt' is not a column"),
        ("y ~ t + (0 | id)", "has no effects"),
        ("y ~ t + (. | id)", "Cannot read the random term"),
        ("y ~ t + 1 | id", "brackets of its own"),
        ("y ~ t:(1 | id)", "brackets of its own"),
        ("y ~ ((t > 1) | (x > 0))", "Cannot read"),
    ],
)
def test_an_unusable_random_term_is_refused(data, formula, message):
    rows = data.assign(one="a", row=data.index, holes=data.site.mask(data.index == 3), first=data.y.where(data.t == 0))
    with pytest.raises(CellRegError, match=re.escape(message)):
        cellmr(formula, rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "lasso"}, "no sparse penalty"),
        ({"method": "cellMR"}, "cellMR takes no random effects"),
        ({"method": "paper"}, "not cover random effects"),
        ({"ridge": 1}, "no ridge"),
    ],
)
def test_other_estimators_are_refused(data, options, message):
    with pytest.raises(CellRegError, match=message):
        cellmr("y ~ t + (1 | id)", data, **options)


def test_thousands_of_responses_are_refused(data):
    genes = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 1000))).add_prefix("g")
    with pytest.raises(CellRegError, match="limited to 200 responses.*clusters="):
        cellmr(". ~ t + (1 | id)", genes.join(data[["t", "id"]]))
