"""A small group with its own variance gets Welch's interval, and any other keeps the sandwich's."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cellreg import cellmr
from cellreg.engine.estimators.refined import small_groups

pytestmark = pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")


def table(holidays):
    rng = np.random.default_rng(0)
    n = 200 + len(holidays)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "holiday": 1 * (np.arange(n) >= 200)})
    return data.assign(y=np.append(rng.normal(size=200), holidays))


def welch(data):
    return stats.ttest_ind(data.y[data.holiday == 1], data.y[data.holiday == 0], equal_var=False)


@pytest.mark.parametrize("target", ["typical", "mean"])
@pytest.mark.parametrize("holidays", [[20, 30, 41], [12, 21, 29, 30, 38, 49]])
def test_the_interval_covers_welchs_and_allows_for_the_rejected_rows(holidays, target):
    data = table(holidays)
    res = cellmr("y ~ x + holiday", data, target=target)
    expected = np.array(welch(data).confidence_interval())
    lower, upper = res.conf_int().loc[("y", "holiday")]
    offset = abs(res.params.y.holiday - expected.mean())
    assert lower < expected[0] + 0.05 * np.ptp(expected)
    assert upper > expected[1] - 0.05 * np.ptp(expected)
    assert upper - lower < 1.1 * np.ptp(expected) + 2.5 * offset


def test_every_result_uses_the_groups_degrees_of_freedom():
    res = cellmr("z + y ~ x + holiday", table([20, 30, 41]))
    limits = res.conf_int()
    loaded = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(loaded.conf_int(), limits)
    multipliers = (limits.upper - limits.lower) / 2 / res.bse.unstack()
    assert multipliers["y", "holiday"] == pytest.approx(stats.t(2).ppf(0.975), rel=0.1)
    assert multipliers.drop(("y", "holiday")).max() < 2.2
    assert res.t_test("y:holiday = 0").pvalue == pytest.approx(res.pvalues.y.holiday)
    predicted = res.get_prediction({"x": [0.0], "holiday": [1]}).summary_frame().loc["y"].iloc[0]
    assert (predicted.mean_ci_upper - predicted["mean"]) / predicted.mean_se == pytest.approx(4.3, rel=0.1)
    assert res.conf_int(simultaneous=True).upper["y", "holiday"] > limits.upper["y", "holiday"] + res.bse.y.holiday
    assert "own variance is used for 'holiday'" in " ".join(res.summary().as_text().split())


@pytest.mark.parametrize("holidays", [[29.2, 30, 31], [28.6, 29.2, 29.6, 30, 30.2, 30.7, 31.3, 60]])
def test_an_ordinary_group_and_one_with_an_outlier_keep_their_intervals(holidays, monkeypatch):
    limits = cellmr("y ~ x + holiday", table(holidays)).conf_int()
    monkeypatch.setattr(small_groups, "MAX_GROUP_ROWS", 0)
    pd.testing.assert_frame_equal(cellmr("y ~ x + holiday", table(holidays), method="refined").conf_int(), limits)


def test_the_probability_is_an_integral_over_the_groups_mean_and_scale():
    errors = np.array([-2.5, 0.3, 1.0, 2.9])
    means = np.linspace(-300, 300, 6001)[:, None]
    own, *wider = (stats.norm(means, s).pdf(errors).prod(1).sum() for s in [1, *small_groups.SCALE_RATIOS])
    odds = small_groups.PRIOR_ODDS * np.mean(wider) / own
    found = small_groups.own_variance(errors, np.full((4, 1), 0.5), np.full(4, -np.inf), 1e6, 1.0)
    assert found.probability == pytest.approx(odds / (1 + odds), rel=0.01)
