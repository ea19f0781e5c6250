"""What the plots draw, against the results' tables."""

import pickle
from itertools import combinations, pairwise

import matplotlib
import numpy as np
import pandas as pd
import patsy
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from cellreg import CellRegError, CellRegWarning, cellmr
from cellreg.report.cv import cv_plot
from cellreg.report.labels import shorten
from cellreg.report.outlier_map import outlier_map

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge:cellreg.CellRegWarning")

PLOTS = ["forest_plot", "outlier_map", "cellmap", "cv_plot"]
MATH = r"$\nonsense_$ <&%"


def make_data(n=50, p=3, q=2):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    y = 2 * x[:, :1] + rng.normal(size=(n, q))
    names = [f"gene{j}" for j in range(p)] + [f"y{j}" for j in range(q)]
    data = pd.DataFrame(np.hstack([x, y]), [f"case{i}" for i in range(n)], names)
    data.iloc[1, 1], data.iloc[2, p], data.iloc[3, 2] = 1e6, -40, np.nan
    data.iloc[4] = 15 * (-1.0) ** np.arange(p + q)
    return data


def by_gid(artist, gid):
    return artist.findobj(lambda each: each.get_gid() == gid)


def texts(artists):
    return [each.get_text() for each in artists]


def caption(figure):
    return " ".join(by_gid(figure, "caption")[0].get_text().split())


def assert_apart(labels):
    boxes = [Text.get_window_extent(label) for label in labels]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def forest_rows(panel):
    """Columns: position, point, lower, upper, whether set apart."""
    rows = []
    for gid in ("excludes", "includes"):
        bars, points = by_gid(panel, gid)
        for (x, y), bar in zip(points.get_xydata(), bars.get_segments(), strict=True):
            rows.append([y, x, *bar[:, 0], gid == "excludes"])
    return np.array(sorted(rows))


@pytest.fixture(scope="module")
def res():
    return cellmr("y0 + y1 ~ .", make_data(), rank=[1, 2], folds=3, n_boot=200)


@pytest.fixture(scope="module")
def wide():
    return cellmr("y0 + y1 + y2 ~ .", make_data(60, 50, 3), rank=1, ridge=1)


@pytest.fixture(scope="module")
def odd():
    data = make_data().rename(columns={"gene0": MATH}).assign(flat=1.0, g=list("uvw" * 17)[:49] + [None])
    data.iloc[-1] = np.nan
    data.index = pd.MultiIndex.from_arrays([[MATH, "south"] * 25, np.arange(50) // 4])
    with pytest.warns(CellRegWarning):
        return cellmr("y0 + y1 ~ .", data, rank=2, refine=True, n_boot=200)


@pytest.mark.parametrize("simultaneous", [False, True])
def test_forest_plot_draws_the_intervals(res, simultaneous):
    figure, ends = res.forest_plot(alpha=0.1, simultaneous=simultaneous), res.conf_int(0.1, simultaneous)
    assert [panel.get_title() for panel in figure.axes] == ["y0", "y1"]
    assert texts(figure.axes[0].get_yticklabels()) == ["gene0", "gene1", "gene2"]
    assert "90%" in caption(figure)
    assert ("simultaneous" in caption(figure)) == simultaneous
    for panel in figure.axes:
        name, rows = panel.get_title(), forest_rows(panel)
        lower, upper = ends.loc[name].to_numpy()[1:].T
        expected = [res.params_corrected[name][1:], lower, upper, lower * upper > 0]
        np.testing.assert_allclose(rows[:, 1:].T, expected)
        assert panel.get_xlim()[0] < 0 < panel.get_xlim()[1]


@pytest.mark.parametrize("ridge", [0, 0.5])
def test_forest_plot_marks_the_penalised_estimate_only_where_it_differs(ridge):
    res = cellmr("y0 ~ gene0 + gene1", make_data(), method="refined", ridge=ridge)
    strokes = by_gid(res.forest_plot().axes[0], "estimate")[0].get_xdata()
    np.testing.assert_allclose(strokes, res.params.y0[1:] if ridge else np.nan)


def test_forest_plot_takes_terms_and_factors(odd):
    (panel,) = odd.forest_plot(["g", "flat", "Intercept"], "y1").axes
    assert texts(panel.get_yticklabels()) == ["g[T.v]", "g[T.w]", "flat (set aside)", "Intercept"]
    np.testing.assert_allclose(forest_rows(panel)[:, 1], odd.params_corrected.y1[["g[T.v]", "g[T.w]", "Intercept"]])


def test_standardised_scale_is_robust():
    data = make_data(400).assign(gene0=lambda d: 1e3 * d.gene0, g=[0, 0, 0, 1] * 100)
    res = cellmr("y0 ~ . - y1", data, rank=2, ridge=0, refine=True, n_boot=20)
    points = forest_rows(res.forest_plot(alpha=0.2, standardized=True).axes[0])[:, 1]
    spreads = data.iloc[5:].std()
    np.testing.assert_allclose(points / res.params_corrected.y0[1:], spreads.drop(["y0", "y1"]) / spreads.y0, rtol=0.1)


def test_forest_plot_states_its_pick():
    data = make_data(120, 30, 10)
    res = cellmr("+".join(data.columns[30:]) + "~ .", data, rank=1, ridge=1, refine=True, n_boot=20)
    figure = res.forest_plot(alpha=0.2)
    assert "25 of 30 terms and 8 of 10 responses" in caption(figure)
    strength = (res.params_corrected / res.bse).abs()[1:]
    responses = [panel.get_title() for panel in figure.axes]
    assert set(responses) == set(strength.max().nlargest(8).index)
    assert set(texts(figure.axes[0].get_yticklabels())) == set(strength[responses].max(axis=1).nlargest(25).index)


def test_outlier_map_draws_the_diagnostics(res):
    (panel,), table = res.outlier_map().axes, res.diagnostics
    points, cutoffs = panel.collections[0], table.attrs["cutoffs"]
    drawn, order = np.argsort(points.get_offsets()[:, 0]), np.argsort(table.predictor_distance.to_numpy())
    table = table.iloc[order]
    np.testing.assert_allclose(points.get_offsets()[drawn], table[["predictor_distance", "residual_distance"]])
    assert np.corrcoef(points.get_sizes()[drawn], res.cell_weights.mean(axis=1).iloc[order])[0, 1] < -0.9999
    grey = np.interp(table.total_deviation / cutoffs["total_deviation"], [1, 1.5], [1, 0])
    np.testing.assert_allclose(points.get_facecolors()[drawn, 0], grey, atol=1e-9)
    coloured = np.ptp(points.get_edgecolors()[drawn, :3], axis=1) > 0
    assert coloured.any()
    assert np.array_equal(coloured, res.case_flags.iloc[order])
    assert panel.lines[0].get_ydata()[0] == cutoffs["residual_distance"]
    assert panel.lines[1].get_xdata()[0] == cutoffs["predictor_distance"]
    names = texts(by_gid(panel, "row label"))
    assert len(names) == 5
    assert {"case1", "case2", "case4"} <= set(names)


def test_gross_outliers_leave_room_for_the_rest(res):
    (panel,), cutoffs = res.outlier_map().axes, res.diagnostics.attrs["cutoffs"]
    to_axes = panel.transData - panel.transAxes
    assert (to_axes.transform([cutoffs["predictor_distance"], cutoffs["residual_distance"]]) > 0.25).all()
    inside = to_axes.transform(np.asarray(panel.collections[0].get_offsets()))
    assert ((inside > 0) & (inside < 1)).all()
    assert "logarithmic" in panel.get_xlabel()


@pytest.mark.parametrize("labels", [0, 30, ["case7", "case9"]])
def test_row_labels_do_not_collide(res, labels):
    figure = res.outlier_map(labels=labels)
    figure.canvas.draw()
    shown = by_gid(figure, "row label")
    assert texts(shown) == labels if isinstance(labels, list) else len(shown) == labels
    for label in shown:
        assert label.xy == tuple(res.diagnostics.loc[label.get_text(), ["predictor_distance", "residual_distance"]])
    assert_apart(shown)


def test_cellmap_colours(res):
    figure = res.cellmap(["case4", "case1", "case2", "case3"])
    figure.canvas.draw()
    left, right, _ = figure.axes
    table = res.cell_residuals.loc[texts(left.get_yticklabels())]
    assert list(table.index) == ["case4", "case1", "case2", "case3"]
    for panel, columns in ((left, ["gene0", "gene1", "gene2"]), (right, ["y0", "y1"])):
        assert texts(panel.get_xticklabels()) == columns
        mesh, values = panel.collections[0], table[columns].to_numpy().ravel()
        np.testing.assert_allclose(mesh.get_array().filled(np.nan).ravel(), np.clip(values, -1e6, 1e6))
        red, green, blue, _ = mesh.get_facecolors().T
        np.testing.assert_array_equal(red + green + blue == 3, np.isnan(values))
        np.testing.assert_array_equal((green > 0.9) & (blue < 0.5), np.abs(values) < 2.576)
        np.testing.assert_array_equal(blue > red, values < -2.576)
    deviation = res.diagnostics.total_deviation[table.index] / res.diagnostics.attrs["cutoffs"]["total_deviation"]
    np.testing.assert_allclose(right.collections[1].get_facecolors()[:, 0], np.interp(deviation, [1, 1.5], [1, 0]))


def test_cellmap_of_60_by_53_is_whole_and_legible(wide):
    figure = wide.cellmap()
    figure.canvas.draw()
    left, right, _ = figure.axes
    assert texts(left.get_xticklabels() + right.get_xticklabels()) == list(wide.cell_residuals)
    assert len(left.get_yticklabels()) == 60
    assert "Shown" not in caption(figure)
    assert_apart(left.get_xticklabels() + right.get_xticklabels())
    assert_apart(left.get_yticklabels())
    assert "of 53 columns" in caption(wide.cellmap(ax=pyplot.subplots()[1]))


def test_a_long_table():
    res = cellmr("y0 ~ .", make_data(10_000, 3, 1), rank=2, ridge=0)
    figure = res.cellmap()
    rows = texts(figure.axes[0].get_yticklabels())
    assert "worst 40 of 10,000 rows" in caption(figure)
    assert {"case1", "case2", "case4"} <= set(rows)
    assert res.cell_flags.loc[rows].any(axis=1).all()
    assert len(res.outlier_map().axes[0].collections[0].get_offsets()) == 10_000


def test_repeated_labels_masks_and_rows_left_out(odd):
    def rows(asked):
        return texts(odd.cellmap(asked, "y0").axes[0].get_yticklabels())

    assert rows(("south", 1)) == ["south, 1 [5]", "south, 1 [7]"] == rows(np.isin(np.arange(50), [5, 7]))
    assert len(rows("south")) == 25
    figure = odd.cellmap()
    assert len(figure.axes[1].collections[1].get_offsets()) == 49
    assert "left out" in caption(figure)
    assert len(by_gid(odd.outlier_map(labels=99), "row label")) == 49
    with pytest.raises(CellRegError, match="south, 12 was left out"):
        odd.outlier_map(labels=[("south", 12)])


def test_a_row_without_predictors_is_counted():
    data = make_data()
    data.iloc[9, :3] = np.nan
    res = cellmr("y0 + y1 ~ .", data, rank=2, ridge=0.1)
    (panel,) = res.outlier_map().axes
    assert len(panel.collections[0].get_offsets()) == 49
    assert "1 of 50 rows" in panel.get_title("right")
    assert len(res.cellmap().axes[1].collections[1].get_offsets()) == 50


def test_factors_only():
    res = cellmr("y0 ~ g", make_data().assign(g=list("uv" * 25)), n_boot=200)
    assert [panel.get_title() for panel in res.cellmap().axes[:-1]] == ["Residuals"]
    (panel,) = res.outlier_map().axes
    assert sorted(panel.collections[0].get_offsets()[:, 0]) == list(range(50))
    assert "position" in panel.get_xlabel()
    assert np.isfinite(forest_rows(res.forest_plot(standardized=True).axes[0])).all()


def test_cv_plot():
    res = cellmr("y0 + y1 ~ .", make_data(), rank=[1, 2], ridge=[0, 0.1, 1], folds=3)
    (panel,) = res.cv_plot().axes
    *curves, chosen = panel.lines
    ridges = [float(text) for text in texts(panel.get_xticklabels())]
    assert [curve.get_label() for curve in curves] == ["rank 1", "rank 2"]
    for curve, (_, rows) in zip(curves, res.cv.groupby("rank"), strict=True):
        np.testing.assert_allclose([ridges, curve.get_ydata()], [rows.ridge, rows.criterion])
    ((x, y),) = chosen.get_xydata()
    assert ridges[int(x)] == res.ridge
    assert y == res.cv.set_index(["rank", "ridge"]).criterion[res.rank, res.ridge]


def test_cv_plot_over_ranks_alone_or_nothing(wide):
    res = cellmr("y0 + y1 ~ .", make_data(), rank=[1, 2, 3], ridge=0.1, folds=3)
    (panel,) = res.cv_plot().axes
    assert texts(panel.get_xticklabels()) == ["1", "2", "3"]
    np.testing.assert_allclose(panel.lines[0].get_ydata(), res.cv.criterion)
    with pytest.raises(CellRegError, match="Nothing was cross-validated"):
        wide.cv_plot()


@pytest.mark.parametrize("plot", PLOTS)
def test_figures_behave(odd, plot, monkeypatch):
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    before = dict(matplotlib.rcParams)
    figure = getattr(odd, plot)()
    figure.canvas.draw()  # fails if a name is read as mathematics
    assert dict(matplotlib.rcParams) == before
    assert pyplot.get_fignums() == [figure.number]
    pickle.dumps(figure)
    # A notebook draws the open figures after it has displayed the returned one.
    figure._repr_mimebundle_()
    assert pyplot.get_fignums()
    monkeypatch.setattr(matplotlib, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_mimebundle_()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("plot", PLOTS)
def test_one_axes_always_works(odd, plot):
    figure, (ax, other) = pyplot.subplots(2)
    place = other.get_position().bounds
    assert getattr(odd, plot)(ax=ax) is figure
    assert pyplot.get_fignums() == [figure.number]
    figure.canvas.draw()
    assert all(panel.has_data() for panel in ax.child_axes or [ax])
    assert not other.has_data()
    assert other.get_position().bounds == place


@pytest.mark.parametrize(("plot", "titles"), [("forest_plot", ["y0", "y1"]), ("cellmap", ["Predictors", "Residuals"])])
def test_an_axes_for_each_panel(res, plot, titles):
    _, axes = pyplot.subplots(1, 3)
    getattr(res, plot)(ax=axes[:2])
    assert [ax.get_title() for ax in axes[:2]] == titles
    with pytest.raises(CellRegError, match="3 Axes"):
        getattr(res, plot)(ax=axes)


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        ("forest_plot", {"terms": ["gen1"]}, "term 'gen1'.*mean 'gene1'"),
        ("forest_plot", {"responses": "Y1"}, "response 'Y1'.*mean 'y1'"),
        ("forest_plot", {"terms": []}, "empty"),
        ("forest_plot", {"alpha": 95}, "alpha"),
        ("cellmap", {"rows": ["Case12"]}, "row 'Case12'.*mean 'case12'"),
        ("cellmap", {"rows": [True, False]}, "mask"),
        ("cellmap", {"columns": ["gene_2"]}, "column 'gene_2'.*mean 'gene2'"),
        ("outlier_map", {"labels": ["cas33"]}, "row 'cas33'.*mean 'case33'"),
        ("outlier_map", {"labels": -1}, "labels must be"),
        ("cv_plot", {"ax": "left"}, "ax must be"),
    ],
)
def test_bad_arguments_leave_no_figure(res, plot, arguments, message):
    with pytest.raises(CellRegError, match=message):
        getattr(res, plot)(**arguments)
    assert not pyplot.get_fignums()


def test_shortened_names_stay_distinct():
    names = ["x" * 40 + middle + "y" * 40 for middle in ("first", "second", "")] + ["z" * 50, "z" * 51, "short"]
    short = shorten(names)
    assert len(set(short)) == len(names)
    assert short[-1] == "short"
    assert all(len(name) <= 28 for name in short)
    assert "first" in short[0]


def test_the_effect_plot_shows_the_curve_and_joins_a_bad_cell_to_its_repair():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "g": np.resize(["u", "$v$"], 200)})
    data["y"] = data.x**2 + 2 * (data.g == "u") + 0.2 * rng.normal(size=200)
    data.loc[0, "x"] = 30
    fit = cellmr("y ~ x + I(x^2) + g", data, refine=True)
    panel = fit.effect_plot("x").axes[0]
    lines = {line.get_gid(): line for line in panel.lines}
    grid, curve = lines["curve"].get_data()
    assert np.ptp(curve - grid**2) < 0.25
    assert lines["repaired"].get_xdata()[0] == fit.impute().x[0]
    panel = fit.effect_plot("g").axes[0]
    assert [label.get_text() for label in panel.get_xticklabels()] == ["$v$", "u"]
    assert np.diff(panel.lines[0].get_ydata().astype(float)) == pytest.approx(2, abs=0.1)
    with pytest.raises(CellRegError, match="no single variable 'z'"):
        fit.effect_plot("z")

    first = fit.diagnostic_plot().axes[0]
    regular = next(line for line in first.lines if line.get_gid() == "regular")
    np.testing.assert_allclose(regular.get_ydata(), fit.resid.y[~fit.cell_flags.y])


@pytest.fixture(scope="module")
def crossed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=240), "g": rng.choice(["_u", MATH], 240), "arm": rng.choice(2, 240)})
    data["h"] = rng.choice(["p", "q", "r"], 240, p=[0.25, 0.5, 0.25])
    data["y"] = np.where(data.g == "_u", 2 * data.x + (data.h == "r"), -data.x) + data.arm + 0.3 * rng.normal(size=240)
    return data


@pytest.mark.parametrize(("formula", "by"), [("y ~ g * x + h + arm", "g"), ("y ~ x * arm + h + g", "arm")])
@pytest.mark.parametrize("own", [True, False])
@pytest.mark.filterwarnings("ignore:These estimates describe")  # the formulas lack a term
def test_the_effect_plot_has_a_curve_for_each_level_that_interacts(crossed, formula, by, own):
    fit = cellmr(formula, crossed, refine=True, n_boot=200)
    figure = fit.effect_plot("x", ax=None if own else pyplot.subplots()[1])
    figure.canvas.draw()
    (box,), held = by_gid(figure, "groups"), crossed[["g", "h", "arm"]].mode().iloc[0].drop(by)
    levels = sorted(crossed[by].unique())
    assert texts([box.get_title(), *box.get_texts()]) == [by, *map(str, levels)]
    assert all(f"{name} = {level}" in caption(figure) for name, level in held.items())
    assert len(by_gid(figure, "band")) == 2
    for level, curve, points in zip(levels, by_gid(figure, "curve"), by_gid(figure, "regular"), strict=True):
        rows = pd.DataFrame({"x": curve.get_xdata(), by: level, **held})
        exog = patsy.dmatrix(patsy.dmatrix(formula[3:], crossed).design_info, rows, return_type="dataframe")
        np.testing.assert_allclose(curve.get_ydata(), exog @ fit.params.y)
        assert points.get_color() == curve.get_color()
        assert set(points.get_xdata()) <= set(crossed.x[crossed[by] == level])


def test_the_effect_plot_of_crossed_factors_shows_the_cell_means(crossed):
    data = crossed.assign(y=crossed.y - np.where(crossed.g == "_u", 2, -1) * crossed.x - crossed.arm)
    data = data[(data.g == "_u") | (data.h != "r")]
    with pytest.warns(CellRegWarning, match="There is no row where"):
        figure = cellmr("y ~ g * h", data, refine=True, n_boot=200).effect_plot("h")
    for bars, (_, rows) in zip(figure.axes[0].containers, data.groupby("g"), strict=True):
        np.testing.assert_allclose(bars[0].get_ydata().astype(float), rows.groupby("h").y.mean(), atol=0.06)


def test_a_factor_made_from_a_measurement_has_its_curves_too(crossed):
    data = crossed.assign(z=np.random.default_rng(1).normal(size=240))
    fit = cellmr("y ~ x * I(z > 0) + g", data, refine=True, n_boot=200)
    slopes = [np.polyfit(*curve.get_data(), 1)[0] for curve in by_gid(fit.effect_plot("x"), "curve")]
    np.testing.assert_allclose(slopes, fit.params.y[["x", fit.params.index[-1]]].cumsum())
    assert "I(z > 0) = " in caption(fit.effect_plot("g"))


def test_an_old_fit_without_its_columns_still_has_an_effect_plot(crossed, monkeypatch):
    fit = cellmr("y ~ x + g", crossed, refine=True, n_boot=200)
    monkeypatch.setattr("cellreg.results.given_columns.model_columns", lambda *_: crossed[["g"]])
    (curve,) = by_gid(fit.effect_plot("x"), "curve")
    assert np.polyfit(*curve.get_data(), 1)[0] == pytest.approx(fit.params.y.x)


def test_the_effect_plot_shows_the_largest_of_many_groups(crossed):
    figure = cellmr("y ~ x * g * h * arm", crossed, refine=True, n_boot=200).effect_plot("x")
    assert len(by_gid(figure, "curve")) == 8
    assert "8 largest of 12" in caption(figure)


@pytest.mark.parametrize("count", [3, 8, 10, 12, 40])
@pytest.mark.parametrize("own", [True, False])
def test_cv_ticks_keep_a_gap(count, own):
    table = pd.DataFrame({"rank": 1, "ridge": np.geomspace(0.01234, 12.34, count), "criterion": 1.0})
    figure = cv_plot(table, 1, table.ridge[0], None if own else pyplot.subplots(figsize=(3, 3))[1])
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert min(second.x0 - first.x1 for first, second in pairwise(boxes)) > 3


def test_the_forest_plot_names_the_refinements_bootstrap(crossed):
    assert "95% sandwich" in caption(cellmr("y ~ x * g", crossed, refine=True, n_boot=200).forest_plot())


def test_the_outlier_map_names_flagged_cases_before_rows_that_lie_farther_out():
    table = pd.DataFrame(
        {"residual_distance": [9.0, 8.0, 1.0, 2.0], "predictor_distance": 1.0, "total_deviation": 1.0}, list("abcd")
    )
    table.attrs["cutoffs"] = dict.fromkeys(table, 3.0)
    flagged = np.array([False, False, True, True])
    figure = outlier_map(table, pd.DataFrame(np.ones((4, 2))), flagged, True, 3, None)
    assert [text.get_text() for text in figure.axes[0].texts] == ["d", "c", "a"]


@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
def test_the_diagnostic_plot_says_that_a_response_was_not_fitted():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 30))).add_prefix("y").assign(y0=1.0)
    figure = cellmr(". ~ 1", data).diagnostic_plot()
    assert [text.get_text() for text in figure.axes[1].texts] == ["This response was not fitted."]
