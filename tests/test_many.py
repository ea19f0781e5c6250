"""Many responses: against limma's stored output, least squares, plain loops and planted truth."""

import pickle
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr
from cellreg.engine.wide import judging, moderated

REFERENCE = Path(__file__).parent / "reference/models"
matplotlib.use("agg")


def experiment(n=24, q=400, seed=0):
    """The first tenth of the responses differ by 2 between the arms."""
    rng = np.random.default_rng(seed)
    design = pd.DataFrame({"arm": np.arange(n) % 2, "age": rng.normal(size=n)})
    values = rng.normal(size=(n, q)) + 2 * np.outer(design.arm, np.arange(q) < q // 10)
    return pd.DataFrame(values).add_prefix("g"), design, rng


@pytest.fixture(scope="module")
def fit():
    genes, design, _ = experiment()
    return cellmr(". ~ arm + age + batch", genes.join(design).assign(batch=list("aabbcc" * 4)))


def test_with_every_cell_verified_it_is_limma():
    data, limma = pd.read_csv(REFERENCE / "genes_data.csv"), pd.read_csv(REFERENCE / "genes_limma.csv", index_col=0)
    fit = cellmr(". ~ arm", data, verified=list(data))
    assert_allclose(fit.params.loc["arm"], limma.effect, atol=1e-8)
    assert_allclose(fit.tvalues.loc["arm"], limma.t, rtol=0.08)  # its prior is a little weaker
    assert np.median(np.abs(fit.pvalues.loc["arm"] - limma.p)) < 0.005


def test_the_batched_regressions_are_plain_weighted_ones():
    genes, design, rng = experiment(q=30)
    x, y, weights = sm.add_constant(design).to_numpy(), genes.to_numpy(), rng.uniform(0.5, 2, genes.shape)
    fitted, reach = judging.regress(x, y, weights)
    cells = judging.Cells(y, y == y, y == y, weights, np.geomspace(1e-20, 1e20, 30), np.zeros(30))
    found = moderated.moderated_fit(x, cells, np.ones(y.shape), weights, 1 / weights, None)
    for j in range(30):
        plain = sm.WLS(y[:, j], x, weights[:, j]).fit()
        assert_allclose(fitted[:, j], plain.fittedvalues)
        assert_allclose(reach[:, j], np.diag(x @ plain.normalized_cov_params @ x.T))
        if j >= 15:  # in units so unlike, a variance borrows next to nothing from smaller ones
            assert_allclose(found.roots[j] @ found.roots[j], plain.cov_params(), rtol=0.01)


@pytest.mark.parametrize(("n", "q"), [(20, 15), (20, 30), (20, 300), (12, 2000), (150, 120)])
def test_clean_tables_get_about_least_squares_and_few_flags(n, q):
    genes, design, _ = experiment(n, q)
    fit, plain = CellMR(genes, design).fit(), np.linalg.lstsq(sm.add_constant(design), genes, rcond=None)[0]
    assert np.mean(((fit.params - plain) / fit.bse).to_numpy() ** 2) < 0.05
    assert fit.cell_flags.to_numpy().mean() < 0.02 and not fit.case_flags.any()
    assert np.mean(fit.pvalues.iloc[1:, q // 10 :].to_numpy() < 0.05) < 0.05 + 0.4 / np.sqrt(q)


def test_bad_cells_a_bad_sample_a_bad_predictor_and_gaps_cost_little():
    genes, design, rng = experiment()
    genes += np.outer(design.age, rng.normal(size=400) / 2)
    clean, bad = CellMR(genes, design).fit(), rng.random(genes.shape) < 0.04
    genes = (genes + 8 * bad * rng.choice([-1, 1], bad.shape)).mask(~bad & (rng.random(bad.shape) < 0.03))
    genes.iloc[0] += 6 * rng.normal(size=400)
    design.loc[1, "age"] = 40
    fit = CellMR(genes, design).fit()
    found = fit.tidy(adjust="fdr_bh").query("term == 'arm'").pvalue_adjusted.to_numpy() < 0.05
    assert found[:40].sum() >= 34 and found[40:].sum() <= 8
    assert fit.case_flags.tolist() == [True] + [False] * 23 and fit.cell_flags.age[1]
    assert fit.cell_flags.iloc[2:, 1:].to_numpy()[bad[2:]].mean() > 0.97
    assert (fit.params - clean.params).abs().mean(axis=1).max() < 0.15


def test_a_large_effect_in_a_small_group_is_no_outlier():
    genes, design, _ = experiment(20)
    design["arm"] = 1 * (design.index < 3)
    genes = genes.iloc[:, 40:].copy()
    genes.iloc[:3, :30] += 12
    fit = CellMR(genes, design).fit()
    assert_allclose(fit.params.loc["arm"][:30], 12, atol=2.5)
    assert fit.cell_flags.iloc[:3, 1:31].to_numpy().mean() < 0.05 and not fit.case_flags.any()


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("kind", ["clusters", "weights", "noisy group", "sampling_weights"])
def test_dependent_or_uneven_rows_keep_the_tests_level(kind):
    rng, subject = np.random.default_rng(0), np.arange(36) // 3
    design, values = pd.DataFrame({"arm": 1 * (subject < 3)}), rng.normal(size=(36, 1500))
    precision = np.where(np.arange(36) % 3, 1, 0.1)
    values, options = {
        "clusters": (values + rng.normal(size=(12, 1500))[subject], {"clusters": subject}),
        "weights": (values / np.sqrt(precision)[:, None], {"weights": precision}),
        "noisy group": (values * (1 + design.to_numpy()), {}),
        "sampling_weights": (values, {"sampling_weights": precision}),
    }[kind]
    assert 0.03 < np.mean(CellMR(values, design).fit(**options).pvalues.loc["arm"] < 0.05) < 0.075


def test_ratings_get_the_mean():
    genes, design, rng = experiment(60, 50)
    ratings = np.clip(np.round(1 + np.exp(genes / 2)), 1, 7)
    fit = CellMR(ratings, design).fit()
    plain = np.linalg.lstsq(sm.add_constant(design), ratings, rcond=None)[0]
    assert (fit.target == "mean").all() and np.abs((fit.params - plain) / fit.bse).to_numpy().mean() < 0.15


def test_unusable_responses_get_nan_and_one_warning():
    genes, design, _ = experiment()
    genes = genes.assign(g50=1.0, g51=np.nan, g52=genes.g52.mask(design.arm == 1), g53=genes.g53[:3])
    with pytest.warns(CellRegWarning, match="4 responses of 400 could not be fitted") as caught:
        fit = pickle.loads(pickle.dumps(CellMR(genes, design).fit()))
    table = fit.tidy(adjust="fdr_bh").query("term == 'arm'").set_index("response")
    assert len(caught) == 1 and table.index[table.pvalue_adjusted.isna()].tolist() == ["g50", "g51", "g52", "g53"]
    assert fit.wald_test_terms(by_response=True).pvalue.isna().sum() == 12 and "4 responses" in str(fit.summary())
    assert fit.conf_int(simultaneous=True).lower.isna().sum() == 12 and fit.cleaned().g50.eq(1).all()
    with pytest.raises(CellRegError, match="'g50' was set aside"):
        fit.t_test("g50:arm = 0")


def test_the_contrasts_agree_with_each_other(fit):
    assert fit.t_test("g0:arm = 0").pvalue == pytest.approx(fit.pvalues.g0.arm)
    assert fit.wald_test("g0:arm = 0").pvalue == pytest.approx(fit.pvalues.g0.arm)
    terms, cov = fit.wald_test_terms(by_response=True), fit.cov_params()
    assert_allclose(terms.xs("age", level="term").pvalue, fit.pvalues.loc["age"])
    assert terms.pvalue["g7", "batch"] == pytest.approx(fit.wald_test("g7:batch[T.b] = 0, g7:batch[T.c] = 0").pvalue)
    pair = cov.loc[[("g0", "arm"), ("g1", "arm")], [("g0", "arm"), ("g1", "arm")]].to_numpy()
    assert fit.t_test("g0:arm = g1:arm").sd[0] ** 2 == pytest.approx([1, -1] @ pair @ [1, -1])
    assert_allclose(fit.boot_params.std(), np.sqrt(np.diag(cov)), rtol=0.12)
    assert_allclose(fit.t_test_pairwise("batch").std_error[::3], fit.bse.loc["batch[T.b]"])
    assert_allclose(fit.marginal_means("arm")["mean"].diff()[1::2], fit.params.loc["arm"])
    assert np.median(np.diag(fit.resid_cov)) == pytest.approx(1, abs=0.1)
    with pytest.raises(CellRegError, match=r"by_response=True"):
        fit.wald_test_terms()


def test_the_reports_show_the_strongest_responses(fit):
    summary, strongest = fit.summary(), fit.pvalues[1:].min().nsmallest(10).index.tolist()
    assert [table.data[0][0] for table in summary.tables[1:]] == strongest and "moderated t" in str(summary)
    (panel,) = fit.volcano_plot("arm", labels=3).axes
    found = sm.stats.multipletests(fit.pvalues.loc["arm"], 0.05, "fdr_bh")[0]
    assert [len(each.get_offsets()) for each in panel.collections] == [
        (~found).sum(),
        *np.bincount(fit.params.loc["arm"][found] > 0),
    ]
    assert [text.get_text() for text in panel.texts] == fit.pvalues.loc["arm"].nsmallest(3).index.tolist()
    for plot in fit.forest_plot, fit.cellmap, fit.outlier_map, fit.diagnostic_plot, lambda: fit.effect_plot("age"):
        plot().canvas.draw()
    with pytest.raises(CellRegError, match="shows one coefficient"):
        fit.volcano_plot("batch")


def test_the_order_of_the_rows_and_a_common_unit_move_nothing():
    genes, design, rng = experiment(q=60)
    order = rng.permutation(24)
    first, second = CellMR(genes, design).fit(), CellMR(1000 * genes.iloc[order] + 5, design.iloc[order]).fit()
    assert_allclose(second.tvalues[1:], first.tvalues[1:], atol=1e-6)


def test_common_mistakes_get_advice():
    genes, design, rng = experiment()
    with pytest.raises(CellRegError, match=r"genes, in its rows.*endog\.T"):
        CellMR(genes.T, design)
    with pytest.warns(CellRegWarning, match="raw counts"):
        CellMR(rng.poisson(np.exp(rng.normal(5, 1.5, 400) + 0.3 * genes)), design).fit()
    with pytest.raises(CellRegError, match="limit is 100,000"):
        CellMR(np.zeros((24, 100_001)), design)
    with pytest.raises(CellRegError, match="limit under a full covariance is 10,000"):
        CellMR(rng.normal(size=(24, 10_001)), design).fit(refine=False)


def test_a_gene_that_is_on_in_most_of_a_group_is_found_and_one_that_is_on_at_random_is_not():
    genes, design, rng = experiment(60, 600)
    design["arm"] = 1 * (design.index < 10)
    on = rng.random(genes.shape) < 0.25 * (np.arange(600) >= 300)
    on[:9, 100:120] = True
    fit = CellMR(0.05 * genes.iloc[:, 100:] + (on * rng.normal(8, 1.5, on.shape))[:, 100:], design).fit()
    assert_allclose(fit.params.loc["arm"][:20], 7.2, atol=1.8)
    assert fit.pvalues.loc["arm"][:20].max() < 1e-10 and fit.pvalues.loc["arm"][200:].min() > 1e-5


@pytest.mark.parametrize("code", [9999, 1e12])
def test_a_wild_cell_costs_no_more_than_a_gap(code):
    genes, design, _ = experiment(q=60)
    errors = [
        CellMR(genes.assign(g0=genes.g0.mask(genes.index == 3, each) / 5), design).fit().bse.g0
        for each in (code, np.nan)
    ]
    assert_allclose(*errors, rtol=0.05)


def test_a_response_whose_rows_cannot_show_a_slope_is_set_aside():
    genes, design, _ = experiment(q=60)
    genes.loc[genes.index[design.arm == 1][1:], "g0"] = np.nan
    with pytest.warns(CellRegWarning, match="could not be fitted.*'g0'"):
        assert cellmr(". ~ arm * age", genes.join(design)).params.g0.isna().all()


def test_with_clusters_responses_are_not_compared():
    genes, design, _ = experiment(n=60, q=60)
    fit = CellMR(genes, design).fit(clusters=np.arange(60) // 3)
    assert fit.t_test("g0:arm = 0, g1:arm = 0").sd == pytest.approx(fit.bse.loc["arm"][:2].to_numpy())
    with pytest.raises(CellRegError, match="between responses"):
        fit.t_test("g0:arm = g1:arm")
