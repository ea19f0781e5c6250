"""The cleaner of low-noise predictors, in the fit and in predictions, and the warnings about new rows."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from spectra import NOISE, add_spikes, simulate_spectra

from cellreg import CellRegWarning, cellmr
from cellreg.engine.screening.low_noise import fit_low_noise

pytestmark = pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")


@pytest.fixture(scope="module")
def spiked():
    """A fit of spiked spectra, those spectra without their spikes, and the spikes' cells."""
    rng = np.random.default_rng(0)
    x, y = simulate_spectra(150, rng)
    given, hit = add_spikes(x, rng)
    with warnings.catch_warnings(action="ignore"):
        return cellmr("y ~ .", given.assign(y=y)), given, x, hit


def low_noise_model(x):
    return fit_low_noise(x, np.zeros(x.shape, dtype=bool), x.shape[1])


def test_the_fit_finds_and_repairs_small_spikes(spiked):
    res, given, clean, hit = spiked
    assert_array_equal(res.cell_weights[clean.columns] == 0, hit)
    assert 0.004 < res.cell_flags[clean.columns].to_numpy()[~hit].mean() < 0.02
    assert np.abs(res.impute() - clean).max(axis=None) < 10 * NOISE
    assert_allclose(res.predict(given), res.fittedvalues)
    assert_array_equal(res.cleaned().isna(), False)


def test_new_spectra_with_spikes_and_missing_channels_are_predicted_as_clean_ones(spiked):
    res = spiked[0]
    rng = np.random.default_rng(1)
    x, y = simulate_spectra(200, rng)
    given = add_spikes(x, rng)[0].mask(rng.random(x.shape) < 0.03)
    assert np.sqrt(np.mean((res.predict(given).y - y) ** 2)) < 0.36  # the errors' own size is 0.3
    assert_array_equal(pickle.loads(pickle.dumps(res)).predict(given), res.predict(given))


def test_the_noise_is_estimated_and_not_assumed():
    rng = np.random.default_rng(0)
    x = simulate_spectra(300, rng)[0].to_numpy()
    for added in (0, 1e-3, 1e-2):
        spikes = low_noise_model(x + added * rng.normal(size=x.shape))[1]
        assert 1 < np.median(spikes.sds) / np.hypot(NOISE, added) < 1.4


@pytest.mark.parametrize("kind", ["correlated", "composition", "duplicates"])
def test_ordinary_tables_are_left_to_the_general_model(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 30))
    tables = {
        "correlated": 0.3 * x + rng.normal(size=(300, 1)),
        "composition": np.exp(x / 3) / np.exp(x / 3).sum(1, keepdims=True),
        "duplicates": np.hstack([x, 2.54 * x + 1e-3 * rng.normal(size=x.shape)]),
    }
    assert low_noise_model(tables[kind]) is None


def test_a_narrow_peak_that_the_response_follows_is_no_spike():
    rng = np.random.default_rng(0)
    x, y = simulate_spectra(200, rng)
    amount = (np.arange(200) < 14) * rng.uniform(0.5, 1.5, 200)
    res = cellmr("y ~ .", x.assign(c20=x.c20 + 0.05 * amount, y=y + 2 * amount))
    assert_allclose(res.impute().c20, x.c20 + 0.05 * amount)
    assert res.params.y["c20"] == pytest.approx(40, rel=0.3)


def test_a_verified_spike_stays(spiked):
    _, given, _, hit = spiked
    y = simulate_spectra(150, np.random.default_rng(0))[1]
    res = cellmr("y ~ .", given.assign(y=y), verified=["c7"])
    assert hit[:, 7].any()
    assert_array_equal(res.impute().c7, given.c7)
    assert_array_equal(res.impute(given).c7, given.c7)


@pytest.mark.parametrize("change", [lambda row: 0 * row, lambda row: row + 0.02 * np.sin(np.arange(40) ** 2)])
def test_predict_names_a_spectrum_that_is_outside_the_model(spiked, change):
    new = simulate_spectra(50, np.random.default_rng(1))[0].rename(index="s{}".format)
    new.iloc[7] = change(new.iloc[7])
    with pytest.warns(CellRegWarning, match=r"1 row \('s7'\) is outside the model as a whole"):
        spiked[0].predict(new)


def ordinary(n, rng):
    x = 10 + 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 6))
    return pd.DataFrame(x, columns=[*"abcdef"]).assign(y=x.sum(1) + rng.normal(size=n))


@pytest.mark.parametrize("options", [{}, {"method": "paper"}, {"penalty": "lasso"}])
def test_predict_names_only_the_ordinary_rows_that_are_outside_the_model(options):
    rng = np.random.default_rng(0)
    res = cellmr("y ~ .", ordinary(200, rng), **options)
    new = ordinary(1000, rng)
    new.loc[5] *= 2.54
    new.loc[6] = 0
    new.loc[7, "a"] = 1000
    with pytest.warns(CellRegWarning, match=r"2 rows \(5, 6\) are outside"):
        res.predict(new)


def test_a_wild_value_in_a_rounded_column_is_imputed_and_spares_its_row():
    rng = np.random.default_rng(0)
    data = ordinary(200, rng)
    data["a"] = (data.a * 0.7).round() / 100
    res = cellmr("y ~ .", data)
    with pytest.warns(CellRegWarning, match="'a' has the value 0.7, .* in row 0. It was taken for an error"):
        imputed = res.get_prediction(data[:1].assign(a=0.7)).predicted_mean
    assert_allclose(imputed, res.predict(data[:1].assign(a=np.nan)))
    assert_array_equal(res.impute(data[:1].assign(a=0.7))[[*"bcdef"]], data[[*"bcdef"]][:1])


def test_a_far_dose_is_kept_and_spares_its_row():
    rng = np.random.default_rng(0)
    data = ordinary(210, rng).assign(dose=50 * (np.arange(210) % 3))
    data["b"] += data.dose / 25
    new = data[:1].assign(dose=1000)
    assert_array_equal(cellmr("y ~ .", data).impute(new), new.drop(columns="y"))
