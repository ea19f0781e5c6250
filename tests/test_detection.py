"""Flags find what was planted, and little else."""

import numpy as np
import pandas as pd
import pytest
from regressions import regression

from cellreg import cellmr

designs = pytest.mark.parametrize("correlation", [0, 0.8])


@designs
def test_about_one_percent_of_clean_data_is_flagged(correlation):
    fit = cellmr("y1 + y2 + y3 ~ .", regression(1500, 8, correlation=correlation).data)
    table, flags = fit.diagnostics, fit.cell_flags.to_numpy()
    rates = [(table[name] > cutoff).mean() for name, cutoff in table.attrs["cutoffs"].items()]
    np.testing.assert_allclose([flags[:, :8].mean(), flags[:, 8:].mean(), *rates], 0.012, atol=0.008)
    assert fit.case_flags.mean() < 0.015


def test_false_alarms_stay_rare_with_p_near_n():
    fits = [cellmr("y1 + y2 + y3 ~ .", regression(60, 50, seed=seed).data, rank=[1, 3]) for seed in range(4)]
    assert np.mean([fit.cell_flags for fit in fits]) < 0.025
    assert np.mean([fit.case_flags for fit in fits]) < 0.04
    assert np.mean([fit.diagnostics["kind"] != "regular" for fit in fits]) < 0.08


@designs
@pytest.mark.parametrize("refine", [False, True])
def test_bad_cells_are_found_and_are_not_taken_for_bad_rows(correlation, refine):
    case = regression(300, 8, correlation=correlation, cells=0.08, missing=0.03)
    fit = cellmr(case.formula, case.data, refine=refine)
    flags, weights, gaps = fit.cell_flags.to_numpy(), fit.cell_weights.to_numpy(), case.data.isna().to_numpy()
    assert flags[case.bad_cells].mean() > 0.95
    assert flags[~case.bad_cells].mean() < 0.025
    assert fit.case_flags.mean() < 0.04
    assert weights[case.bad_cells].mean() < 0.1 < 0.85 < weights[~case.bad_cells & ~gaps].mean()
    assert not flags[gaps].any() and not weights[gaps].any()


@designs
def test_bad_rows_are_found(correlation):
    case = regression(300, 8, correlation=correlation, cases=0.08)
    fit = cellmr(case.formula, case.data)
    assert fit.case_flags[case.bad_cases].mean() > 0.95
    assert fit.case_flags[~case.bad_cases].mean() < 0.03
    assert fit.case_weights[case.bad_cases].mean() < fit.case_weights[~case.bad_cases].mean() - 0.2


@pytest.mark.filterwarnings("ignore:cellMR's numbers")
def test_rows_far_out_inside_the_subspace_are_found():
    data = regression(300, 8, correlation=0.9).data
    variances, axes = np.linalg.eigh(data.cov())
    data.iloc[:20] += 7 * np.sqrt(variances[-1]) * axes[:, -1]
    assert cellmr("y1 + y2 + y3 ~ .", data, refine=False).case_flags[:20].mean() >= 0.9


def test_the_four_kinds_and_the_list_of_cells():
    case = regression(300, 6, correlation=0)
    data = case.data.rename(lambda row: f"r{row}")
    for row, x, error in (("r0", 0, 0), ("r1", 2, 0), ("r2", 0, -9), ("r3", 2, 7)):
        data.loc[row] = [x] * 6 + list(case.params[0] + x * case.params[1:].sum(0) + [error, 0, 0])
    fit = cellmr(case.formula, data)
    assert fit.diagnostics["kind"].iloc[:4].tolist() == ["regular", "good leverage", "vertical outlier", "bad leverage"]
    cells = fit.outlying_cells()
    assert len(cells) == fit.cell_flags.to_numpy().sum()
    assert cells["residual"].abs().is_monotonic_decreasing
    assert cells.loc[0, ["row", "column", "observed"]].tolist() == ["r2", "y1", 41]
    assert cells.loc[0, "expected"] == pytest.approx(50, abs=0.2)
    assert cells.loc[0, "residual"] == pytest.approx(-18, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_a_predictor_without_effect_raises_no_case_flags_at_the_highest_rank(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(200, 8))).add_prefix("x")
    data["y"] = data.to_numpy() @ np.linspace(0, 1, 8) + 0.3 * rng.normal(size=200)
    assert cellmr("y ~ .", data, rank=8, ridge=0).case_flags.mean() <= 0.03


def test_clean_rows_are_not_remote_at_the_highest_rank():
    for seed in range(8):
        case = regression(200, 10, 1, correlation=0, seed=seed)
        assert cellmr(case.formula, case.data, rank=10, ridge=0.2).case_flags.mean() <= 0.03


def test_a_row_does_not_mask_its_own_cells_in_a_wide_table():
    case = regression(60, 50, correlation=0.7)
    residuals = cellmr(case.formula, case.data, refine=True).cell_residuals.iloc[:, :50]
    assert 0.85 < residuals.to_numpy().std() < 1.1


def test_a_few_bad_cells_on_one_side_do_not_pass_for_a_short_columns_tail():
    case = regression(60, 50, correlation=0)
    bad = np.random.default_rng(0).permuted(np.tile(np.arange(60) < 5, (50, 1)), axis=1).T
    case.data.iloc[:, :50] += 5.5 * bad
    assert cellmr(case.formula, case.data, refine=True).cell_flags.to_numpy()[:, :50][bad].mean() > 0.7
