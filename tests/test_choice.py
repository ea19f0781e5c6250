"""Which method runs, and what is said when cellMR does not suit the table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from regressions import regression

from cellreg import CellRegWarning, cellmr
from cellreg.engine.estimators.cellmr import estimator as engine
from cellreg.simulate import paper_design


@pytest.mark.parametrize("bad", [{}, {"cells": 0.08}, {"cases": 0.05, "missing": 0.05}])
def test_gaussian_tables_stay_with_cellmr_whatever_their_outliers(bad):
    case = regression(200, **bad)
    fit = cellmr(case.formula, case.data)
    assert fit.method == "cellMR" and fit.params.equals(cellmr(case.formula, case.data, refine=False).params)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_cluster_of_bad_rows_is_no_uneven_spread(seed):
    sample = paper_design(100, 25, scenario="casewise", gamma=3, random_state=seed)
    assert cellmr(sample.formula, sample.data).method == "cellMR"


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("a = exp(a)", "values of 'a' are skewed"),
        ("a = a + 8 * (b > 0)", "values of 'a' are skewed, clustered"),
        ("a = a * (a > 0)", "values of 'a' are tied"),
        ("e = e * exp(a / 2)", "errors of 'y' have an uneven spread"),
        ("e = exp(e / 2)", "errors of 'y' are skewed"),
        ("b = a + b / 1000", "'a', 'b' are almost collinear"),
    ],
)
def test_other_tables_go_to_the_refinement_with_a_note_that_says_why(change, reason):
    data = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(400, 3)), columns=list("abe"))
        .eval(change)
        .eval("y = a + b + e")
    )
    fit = cellmr("y ~ a + b", data)
    assert fit.method == "refined" and reason in fit.summary(inference=False).extra_txt
    assert fit.params.equals(cellmr("y ~ a + b", data, refine=True).params)
    with pytest.warns(CellRegWarning, match=f"cannot be trusted.*{reason}"):
        assert cellmr("y ~ a + b", data, refine=False, rank=1).method == "cellMR"


def test_a_correction_that_has_run_away_warns(monkeypatch):
    case, original = regression(100), engine.cellboot
    monkeypatch.setattr(
        engine, "cellboot", lambda *given: replace(found := original(*given), corrected=found.corrected + 1)
    )
    with pytest.warns(CellRegWarning, match="has diverged"):
        cellmr(case.formula, case.data, n_boot=50).conf_int()


def test_a_predictor_with_gaps_keeps_its_slope_in_cellmr():
    case = regression(3000, 3, 1, correlation=0.3)
    gapped = case.data.assign(x1=case.data.x1.mask(np.arange(3000) % 5 < 2), y1=case.data.y1 + case.data.x1)
    whole, fit = (
        cellmr(case.formula, data, rank=1, ridge=0, refine=False) for data in (gapped.assign(x1=case.data.x1), gapped)
    )
    np.testing.assert_allclose(fit.params, whole.params, atol=0.08)
    assert not fit.cell_weights.x1[gapped.x1.isna()].any()
