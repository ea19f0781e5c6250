"""The default's estimate on clean Gaussian tables: consistent, efficient, equivariant and without jumps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regressions import least_squares, regression

from cellreg import CellRegWarning, cellmr

pytestmark = pytest.mark.filterwarnings("ignore:cellMR's numbers cannot be trusted")


def slope_error(n, seeds, **options):
    cases = [regression(n, 3, 1, seed=seed, correlation=0.3) for seed in seeds]
    misses = [cellmr(case.formula, case.data, **options).params.to_numpy() - case.params for case in cases]
    return np.sqrt(np.mean(np.square(misses)[:, 1:]))


@pytest.mark.parametrize(
    "options",
    [{"method": "auto"}, {"method": "cellMR"}, {"method": "refined"}, {"target": "mean"}, {"penalty": "lasso"}],
    ids=str,
)
def test_the_slopes_error_falls_as_the_rows_grow(options):
    # With 36 times the rows, the error should fall to a sixth.
    assert slope_error(3600, range(2), **options) < slope_error(100, range(4), **options) / 3


@pytest.mark.parametrize(("p", "q"), [(1, 1), (3, 1), (4, 2)])
def test_at_the_highest_rank_the_fit_stays_near_least_squares(p, q):
    distances = []
    for seed in range(12):
        case = regression(300, p, q, seed=seed, correlation=0)
        fit = cellmr(case.formula, case.data, method="cellMR", rank=p + q - 1)
        distances.append((fit.params.to_numpy() - least_squares(case.data, p)) / (0.5 / np.sqrt(300)))
    assert np.abs(distances).max() < 1.5
    assert np.mean(np.square(distances)) < 0.15


def test_the_intervals_are_centred_on_the_estimate_that_predicts():
    case = regression(150, 3, 2, cells=0.04)
    fit = cellmr(case.formula, case.data.assign(g=["a", "b"] * 75), method="cellMR", n_boot=50)
    assert fit.params.equals(fit.params_corrected)


def test_a_columns_sign_changes_only_the_signs_of_its_coefficients():
    case = regression(120, 3, 2, cells=0.03, missing=0.05)
    plus, minus = (
        cellmr(case.formula, data, method="cellMR").params.to_numpy()
        for data in (case.data, case.data * [1, -1, 1, -1, 1])
    )
    assert_allclose(minus * [[1], [1], [-1], [1]] * [-1, 1], plus, atol=1e-4)


def test_a_cell_that_moves_out_loses_its_influence_gradually():
    case = regression(100, 2, 1, correlation=0)
    row = case.data.x1.abs().sort_values().index[80]
    slopes = []
    for shift in np.arange(1.2, 3.2, 0.1):
        data = case.data.copy()
        data.loc[row, "y1"] += shift
        slopes.append(cellmr(case.formula, data, method="cellMR").params.y1.x1)
    assert np.abs(np.diff(slopes)).max() < 0.5 * np.ptp(slopes)


@pytest.mark.parametrize(("n", "p"), [(100, 3), (119, 10), (160, 4)])
def test_one_more_row_moves_the_fit_as_it_moves_least_squares(n, p):
    case = regression(n + 1, p, 2, correlation=0)
    more, fewer = (
        cellmr(case.formula, data, method="cellMR").params - least_squares(data, p)
        for data in (case.data, case.data[:n])
    )
    assert (more - fewer).abs().max(axis=None) < 0.35 * 0.5 / np.sqrt(n)


def test_the_weights_are_cellmrs_own():
    case = regression(200, 4, 2, cells=0.04, cases=0.03)
    fit = cellmr(case.formula, case.data, method="cellMR")
    weights = fit.cell_weights.to_numpy() * fit.case_weights.to_numpy()[:, None]
    assert weights[case.bad_cells | case.bad_cases[:, None]].mean() < 0.05
    # The weighted least squares of the rows that cellMR kept whole is, but for the imputed rows, its estimate.
    whole = weights.min(1) > 0.9
    assert_allclose(fit.params, least_squares(case.data[whole], 4), atol=0.06)
    assert fit.cell_flags.to_numpy()[(fit.cell_weights < 0.5) & (fit.case_weights.to_numpy()[:, None] > 0)].mean() > 0.9
    moved = cellmr(case.formula, case.data + (weights == 0) * case.bad_cells * (case.data - case.data.mean()), rank=5)
    assert_allclose(moved.params, fit.params, atol=0.02)
    assert not np.allclose(fit.case_weights, cellmr(case.formula, case.data, method="refined").case_weights, atol=0.1)


def test_responses_that_are_missing_by_another_response_do_not_bias_cellmr():
    rng = np.random.default_rng(0)
    x, shared, first, second = rng.normal(size=(4, 6000))
    data = pd.DataFrame({"x": x, "a": x + shared + first / 2, "b": x + shared + second / 2})
    data["b"] = data.b.mask((data.a > 0) & (rng.random(6000) < 0.6))
    assert_allclose(cellmr("a + b ~ x", data, method="cellMR").params.b, [0, 1], atol=0.05)


def test_the_default_leaves_cellmr_when_missing_responses_could_bias_an_arms_effect():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(200, 1)) + rng.normal(size=(200, 2)), columns=["a", "b"])
    data = data.assign(arm=np.arange(200) % 2)
    assert cellmr("a + b ~ arm", data).method == "cellMR"
    fit = cellmr("a + b ~ arm", data.assign(b=data.b.mask(rng.random(200) < 0.1)))
    assert fit.method == "refined"
    assert "values of 'b' are missing" in " ".join(fit.summary(inference=False).extra_txt.split())


@pytest.mark.parametrize(("rows", "method"), [(4, "refined"), (50, "cellMR")])
def test_the_default_leaves_cellmr_beside_levels_of_few_rows(rows, method):
    data = regression(200, 2, 1).data.assign(g=pd.Categorical(np.arange(200) // rows))
    assert cellmr("y1 ~ .", data).method == method


def test_no_warning_recommends_a_fit_that_is_worse(monkeypatch):
    from cellreg.engine.estimators.refined.fit import Refined

    case = regression(400, 2, 1)
    attenuated = case.params * [[1], [0.2], [0.2]]
    monkeypatch.setattr(Refined, "coefficients", attenuated)
    data = case.data.assign(x1=case.data.x1.where(np.arange(400) >= 60, case.data.x1.round()).clip(-1))
    with pytest.warns(CellRegWarning, match="fits the cells that it kept more closely") as caught:
        cellmr(case.formula, data, method="cellMR")
    assert not any("method='refined'" in str(each.message) for each in caught)


def test_a_nearly_exact_calibration_is_as_precise_as_least_squares():
    data = regression(300, 2, 1).data
    data["y1"] = 2 * data.x1 - data.x2 + 1e-6 * np.random.default_rng(1).normal(size=300)
    assert_allclose(cellmr("y1 ~ .", data).params, least_squares(data, 2), rtol=0, atol=5e-8)


def test_the_default_leaves_cellmr_when_it_keeps_only_the_rows_on_a_hyperplane():
    rng = np.random.default_rng(0)
    percentages = 100 * rng.dirichlet([4] * 4, 150)
    data = pd.DataFrame(percentages.round(), columns=list("abce"))
    data["y"] = percentages @ [0.1, 0.2, 0.3, 0.4] + rng.normal(0, 0.5, 150)
    assert cellmr("y ~ 0 + a + b + c + e", data).case_flags.sum() <= 8
