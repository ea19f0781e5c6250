"""Many responses: against limma's stored output, least squares, plain loops and planted truth."""

import pickle
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr
from cellreg.engine.estimators.many import moderated
from cellreg.engine.estimators.wide import classification, mixture, moderation, rows, tails, typical
from cellreg.engine.models.constants import INVERSE_DFS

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
    fit = cellmr(". ~ arm", data, verified=list(data), target="mean")
    assert_allclose(fit.params.loc["arm"], limma.effect, atol=1e-8)
    assert_allclose(fit.tvalues.loc["arm"], limma.t, rtol=0.08)  # its prior is a little weaker
    assert np.median(np.abs(fit.pvalues.loc["arm"] - limma.p)) < 0.005


def test_the_batched_regressions_are_plain_weighted_ones():
    genes, design, rng = experiment(q=30)
    x, y, weights = sm.add_constant(design).to_numpy(), genes.to_numpy(), rng.uniform(0.5, 2, genes.shape)
    fitted, unit_leverages = classification.regress(x, y, weights)
    cells = classification.Cells(y, y == y, y == y, weights, np.geomspace(1e-20, 1e20, 30), np.zeros(30))
    found = moderated.moderated_fit(x, cells, np.ones(y.shape), weights, 1 / weights, None)
    for j in range(30):
        plain = sm.WLS(y[:, j], x, weights[:, j]).fit()
        assert_allclose(fitted[:, j], plain.fittedvalues)
        assert_allclose(unit_leverages[:, j], np.diag(x @ plain.normalized_cov_params @ x.T))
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
    with pytest.warns(CellRegWarning, match=r"label .arm. in 1 row \(9\)"):  # it is off in all of those genes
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


def plain_cells(y):
    seen = np.ones(y.shape, dtype=bool)
    q = y.shape[1]
    return classification.Cells(
        y=y, observed=seen, unverified=seen, precisions=np.ones((len(y), 1)), units=np.ones(q), min_scales=np.zeros(q)
    )


def test_equation_w1():
    errors = np.array([[0.5, -3.0], [4.0, 9.0]])
    df = np.array([5.0, 200.0])
    scale = np.array([0.8, 1.1])
    clean, outlying = mixture.log_densities(errors, df, 0.03, scale)
    for i, j in np.ndindex(errors.shape):
        odds = 0.03 * stats.cauchy.pdf(errors[i, j], scale=5)
        odds /= 0.97 * stats.t.pdf(errors[i, j], min(df[j], 30), scale=scale[j])
        assert np.exp(outlying - clean)[i, j] == pytest.approx(odds)


def test_equation_w2():
    own = np.array([1.0, 2.4, 3.0, 3.0, 3.0, 9.0])
    trend = np.array([1.0, 1.2, 1.0, 1.0, 2.0, 1.5])
    marginal = np.array([1.0, 5.0, 5.0, 1.0, 5.0, 1.0])
    found = rows.RowScales(own=own[:, None], trend=trend[:, None], marginal=marginal[:, None]).variances
    for i in range(6):
        excess = own[i] / trend[i]
        capped = min(excess, max(marginal[i], excess**2 / 4))
        power = min(max(2 * (capped - 1.5), 0), 2)
        assert found[i, 0] == pytest.approx(trend[i] ** 2 * capped**power)


def test_equation_w3():
    rng = np.random.default_rng(0)
    df = rng.integers(4, 12, 200).astype(float)
    variances = 2 * 6 / rng.chisquare(6, 200) * rng.chisquare(df) / df
    logs = [np.log(each) - special.digamma(d / 2) + np.log(d / 2) for each, d in zip(variances, df, strict=True)]
    excess = np.var(logs, ddof=1) * (1 + np.sqrt(2 / 200)) - np.mean(special.polygamma(1, df / 2))
    prior_df = optimize.brentq(lambda each: special.polygamma(1, each / 2) - excess, 0.1, 100)
    prior = np.exp(np.mean(logs) + special.digamma(prior_df / 2) - np.log(prior_df / 2))
    found, total = moderation.fit_prior(variances * df, df).moderate(variances * df, df)
    for j in range(200):
        tail = stats.f.sf(variances[j] / prior, df[j], prior_df)
        borrowed = prior_df * min(10 * 200 * min(tail, 1 - tail), 1)
        assert total[j] == pytest.approx(borrowed + df[j])
        assert found[j] == pytest.approx((borrowed * prior + df[j] * variances[j]) / (borrowed + df[j]))


def test_equation_w4():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(15, 2)))
    y = rng.normal(size=(15, 2))  # too few responses for a prior, so each variance is its own
    clean, weights, variances, information = rng.uniform(0.3, 1, (4, 15, 2))
    found = moderated.moderated_fit(x, plain_cells(y), clean, weights, variances, None, information)
    for j in range(2):
        t, a, v, u = clean[:, j], weights[:, j], variances[:, j], information[:, j]
        plain = sm.WLS(y[:, j], x, t * a).fit()
        hat = x @ plain.normalized_cov_params @ x.T * (t * a)
        df = sum(t[i] * (1 - 2 * hat[i, i] + hat[i] ** 2 @ (v / t) / v[i]) for i in range(15))
        variance = np.sum(t * plain.resid**2 / v) / df
        derivative = np.zeros((3, 3))
        middle = np.zeros((3, 3))
        for i in range(15):
            derivative += t[i] * a[i] * u[i] * np.outer(x[i], x[i])
            size = u[i] * v[i] * variance + 2 * (1 - t[i]) * plain.resid[i] ** 2
            middle += t[i] * a[i] ** 2 * size * np.outer(x[i], x[i])
        bread = np.linalg.inv(derivative)
        assert_allclose(found.solution[:, j], plain.params)
        assert found.df[j] == pytest.approx(df)
        assert_allclose(found.roots[j] @ found.roots[j], bread @ middle @ bread, rtol=1e-6)


def test_equation_w7():
    errors = np.random.default_rng(0).standard_t(6, (100, 5))
    found = tails.estimate_tails(errors, np.ones(errors.shape), np.ones(5, dtype=bool))
    weights = np.full(errors.shape, 200 / 400)  # the other responses make up the 300 cells
    weights[:, 0] = 1
    logs = []
    for inverse in INVERSE_DFS:

        def loss(scale, df=1 / inverse):
            return -np.sum(weights * stats.t.logpdf(errors, df, scale=scale))

        logs.append(-optimize.minimize_scalar(loss, bounds=(0.3, 3)).fun - 12 * inverse)
    assert 1 / found.df[0] == pytest.approx(special.softmax(logs) @ INVERSE_DFS, abs=0.005)


def test_equations_w8_and_w9():
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(400, 1))
    x = sm.add_constant(exog)
    y = rng.standard_t(4, (400, 1)) * np.exp(exog / 2)
    ones = np.ones(y.shape)
    fit = typical.fit_typical(
        typical.Design(coordinates=x, exog=exog, axes=np.array([[0.0, 1.0]]), discrete=np.zeros(1, dtype=bool)),
        typical.Responses(
            y=y,
            clean=ones,
            unverified=ones > 0,
            weights=ones,
            variances=ones,
            units=ones[0],
            min_scales=0 * ones[0],
            lenders=ones[0] > 0,
        ),
    )
    weights = (fit.clean * fit.relative_scales**-1.2)[:, 0]
    reweighted = sm.WLS(y, x, weights * fit.tail_weights[:, 0]).fit()
    assert np.polyfit(exog[:, 0], np.log(fit.relative_scales[:, 0]), 1)[0] == pytest.approx(0.5, abs=0.12)
    assert_allclose(reweighted.fittedvalues, fit.fitted[:, 0], atol=0.005)
    assert_allclose(sm.WLS(fit.pseudo_responses(y), x, weights).fit().fittedvalues, fit.fitted[:, 0], atol=0.005)


def test_equation_w10():
    rng = np.random.default_rng(0)
    labels = np.arange(30) // 3
    precisions = np.exp(rng.normal(size=30))
    x = np.column_stack([np.ones(30), labels % 2, rng.normal(size=30)])
    y = 2 * rng.normal(size=10)[labels] + rng.normal(size=30) / np.sqrt(precisions)
    dummies = np.eye(10)[labels]
    fixed = sm.WLS(y, x, precisions).fit()
    full = sm.WLS(y, np.column_stack([dummies, x[:, 2]]), precisions).fit()
    size = sum(sm.WLS(each, x, precisions).fit().ssr for each in dummies.T)
    effects = moderated.ClusterEffects(labels=labels, loadings=np.sqrt(precisions), row_variances=1 / precisions)
    within, between, df = moderated.variance_components(
        x, plain_cells(y[:, None]), fixed.wresid[:, None], np.ones((30, 1)), effects
    )
    assert within[0] == pytest.approx(full.scale)
    assert df[0] == pytest.approx(8)
    assert between[0] == pytest.approx((fixed.ssr - full.ssr - 8 * full.scale) / size)


def test_a_skewed_response_among_many_is_estimated_as_it_is_alone():
    genes, design, rng = experiment(1000, 101)
    genes["g0"] = rng.lognormal(0.4 * design.arm, 0.7)
    genes["g1"] = rng.gamma(3, size=1000) + design.age
    among = CellMR(genes, design).fit(target="typical")
    for name in "g0", "g1":
        alone = CellMR(genes[[name]], design).fit(target="typical", refine=True)
        assert ((among.params[name] - alone.params[name]) / alone.bse[name]).abs().max() < 0.5
        assert_allclose(among.bse[name], alone.bse[name], rtol=0.12)


@pytest.mark.parametrize(("n", "q"), [(12, 2000), (60, 1000)])
def test_skewed_errors_keep_the_tests_level(n, q):
    rng = np.random.default_rng(0)
    design = pd.DataFrame({"arm": 1 * (np.arange(n) < n / 3), "age": rng.normal(size=n)})
    pvalues = CellMR(rng.lognormal(size=(n, q)), design).fit(target="typical").pvalues[1:].to_numpy()
    assert 0.03 < np.mean(pvalues < 0.05) < 0.065
    assert np.mean(pvalues < 0.001) < 0.003


def test_a_constant_response_does_not_move_the_others():
    _, design, rng = experiment(150)
    genes = pd.DataFrame(rng.lognormal(size=(150, 11))).add_prefix("g")
    without = CellMR(genes, design).fit(target="typical")
    with pytest.warns(CellRegWarning, match="1 response of 12 could not be fitted"):
        fit = CellMR(genes.assign(flat=1.0)[["flat", *genes]], design).fit(target="typical")
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.params.flat.isna().all()
    assert fit.bse.flat.isna().all()
    assert_allclose(fit.params[genes.columns], without.params)
    assert_allclose(fit.bse[genes.columns], without.bse)
    assert_allclose(fit.resid_cov.loc[genes.columns, genes.columns], without.resid_cov)
    assert fit.cell_flags.drop(columns="flat").equals(without.cell_flags)
    assert "g3" in str(fit.summary())
    assert_allclose(fit.predict(design[:3])[genes.columns], without.predict(design[:3]))


def test_weights_and_clusters_together_keep_the_tests_level():
    rng = np.random.default_rng(0)
    cluster = np.arange(90) // 3
    weights = np.exp(rng.normal(size=90))
    values = rng.normal(size=(90, 1000)) / np.sqrt(weights)[:, None] + rng.normal(size=(30, 1000))[cluster]
    design = pd.DataFrame({"arm": cluster % 2, "age": rng.normal(size=90)})
    fit = CellMR(values, design).fit(weights=weights, clusters=cluster)
    assert_allclose((fit.pvalues < 0.05).mean(axis=1), 0.05, atol=0.022)
    assert not fit.case_flags.any()


def test_the_mean_of_verified_cells_is_least_squares_despite_a_noisy_row():
    genes, design, _ = experiment(30, 20)
    genes.iloc[3] *= 6
    fit = CellMR(genes, design).fit(target="mean", verified=[*genes, *design])
    assert_allclose(fit.params, np.linalg.lstsq(sm.add_constant(design), genes, rcond=None)[0], atol=1e-8)


def test_the_largest_rank_caps_the_factors():
    genes, design, rng = experiment(60, 200)
    genes += rng.normal(size=(60, 4)) @ rng.normal(size=(4, 200))
    assert CellMR(genes, design).fit(rank=[1, 3]).rank == 3


def test_an_unfinished_iteration_is_reported(monkeypatch):
    genes, design, _ = experiment(q=60)
    monkeypatch.setattr(typical, "TOLERANCE", 0)
    monkeypatch.setattr(typical, "MOST_STEPS", 1)
    with pytest.warns(CellRegWarning, match="did not converge"):
        assert not CellMR(genes, design).fit().converged


@pytest.mark.parametrize("kind", ["skew", "replicates", "weights", "gathered", "heap"])
def test_the_assumptions_are_checked(kind):
    genes, design, rng = experiment(400, 101)
    options = {}
    if kind == "skew":
        genes["g70"] = rng.lognormal(0.6 * design.arm, 1)
        message = "typical row.*'g70'"
    elif kind == "replicates":
        genes += 2 * rng.normal(size=(80, 101)).repeat(5, 0)
        message = "Rows look dependent"
    elif kind == "weights":
        options = {"weights": np.exp(rng.normal(size=400))}
        message = "do not behave as precisions"
    elif kind == "gathered":
        genes.loc[genes.index[design.arm == 1][:30], "g70"] += 12
        message = "far high values of 'g70' gather where 'arm' is 1"
    else:
        genes += 2 * design[["age"]].to_numpy()
        design["age"] = design.age.clip(lower=-0.3)
        message = "'age' piles up at its least value"
    with pytest.warns(CellRegWarning) as caught:
        CellMR(genes, design).fit(**options)
    assert any(re.search(message, str(each.message)) for each in caught)
