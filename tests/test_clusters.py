"""Clusters: pairs against the paired t test, and two-way clusters against statsmodels."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr
from cellreg.engine.estimators.refined import whole

pytestmark = pytest.mark.filterwarnings("ignore:There are only:cellreg.CellRegWarning")
LEAST_SQUARES = {"target": "mean", "verified": ["x", "y"]}
WAYS = ["firm", "year"]


def pairs(rng, count, q=1):
    subject = np.arange(count).repeat(2)
    after = np.tile([0, 1], count)
    y = 3 * rng.normal(size=(count, q))[subject] + 0.7 * after[:, None] + 0.5 * rng.normal(size=(2 * count, q))
    return pd.DataFrame(y).add_prefix("y").assign(subject=subject, after=after), stats.sem(y[1::2] - y[::2])


@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
@pytest.mark.parametrize(
    ("formula", "count", "q", "options", "most"),
    [
        ("y0 ~ after", 12, 1, {}, 1.15),
        ("y0 ~ after", 12, 1, {"target": "mean"}, 1.15),
        ("y0 ~ after + C(subject)", 12, 1, {}, 1.15),
        ("y0 ~ after", 12, 1, {"penalty": "lasso"}, 1.15),
        (". ~ after", 12, 40, {}, 1.25),
        ("y0 ~ after", 50, 1, {"method": "cellMR", "n_boot": 300}, 1.3),
    ],
)
def test_pairs_have_the_standard_error_of_the_paired_t_test(formula, count, q, options, most):
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(3):
        data, paired = pairs(rng, count, q)
        ratios.append(cellmr(formula, data, clusters="subject", **options).bse.loc["after"] / paired)
    assert 0.9 < np.median(ratios) < most


def test_an_effect_between_few_clusters_has_the_standard_error_of_their_means():
    data, _ = pairs(np.random.default_rng(1), 8)
    data["arm"] = data.subject % 2
    fit = cellmr("y0 ~ after + arm", data, clusters="subject", target="mean", verified=["y0"])
    of_means = smf.ols("y0 ~ arm", data.groupby("subject").mean()).fit()
    assert 0.97 < fit.bse.y0.arm / of_means.bse.arm < 1.15


@pytest.fixture(scope="module")
def panel():
    """Both the predictor and the error have an effect of each firm and of each year. Some rows share both."""
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"firm": rng.integers(60, size=3000), "year": rng.integers(50, size=3000)})
    x, error = (rng.normal(size=60)[data.firm] + rng.normal(size=50)[data.year] + rng.normal(size=3000) for _ in "xe")
    return data.assign(x=x, y=x + error)


@pytest.fixture(scope="module")
def two_way(panel):
    return cellmr("y ~ .", panel, clusters=WAYS, **LEAST_SQUARES)


def test_two_way_clusters_agree_with_statsmodels(panel, two_way):
    plain = smf.ols("y ~ x", panel).fit(cov_type="cluster", cov_kwds={"groups": panel[WAYS].to_numpy()}, use_t=True)
    assert_allclose(two_way.params.y, plain.params, rtol=1e-5)
    assert_allclose(two_way.bse.y, plain.bse, rtol=0.03)
    for way in WAYS:
        assert (two_way.bse.y > 1.15 * two_way.refit(clusters=way).bse.y).all()


def test_rows_nested_in_the_first_way_add_nothing(panel):
    nested = cellmr("y ~ x", panel, clusters=["firm", np.arange(3000)], **LEAST_SQUARES)
    assert_allclose(nested.bse, cellmr("y ~ x", panel, clusters=["firm"], **LEAST_SQUARES).bse, rtol=1e-4)


def test_two_way_clusters_of_a_long_table_are_summed_over_its_chunks(panel, two_way, monkeypatch):
    monkeypatch.setattr(whole, "MOST_ROWS", 1000)
    monkeypatch.setattr(whole, "CHUNK_CELLS", 1500)
    assert_allclose(two_way.refit().bse, two_way.bse, rtol=0.02)


def test_a_two_way_variance_is_never_tiny_by_chance():
    data = pd.DataFrame({"firm": np.arange(36) // 6, "year": np.arange(36) % 6})
    for seed in range(6):
        data["x"], data["y"] = np.random.default_rng(seed).normal(size=(2, 36))
        fit = cellmr("y ~ x", data, clusters=WAYS, **LEAST_SQUARES)
        plain = smf.ols("y ~ x", data).fit()
        one_way = [plain.get_robustcov_results("cluster", groups=data[way], use_correction=False).bse for way in WAYS]
        assert (fit.bse.y**2 > np.square(one_way).mean(0)).all()


@pytest.mark.parametrize("form", ["names", "reversed", "frame", "array", "text", "series"])
def test_two_columns_in_any_form_survive_saving_and_refitting(panel, form):
    data = panel[:400].set_axis(np.arange(400)[::-1] * 2)
    given = {
        "names": WAYS,
        "reversed": ("year", "firm"),
        "frame": data[WAYS],
        "array": data[WAYS].to_numpy(),
        "text": data[WAYS].astype(str).to_numpy().tolist(),
        "series": [data.firm, "year"],
    }[form]
    expected = cellmr("y ~ x", data, clusters=WAYS).bse
    opened = pickle.loads(pickle.dumps(cellmr("y ~ x", data, clusters=given)))
    assert_allclose(opened.bse, expected, rtol=1e-6)
    assert_allclose(opened.refit().bse, expected, rtol=1e-6)
    assert ("50 and 60" if form == "reversed" else "60 and 50") in opened.summary().as_text()


def test_the_default_takes_the_refinement_for_two_way_clusters(panel):
    data = panel[:120]
    responses = np.random.default_rng(3).normal(size=(120, 401))
    assert CellMR(responses[:, :1], data[["x"]]).fit(clusters=data[WAYS]).method == "refined"
    few = CellMR(responses[:30, :16], data[["x"]][:30]).fit(clusters=data[WAYS][:30])
    assert few._fit.estimate.estimator == "refined"
    with pytest.raises(CellRegError, match="Two-way clusters need.*many responses"):
        CellMR(responses, data[["x"]]).fit(clusters=data[WAYS])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cellMR"}, "Two-way clusters need.*'cellMR'"),
        ({"method": "paper"}, "Two-way clusters need.*paper"),
        ({"penalty": "lasso"}, "Two-way clusters need.*sparse"),
        ({"time": "year"}, "take no time="),
        ({"clusters": ["firm", "year", "x"]}, "has 3 columns"),
        ({"clusters": []}, "has 0 columns"),
        ({"clusters": ["firm", "yaer"]}, "Did you mean year"),
        ({"clusters": ["firm", np.zeros(3000)]}, "one cluster"),
        ({"clusters": np.ones((20, 2))}, "the data have 3,000 rows"),
    ],
)
def test_two_way_clusters_are_refused_in_words(panel, options, message):
    with pytest.raises(CellRegError, match=message):
        cellmr("y ~ x", panel, **{"clusters": WAYS} | options)


def test_a_level_that_one_cluster_of_the_second_way_shows_warns(panel):
    with pytest.warns(CellRegWarning, match="Only 1 cluster can show"):
        cellmr("y ~ policy", panel.assign(policy=panel.firm == 0), clusters=WAYS, target="mean")


@pytest.fixture(scope="module")
def dropout():
    """No effect of the visit, but the patients with a low first score do not return."""
    rng = np.random.default_rng(4)
    scores = 2 * rng.normal(size=(150, 1)) + rng.normal(size=(150, 2))
    scores[scores[:, 0] < 0, 1] = np.nan
    return pd.DataFrame({"patient no": np.arange(300) // 2, "visit": np.arange(300) % 2, "y": scores.ravel()})


def test_dropout_in_clusters_points_to_a_mixed_model_that_removes_the_bias(dropout):
    count = dropout.y.isna().sum()
    with pytest.warns(CellRegWarning, match=f"'y' is missing in {count} rows") as caught:
        biased = cellmr("y ~ visit", dropout, clusters="patient no", target="mean")
    advised = re.search(r"write (.*) in the formula, in place of clusters=\.", str(caught[0].message))[1]
    mixed = biased.refit(formula=f"y ~ visit + {advised}", clusters=None)
    assert biased.params.y.visit > 1
    assert abs(mixed.params.y.visit) < 2.5 * mixed.bse.y.visit


def test_clusters_without_a_name_are_to_be_put_in_the_data(dropout):
    with pytest.warns(CellRegWarning, match=r"put the labels in the data as 'id', and write \(1 \| id\)"):
        cellmr("y ~ visit", dropout, clusters=np.arange(300) // 2, target="mean")


@pytest.mark.parametrize("missing", [np.arange(300) < 60, np.arange(300) % 50 == 1], ids=["whole clusters", "a few"])
def test_other_missing_responses_are_not_taken_for_dropout(dropout, missing):
    data = dropout.assign(y=np.where(missing, np.nan, np.random.default_rng(5).normal(size=300)))
    findings = cellmr("y ~ visit", data, clusters="patient no", target="mean")._fit.estimate.findings
    assert [each.status for each in findings if each.code == "incomplete clusters"] == ["clear"]
