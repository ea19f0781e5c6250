"""Sparse fits: against scikit-learn's lasso, the optimality conditions, least squares and planted truth."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, MultiTaskLasso

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr
from cellreg.engine.estimators.lasso import debias
from cellreg.engine.estimators.lasso import path as lasso
from cellreg.sklearn import CellMRRegressor


def sparse_table(n=100, p=200, q=1, seed=0):
    rng, slopes = np.random.default_rng(seed), np.zeros((p, q))
    slopes[:5] = rng.choice([-1, 1], (5, q))
    x = rng.normal(size=(n, p))
    return x, x @ slopes + rng.normal(size=(n, q)), slopes, rng


@pytest.mark.parametrize(("penalty", "peer"), [("lasso", Lasso), ("group", MultiTaskLasso)])
def test_with_every_column_verified_it_is_scikit_learns(penalty, peer):
    x, y, _, _ = sparse_table(p=40, q=2)
    names = [f"x{j + 1}" for j in range(40)] + ["y1", "y2"]
    fit = CellMR(y, x).fit(penalty=penalty, ridge=0.15, standardize=False, verified=names, target="mean")
    plain = peer(alpha=0.15, tol=1e-10).fit(x, y)
    assert_allclose(fit.params, np.vstack([plain.intercept_, plain.coef_.T]), atol=2e-3)
    # With few columns the debiased estimate is least squares.
    for j, name in enumerate(fit.params):
        classical = sm.OLS(y[:, j], sm.add_constant(x)).fit()
        assert_allclose(fit.params_corrected[name], classical.params, atol=1e-6)
        assert_allclose(fit.bse[name], classical.get_robustcov_results("HC1").bse, rtol=0.01)


def test_terms_of_several_columns_and_gaps_meet_the_optimality_conditions():
    x, y, _, rng = sparse_table(p=20, q=2)
    groups, weights = (
        [np.array([0, 7, 8]), np.array([10, 11])],
        rng.uniform(0.5, 1, y.shape) * (rng.random(y.shape) > 0.1),
    )
    fit = lasso.Lasso.of(x, y, weights, groups, True)
    fit.solve(0.2)
    residuals = weights * (y - fit.coefficients[0] - x @ fit.slopes) / weights.max(1).sum()
    assert (
        fit.converged and np.abs(residuals.sum(0)).max() < 1e-3 and fit.slopes[7].all() and not fit.slopes[10:12].any()
    )
    for term in groups + [np.array([j]) for j in np.setdiff1d(range(20), np.concatenate(groups))]:
        pull, limit, size = x[:, term].T @ residuals, 0.2 * np.sqrt(len(term)), np.linalg.norm(fit.slopes[term])
        assert np.abs(pull - limit * fit.slopes[term] / size).max() < 3e-3 if size else np.linalg.norm(pull) <= limit


def test_bad_cells_and_gaps_leave_the_selection_and_the_intervals():
    x, y, slopes, rng = sparse_table(120, 500)
    bad = rng.random((120, 501)) < 0.04
    values = np.hstack([x, y]) + bad * rng.choice([-9, 9], bad.shape) * np.append(np.ones(500), 2.5)
    values[~bad & (rng.random(bad.shape) < 0.02)] = np.nan
    fit = pickle.loads(pickle.dumps(CellMR(values[:, 500], values[:, :500]).fit(penalty="lasso")))
    ends = fit.conf_int(0.1).to_numpy()[1:]
    covered = (ends[:, 0] < slopes[:, 0]) & (slopes[:, 0] < ends[:, 1])
    assert (
        fit.selected.y1[:6].all() and fit.selected.y1.sum() < 60 and np.sum((fit.params[1:] - slopes) ** 2).item() < 0.9
    )
    assert 0.86 < covered[5:].mean() < 0.96 and covered[:5].sum() >= 3
    assert fit.cell_flags.to_numpy()[bad].mean() > 0.98 and fit.cell_flags.to_numpy()[~bad].mean() < 0.02
    assert fit.ridge == fit.cv.ridge[fit.cv.criterion.idxmin()]
    text = str(fit.summary())
    assert "Lasso:" in text and "debiased" in text and len(fit.summary().tables[1].data) == 1 + fit.selected.y1.sum()


@pytest.mark.parametrize("penalty", ["lasso", "group"])
def test_a_factor_and_a_spline_are_kept_or_dropped_whole_whatever_their_coding(penalty):
    x, y, _, rng = sparse_table(150, 30, 2)
    data = pd.DataFrame(x).add_prefix("x").assign(g=rng.choice(list("abcd"), 150), h=rng.choice(list("uvw"), 150))
    data = data.assign(y=y[:, 0] + 2 * (data.g == "b") + data.x9**2, z=y[:, 1])
    first, second = (
        cellmr(f"y + z ~ . - g - x9 + {g} + bs(x9, df=4)", data, penalty=penalty, ridge=0.08)
        for g in ("C(g)", "C(g, Sum)")
    )
    terms = first.selected.groupby(first.selected.index.str.replace(r"\[.*", "", regex=True))
    assert (terms.nunique() == 1).all().all() and terms.all().y[["C(g)", "bs(x9, df=4)"]].all() and not terms.all().y.h
    assert first.selected.y.equals(first.selected.z) == (penalty == "group")
    assert_allclose(first.fittedvalues, second.fittedvalues, atol=0.1)
    assert first.wald_test_terms().pvalue["C(g)"] < 1e-4


def test_clusters_widen_the_intervals():
    x, y, _, rng = sparse_table(40, 20)
    x, y = x.repeat(5, 0) + 0.3 * rng.normal(size=(200, 20)), y.repeat(5, 0) + 0.3 * rng.normal(size=(200, 1))
    alone, together = (
        CellMR(y, x).fit(penalty="lasso", ridge=0.1, clusters=each) for each in (None, np.arange(200) // 5)
    )
    plain = sm.OLS(y[:, 0], sm.add_constant(x)).fit(cov_type="cluster", cov_kwds={"groups": np.arange(200) // 5})
    assert (together.bse / alone.bse).y1.median() > 1.2
    assert 0.9 < np.median(together.bse.y1 / plain.bse) < 1.15


def test_the_estimator_predicts_new_rows_with_bad_cells():
    x, y, slopes, _ = sparse_table(200, 60)
    model, new = CellMRRegressor(penalty="lasso").fit(x[:150], y[:150, 0]), x[150:].copy()
    new[:5, 0] = 50
    with pytest.warns(UserWarning, match="5 in 'x1'"):
        assert np.sqrt(np.mean((model.predict(new) - x[150:] @ slopes[:, 0]) ** 2)) < 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [({"refine": False}, "only the refinement"), ({"time": np.arange(100)}, "no time="), ({"ridge": 0}, "above 0")],
)
def test_what_a_sparse_fit_refuses(options, message):
    x, y, _, _ = sparse_table()
    with pytest.raises(CellRegError, match=message):
        CellMR(y, x).fit(penalty="lasso", **options)


@pytest.mark.parametrize("target", ["mean", "typical"])
def test_opposed_responses_have_opposed_coefficients(target):
    x, y, _, rng = sparse_table(n=50, p=60)
    fit = CellMR(np.hstack([y, 0.3 * rng.normal(size=y.shape) - y]), x).fit(penalty="lasso", target=target)
    covariance = fit.cov_params().loc[("y1", "x9"), ("y2", "x9")]
    assert covariance / fit.bse.loc["x9"].prod() < -0.7


def test_a_prediction_allows_for_clusters():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(200) // 10, "x": rng.normal(size=200)})
    data["y"] = data.x + rng.normal(size=20)[data.site] + 0.3 * rng.normal(size=200)
    fit = cellmr("y ~ x", data, penalty="lasso", clusters="site")
    assert fit.get_prediction({"x": [0.0]}).se_mean.y[0] == pytest.approx(fit.bse.y.Intercept, rel=0.1)


def test_a_second_population_in_a_predictor_is_kept():
    x, _, _, rng = sparse_table(n=400, p=6)
    x[:100, 0] = 8.3
    fit = CellMR(x[:, :2].sum(1) + rng.normal(size=400), x).fit(penalty="lasso")
    assert fit.cell_flags.x1.sum() < 10 and fit.params_corrected.iloc[1, 0] == pytest.approx(1, abs=0.05)


def test_equation_w5_is_least_at_the_solution():
    x, y, _, rng = sparse_table(n=40, p=6, q=2)
    weights = rng.uniform(0.2, 1, y.shape)
    terms = [[0], [1], [2, 5], [3], [4]]
    fit = lasso.Lasso.of(x, y, weights, [np.array([2, 5])], True)
    fit.solve(0.3)

    def objective(coefficients):
        loss = sum(
            weights[i, j] * (y[i, j] - coefficients[0, j] - x[i] @ coefficients[1:, j]) ** 2
            for i, j in np.ndindex(y.shape)
        )
        penalty = sum(np.sqrt(len(term)) * np.linalg.norm(coefficients[1:][term]) for term in terms)
        return loss / (2 * sum(max(row) for row in weights)) + 0.3 * penalty

    for step in np.vstack([np.eye(14), -np.eye(14)]):
        assert objective(fit.coefficients + 0.01 * step.reshape(7, 2)) > objective(fit.coefficients)


def test_equation_w6():
    x, y, _, _ = sparse_table(n=40, p=21)
    x[:, 1:] += 0.8 * x[:, :-1]
    x = (x - x.mean(0)) / x.std(0)
    y = y[:, 0] - y.mean()
    slopes = Lasso(0.4).fit(x, y).coef_
    residuals = y - x @ slopes
    own = debias.own_parts(x)
    found, influence = debias.debias(x, own, slopes, residuals)
    for k in range(21):
        others = np.delete(x, k, axis=1)
        z = x[:, k] - Lasso(np.sqrt(np.log(21) / 40), tol=1e-10).fit(others, x[:, k]).predict(others)
        assert_allclose(own[:, k], z, atol=0.01)
        selected = others[:, np.delete(slopes, k) != 0]
        rest = own[:, k] - selected @ np.linalg.lstsq(selected, own[:, k], rcond=None)[0]
        assert found[k] == pytest.approx(slopes[k] + own[:, k] @ residuals / (rest @ x[:, k]))
        assert influence[:, k] @ influence[:, k] == pytest.approx(rest @ rest / (rest @ x[:, k]) ** 2)


@pytest.mark.parametrize(("target", "formula"), [("typical", "y"), ("typical", "y + z"), ("mean", "y")])
def test_a_negligible_penalty_gives_the_default_fit_on_skewed_data(target, formula):
    rng = np.random.default_rng(1)
    arm = np.arange(1500) % 2
    data = pd.DataFrame({"arm": arm, "y": 100 * rng.lognormal(0.4 * arm, 1), "z": rng.exponential(size=1500)})
    plain = cellmr(f"{formula} ~ arm", data, target=target)
    sparse = cellmr(f"{formula} ~ arm", data, target=target, penalty="lasso", ridge=1e-4)
    assert ((sparse.params - plain.params) / plain.bse).abs().max(axis=None) < 0.5
    if target == "typical":  # the refinement's mean also allows for the uncertain cells of the far tail
        assert_allclose(sparse.bse, plain.bse, rtol=0.2)


def test_idle_predictors_do_not_change_the_typical_row():
    x, _, _, rng = sparse_table(n=600, p=210)
    y = 2 * x[:, 0] + rng.lognormal(size=600)
    plain = CellMR(y, x[:, :1]).fit(target="typical")
    sparse = CellMR(y, x).fit(target="typical", penalty="lasso", ridge=0.05)
    assert abs(sparse.params.y1.Intercept - plain.params.y1.Intercept) < 1.5 * plain.bse.y1.Intercept


def test_the_units_of_a_predictor_move_no_standard_error():
    x, y, _, _ = sparse_table(p=5)
    first, second = (CellMR(y, (x + 5) * [unit, 1, 1, 1, 1]).fit(penalty="lasso", ridge=0.02) for unit in (1, 1e12))
    assert_allclose(second.bse.y1 * [1, 1e12, 1, 1, 1, 1], first.bse.y1, rtol=1e-3)


@pytest.mark.parametrize("p", [2, 110])
@pytest.mark.parametrize("kind", ["skew", "replicates", "weights", "gathered", "heap"])
def test_the_assumptions_are_checked(kind, p):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, p))).add_prefix("x")
    data = data.assign(dose=rng.normal(size=400), arm=rng.integers(0, 2, 400))
    data["y"] = 2 * data.dose + data.arm + rng.normal(size=400)
    options = {}
    if kind == "skew":
        data["y"] = data.dose + rng.lognormal(1 + data.arm, 1)
        message = "typical row.*'arm' on 'y'"
    elif kind == "replicates":
        data["y"] += 2 * rng.normal(size=80).repeat(5)
        message = "Rows look dependent"
    elif kind == "weights":
        options = {"weights": np.exp(rng.normal(size=400))}
        message = "do not behave as precisions"
    elif kind == "gathered":
        data.loc[data.index[data.arm == 1][:30], "y"] += 12
        message = "far high values of 'y' gather where 'arm' is 1"
    else:
        data["dose"] = data.dose.clip(lower=-0.3)
        message = "'dose' piles up at its least value"
    with pytest.warns(CellRegWarning) as caught:
        cellmr("y ~ .", data, penalty="lasso", ridge=0.05, **options)
    assert any(re.search(message, str(each.message)) for each in caught)
