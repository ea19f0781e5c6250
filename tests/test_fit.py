"""The fit from end to end: known truth, invariances, and bad arguments."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from regressions import least_squares, regression

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr
from cellreg.datasets import load_pulpfiber
from cellreg.engine.robust_pca import cellpca
from cellreg.simulate import paper_design

pytestmark = pytest.mark.filterwarnings("ignore:Before predicting")
both_methods = pytest.mark.parametrize("refine", [False, True])


@both_methods
@pytest.mark.parametrize(("p", "q"), [(1, 1), (5, 1), (1, 3), (6, 3)])
def test_recovers_the_truth_where_least_squares_fails(p, q, refine):
    case = regression(500, p, q, cells=0.06, cases=0.05, missing=0.05)
    fit = cellmr(case.formula, case.data.dropna(how="all"), refine=refine)
    assert np.abs(fit.params - case.params).max().max() < 0.2
    assert np.abs(least_squares(case.data, p) - case.params).max() > 0.3
    np.testing.assert_allclose(np.diag(fit.resid_cov), 0.25, rtol=0.35)


@pytest.mark.filterwarnings("ignore:cellMR's numbers")  # among so many columns, one hides its bad cells
@both_methods
@pytest.mark.parametrize("p", [80, 450])
def test_more_predictors_than_rows(p, refine):
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((150, 3))
    x, y = factors @ rng.standard_normal((3, p)) + rng.standard_normal((150, p)), factors[:, :2]
    x += 12 * (rng.random(x.shape) < 0.04)
    fit = CellMR(y[:50] + 0.3 * rng.standard_normal((50, 2)), x[:50]).fit(rank=[1, 3], refine=refine)
    assert np.sqrt(np.mean((fit.predict(x[50:]).to_numpy() - y[50:]) ** 2)) < 0.4


def test_a_response_with_many_gaps_keeps_its_slopes_and_its_variance():
    shares = []
    for seed in range(4):
        case = regression(1500, 4, 3, seed=seed)
        case.data.loc[::2, "y1"] = np.nan
        with pytest.warns(CellRegWarning, match="values are missing in 'y1'"):
            fit = cellmr(case.formula, case.data, rank=1, ridge=0, refine=False)
        shares.append(fit.params["y1"].iloc[1:] @ case.params[1:, 0] / np.sum(case.params[1:, 0] ** 2))
    assert np.mean(shares) == pytest.approx(1, abs=0.08)
    assert fit.resid_cov.loc["y1", "y1"] == pytest.approx(0.25, rel=0.35)


def test_a_long_table_is_fitted_through_its_subsamples():
    case = regression(12_000, 3, 2, cells=0.05)
    fit = cellmr(case.formula, case.data, refine=True, n_boot=100)
    np.testing.assert_allclose(fit.params, case.params, atol=0.025)
    assert fit.cell_flags.to_numpy()[case.bad_cells].mean() > 0.98
    classical = 0.5 * np.sqrt(np.array([1, 4 / 3, 5 / 3, 4 / 3]) / 12_000)
    np.testing.assert_allclose(fit.bse / classical[:, None], 1.08, atol=0.25)


@pytest.mark.filterwarnings("ignore:This short table has a second fit")
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 50), st.integers(0, 5), st.sampled_from([1e6, 1e-6, 1]), st.sampled_from([0, 1e3]), st.booleans())
def test_shifts_and_units_change_nothing_else(seed, column, unit, shift, refine):
    case = regression(80, 4, 2, seed=seed, cells=0.05, missing=0.02)
    moved, name = case.data.copy(), case.data.columns[column]
    moved[name] = (moved[name] + shift) * unit
    before, after = (cellmr(case.formula, data, refine=refine) for data in (case.data, moved))
    fitted = after.fittedvalues
    if name in fitted:
        fitted[name] = fitted[name] / unit - shift
    np.testing.assert_allclose(fitted, before.fittedvalues, atol=1e-6)
    pd.testing.assert_frame_equal(after.cell_flags, before.cell_flags)
    pd.testing.assert_series_equal(after.case_flags, before.case_flags)


def test_the_order_of_columns_does_not_matter():
    data = regression(cells=0.05).data
    first, second = cellmr("y1 + y2 ~ x1 + x2 + x3", data), cellmr("y2 + y1 ~ x3 + x1 + x2", data)
    pd.testing.assert_frame_equal(second.params, first.params, check_like=True, atol=1e-6)


def test_the_raw_penalty_is_the_papers():
    case = regression(2000, 1, 1)
    data = case.data.assign(x1=10 * case.data["x1"])
    free, shrunk = (cellmr("y1 ~ x1", data, rank=1, ridge=ridge, standardize=False) for ridge in (0, 100))
    assert shrunk.params.iloc[1, 0] / free.params.iloc[1, 0] == pytest.approx(0.5, abs=0.04)


@both_methods
def test_the_tuning_is_the_tables_minimum_and_reproduces_the_fit(refine):
    case = regression(100, cells=0.05)
    fit = cellmr(case.formula, case.data, rank=[1, 3], ridge=[0, 0.1, 10], refine=refine)
    assert tuple(fit.cv.loc[fit.cv["criterion"].idxmin(), ["rank", "ridge"]]) == (fit.rank, fit.ridge)
    assert fit.ridge < 10
    again = cellmr(case.formula, case.data, rank=fit.rank, ridge=fit.ridge, refine=refine)
    assert again.cv.empty
    pd.testing.assert_frame_equal(again.params, fit.params)


def test_cross_validation_finds_the_high_rank_that_a_cluster_calls_for():
    sample = paper_design(100, 10, scenario="casewise", gamma=6)
    fit = cellmr(sample.formula, sample.data)
    assert fit.rank >= 10
    assert sample.error(fit.params) < 1.5


def test_arrays_give_the_formulas_fit_and_labels_carry_over():
    data = load_pulpfiber().rename(lambda row: f"sheet {row}")
    fit = cellmr("Y1+Y2+Y3+Y4 ~ .", data=data)
    np.testing.assert_allclose(CellMR(data.to_numpy()[:, 4:], data.to_numpy()[:, :4]).fit().params, fit.params)
    assert fit.params.index.tolist() == ["Intercept", "X1", "X2", "X3", "X4"]
    for table in (fit.fittedvalues, fit.resid, fit.cell_flags, fit.case_weights, fit.diagnostics, fit.impute()):
        assert table.index.equals(data.index)


def test_predictions_are_the_coefficients_on_the_cleaned_rows():
    case = regression(cells=0.05, missing=0.05)
    fit = cellmr(case.formula, case.data)
    by_hand = fit.params.iloc[0] + fit.impute(case.data) @ fit.params.iloc[1:]
    for predictions in (fit.predict(case.data), fit.fittedvalues, fit.predict()):
        pd.testing.assert_frame_equal(predictions, by_hand)
    pd.testing.assert_frame_equal(pd.concat(fit.predict(case.data.iloc[[i]]) for i in range(20)), by_hand.iloc[:20])
    assert fit.predict(case.data, clean=False)["y1"].isna().equals(case.data.iloc[:, :5].isna().any(axis=1))


@pytest.mark.filterwarnings("ignore:[1-9] rows? .* outside the model")  # of 1,000, a few have errors that agree
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_cleaning_spares_good_rows_and_rescues_spoilt_ones(correlation):
    clean, spoilt = (regression(1200, 8, correlation=correlation, cells=share).data for share in (0, 0.05))
    fit = cellmr("y1 + y2 + y3 ~ .", clean[:200])

    def error(rows, **options):
        squares = (fit.predict(rows[200:], **options) - clean.iloc[200:, 8:]).to_numpy().ravel() ** 2
        return np.sqrt(np.sort(squares)[:2700].mean())

    assert error(clean) < 1.05 * error(clean, clean=False)
    assert error(spoilt) < 1.2 * error(clean, clean=False) < error(spoilt, clean=False)


def test_a_fit_touches_neither_the_data_nor_the_global_random_state():
    case = regression(60, cells=0.05, missing=0.05)
    data, state = case.data.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    fit = cellmr(case.formula, data, n_boot=50)
    first = fit.tidy()
    pd.testing.assert_frame_equal(data, case.data)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    data.iloc[:] = 0.0
    pd.testing.assert_frame_equal(fit.tidy(), first)
    pd.testing.assert_frame_equal(cellmr(case.formula, case.data, n_boot=50).tidy(), first)


def test_non_convergence_warns(monkeypatch):
    monkeypatch.setattr(cellpca, "MAX_ROUNDS", 1)
    case = regression(cells=0.1)
    with pytest.warns(CellRegWarning, match="did not converge"):
        assert not cellmr(case.formula, case.data, rank=3, ridge=0, method="paper").converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be a whole number from 1 to 7"),
        ({"rank": [2, 8]}, "from 1 to 7.*got 8"),
        ({"rank": 1.5}, "whole number"),
        ({"rank": []}, "rank must be a finite number"),
        ({"ridge": -1}, "ridge must be 0 or more"),
        ({"ridge": np.inf}, "ridge must be a finite number"),
        ({"ridge": "auto"}, "None for the default grid"),
        ({"folds": 1}, "folds must be a whole number of at least 2"),
        ({"folds": 41}, "only 40 rows"),
        ({"n_boot": 3}, "n_boot must be"),
        ({"refine": "yes"}, "refine must be True or False"),
        ({"random_state": -1}, "random_state must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(CellRegError, match=message):
        cellmr("y1 + y2 + y3 ~ .", regression(40).data, **options)


@pytest.mark.parametrize(
    ("formula", "rows", "message"), [("y1 + x1", 40, "~"), ("y1 ~ x11", 40, "x11"), ("y1 ~ x1", 6, "Too few rows: 6")]
)
def test_bad_input_is_named(formula, rows, message):
    with pytest.raises(CellRegError, match=message):
        cellmr(formula, regression(rows).data)


@pytest.mark.parametrize("refine", [False, True])
def test_withstands_a_cluster_of_three_tenths_of_the_rows(refine):
    case = regression(300, 4, 2)
    case.data.iloc[:90] = [6, 6, 6, 6, 40, 40] + 0.3 * np.random.default_rng(0).normal(size=(90, 6))
    np.testing.assert_allclose(cellmr(case.formula, case.data, refine=refine).params, case.params, atol=0.2)
