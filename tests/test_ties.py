"""Ratings, counts, floors, heaps, replicates and codes, against least squares or the truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from cellreg import CellRegError, CellRegWarning, cellmr

N = 300


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.filterwarnings("ignore:'y' piles up")
@pytest.mark.parametrize(
    "respond",
    [
        lambda x, rng: np.clip(np.round(2.3 + 1.4 * (x > 0) + 0.6 * rng.normal(size=N)), 1, 5),
        lambda x, rng: rng.poisson(np.exp(0.3 + 0.5 * x)),
        lambda x, rng: 1 * (x + rng.normal(size=N) > 1),
        lambda x, rng: np.maximum(0, 0.3 + 2 * x + 2 * rng.normal(size=N)),
        lambda x, rng: np.minimum(100, 97 + 4 * x + 3 * rng.normal(size=N)),
        lambda x, rng: np.maximum(0.5, np.exp(0.5 * x + 0.5 * rng.normal(size=N) - 0.4)),
        lambda x, rng: np.round(20 + 0.4 * x + 0.2 * rng.normal(size=N)),
    ],
    ids=["rating", "count", "binary", "floor", "ceiling", "limit", "rounded"],
)
@pytest.mark.parametrize("right", ["x", "I(x > 0)"])
def test_a_coarse_response_gets_about_what_least_squares_gives(rng, respond, right):
    data = pd.DataFrame({"x": rng.normal(size=N)})
    data["y"] = respond(data.x, rng)
    fit, plain = cellmr(f"y ~ {right}", data), smf.ols(f"y ~ {right}", data).fit(cov_type="HC3")
    assert fit.params_corrected.y.iloc[1] == pytest.approx(plain.params.iloc[1], abs=1.5 * plain.bse.iloc[1])
    assert fit.bse.y.iloc[1] == pytest.approx(plain.bse.iloc[1], rel=0.35)


def test_a_floor_is_explained_and_a_wild_cell_beside_it_still_goes(rng):
    data = pd.DataFrame({"x": rng.normal(size=N)}).assign(y=lambda d: np.maximum(0, d.x + rng.normal(size=N)))
    with pytest.warns(CellRegWarning, match="floor of 0, in 5.*as recorded"):
        fit = cellmr("y ~ x", data.assign(y=data.y.mask(data.index < 6, 40)))
    assert fit.params.y.x == pytest.approx(0.5, abs=0.12) and fit.cell_flags.y[:6].all()
    with pytest.raises(CellRegError, match="mostly one value.*method='refined'"):
        cellmr("y ~ x", data, refine=False)


@pytest.mark.parametrize("zeros", [0.3, 0.7])
def test_a_dose_that_is_often_zero(rng, zeros):
    dose = rng.gamma(4, 5, N) * (rng.random(N) > zeros)
    data = pd.DataFrame({"dose": dose, "y": 0.3 * dose + rng.normal(size=N)})
    data.loc[:7, "dose"] += 300
    fit = cellmr("y ~ dose", data)
    assert fit.params.y.dose == pytest.approx(0.3, abs=0.02)
    assert fit.cell_flags.dose[:8].all() and fit.cell_flags.dose[8:].mean() < 0.02


@pytest.mark.parametrize("n", [21, 46])
@pytest.mark.parametrize("refine", ["auto", True])
def test_rounding_error_is_never_significant(n, refine):
    data = pd.DataFrame({"x": np.linspace(0, 1, n)}).eval("y = 2 + 30 * x")
    assert cellmr("y ~ x + I(x^2)", data, refine=refine).pvalues.y.iloc[2] > 0.5


@pytest.mark.parametrize("sets", [15, 20])  # with 15, a plane through half of them passes for exact at first
@pytest.mark.filterwarnings("ignore:This short table has a second")
def test_technical_replicates_are_noticed_and_are_no_exact_fit(sets):
    x = (rng := np.random.default_rng(0)).normal(size=(sets, 3))
    samples = np.column_stack([x, x @ [2, 1, -1] + rng.normal(size=sets)]).repeat(4, 0)
    data = pd.DataFrame(rng.normal(samples, 0.02), columns=list("abcy")).sample(frac=1, random_state=0)
    with pytest.warns(CellRegWarning, match="like replicates.*clusters="):
        fit = cellmr("y ~ .", data, target="typical")
    ours, classical = (
        np.linalg.norm(each - [0, 2, 1, -1])
        for each in (fit.params_corrected.y, smf.ols("y ~ a + b + c", data).fit().params)
    )
    assert ours < classical + 0.2 and fit.resid_cov.y.y > 0.1


@pytest.mark.parametrize(
    ("draw", "code", "count"),
    [
        (lambda rng: rng.integers(1, 6, N), -9, 15),
        (lambda rng: rng.integers(0, 2, N), 99, 130),
        (lambda rng: rng.normal(20, 4, N), -9999, 140),
        (lambda rng: rng.normal(20, 4, N), 999, 4),
        (lambda rng: rng.lognormal(1, 0.4, N), -1, 60),
    ],
)
def test_a_code_is_named_and_never_taken_for_the_bulk(rng, draw, code, count):
    data = pd.DataFrame({"x": 1.0 * draw(rng)}).assign(y=lambda d: 0.5 * d.x + 0.3 * rng.normal(size=N))
    data.loc[: count - 1, "x"] = code
    with pytest.warns(CellRegWarning, match=rf"{code} in 'x'.*replace\(\{{'x': \[{code}\]"):
        fit = cellmr("y ~ x", data, refine=True)
    assert fit.params.y.x == pytest.approx(0.5, abs=0.1) and (data.x[:count] == code).all()
    assert fit.style(rows=[0]).data.x[0] == code


@pytest.mark.parametrize(
    "values", [[5, 6, 7, 8, 9], [-1, 0, 1], [-9, 0, 9, 18], [0, 33, 66, 99], range(90, 101), range(-1, 30)]
)
def test_ordinary_values_are_not_codes(rng, values):
    data = pd.DataFrame({"x": np.resize(values, N), "y": rng.normal(size=N)})
    assert cellmr("y ~ x", data, refine=True).impute().x.equals(1.0 * data.x)


def test_a_real_value_can_be_kept(rng):
    data = pd.DataFrame({"x": np.resize([0, 1, 2, 99], N)}).assign(y=lambda d: d.x + rng.normal(size=N))
    assert cellmr("y ~ I(x)", data, refine=True).bse.y.iloc[1] < 0.002


def test_a_rare_outcome_keeps_its_precision(rng):
    data = pd.DataFrame({"b": np.arange(N) % 2}).assign(y=lambda d: 1 * (rng.random(N) < 0.01 + 0.06 * d.b))
    fit = cellmr("y ~ b", data, refine=True)
    assert fit.bse.y.b == pytest.approx(smf.ols("y ~ b", data).fit(cov_type="HC3").bse.b, rel=0.2)


@pytest.mark.parametrize(("code", "low", "high"), [(-1, 0, 25), (99, 18, 75)])
def test_a_code_that_piles_up_near_the_data_is_named(rng, code, low, high):
    data = pd.DataFrame({"x": np.where(np.arange(N) < 40, code, rng.integers(low, high, N)), "y": rng.normal(size=N)})
    with pytest.warns(CellRegWarning, match=f"{code} in 'x'"):
        cellmr("y ~ x", data, refine=True)
