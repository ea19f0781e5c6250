"""What users of R and statsmodels reach for: marginal means, one response, offsets, dates and the empty model."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.iolib.summary2 import summary_col

from cellreg import CellRegError, CellRegWarning, cellmr

REFERENCE = Path(__file__).parent / "reference/models"


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(REFERENCE / "means_data.csv")


@pytest.fixture(scope="module")
def fit(data):
    return cellmr("y + z ~ g + x", data.assign(z=np.random.default_rng(0).normal(size=len(data))), target="typical")


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"refine": False}, 0.7), ({"refine": True}, 0.5), ({"target": "mean", "verified": ["x", "y"]}, 1e-5)],
)
@pytest.mark.parametrize(("by", "name"), [(None, "means_g.csv"), ("h", "means_g_by_h.csv")])
def test_marginal_means_are_those_of_emmeans(data, options, tolerance, by, name):
    fit = pickle.loads(pickle.dumps(cellmr("y ~ g * h + g * x", data, **options)))
    found, known = fit.marginal_means("g", by=by), pd.read_csv(REFERENCE / name)
    assert list(found) == ["response", "g", *([by] if by else []), "mean", "std_error", "lower", "upper"]
    assert found.g.tolist() == known.g.tolist() and (np.abs(found["mean"] - known.emmean) < tolerance * known.SE).all()
    assert_allclose(found.std_error, known.SE, rtol=0.35)
    assert np.mean(found.std_error / known.SE) == pytest.approx(1, abs=0.12)


def test_marginal_means_hold_a_number_at_its_cleaned_mean_and_differ_as_the_pairs_do(data):
    fit = cellmr("y ~ g + x + h", data.assign(x=data.x.mask(data.index < 3, 1e4)), target="typical")
    means = fit.marginal_means("g")["mean"]
    assert_allclose(means, cellmr("y ~ g + x + h", data, target="typical").marginal_means("g")["mean"], atol=0.15)
    assert_allclose(means[1:] - means[0], fit.t_test_pairwise("g").effect[:2])
    for term, message in ("x", "is a measurement"), ("gg", "Did you mean 'g'"):
        with pytest.raises(CellRegError, match=message):
            fit.marginal_means(term)


def test_one_response_looks_like_statsmodels(fit):
    one = fit["z"]
    for name in "params", "bse", "tvalues", "pvalues", "resid", "fittedvalues":
        pd.testing.assert_series_equal(getattr(one, name), getattr(fit, name)["z"])
    assert_allclose(one.conf_int(0.1)[[0, 1]], fit.conf_int(0.1).loc["z"])
    assert_allclose(fit.tvalues, fit.params_corrected / fit.bse)
    assert one.df_resid == fit.df_resid == 236 and fit.formula == "y + z ~ g + x"
    table = summary_col([fit["y"], one], stars=True).tables[0]
    assert list(table) == ["y", "z"] and table.y["x"] == f"{fit.params.y.x:.4f}***"


def test_habits_that_cannot_work_show_the_way(fit):
    for lookup in (lambda: fit.params["x"]), (lambda: fit.bse["x"]), (lambda: fit["x"]):
        with pytest.raises(KeyError, match=r"res.params.loc\['x'\]"):
            lookup()
    with pytest.raises(KeyError, match="Did you mean 'y'"):
        fit["yy"]
    with pytest.raises(AttributeError, match=r"compare\(\)"):
        _ = fit.aic
    table = fit.params
    table["x"] = 1
    assert type(table) is pd.DataFrame and table["x"].eq(1).all() and not hasattr(fit, "nonsense")
    assert_frame_equal(pickle.loads(pickle.dumps(fit.params)), fit.params)


@pytest.mark.parametrize("refine", [False, True])
def test_the_empty_model_is_a_robust_centre(refine):
    y = np.random.default_rng(0).normal(5, 2, 400)
    fit = cellmr("y ~ 1", {"y": np.where(np.arange(400) < 20, 500, y)}, refine=refine)
    assert fit.params_corrected.y.Intercept == pytest.approx(y[20:].mean(), abs=0.06)
    assert fit.bse.y.Intercept == pytest.approx(0.1, rel=0.2) and fit.cell_flags.y[:20].all()
    assert_allclose(fit.predict(pd.DataFrame(index=[1, 2])), fit.params.y.Intercept)


@pytest.mark.parametrize("refine", [False, True])
def test_an_offset_is_subtracted_for_the_fit_and_added_to_predictions(data, refine):
    data = data.assign(t=np.linspace(1, 9, len(data)), y=data.x + np.random.default_rng(1).normal(size=len(data)))
    moved = data.assign(y=data.y + np.log(data.t))
    fit = pickle.loads(pickle.dumps(cellmr("y ~ . + offset(log(t))", moved, refine=refine)))
    plain = cellmr("y ~ g + h + x", data, refine=refine)
    assert_allclose(fit.params, plain.params, atol=1e-6)
    assert_allclose(fit.resid, plain.resid, atol=1e-6)
    assert_allclose(fit.get_prediction(moved).predicted_mean.y, plain.predict(data).y + np.log(data.t), atol=1e-6)
    assert fit.compare("~ x + offset(log(t))").df == 3 and fit.refit().params.equals(fit.params)
    with pytest.raises(CellRegError, match="offsets differ"):
        fit.compare("~ x")
    with pytest.warns(CellRegWarning, match="offset 't' is missing in 1 row"):
        cellmr("y ~ x + offset(t)", data.assign(t=data.x.mask(data.index == 0) / 2), refine=refine)


DAYS = pd.Series(pd.date_range("2021-03-01", periods=240))


@pytest.mark.parametrize(
    "column",
    [DAYS, DAYS.dt.date, DAYS.dt.tz_localize("UTC"), DAYS.dt.to_period("D"), DAYS - pd.Timestamp("1970-01-01")],
    ids=["datetime", "date", "zone", "period", "duration"],
)
def test_dates_and_durations_count_in_days(data, column):
    days = 18687.0 + np.arange(240)
    data = data.assign(y=0.02 * days + np.random.default_rng(0).normal(size=240))
    fit = pickle.loads(pickle.dumps(cellmr("y ~ day", data.assign(day=column.mask(data.index == 5)))))
    plain = cellmr("y ~ day", data.assign(day=np.where(data.index == 5, np.nan, days)))
    assert_allclose(fit.params, plain.params)
    assert_allclose(fit.predict(data.assign(day=column)), plain.predict(data.assign(day=days)))
    assert fit.cleaned().day.notna().all() and fit.cleaned().day[6] == column[6]
    with pytest.raises(CellRegError, match="Convert it with pd.to_"):
        fit.predict({"day": "2021-04-01"})


def test_dates_work_inside_functions(data):
    data = data.assign(
        start=DAYS, end=DAYS + pd.to_timedelta(data.x.round(), "D"), t=18687.0 + np.arange(240), span=data.x.round()
    )
    options = {"target": "typical", "refine": True}
    for dated, plain in ("bs(start, 3)", "bs(t, 3)"), ("I(end - start)", "span"):
        assert_allclose(*(cellmr(f"y ~ {right}", data, **options).params for right in (dated, plain)))


def test_a_main_effect_beside_its_interaction_says_where_it_is_tested(data):
    with pytest.warns(CellRegWarning, match=r"'g', 'h' holds only.*C\(g, Sum\)"):
        plain = cellmr("y ~ g * h + x", data, target="typical").wald_test_terms()
    summed = cellmr("y ~ C(g, Sum) * C(h, Sum) + x", data, target="typical").wald_test_terms()
    assert summed.statistic.iloc[-1] == pytest.approx(plain.statistic.iloc[-1], rel=0.2)


def test_a_table_of_shrunken_coefficients_warns(data):
    with pytest.warns(CellRegWarning, match="belong to params_corrected"):
        summary_col([cellmr("y ~ g + x", data, penalty="lasso", ridge=0.5, target="typical")["y"]])


def test_a_level_given_for_alpha_warns(fit):
    with pytest.warns(CellRegWarning, match="give alpha=0.05"):
        fit.conf_int(0.95)
