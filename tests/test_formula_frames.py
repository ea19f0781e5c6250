"""Data frames as users bring them, for training and as new rows."""

from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cellreg.datasets import load_topgear
from cellreg.errors import CellRegError, CellRegWarning
from cellreg.formula import from_arrays, from_formula


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(64, 400, (60, 3)) / 64, columns=["y", "x", "z"])  # exact in float32
    return frame.assign(g=list("cab") * 20, flag=rng.random(60) < 0.5, k=rng.integers(1, 5, 60))


def build(formula, data):
    return from_formula(formula, data, {})


def gap(data, column, rows=(3,), value=np.nan):
    return data.assign(**{column: data[column].mask(data.index.isin(rows), value)})


def test_a_missing_number_keeps_its_row(df):
    _, table = build("y ~ x + k", gap(gap(gap(df, "x"), "y", [4]), "k", [5]))
    assert table.used.all()
    assert np.argwhere(np.isnan(np.hstack([table.endog, table.exog]))).tolist() == [[3, 1], [4, 0], [5, 2]]


@pytest.mark.parametrize(
    ("right", "value", "message"),
    [("x", np.inf, "Infinite values in 'x'"), ("x*g", -np.inf, "Infinite"), ("log(x)", 0, r"'log\(x\)'.*1 row.*x = 0")],
)
def test_infinite_values_are_missing(df, right, value, message):
    with pytest.warns(CellRegWarning, match=message):
        _, table = build(f"y ~ {right}", gap(df, "x", value=value))
    assert np.flatnonzero(np.isnan(table.exog[:, 0])).tolist() == [3]
    assert table.used.all()


def test_a_value_that_fails_in_one_term_is_a_missing_source(df):
    with pytest.warns(CellRegWarning, match="not a finite number"):
        _, table = build("y ~ x + log(x)", gap(df, "x", value=0))
    assert np.flatnonzero(np.isnan(table.sources)).tolist() == [3]


@pytest.mark.parametrize("right", ["center(x)", "standardize(x)", "bs(x, df=5)", "cr(x, df=4)", "I(x > 3)"])
def test_one_gap_under_a_transform_is_one_gap(df, right):
    _, table = build(f"y ~ {right} + z", gap(gap(df, "x"), "z", [9]))
    assert table.used.all() and np.isnan(table.exog[3, :-1]).all()
    assert_allclose(np.delete(table.exog, 3, axis=0)[:, :-1], patsy.dmatrix(right, df.drop(3))[:, 1:], atol=1e-12)


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_an_empty_row_is_left_out_and_a_missing_level_is_not(df, dtype):
    data = gap(df[["y", "x", "g"]], "g").astype({"g": dtype}).reindex(range(61))
    with pytest.warns(CellRegWarning, match="1 row of 61 left out.*1 empty") as caught:
        design, table = build("y ~ x*g", data)
    assert len(caught) == 1 and table.index.equals(data.index)
    assert design.layout.terms == ["x", "g[T.b]", "g[T.c]", "x:g[T.b]", "x:g[T.c]"]
    assert np.flatnonzero(~table.used).tolist() == [60]
    assert np.isnan(table.exog[3]).tolist() == [False, True, True, True, True]


def test_unused_levels_are_dropped(df):
    data = df.assign(g=pd.Categorical(df.g, categories=["none", "c", "b", "a"]))
    assert build("y ~ g", data)[0].layout.terms == ["g[T.b]", "g[T.a]"]
    data = gap(gap(df.assign(h=["u", "v"] * 30), "g", value="0"), "h")
    with pytest.warns(CellRegWarning, match="left out"):
        design, _ = from_formula("y ~ g + h", data, {}, keep_unlabelled=False)
    assert design.layout.terms == ["g[T.b]", "g[T.c]", "h[T.v]"]


def polars_frame(data):
    return pytest.importorskip("polars").from_pandas(data)


def arrow_table(data):
    return pytest.importorskip("pyarrow").Table.from_pandas(data)


def arrow_dictionary(data):
    table = arrow_table(data)
    return table.set_column(3, "g", table["g"].dictionary_encode())


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype({"x": "Float64", "k": "Int64", "flag": "boolean", "g": "string", "y": "float32"}),
        lambda d: d.astype(object).where(d.notna(), None),
        lambda d: d.assign(x=[Decimal(v) if v == v else pd.NA for v in d.x], z=pd.arrays.SparseArray(d.z)),
        lambda d: d.to_dict("list"),
        lambda d: arrow_dictionary(d).to_pandas(types_mapper=pd.ArrowDtype),
        lambda d: arrow_table(d).to_pandas(types_mapper=pd.ArrowDtype),
        polars_frame,
        arrow_table,
        arrow_dictionary,
    ],
)
@pytest.mark.parametrize("right", [".", "log(x)*g + C(k) + I(~flag) + I(z*(g == 'a'))"])
@pytest.mark.filterwarnings("ignore:.*left out:cellreg.errors.CellRegWarning")
def test_all_types_give_the_same_table(df, convert, right):
    data = gap(gap(gap(gap(df, "x"), "k", [4]), "g", [5]).astype({"flag": object}), "flag", [6], None)
    plain, expected = build(f"y ~ {right}", data)
    design, table = build(f"y ~ {right}", convert(data))
    assert (design.layout.terms, design.layout.roles) == (plain.layout.terms, plain.layout.roles)
    for name in ("endog", "exog", "sources", "used"):
        assert_array_equal(getattr(table, name), getattr(expected, name))
    assert_array_equal(plain.read(convert(data)).exog, expected.exog)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: [f"{i},5" for i in range(60)], "'0,5'.*decimal=','"),
        (lambda x: [f"{i}%" for i in range(60)], "'0%'.*percent signs"),
        (lambda x: [*x[1:], "n/a"], "'n/a'.*replace"),
        (lambda x: [*map(str, x[1:]), "<0.1"], "'<0.1'.*to_numeric"),
        (lambda x: ["1", "2"] * 30, r"'1'.*to_numeric.*C\(x\)"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ .", "y ~ log(x)", "x ~ z"])
def test_numbers_as_text(df, spoil, message, formula):
    data = df.assign(x=spoil(df.x.tolist()))
    with pytest.raises(CellRegError, match=f"'x' holds numbers as text, such as {message}"):
        build(formula, data)


def test_digits_may_be_declared_levels(df):
    assert build("y ~ C(x)", df.assign(x=["1", "2"] * 30))[0].layout.terms == ["C(x)[T.2]"]


def test_identifiers_and_dates(df):
    days = pd.date_range("2020-01-01", periods=60)
    for column in ([f"s{i}" for i in range(60)], days.time, days.astype(str)):
        data = df.assign(**{"the id": column})
        with pytest.raises(CellRegError, match=r"write '\. - `the id`'"):
            build("y ~ .", data)
        build("y ~ . - `the id`", data)
    assert build("y ~ day.dt.day", df.assign(day=days))[1].exog[:2, 0].tolist() == [1, 2]
    with pytest.raises(CellRegError, match=r"'\. - Model - Type'"):
        build("Price ~ .", load_topgear())
    with pytest.warns(CellRegWarning, match=r"only numbers the rows.*'\. - id'"):
        build("y ~ .", df.assign(id=range(60)))


@pytest.mark.parametrize(("column", "message"), [([[1]] * 60, "holds lists"), (np.arange(60) * 1j, "complex")])
def test_cells_that_are_not_data(df, column, message):
    with pytest.raises(CellRegError, match=message):
        build("y ~ .", df.assign(x=column))


@pytest.mark.parametrize(
    "index", [pd.Index([0] * 60), pd.Index(list("ab") * 30), pd.MultiIndex.from_product([range(6), range(10)])]
)
def test_any_index(df, index):
    formula = "y ~ log(x)*g + I(z*k)"
    design, table = build(formula, df.set_axis(index))
    assert table.index.equals(index) and design.read(df.set_axis(index)).index.equals(index)
    assert_array_equal(table.exog, build(formula, df)[1].exog)


@pytest.mark.parametrize("column", [5.0, np.nan, None, "same", True, ["yes", None] * 30, pd.Categorical([None] * 60)])
def test_a_constant_or_empty_predictor_is_set_aside(df, column):
    with pytest.warns(CellRegWarning, match="set aside.*'e"):
        design, table = build("y ~ x + e", df.assign(e=column))
    assert design.layout.roles == ["continuous", "aside"] and table.used.all()


def test_an_empty_column_may_hold_anything_in_new_rows(df):
    with pytest.warns(CellRegWarning, match="set aside"):
        design, _ = build("y ~ x + e", df.assign(e=np.nan))
    assert_array_equal(design.read({"x": 1, "e": "text"}).exog, [[1, np.nan]])


def test_an_empty_interaction_cell_and_a_constant_without_intercept(df):
    with pytest.warns(CellRegWarning, match=r"'g\[T.c\]:flag\[T.True\]'"):
        assert build("y ~ g*flag", df.assign(flag=df.flag & (df.g != "c")))[0].layout.roles[-1] == "aside"
    with pytest.warns(CellRegWarning, match="NaN: 'zero', 'two'"):
        design, _ = build("y ~ zero + one + two - 1", df.assign(zero=0, one=1, two=2))
    assert design.layout.roles == ["aside", "discrete", "aside"]


@pytest.mark.parametrize(
    ("column", "message"),
    [(1.0, "is constant"), (None, "is empty")],
)
def test_a_response_needs_a_scale(df, column, message):
    with pytest.raises(CellRegError, match=f"'y' {message}"):
        build("z + y ~ x", df.assign(y=column))


@pytest.mark.parametrize("rows", [0, 1])
def test_too_few_rows(df, rows):
    with pytest.raises(CellRegError, match="too few rows"):
        build("y ~ .", df[:rows])


@pytest.mark.parametrize(
    ("column", "role"),
    [
        ([0, 1] * 30, "discrete"),
        (np.arange(60) % 7, "discrete"),
        (np.r_[np.zeros(25), 1:36], "heaped"),
        (np.r_[-17:0, np.zeros(25), 1:19], "heaped"),
        (np.r_[np.zeros(23), 1:38], "continuous"),
        (np.arange(60) % 10, "continuous"),
        (np.r_[1:7, np.full(54, np.nan)], "continuous"),
    ],
)
@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (1e6, 0.1), (0.3, -1e-6)])
def test_ties_do_not_depend_on_origin_or_units(df, column, role, shift, unit):
    assert build("y ~ x", df.assign(x=shift + unit * np.array(column)))[0].layout.roles == [role]


@pytest.mark.parametrize("code", [55, -300])
def test_a_wild_value_in_a_rating(df, code):
    assert np.flatnonzero(build("y ~ .", gap(df, "k", value=code))[1].wild["k"]).tolist() == [3]


def test_an_isolated_value_in_another_discrete_column(df):
    with pytest.warns(CellRegWarning, match="not screened for outliers.*5500 in 'k'"):
        build("y ~ .", gap(df.assign(k=df.k + 20), "k", value=5500))


def test_rare_counts_do_not_warn(df):
    assert build("y ~ k", df.assign(k=[0] * 55 + [1, 1, 2, 3, 8]))[0].layout.roles == ["discrete"]


@pytest.mark.parametrize("right", ["x + z", "x*k + g", "x + I(x*k)"])
def test_the_frame_and_the_table_are_independent(df, right):
    data = gap(df, "x", value=np.inf).astype({"k": float})
    before = data.copy()
    with pytest.warns(CellRegWarning):
        design, table = build(f"y ~ {right}", data)
    pd.testing.assert_frame_equal(data, before)
    sources = np.ones_like(table.sources)
    expected = np.hstack([table.endog, table.exog, design.rebuild(table, sources)])
    data.loc[:, ["y", "x", "z", "k"]] = 0.0
    assert_array_equal(np.hstack([table.endog, table.exog, design.rebuild(table, sources)]), expected)


def test_a_row_does_not_depend_on_its_batch(df):
    design, table = build("y ~ bs(x, df=4) + scale(z)*g + flag + C(k)", df)
    row = df.iloc[5]
    for new in (row, row.to_dict(), [row.to_dict()], df.iloc[[5], :0:-1]):
        read = design.read(new)
        assert_allclose(read.exog, table.exog[[5]])
        assert np.isnan(read.endog).all() and read.used.all()
    assert design.read(row).index.tolist() == [5]
    assert design.read(df[:0]).exog.shape == (0, table.exog.shape[1])


def test_the_order_of_categories_is_remembered(df):
    design, _ = build("y ~ I(g > 'c')", df.assign(g=pd.Categorical(df.g, ["b", "c", "a"], ordered=True)))
    assert design.read({"g": ["a", "b"]}).exog.tolist() == [[1], [0]]


@pytest.mark.parametrize("column", ["x", "z", "g", "flag"])
def test_a_new_column_of_none(df, column):
    design, _ = build("y ~ bs(x, df=4) + z + g + flag", df)
    missing = np.isnan(design.read(df[:2].assign(**{column: None})).exog)
    assert missing.tolist() == [[group in (column, f"bs({column}, df=4)") for group in design.layout.groups]] * 2


def test_unseen_levels_and_values_beyond_a_spline(df):
    design, _ = build("y ~ bs(x, df=3) + g", df)
    with pytest.warns(CellRegWarning, match="'g' has levels that the fit has not seen.*'q'"):
        assert np.isnan(design.read({"x": 3, "g": "q"}).exog).tolist() == [[False] * 3 + [True] * 2]
    with pytest.warns(CellRegWarning, match="outside the spline's range.*x = 50"):
        table = design.read({"x": 50, "g": "a"})
    assert np.isnan(table.exog).tolist() == [[True] * 3 + [False] * 2] and np.isnan(table.sources).all()


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"X": 1, "g": "a"}, "lack 'x'. Is 'X' meant"),
        ({"x": "high", "g": "a"}, "'x' must hold numbers, but has the value 'high'"),
        ({"x": [1, 2], "g": ["a"]}, "equal length"),
        (np.ones((2, 2)), "must be a data frame"),
    ],
)
def test_bad_new_rows(df, new, message):
    with pytest.raises(CellRegError, match=message):
        build("y ~ x + g", df)[0].read(new)


def test_arrays(df):
    x = df[["x", "z"]].to_numpy()
    design, table = from_arrays(df.y.tolist(), x)
    assert (design.formula, design.layout.responses, design.layout.terms) == (None, ["y1"], ["x1", "x2"])
    assert design.layout.intercept and not np.shares_memory(table.exog, x)
    for new in (x[:1], x[0], x[:1].tolist(), pd.DataFrame(x[:1]), {"x2": x[0, 1], "x1": x[0, 0]}):
        assert_array_equal(design.read(new).exog, x[:1])
    with pytest.raises(CellRegError, match="have 3 columns, but the model was fitted on 2"):
        design.read(np.ones((2, 3)))
    assert np.isnan(from_arrays(df.y, np.ma.masked_greater(x, 6))[1].exog).sum() == (x > 6).sum() > 0


def test_frames_and_series_as_arrays(df):
    df = df.set_axis(range(100, 160))
    design, table = from_arrays(df.y, df.drop(columns="y"))
    assert design.layout.responses == ["y"] and table.index.equals(df.index)
    assert_array_equal(table.exog, build("y ~ .", df)[1].exog)
    assert_array_equal(design.read(df.drop(columns="y").to_numpy()).exog, table.exog)
    design, table = from_arrays(df.y.to_numpy(), df.x)
    for new in (df.x, df.x.to_numpy()):
        assert_array_equal(design.read(new).exog, table.exog)


def test_bad_arrays(df):
    for endog, exog, message in [
        (df.y[:5], df.x, "endog has 5 rows and exog has 60"),
        (df.y[::-1], df.x, "different row indexes"),
        (df.y, df, "on both sides"),
        (df.y, np.ones((60, 2, 2)), "3 dimensions"),
        (df.y, None, "got NoneType"),
        (df.y, np.ones((60, 0)), "no columns"),
        ([1, 2], [[1], [1, 2]], "equal length"),
    ]:
        with pytest.raises(CellRegError, match=message):
            from_arrays(endog, exog)
