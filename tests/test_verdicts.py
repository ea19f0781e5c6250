"""A cell is judged once, and all that is reported about it agrees; in every group, and in any order of the rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from classics import classic
from regressions import regression

from cellreg import CellRegWarning, cellmr
from cellreg.datasets import load_pulpfiber, load_topgear
from cellreg.simulate import paper_design

quiet = pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
both_methods = pytest.mark.parametrize("refine", [False, True])


@quiet
@pytest.mark.parametrize("table", ["simulated", "cars"])
def test_what_the_refinement_discounts_is_flagged_and_listed(table):
    data, formula = regression(250, cells=0.05, cases=0.04, missing=0.03).data, "y1 + y2 + y3 ~ ."
    if table == "cars":
        data, formula = load_topgear(), "MPG + Acceleration ~ Weight + BHP + Torque + Length + Height"
    fit = cellmr(formula, data, method="refined")
    flags, cleaned = fit.cell_flags, fit.impute()
    discounted = (fit.cell_weights < 0.5) & fit.cell_residuals.notna()
    repaired = (cleaned != data[cleaned.columns]) & data[cleaned.columns].notna()
    assert discounted.to_numpy().sum() > 5
    assert not (discounted & ~flags).to_numpy().any()
    pd.testing.assert_frame_equal(repaired, discounted[cleaned.columns])
    assert fit.case_flags[fit.case_weights < 0.5].all() and flags[fit.case_flags].any(axis=1).all()
    assert (fit.diagnostics.kind[fit.case_flags] != "regular").all()


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ g + x", "y ~ g * x"])
def test_each_group_has_standard_residuals_and_as_many_false_alarms(formula):
    rng, group = np.random.default_rng(0), np.arange(2400) % 4
    x = group + np.array([2, 1, 0.3, 1])[group] * rng.normal(size=2400)
    y = 2 * group + x * ("x" in formula) + np.array([1, 0.2, 3, 1])[group] * rng.normal(size=2400)
    fit = cellmr(formula, pd.DataFrame({"g": np.array(list("abcd"))[group], "x": x, "y": y}))
    assert fit.cell_flags.groupby(group).mean().max().max() < 0.027
    np.testing.assert_allclose(fit.cell_residuals.groupby(group).std(), 1, atol=0.2)


def test_heavy_tails_give_standard_residuals_too():
    case = regression(3000, 3, 2)
    case.data["y1"] += 0.7 * np.random.default_rng(1).standard_t(4, 3000)
    residuals = cellmr(case.formula, case.data).cell_residuals
    np.testing.assert_allclose(residuals.abs().quantile([0.5, 0.9]).T, [[0.674, 1.645]] * 5, rtol=0.08)


@quiet
def test_the_textbooks_leverage_points_and_outliers():
    kind = cellmr("Y ~ .", classic("hbk")).diagnostics.kind
    assert kind[:14].tolist() == ["bad leverage"] * 10 + ["good leverage"] * 4 and (kind[14:] != "regular").sum() < 4
    giants = cellmr("log_light ~ log_Te", classic("starsCYG")).diagnostics.kind.iloc[[10, 19, 29, 33]]
    assert (giants == "bad leverage").all()
    assert 20 in cellmr("stack_loss ~ .", classic("stackloss")).outlying_cells().row.tolist()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("q", [1, 4])
def test_rows_that_are_shifted_together_are_found(q, seed):
    case = regression(250, 8, q, correlation=0.8, cells=0.05, missing=0.05, seed=seed)
    shift = np.append(3 * np.resize([1, 1, -1], 8), np.zeros(q))
    shift[8:] = shift[:8] @ case.params[1:] + 4
    case.data.iloc[:20] += shift
    fit = cellmr(case.formula, case.data, refine=True)
    assert fit.case_flags[:20].mean() >= 0.9 and fit.case_flags[20:].mean() < 0.03
    np.testing.assert_allclose(fit.params, case.params, atol=0.3)


@quiet
@both_methods
def test_the_order_of_the_rows_moves_nothing(refine):
    data = regression(180, cells=0.05, missing=0.03).data.assign(g=list("abc") * 60)
    for table, formula, more in (
        (load_pulpfiber(), "Y1 + Y2 + Y3 + Y4 ~ .", {}),
        (data.assign(id=np.arange(180) // 4), "y1 + y2 ~ .", {"clusters": "id"}),
    ):
        first, second = (
            cellmr(formula, rows, refine=refine, n_boot=50, **more)
            for rows in (table, table.sample(frac=1, random_state=0))
        )
        pd.testing.assert_frame_equal(second.tidy(), first.tidy(), rtol=1e-8)
        pd.testing.assert_frame_equal(second.cell_residuals.sort_index(), first.cell_residuals, rtol=1e-8)


@quiet
def test_a_short_tables_refinement_needs_no_sorting_to_be_steady(monkeypatch):
    monkeypatch.setattr("cellreg.engine.fit.order_by_value", lambda problem: np.arange(len(problem.endog)))
    data = load_pulpfiber()
    fits = [cellmr("Y1 + Y2 + Y3 + Y4 ~ .", data.sample(frac=1, random_state=seed), refine=True) for seed in range(4)]
    assert max(((each.params - fits[0].params) / fits[0].bse).abs().max().max() for each in fits) < 1e-3


@pytest.mark.parametrize("by_response", [False, True])
def test_gaps_in_a_confounder_invent_no_effect(by_response):
    rng, n = np.random.default_rng(0), 3000
    smoker = 1.0 * (rng.random(n) < 0.5)
    data = pd.DataFrame({"drug": 1 * (rng.random(n) < 0.2 + 0.6 * smoker), "age": smoker + rng.normal(size=n)})
    data["y"] = 2 * smoker + rng.normal(size=n)
    data["smoker"] = np.where(rng.random(n) < (0.1 + 0.4 * (data.y > 1) if by_response else 0.3), np.nan, smoker)
    fit = cellmr("y ~ drug + smoker + age", data)
    np.testing.assert_allclose(fit.params.y[["drug", "smoker", "age"]], [0, 2, 0], atol=0.12)
    filled = fit.impute().smoker[data.smoker.isna()]
    assert np.corrcoef(filled, smoker[filled.index])[0, 1] > 0.5
    assert fit.bse.y.drug < smf.ols("y ~ drug + smoker + age", data).fit().bse.drug


@pytest.mark.parametrize(("share", "factor"), [(0.38, 0.1), (0.2, 0.02), (0.45, 1)])
def test_a_heap_at_a_detection_limit_is_told_until_it_has_its_own_term(share, factor):
    x, e = np.random.default_rng(0).normal(size=(2, 400))
    limit = np.quantile(x, share)
    data = pd.DataFrame({"x": np.where(x < limit, limit + np.log(factor), x), "low": 1 * (x < limit), "y": x + e / 2})
    with pytest.warns(CellRegWarning, match="'x' piles up at its least value"):
        cellmr("y ~ x", data)
    assert cellmr("y ~ x + low", data).params.y.x == pytest.approx(1, abs=0.12)
    assert cellmr("y ~ x", data.assign(y=data.x + e / 2)).params.y.x == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:These estimates describe")  # about the curve
def test_a_sorted_table_or_a_curve_is_not_taken_for_replicates():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300).round(1)}).assign(y=lambda d: d.x + rng.normal(size=300))
    for table in data.sort_values(["x", "y"]), data.sort_values("y"), data.eval("y = y + x**2").sort_values("x"):
        assert "dependent" not in cellmr("y ~ x", table, method="refined").summary(inference=False).extra_txt


@quiet
@pytest.mark.parametrize("seed", [2, 3, 7])
def test_a_cluster_of_bad_rows_is_found_among_many_columns_with_gaps(seed):
    sample = paper_design(100, 25, scenario="casewise", gamma=2, missing=0.1, random_state=seed)
    fit = cellmr(sample.formula, sample.data, refine=True)
    np.testing.assert_array_equal(fit.case_flags, sample.bad_cases)


def test_the_rows_that_remain_are_not_fitted_exactly():
    """Of 100 rows, about as many are trusted at first as there are predictors."""
    sample = paper_design(100, 50, scenario="cellwise", gamma=7, missing=0.1, random_state=2)
    fit = cellmr(sample.formula, sample.data, refine=True)
    assert fit.ridge > 0 and not fit.case_flags.any()
    assert sample.error(fit.params) < 11 / 2  # predicting the mean gives 11
