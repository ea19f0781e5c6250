"""The refinement comes close to a fit that is told which cells are bad."""

import numpy as np
import pandas as pd
import pytest
from regressions import least_squares, regression

from cellreg import CellMR, CellRegWarning, cellmr
from cellreg.engine.estimators.refined import whole
from cellreg.engine.models.contamination import learn_shifts
from cellreg.simulate import paper_design


@pytest.mark.parametrize(("scenario", "gamma"), [("cellwise", 6), ("mixed", 6), ("casewise", 3), ("cellwise", 3)])
def test_it_is_near_the_fit_without_the_bad_cells(scenario, gamma):
    errors = []
    for seed in range(3):
        sample = paper_design(150, 10, scenario=scenario, gamma=gamma, random_state=seed)
        told = sample.data.mask(sample.bad_cells)[~sample.bad_cases]
        errors.append([sample.error(cellmr(sample.formula, data, refine=True).params) for data in (sample.data, told)])
    dirty, told = np.mean(errors, axis=0)
    assert dirty < 1.1 * told < 1.35


def test_on_clean_data_it_is_least_squares():
    case = regression(500)
    fit = cellmr(case.formula, case.data, ridge=0, refine=True)
    np.testing.assert_allclose(fit.params, least_squares(case.data, 5), atol=0.015)
    assert fit.cell_weights.to_numpy().mean() > 0.997


@pytest.mark.parametrize(
    "bend", [np.exp, lambda x: x**3, lambda x: np.hstack([x[:, :2], x[:, :2] ** 2])], ids=["skewed", "heavy", "squares"]
)
def test_a_predictors_genuine_tail_stays_in_the_fit(bend):
    case = regression(2000, 4, bend=bend)
    fit = cellmr(case.formula, case.data, refine=True)
    misses = (fit.params - case.params).to_numpy()
    assert np.mean((misses[0] + case.data.to_numpy()[:, :4] @ misses[1:]) ** 2) < 0.02 * 0.25


def test_bad_cells_in_a_skewed_column_still_go():
    case = regression(2000, 4, bend=lambda x: np.exp(0.7 * x))
    case.data.loc[:99, "x1"] += 15
    fit = cellmr(case.formula, case.data, refine=True)
    assert fit.cell_weights.loc[:99, "x1"].mean() < 0.05
    np.testing.assert_allclose(fit.params, case.params, atol=0.08)


def test_without_a_penalty_there_is_one_estimate():
    case = regression(200, cells=0.05)
    fit = cellmr(case.formula, case.data, refine=True)
    assert fit.ridge == 0 and fit.params.equals(fit.params_corrected)


def test_a_given_ridge_is_the_plain_one_and_spares_the_flags():
    case = regression(600, 3, 1, cells=0.03)
    free, shrunk = (cellmr(case.formula, case.data, ridge=ridge, refine=True) for ridge in (0, 1))
    cov = free.impute().cov().to_numpy()
    np.testing.assert_allclose(
        shrunk.params[1:], np.linalg.solve(cov + np.diag(np.diag(cov)), cov @ free.params[1:]), atol=0.03
    )
    assert shrunk.params_corrected.equals(free.params) and shrunk.cell_residuals.equals(free.cell_residuals)


def test_errors_match_the_spread_of_full_refits_under_uneven_heavy_tails():
    estimates, errors = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 0.6, (120, 2))
        y = x @ [1, -1] + 0.4 * x[:, 0] * rng.standard_t(4, 120)
        fit = CellMR(y, x * np.where(rng.random(x.shape) < 0.04, 10, 1)).fit(refine=True, n_boot=60)
        estimates.append(fit.params.to_numpy()[1:, 0])
        errors.append(fit.bse.to_numpy()[1:, 0])
    np.testing.assert_allclose(np.mean(estimates, axis=0), [1, -1], atol=0.06)
    np.testing.assert_allclose(np.mean(errors, axis=0) / np.std(estimates, axis=0), 1, atol=0.25)


def test_uneven_spread_is_used_and_shown():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(1, 10, 600)}).assign(y=lambda d: d.x + 0.3 * d.x * rng.normal(size=600))
    fit = cellmr("y ~ x", data, refine=True)
    ends = fit.get_prediction(pd.DataFrame({"x": [2, 8]})).summary_frame(0.1)
    np.testing.assert_allclose(ends.obs_ci_upper - ends.obs_ci_lower, 3.29 * 0.3 * np.array([2, 8]), rtol=0.25)
    assert fit.cell_flags.y.mean() < 0.025


def test_a_second_cluster_is_genuine_but_a_stuck_sensor_is_not():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=["a", "b", "e"])
    apart = data.assign(a=data.a - 12 * (np.arange(300) < 60)).eval("y = 0.03 * a + b + e")
    assert cellmr("y ~ a + b", apart, refine=True).bse.y.a < 0.02
    stuck = data.eval("y = a + b + e / 2").assign(a=data.a.mask(np.arange(300) < 50, 3.0))
    fit = cellmr("y ~ a + b", stuck, refine=True)
    assert fit.params.y.a == pytest.approx(1, abs=0.1) and fit.cell_flags.a[:50].mean() > 0.95


def test_spectra_are_not_taken_for_bad_cells():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 40)
    parts = np.column_stack([rng.lognormal(0, 0.5, 150), 0.1 * rng.standard_t(4, (150, 3))])
    x = parts @ np.cos(np.outer(np.arange(4), 3 * grid)) + 1e-4 * rng.normal(size=(150, 40))
    fit = CellMR(parts[:, 1] + 0.01 * rng.normal(size=150), x).fit(refine=True)
    assert fit.converged and fit.cell_flags.to_numpy().mean() < 0.01 and fit.resid.std().item() < 0.02


def test_a_far_cell_that_its_response_confirms_is_used():
    case = regression(200, 3, 2)
    case.data.iloc[0] = [12, 0, 0, *(case.params[0] + 12 * case.params[1])]
    case.data.iloc[1, 0] = 12
    fit = cellmr(case.formula, case.data)
    assert fit.impute().x1[0] == 12 and abs(fit.impute().x1[1]) < 3
    assert fit.diagnostics.kind[0] == "good leverage" and fit.cell_flags.x1[:2].tolist() == [False, True]


def test_predict_follows_a_trend_and_tells_of_a_replacement():
    data = pd.DataFrame({"day": np.arange(51.0)}).assign(
        y=lambda d: 3 * d.day + np.random.default_rng(0).normal(size=51)
    )
    fit = cellmr("y ~ day", data, refine=True)
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"day": [70, 150]})).y, [210, 450], rtol=0.02)
    with pytest.warns(CellRegWarning, match="replaced: 1 in 'day'"):
        assert fit.predict(pd.DataFrame({"day": [1e5, np.nan]})).y.max() < 150


def test_rows_beyond_the_training_sample_count_in_the_coefficients(monkeypatch):
    case = regression(3000, 3, 2, cells=0.03)
    every = cellmr(case.formula, case.data, refine=True, n_boot=200)
    monkeypatch.setattr(whole, "MOST_ROWS", 500)
    sampled = cellmr(case.formula, case.data, refine=True)
    assert 0 < ((sampled.params - every.params) / every.bse).abs().to_numpy().mean() < 0.6  # 2 for the sample alone


def test_a_columns_odds_follow_what_the_responses_say_of_its_suspects():
    evidence = np.where(np.arange(200)[:, None] < [20, 100, 180], 12.0, -12.0)
    shifts = learn_shifts(np.zeros((200, 3)), evidence, np.ones((200, 3), dtype=bool))
    np.testing.assert_allclose(shifts, np.log([1 / 9, 1, 9]), atol=0.15)


def test_a_slip_in_a_column_of_overlapping_groups_is_repaired_and_blames_no_other_cell():
    rng, heavy = np.random.default_rng(0), np.arange(300) % 2
    mass = 3700 + 1300 * heavy + 400 * rng.standard_normal(300)
    data = pd.DataFrame(
        {"mass": mass, "wing": 130 + mass / 60 + 5 * rng.standard_normal(300), "kind": np.array(["a", "b"])[heavy]}
    )
    data["bill"] = mass / 500 + data["wing"] / 10 + rng.standard_normal(300)
    fit = cellmr("bill ~ .", data, refine=True)
    with pytest.warns(CellRegWarning, match="'mass'"):
        fit.predict(new := pd.DataFrame({"mass": [3.7], "wing": 192, "kind": "a"}))
    assert fit.impute(new)[["mass", "wing"]].iloc[0].tolist() == [pytest.approx(3700, abs=200), 192]


@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
@pytest.mark.parametrize("refine", [False, True])
def test_a_fit_that_could_pass_through_its_rows_keeps_an_error_scale(refine):
    found = []
    for seed in range(4):
        rng, cov = np.random.default_rng(seed), 0.8 ** np.abs(np.subtract.outer(range(100), range(100)))
        x = rng.multivariate_normal(np.zeros(100), cov, 30)
        y = x[:, :5].sum(1) + 0.5 * rng.standard_normal(30) + 40 * (np.arange(30) == 0)
        res = CellMR(y, x).fit(refine=refine)
        found.append(res.cell_flags["y1"])
        assert res.resid_cov.iloc[0, 0] > 0.2 and res.rsquared.iloc[0] < 0.999
    assert np.all(np.array(found)[:, 0]) and np.mean(np.array(found)[:, 1:]) < 0.04


@pytest.mark.parametrize("seed", range(4))
def test_a_slipped_decimal_point_in_a_long_tail_does_not_flatten_the_slope(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 2, 2000)
    x = x[x < 40][:300]
    y = 0.3 * x + rng.normal(size=300)
    x[x.argmax()] *= 10
    assert CellMR(y, x).fit().params.iloc[1, 0] == pytest.approx(0.3, abs=0.05)


def test_a_fit_that_runs_out_of_passes_says_so(monkeypatch):
    case = regression(100, 3, 1, cells=0.05, bend=np.exp)
    assert cellmr(case.formula, case.data, refine=True).converged
    monkeypatch.setattr("cellreg.engine.estimators.refined.solve.PASS_TOLERANCE", 0.0)
    monkeypatch.setattr("cellreg.engine.estimators.refined.solve.MOST_PASSES", 3)
    with pytest.warns(CellRegWarning, match="did not converge"):
        assert not cellmr(case.formula, case.data, refine=True).converged
