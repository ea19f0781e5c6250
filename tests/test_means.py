"""Contrasts within levels, nested factors and geometric means, against stored output of emmeans."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from cellreg import CellRegError, CellRegWarning, cellmr

pytestmark = pytest.mark.filterwarnings("ignore:.*(collinear|no row where|nested in|set aside):cellreg.CellRegWarning")

REFERENCE = Path(__file__).parent / "reference" / "models"
DATA = pd.read_csv(REFERENCE / "trial_data.csv").sample(frac=1, random_state=0)
EMMEANS = pd.read_csv(REFERENCE / "trial_emmeans.csv", keep_default_na=False)
CASES = EMMEANS.groupby(["formula", "term", "by", "type", "kind"])


def least_squares(formula, data=DATA):
    return cellmr(formula, data, target="mean", verified=["y", "x"] if "x" in formula else ["y"])


cached = cache(least_squares)


@pytest.mark.parametrize("case", CASES.groups, ids=" ".join)
def test_means_and_pairs_are_those_of_emmeans(case):
    formula, term, by, scale, kind = case
    known = CASES.get_group(case)
    fit = cached(formula)
    method = fit.marginal_means if kind == "means" else fit.t_test_pairwise
    found = method(term, by=by or None, back_transform=scale == "response")
    names = [term if kind == "means" else "contrast", *([by] if by else [])]
    labels = [set(row) for row in found[names].itertuples(index=False)]
    assert labels == [set(label.split("|")) for label in known.label]
    assert_allclose(found["mean" if kind == "means" else "effect"], known.estimate, rtol=1e-5, atol=1e-6)
    assert_allclose(found.std_error, known.SE, rtol=0.02)
    assert_allclose(found.upper - found.lower, known.upper - known.lower, rtol=0.05)


def test_the_batches_are_listed_with_their_arms_and_a_saved_fit_gives_the_same():
    fit = cached("log(y) ~ batch + arm + x")
    assert_frame_equal(fit.marginal_means("batch"), fit.marginal_means("batch", by="arm"))
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).t_test_pairwise("arm"), fit.t_test_pairwise("arm"))
    means = fit.marginal_means("batch").set_index("batch")["mean"]
    pairs = fit.t_test_pairwise("batch").set_index("contrast").effect
    assert pairs["b3 - b1"] == pytest.approx(means.b3 - means.b1)


def test_nested_batches_are_pointed_to_a_random_effect():
    with pytest.warns(CellRegWarning, match=r"'batch' is nested in 'arm'.*write \(1 \| batch\)"):
        fixed = least_squares("log(y) ~ batch + arm + x").t_test_pairwise("arm")
    random = least_squares("log(y) ~ (1 | batch) + arm + x").t_test_pairwise("arm")
    assert_allclose(random.effect, fixed.effect, atol=0.02)
    assert (random.std_error > 3 * fixed.std_error).all()


def test_an_arm_may_be_a_number():
    data = DATA.assign(treated=(DATA.arm != "ctl").astype(int))
    found = least_squares("y ~ batch + treated", data).marginal_means("treated")["mean"]
    assert_allclose(found, data.groupby(["treated", "batch"]).y.mean().groupby("treated").mean(), rtol=1e-5)


@pytest.mark.parametrize("method", ["cellMR", "refined"])
def test_a_robust_fit_compares_nested_arms_despite_outliers(method):
    contaminated = DATA.assign(y=DATA.y.mask(DATA.index % 40 == 0, 1e5))
    found = cellmr("log(y) ~ batch + arm + x", contaminated, method=method, n_boot=100).t_test_pairwise("arm")
    known = CASES.get_group(("log(y) ~ batch + arm + x", "arm", "", "link", "pairs"))
    assert_allclose(found.effect, known.estimate, atol=0.08)


def test_arms_cannot_be_compared_at_equal_values_of_what_their_batches_fix():
    data = DATA.assign(size=DATA.batch.str[1].astype(int) ** 1.5)
    fit = cellmr("y ~ batch + arm + size", data, target="mean", verified=["y", "size"])
    with pytest.warns(CellRegWarning, match="3 of the 3 contrasts are NaN"):
        assert fit.t_test_pairwise("arm").effect.isna().all()


def test_a_contrast_that_needs_an_empty_cell_is_nan():
    data = DATA.query("arm != 'low' or visit != 'v2'")
    with pytest.warns(CellRegWarning, match="2 of the 9 contrasts are NaN"):
        found = least_squares("y ~ arm * visit", data).t_test_pairwise("arm", by="visit").query("visit == 'v2'")
    means = data.query("visit == 'v2'").groupby("arm").y.mean()
    assert_allclose(found.effect, [means.high - means.ctl, np.nan, np.nan], rtol=1e-5)
    assert found.pvalue_adjusted.iloc[0] == pytest.approx(found.pvalue.iloc[0])


def test_each_response_gets_its_own_base_and_constant():
    offset = 2  # noqa: F841 - the formula reads it
    data = DATA.assign(z=DATA.y[::-1].values, w=DATA.x**2)
    formula = "np.log1p(y) + log(z, 3) + log10(offset + w) ~ arm"
    fit = cellmr(formula, data, target="mean", verified=["y", "z", "w"])
    shifts = pd.Series({"y": 1, "z": 0, "w": 2})
    geometric = np.exp(np.log(data[shifts.index] + shifts).groupby(data.arm).mean())
    means = fit.marginal_means("arm", back_transform=True)
    assert means.response.tolist() == list("yyyzzzwww")
    assert_allclose(means["mean"], (geometric - shifts).unstack(), rtol=1e-5)
    assert_allclose(means.lower[:3], np.expm1(fit.marginal_means("arm").lower[:3]))
    with pytest.warns(CellRegWarning, match=r"ratios of 'y \+ 1', not of 'y'"):
        ratios = fit.t_test_pairwise("arm", back_transform=True).query("contrast == 'high / ctl'")
    assert ratios.response.tolist() == ["y + 1", "z", "w + 2"]
    assert_allclose(ratios.effect, geometric.loc["high"] / geometric.loc["ctl"], rtol=1e-5)


@pytest.mark.parametrize("response", ["y", "sqrt(y)", "I(2 * log(y))", "log2(y)"])
def test_only_a_logarithm_is_undone(response):
    def log2(values):  # the caller's own, which is no logarithm
        return values / 2

    fit = cellmr(f"{response} ~ arm", DATA, method="refined", target="mean")
    with pytest.raises(CellRegError, match="needs responses that the formula writes as log"):
        fit.marginal_means("arm", back_transform=True)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("arm", {"by": "arm"}, "within its own levels"),
        ("arm", {"by": "batch"}, "only one level within each level of 'batch'"),
        ("arm", {"by": "x"}, "is a measurement"),
        ("arm", {"by": "visits"}, "Did you mean 'visit'"),
        ("arm:batch", {"by": "visit"}, "the levels of one factor"),
        ("arm", {"back_transform": "yes"}, "must be True or False"),
    ],
)
def test_bad_arguments_are_named(term, options, message):
    with pytest.raises(CellRegError, match=message):
        cached("log(y) ~ arm * visit + batch + x").t_test_pairwise(term, **options)
