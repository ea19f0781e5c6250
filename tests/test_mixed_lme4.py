"""The mixed model against lme4's and lmerTest's stored output."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cellreg import cellmr

FOLDER = Path(__file__).parent / "reference" / "lme4"
FITS = json.loads((FOLDER / "fits.json").read_text())
# In the order of lme4's output.
RANDOM = {
    "sleepstudy": "(Days | Subject)",
    "uncorrelated": "(Days || Subject)",
    "weighted": "(1 + Days | Subject)",
    "Orthodont": "(1 | Subject)",
    "RatPupWeight": "(1 | Litter)",
    "Pastes": "(1 | cask.batch) + (1 | batch)",
    "Penicillin": "(1 | plate) + (1 | sample)",
    "Dyestuff2": "(1 | Batch)",
    "Exam": "(standLRT | school)",
    "egsingle": "(1 | childid.schoolid) + (1 | schoolid)",
}
pytestmark = pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")


def table(name):
    return pd.read_csv(FOLDER / f"{name}.csv.gz")


def fit(name, verified=False):
    columns = FITS[name]["columns"]
    formula = "y ~ " + " + ".join([*columns, RANDOM[name]])
    return cellmr(formula, table(name), weights="w", target="mean", verified=["y", *columns] if verified else None)


@pytest.mark.parametrize("name", FITS)
def test_verified_cells_give_reml(name):
    res = fit(name, verified=True)
    expected = FITS[name]
    coefficients = res.tidy()
    assert_allclose(coefficients.estimate, expected["estimate"], rtol=1e-4)
    assert_allclose(coefficients.std_error, expected["std_error"], rtol=1e-3)
    assert_allclose(coefficients.df, expected["df"], rtol=3e-3)
    assert_allclose(res.variance_components.sd, [*expected["sd"], expected["sigma"]], rtol=1e-3)
    first = next(iter(res.random_effects.values()))
    assert_allclose(first["y", "Intercept"][:6], expected["modes"], rtol=2e-3, atol=1e-4)
    assert_allclose(res._fit.mixed.responses[0].groupings[0].mode_deviations[:6, 0], expected["mode_sd"], rtol=1e-3)


def test_the_correlation_of_intercept_and_slope_is_that_of_lme4():
    assert fit("sleepstudy", verified=True).variance_components["corr"][1] == pytest.approx(0.0656, abs=1e-3)


def test_the_erratic_measurements_of_orthodont_are_set_aside():
    # One boy's distances run 23, 20.5, 31, 26, and another's 17, 24.5, 26, 29.5.
    assert table("Orthodont").y[fit("Orthodont").cell_weights.y < 0.5].tolist() == [31, 17]


@pytest.mark.parametrize("name", [name for name in FITS if name != "Orthodont"])
def test_the_mean_of_a_real_table_is_near_reml(name):
    res = fit(name)
    errors = np.array(FITS[name]["std_error"])
    assert res.converged
    assert np.abs((res.params.y - FITS[name]["estimate"]) / errors).max() < 0.5
    assert_allclose(res.bse.y, errors, rtol=0.2)


def test_a_variance_of_zero_is_a_note(recwarn):
    assert "is estimated as zero" in " ".join(fit("Dyestuff2").summary().as_text().split())
    assert not recwarn


def test_a_typo_is_found_within_its_subject():
    data = table("sleepstudy")
    data.loc[15, "y"] = 345.0  # ordinary in its column, but this subject lies between 203 and 237
    assert cellmr("y ~ Days + (Days | Subject)", data).cell_weights.y[15] < 0.5
