"""The refinement comes close to a fit that is told which cells are bad."""

import numpy as np
import pytest
from regressions import least_squares, regression

from cellreg import cellmr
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
