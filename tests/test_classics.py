"""Short tables with known answers: the textbooks' beside R's lmrob, and NIST's certified regressions."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from classics import classic
from numpy.testing import assert_allclose

from cellreg import cellmr

LMROB = pd.read_csv(Path(__file__).parent / "reference/models/classics_lmrob.csv", index_col="table")
pytestmark = pytest.mark.filterwarnings("ignore:This short table has a second", "ignore:Rows look dependent")


def fit_classic(name, **options):
    return cellmr(re.sub(r"(?<=\w)\.(?=\w)", "_", LMROB.formula[name].iloc[0]), classic(name), **options)


@pytest.mark.parametrize("name", LMROB.index.unique())
def test_the_interval_holds_lmrobs_slopes(name):
    ends, slopes = fit_classic(name).conf_int().to_numpy()[1:], LMROB.estimate[name].to_numpy()[1:]
    assert ((ends[:, 0] < slopes) & (slopes < ends[:, 1])).all()


@pytest.mark.parametrize(
    ("name", "rows"),
    [("wood", [4, 6, 8, 19]), ("hills", [7, 18, 33]), ("starsCYG", [11, 20, 30, 34]), ("Animals", [6, 14, 16, 26])],
)
def test_the_known_outliers_are_flagged_and_cost_little_precision(name, rows):
    fit = fit_classic(name)
    assert sorted(set(fit.outlying_cells().row + 1)) == rows
    assert (fit.bse.to_numpy()[1:, 0] < 2.5 * LMROB.error[name].to_numpy()[1:]).all()


@pytest.mark.parametrize("refine", ["auto", False])
def test_nists_line_through_the_origin(refine):
    fit = cellmr("y ~ x - 1", {"x": np.arange(60.0, 71), "y": np.arange(130.0, 141)}, refine=refine)
    assert fit.params_corrected.y.x == pytest.approx(2.07438016528926, abs=0.01)
    assert fit.bse.y.x == pytest.approx(0.0165289256198347, rel=0.4)


@pytest.mark.parametrize("coefficients", [np.ones(6), 10.0 ** -np.arange(6)], ids=["Wampler1", "Wampler2"])
def test_nists_exact_polynomials(coefficients):
    x = np.arange(21.0)
    data = pd.DataFrame({"x": x, "y": np.polynomial.polynomial.polyval(x, coefficients)})
    fit = cellmr("y ~ poly(x, 5, raw=TRUE)", data, verified=["x", "y"], target="mean", ridge=0)
    assert_allclose(fit.params.y, coefficients, rtol=1e-5)


def test_nists_longley_with_every_column_verified():
    data = sm.datasets.longley.load_pandas().data
    certified = [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683, -1.03322686717359]
    certified += [-0.0511041056535807, 1829.15146461355]
    assert_allclose(
        cellmr("TOTEMP ~ .", data, verified=list(data), target="mean", ridge=0).params.TOTEMP, certified, rtol=1e-7
    )


@pytest.mark.parametrize("name", ["wood", "aircraft"])
@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
def test_the_seed_moves_neither_cellmrs_tuning_nor_its_estimate(name):
    first, second = (fit_classic(name, refine=False, random_state=seed) for seed in (1, 2))
    pd.testing.assert_frame_equal(first.params, second.params)


@pytest.mark.parametrize("refine", ["auto", False])
@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
def test_sixteen_clean_rows_show_no_more_effects_than_the_t_test(refine):
    tables = [pd.DataFrame(np.random.default_rng(seed).normal(size=(16, 3)), columns=list("yab")) for seed in range(25)]
    pvalues = [cellmr("y ~ a + b", table, refine=refine, n_boot=200).pvalues.y[1:] for table in tables]
    classical = [sm.OLS(table.y, sm.add_constant(table[["a", "b"]])).fit().pvalues[1:] for table in tables]
    assert np.sum(np.array(pvalues) < 0.05) <= np.sum(np.array(classical) < 0.05) + 2


@pytest.mark.parametrize("seed", [16, 18, 64])
def test_a_chance_plane_through_half_of_a_short_table_does_not_win(seed):
    table = pd.DataFrame(np.random.default_rng(seed).normal(size=(16, 3)), columns=list("yab"))
    assert (cellmr("y ~ a + b", table).cell_weights.y < 0.5).sum() <= 1
