"""The mixed model against lme4's and lmerTest's stored output."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellreg.engine.estimators.mixed.fit import fit_mixed
from cellreg.engine.estimators.mixed.terms import RandomTerm
from cellreg.engine.problem import plain_problem

FOLDER = Path(__file__).parent / "reference" / "lme4"
FITS = json.loads((FOLDER / "fits.json").read_text())


def load(name):
    data = pd.read_csv(FOLDER / f"{name}.csv.gz").assign(**{"(Intercept)": 1.0})
    x = data[FITS[name]["columns"]].to_numpy(float)
    continuous = np.array([len(np.unique(column)) > 10 for column in x.T], dtype=bool)
    problem = plain_problem(x, data[["y"]].to_numpy(float, copy=True))
    terms = [
        RandomTerm(codes=data[term["group"]].to_numpy() - 1, design=data[term["columns"]].to_numpy(float))
        for term in FITS[name]["terms"]
    ]
    return replace(problem, continuous=continuous, weights=data.w.to_numpy(float)), terms


def verified_fit(name):
    problem, terms = load(name)
    verified = np.ones((len(problem.endog), problem.variables.shape[1] + 1), dtype=bool)
    return fit_mixed(replace(problem, verified=verified), terms, means=True).responses[0]


@pytest.mark.parametrize("name", FITS)
def test_verified_cells_give_reml(name):
    fit = verified_fit(name)
    expected = FITS[name]
    deviations = np.concatenate([np.sqrt(np.diag(each.covariance)) for each in fit.groupings])
    np.testing.assert_allclose(fit.coefficients, expected["estimate"], rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.inference.covariance)), expected["std_error"], rtol=1e-3)
    np.testing.assert_allclose(fit.inference.df(np.eye(len(fit.coefficients))), expected["df"], rtol=3e-3)
    np.testing.assert_allclose(deviations, expected["sd"], rtol=1e-3)
    np.testing.assert_allclose(fit.residual_sd, expected["sigma"], rtol=1e-4)
    np.testing.assert_allclose(fit.groupings[0].modes[:6, 0], expected["modes"], rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(fit.groupings[0].mode_deviations[:6, 0], expected["mode_sd"], rtol=1e-3)


def test_the_erratic_measurements_of_orthodont_are_set_aside():
    problem, terms = load("Orthodont")
    model = fit_mixed(problem, terms, means=True)
    # One boy's distances run 23, 20.5, 31, 26, and another's 17, 24.5, 26, 29.5.
    assert problem.endog[model.weights < 0.5].tolist() == [31, 17]


@pytest.mark.parametrize("name", [name for name in FITS if name != "Orthodont"])
def test_the_mean_of_a_real_table_is_near_reml(name):
    model = fit_mixed(*load(name), means=True)
    errors = np.array(FITS[name]["std_error"])
    assert model.converged
    assert np.abs((model.coefficients[:, 0] - FITS[name]["estimate"]) / errors).max() < 0.5
    np.testing.assert_allclose(np.sqrt(np.diag(model.responses[0].inference.covariance)), errors, rtol=0.2)


def test_a_variance_of_zero_is_reported():
    assert verified_fit("Dyestuff2").groupings[0].singular


def test_a_typo_is_found_within_its_subject():
    problem, terms = load("sleepstudy")
    problem.endog[15] = 345.0  # ordinary in its column, but this subject lies between 203 and 237
    assert fit_mixed(problem, terms).response_cells.probabilities[15, 0] > 0.5
