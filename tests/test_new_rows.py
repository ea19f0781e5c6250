"""`check`, which classifies new rows under a fitted model, and the intervals and the summary of a wide fit."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from spectra import add_spikes, simulate_spectra

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr, load
from cellreg.engine.diagnostics.new_rows.responses import fit_leverage
from cellreg.engine.diagnostics.quantiles import normal_scores, t_table

pytestmark = pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
matplotlib.use("agg")

SAVED = [path for path in sorted(Path(__file__).parent.glob("saved/*/*.fit")) if "unresampled" not in path.name]
MEASURED = ["a", "b", "c", "d"]
PLAIN = "u + v ~ a + b + c + d + site"
MODELS = {
    "cellMR": (PLAIN, {"method": "cellMR"}),
    "refined": (PLAIN, {"method": "refined"}),
    "mean": (PLAIN, {"target": "mean"}),
    "paper": ("u + v ~ a + b + c + d", {"method": "paper"}),
    "lasso": (PLAIN, {"penalty": "lasso"}),
    "many": (". - batch ~ a + b + c + d + site", {}),
    "mixed": (PLAIN + " + (1 | batch)", {}),
}


def batches(n, seed, responses=0):
    """Clean rows. The errors have the standard deviation 0.3."""
    rng = np.random.default_rng(seed)
    x = 10 + 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 4))
    y = x[:, :2] + 0.5 * x[:, 2:] + 0.3 * rng.normal(size=(n, 2))
    data = pd.DataFrame(np.hstack([x, y]), columns=[*MEASURED, "u", "v"])
    more = pd.DataFrame(x[:, :1] + 0.3 * rng.normal(size=(n, responses))).add_prefix("g")
    data = data.join(more).assign(site=rng.choice(["east", "west"], n), batch=np.arange(n) % 20)
    return data.rename(index="row{}".format)


@cache
def fitted(name):
    """A fit, and 1,000 clean new rows."""
    formula, options = MODELS[name]
    responses = 110 if name == "many" else 0
    with warnings.catch_warnings(action="ignore"):
        return cellmr(formula, batches(200, 0, responses), **options), batches(1000, 1, responses)


@pytest.mark.parametrize("name", MODELS)
def test_clean_rows_raise_few_alarms(name):
    res, new = fitted(name)
    found = res.check(new)
    assert 0.002 < found.cell_flags[["u", "v"]].to_numpy().mean() < 0.025
    assert 0.003 < found.cell_flags[MEASURED].to_numpy().mean() < (0.05 if name == "paper" else 0.025)
    assert found.case_flags.mean() < 0.02
    assert (found.diagnostics["kind"] == "regular").mean() > 0.93


@pytest.mark.parametrize("name", MODELS)
def test_a_drift_and_a_slip_are_flagged_where_they_are(name):
    res, new = fitted(name)
    drifted = res.check(new.assign(v=new.v + 1.8))
    assert (drifted.cell_residuals.v > 2.576).mean() > 0.97
    assert drifted.cell_flags.u.mean() < 0.03
    assert drifted.case_flags.mean() < 0.15
    slipped = res.check(new[:200].assign(a=10 * new.a))
    assert slipped.cell_flags.a.all()
    assert slipped.cell_flags.u.mean() < 0.1
    assert np.abs(slipped.cleaned().a - new.a[:200]).mean() < 0.8


@pytest.mark.parametrize("name", MODELS)
def test_a_row_is_checked_by_itself_and_alike_after_saving(name):
    res, new = fitted(name)
    new = new[:50].assign(b=new.b[:50].mask(new.a > 11), c=new.c + 6 * (new.a < 9))
    together = res.check(new)
    row = int((new.a < 9).argmax())
    for found, rows in (
        (res.check(new[row : row + 1]), [row]),
        (pickle.loads(pickle.dumps(res)).check(new), slice(None)),
    ):
        assert_allclose(found.cell_residuals, together.cell_residuals.iloc[rows], atol=1e-9)
        assert_allclose(found.diagnostics.iloc[:, :3], together.diagnostics.iloc[rows, :3], atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_the_reports_show_the_new_rows(name):
    res, new = fitted(name)
    new = new[:20].copy()
    new.loc["row3", MEASURED] = 0.0
    new.loc["row5", "u"] += 5
    found = res.check(new)
    cells = found.outlying_cells()
    assert found.case_flags["row3"]
    assert cells.set_index(["row", "column"]).expected["row5", "u"] == pytest.approx(res.predict(new).u["row5"])
    assert_array_equal(np.sign(cells.observed - cells.expected), np.sign(cells.residual))
    assert "row3" in [label.get_text() for label in found.cellmap().axes[0].get_yticklabels()]
    assert "row3" in [label.get_text() for label in found.outlier_map().axes[0].texts]
    assert found.style().data.index.equals(new.index)
    assert repr(found).startswith("Check of 20 new rows: ")
    assert pickle.loads(pickle.dumps(found)).outlying_cells().equals(cells)


def test_the_residuals_allow_for_the_error_of_the_fit_as_least_squares_does():
    training = batches(400, 0).assign(dose=np.arange(400) % 2 * 100)
    new = batches(300, 1).assign(dose=1500)
    found = cellmr("u ~ a + c + dose", training, verified=["a", "c", "u"]).check(new).cell_residuals.u
    classical = smf.ols("u ~ a + c + dose", training).fit().get_prediction(new)
    assert classical.se_obs.min() > 0.5
    assert_allclose(found, (new.u - classical.predicted_mean) / classical.se_obs, atol=0.25)


def test_a_response_confirms_an_extreme_predictor():
    res, new = fitted("refined")
    real = new[:30].assign(a=new.a + 5, u=new.u + 5)
    assert res.check(real.drop(columns=["u", "v"])).cell_flags.a.all()
    assert res.check(real).cell_flags[["a", "u"]].to_numpy().mean() < 0.1


def test_precision_weights_set_the_scale_of_a_new_response():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2300), "w": rng.choice([1.0, 100], 2300)})
    data["y"] = data.x + rng.normal(size=2300) / np.sqrt(data.w)
    res = cellmr("y ~ x", data[:300], weights="w")
    assert_allclose(res.check(data[300:]).cell_residuals.y.groupby(data.w).std(), 1, atol=0.2)
    with pytest.warns(CellRegWarning, match="the new rows have no weights"):
        res.check(data[["x", "y"]])


def test_a_mixed_model_knows_its_groups():
    def grouped(n, seed):
        data = batches(n, seed)
        return data.assign(u=data.u + 3 * np.random.default_rng(5).normal(size=20)[data.batch])

    res = cellmr("u ~ a + c + (1 | batch)", grouped(200, 0))
    new = grouped(400, 1)
    shifted = new.assign(u=new.u + 2)
    assert res.check(shifted).cell_flags.u.mean() > 0.95
    assert res.check(shifted.assign(batch=99)).cell_flags.u.mean() < 0.11
    with pytest.raises(CellRegError, match="lack 'batch'.*new group"):
        res.check(new.drop(columns="batch"))


def test_expressions_offsets_wild_values_and_levels_are_read_as_in_the_fit():
    def table(n, seed):
        data = batches(n, seed).assign(rating=np.arange(n) % 3 + 1)
        return data.assign(y=np.exp((data.u + 3 * (data.site == "east")) / 10 + data.d))

    res = cellmr("log(y) ~ log(a) * site + c + rating + offset(d)", table(300, 0))
    new = table(100, 1)
    new.loc["row1", "y"] *= 10
    new.loc["row2", "rating"] = 99
    new.loc["row3", "site"] = {"east": "west", "west": "east"}[new.site["row3"]]
    found = res.check(new)
    cleaned = found.cleaned()
    assert cleaned.y["row1"] == pytest.approx(new.y["row1"] / 10, rel=0.15)
    assert cleaned.rating["row2"] in (1, 2, 3)
    assert cleaned.rating.dtype == new.rating.dtype
    assert found.cell_flags.rating.to_numpy().nonzero()[0].tolist() == [2]
    assert "row3" in found.outlying_levels().row.tolist()


def test_spectra_are_checked_on_the_scale_of_their_noise():
    rng = np.random.default_rng(0)
    x, y = simulate_spectra(450, rng)
    spiked, hit = add_spikes(x[150:], rng)
    spiked.iloc[0] = 0
    found = cellmr("y ~ .", x[:150].assign(y=y)).check(spiked.assign(y=y))
    flags = found.cell_flags.to_numpy()[1:]
    assert flags[:, :-1][hit[1:]].all()
    assert 0.004 < flags[:, :-1][~hit[1:]].mean() < 0.02
    assert flags[:, -1].mean() < 0.04
    assert found.case_flags.iloc[0]
    assert found.diagnostics.total_deviation.idxmax() == found.case_flags.index[0]
    assert not cellmr("y ~ .", x[:150].assign(y=y)).check(x[150:170].assign(y=y + 9)).case_flags.any()
    assert found.case_flags.mean() < 0.03


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_fit_of_any_format_checks_its_own_rows_much_as_it_flagged_them(path):
    res = load(path)
    data = res.cleaned()
    if not set(res._fit.design.inputs) <= set(data):  # format 1 kept no column that it used only in expressions
        with pytest.raises(CellRegError, match="The new rows lack"):
            res.check(data)
        return
    flags = res.check(data).cell_flags
    assert flags.to_numpy().mean() < 0.08
    response = res.params.columns[0]
    if response in data:
        assert (
            res.check(data.assign(**{response: data[response] + 50 * data[response].std()})).cell_flags[response].mean()
            > 0.9
        )


def test_responses_are_optional():
    res, new = fitted("refined")
    found = res.check(new[:10].drop(columns=["u", "v"]))
    assert found.cell_residuals[["u", "v"]].isna().all(axis=None)
    assert found.cleaned().columns.tolist() == [*MEASURED, "site"]
    assert "not checked: 'u', 'v'" in repr(found)
    with pytest.raises(CellRegError, match="needs rows that have both a response"):
        found.outlier_map()


def test_a_model_of_arrays_checks_arrays():
    data = batches(100, 0)
    res = CellMR(data.u.to_numpy(), data[MEASURED].to_numpy()).fit()
    assert res.check(np.array([[10, 10, 10, 30.0]])).cell_flags.iloc[0].tolist() == [False, False, False, True, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new.drop(columns="a"), "lack 'a'.*filled with NaN"),
        (lambda new: new[:0], "at least one row"),
        (lambda new: None, "check needs new rows"),
        (lambda new: new.assign(a="1,5"), "'a' holds numbers as text.*whichever the comma means.$"),
        (lambda new: new.assign(u="high"), "'u' must hold numbers, but has the value 'high'"),
    ],
)
def test_bad_input_is_explained(change, message):
    res, new = fitted("refined")
    with pytest.raises(CellRegError, match=message):
        res.check(change(new[:5]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new.assign(site="north"), "not seen.*'north'.*Correct a slip in the spelling"),
        (lambda new: new.rename(columns={"u": "U"}), "lack the response 'u'.*If 'U' is meant"),
    ],
)
def test_doubtful_input_gets_a_warning(change, message):
    res, new = fitted("refined")
    with pytest.warns(CellRegWarning, match=message):
        res.check(change(new[:5]))


@pytest.mark.filterwarnings("error::cellreg.CellRegWarning")
@pytest.mark.parametrize(("trained", "given"), [(int, str), (str, int), (str, float), (int, "category")])
def test_levels_and_numbers_match_whatever_their_type(trained, given):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(90) % 3 + 1, "x": rng.normal(size=90)})
    data["y"] = 3 * data.site + 0.3 * rng.normal(size=90)
    res = cellmr("y ~ C(site) + x", data.astype({"site": trained}))
    new = pd.DataFrame({"site": [1, 2, 3], "x": ["0.5", "-1", None]}).astype({"site": given})
    assert_allclose(res.predict(new).y, [3, 6, 9], atol=0.3)


def test_the_table_of_quantiles_gives_the_normal_scores():
    errors = np.linspace(-4, 4, 41)[:, None] + np.zeros(2)
    df = np.array([4.0, 30])
    inside = np.abs(errors) < 3.2
    exact = stats.norm.ppf(stats.t.cdf(errors, df))
    assert_allclose(normal_scores(errors, t_table(df))[inside], exact[inside], atol=0.02)


@pytest.mark.parametrize("columns", [5, 40])
def test_the_leverages_and_the_leave_one_out_errors_are_those_of_ridge_regression(columns):
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=(20, columns)), rng.normal(size=(20, 1)), rng.uniform(0.5, 2, 20)
    leverage = fit_leverage(x, weights, 0.3, np.ones(columns, dtype=bool), intercept=True, standardize=False)
    design = np.column_stack([np.ones(20), x])
    penalty = 0.3 * weights.sum() * np.diag(np.arange(columns + 1) > 0)
    new = np.append(1, rng.normal(size=columns))
    assert_allclose(leverage.at(new[None, 1:]), new @ np.linalg.solve(design.T * weights @ design + penalty, new))
    inverse = np.linalg.inv(design[1:].T * weights[1:] @ design[1:] + penalty)
    error = y[0] - design[0] @ inverse @ (design[1:].T * weights[1:]) @ y[1:]
    assert_allclose(
        leverage.loo_errors(x, weights, y)[0], error / np.sqrt(1 / weights[0] + design[0] @ inverse @ design[0])
    )


def test_a_fit_of_over_400_columns_has_prediction_intervals_and_a_short_summary():
    rng = np.random.default_rng(1)
    factors = rng.normal(size=(560, 5))
    data = pd.DataFrame(factors @ rng.normal(size=(5, 420)) + rng.normal(size=(560, 420))).add_prefix("x")
    data["y"] = factors.sum(1) + 0.5 * rng.normal(size=560)
    res = cellmr("y ~ .", data[:60])
    limits = res.get_prediction(data[60:]).summary_frame(0.1).loc["y"]
    assert 0.8 < data.y[60:].between(limits.obs_ci_lower, limits.obs_ci_upper).mean() < 0.98
    lines = str(res.summary()).splitlines()
    largest = (res.params.y * data[:60].std()).abs().idxmax()
    assert len(lines) < 60
    assert any(line.startswith(f"{largest} ") for line in lines)
