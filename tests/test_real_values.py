"""Unusual but real values cost the fit nothing, and errors in bulk are found and named."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from cellreg import CellRegWarning, cellmr, load
from cellreg.engine.estimators.refined import solve


def heard(formula, data, **options):
    """The fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cellmr(formula, data, **options)
    return fit, " ".join(str(each.message) for each in caught)


def weights(n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"kg": rng.normal(75, 13, n), "z": rng.normal(size=n)})
    return data.assign(y=40 + 0.5 * data.kg + data.z + rng.normal(0, 5, n))


def rescaled(data, column, factor, count):
    return data.assign(**{column: data[column].mask(data.index < count, factor * data[column])})


@pytest.mark.parametrize("target", ["auto", "mean"])
@pytest.mark.parametrize(("column", "factor"), [("kg", 2.2), ("kg", 0.001), ("kg", 10), ("y", 10)])
def test_a_quarter_in_other_units_is_named_and_keeps_the_slope(column, factor, target):
    clean = weights()
    fit, text = heard("y ~ kg + z", rescaled(clean, column, factor, 75), target=target)
    assert fit.params.y.kg == pytest.approx(smf.ols("y ~ kg + z", clean).fit().params.kg, abs=0.04)
    assert float(text.split(f"'{column}' is about ")[1].split(" times")[0]) == pytest.approx(factor, rel=0.02)


def test_such_cells_are_converted_in_the_table_and_in_new_rows(tmp_path):
    clean = weights()
    data = rescaled(clean, "kg", 10, 45)
    fit = heard("y ~ kg + z", data, method="refined")[0]
    assert_allclose(fit.cleaned().kg[:45], clean.kg[:45], rtol=0.01)
    new = weights(20, seed=1)
    fit.save(tmp_path / "fit.cellreg")
    for each in fit, load(tmp_path / "fit.cellreg"):
        with pytest.warns(CellRegWarning, match="'kg'"):
            assert_allclose(each.predict(rescaled(new, "kg", 10, 20)), fit.predict(new), atol=0.3)


def test_a_second_population_on_the_line_is_no_error():
    data = rescaled(weights(), "kg", 2.2, 45)
    data["y"] = 0.5 * data.kg + np.random.default_rng(1).normal(0, 5, 300)
    fit, text = heard("y ~ kg + z", data)
    assert not text
    assert fit.params.y.kg == pytest.approx(0.5, abs=0.03)


def test_a_group_that_is_set_aside_is_described_with_both_slopes():
    data = weights()
    data.loc[:44, "y"] += 60
    fit, text = heard("y ~ kg + z", data, method="refined")
    assert "A group of 15% of the rows" in text
    name = "kg" if "effect of 'kg'" in text else "z"
    with_them = smf.ols("y ~ kg + z", data).fit().params[name]
    assert f"is {fit.params.y[name]:.3g} without them, and {with_them:.3g} with them" in text


def test_scattered_outliers_are_no_group():
    data = weights()
    data.loc[:44, "y"] += np.random.default_rng(1).choice([-1, 1], 45) * np.linspace(40, 70, 45)
    assert not heard("y ~ kg + z", data)[1]


@pytest.mark.parametrize("column", ["kg", "y"])
def test_a_column_filled_with_its_mean_is_named(column):
    data = weights()
    data.loc[:29, column] = round(data[column][30:].mean(), 2)
    assert f"In 30 rows, '{column}' is" in heard("y ~ kg + z", data)[1]


def test_the_fit_does_not_collapse_onto_a_favourite_value():
    data = weights()
    data["y"] = data.y.mask((data.y - 77).abs() < 5, 77)
    fit = heard("y ~ kg + z", data)[0]
    plain = smf.ols("y ~ kg + z", data).fit()
    assert fit.params.y.kg == pytest.approx(plain.params.kg, abs=0.01)
    assert fit.cell_weights.y.min() > 0.5


def test_a_curve_with_little_noise_is_no_heteroscedasticity():
    x = np.random.default_rng(0).uniform(0, 2.5, 200)
    data = pd.DataFrame({"x": x, "y": np.exp(x) + np.random.default_rng(1).normal(0, 0.02, 200)})
    fit = heard("y ~ x", data)[0]
    assert (fit.resid.y**2).mean() < 1.15 * (smf.ols("y ~ x", data).fit().resid ** 2).mean()


def test_extreme_predictors_that_agree_are_kept_in_a_new_row():
    rng = np.random.default_rng(0)
    city = rng.normal(20, 4, 200)
    data = pd.DataFrame({"city": city, "road": city + rng.normal(0, 0.5, 200)})
    fit = cellmr("y ~ city + road", data.assign(y=data.sum(axis=1) + rng.normal(size=200)), method="refined")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CellRegWarning)
        predicted = fit.predict(pd.DataFrame({"city": [58.0, 58.0], "road": [55.0, 20.0]})).y
    assert_allclose(predicted, [113, 40], atol=3)


def test_the_passes_stop_where_many_more_would(monkeypatch):
    arm = np.arange(2000) % 2
    data = pd.DataFrame({"arm": arm, "y": 100 * np.random.default_rng(0).lognormal(0.4 * arm, 1)})
    fit = heard("y ~ arm", data, target="typical")[0]
    monkeypatch.setattr(solve, "PASS_TOLERANCE", 0.0)
    later = heard("y ~ arm", data, target="typical")[0]
    assert ((fit.params - later.params).abs() < 0.2 * fit.bse).all(axis=None)


def test_many_slopes_do_not_raise_the_warning_about_the_mean_by_chance():
    warned = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(200, 15))).add_prefix("x").assign(y=rng.standard_t(3, 200))
        warned += "typical row" in heard("y ~ .", data)[1]
    assert warned <= 1
