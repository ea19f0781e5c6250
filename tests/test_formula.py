"""Formulas: their syntax, their design columns and the roles of those."""

import math
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cellreg.errors import CellRegError, CellRegWarning
from cellreg.formula import from_formula


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 6, (60, 5)), columns=["Y1", "Y2", "x", "z", "w"])
    return frame.assign(g=list("abc") * 20, h=["u", "v"] * 30, k=rng.integers(1, 5, 60))


def layout(formula, data, **names):
    return from_formula(formula, data, names)[0].layout


@pytest.mark.parametrize(
    "right",
    [
        *("x + z", "g", "g - 1", "0 + g + h", "g*h", "g:h", "g:h - 1", "x*g", "x:g", "g/x", "g/h", "x*z*g", "x*g*h"),
        *("(x + z + g)**2", "(g + h)/x", "x*g - x", "x - 1 + 1", "x - 0", "C(k)", "C(g, Sum)*x", "C(k, Poly)"),
        *("C(g, Treatment('b'))", "C(g, Helmert) + C(h, Diff)", "C(g, levels=['c', 'a', 'b'])", "I(x > 3)"),
        *("C(g, [[1, 2], [3, 5], [0, 1]])", "center(x) + standardize(z)", "np.log(x)", "bs(x, df=5)*h"),
        *("bs(x, knots=[2, 3], degree=2)", "bs(x, df=5, include_intercept=True) - 1", "cr(x, df=4)", "cc(x, df=4)"),
        *("cr(x, df=3, constraints='center')", "cc(x, df=3, constraints='center')", "center(np.log(center(x) + 9))"),
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
    ],
)
def test_columns_agree_with_patsy_on_training_and_new_rows(df, right):
    design, table = from_formula(f"Y1 ~ {right}", df, {})
    expected = patsy.dmatrix(right, df, return_type="dataframe")
    terms = design.layout.terms
    assert design.layout.intercept == ("Intercept" in expected)
    assert sorted(terms) == sorted(expected.columns.difference(["Intercept"]))
    assert_allclose(table.exog, expected[terms], atol=1e-12)
    assert_allclose(design.read(df.iloc[[7]]).exog, expected[terms].iloc[[7]], atol=1e-12)
    assert_allclose(design.rebuild(table, table.sources), table.exog, atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("Y1+Y2 ~ .", "x z w g[T.b] g[T.c] h[T.v] k"),
        ("cbind(Y1, log(Y2)) ~ . - g - k", "x z w h[T.v]"),
        ("Y1 + Y2 ~ x:z + . - g - h", "x z w k x:z"),
        ("Y1 + Y2 ~ (. - g - h - k)^2", "x z w x:z x:w z:w"),
        ("Y1 ~ Q('x') + Q(\"z\") - x", "z"),
        ("Y1 ~ `x` + x + x:z + z:x", "x x:z"),
        ("Y1 ~ log( x ) + z - log(`x`)", "z"),
        ("Y1 ~ factor(h) + I(x^2)\n + I(z**2)", "factor(h)[T.v] I(x^2) I(z**2)"),
        ("Y1 ~ as.factor(h)", "factor(h)[T.v]"),
        ("Y1 ~ h + x %in% h", "h[T.v] x:h[u] x:h[v]"),
        ("I(Y1 - x) ~ x", "x"),
    ],
)
def test_terms_come_in_r_order(df, formula, terms):
    assert layout(formula, df).terms == terms.split()


@pytest.mark.parametrize("right", ["x - 1", "x + 0", "0 + x", "-1 + x"])
def test_through_the_origin(df, right):
    assert not layout(f"Y1 ~ {right}", df).intercept


def test_r_functions(df):
    formula = (
        "cbind(Y1, total=Y1 + Y2) ~ log(x) + log(z, 2) + I(-x^2 + 1) + scale(w) + sqrt(abs(z)) + poly(x,2,raw=TRUE)"
    )
    design, table = from_formula(formula, df, {})
    x, z, w = df.x, df.z, df.w
    assert design.layout.responses == ["Y1", "total"]
    assert_allclose(table.endog.T, [df.Y1, df.Y1 + df.Y2])
    assert_allclose(table.exog.T, [np.log(x), np.log2(z), 1 - x * x, (w - w.mean()) / w.std(), z**0.5, x, x * x])


def test_poly_is_the_orthonormal_basis(df):
    q, r = np.linalg.qr(np.vander(df.x, 4, increasing=True))
    design, table = from_formula("Y1 ~ poly(x, 3)", df, {})
    assert_allclose(table.exog, (q * np.sign(np.diag(r)))[:, 1:], atol=1e-10)
    assert_allclose(design.read(df[:2]).exog, table.exog[:2])


@pytest.mark.parametrize(
    "name", ["Sepal.Length", "class", "2020", "gene 1", "µg", 7, "C", "Q", "I", "np", "a~b", "a+b", "_c0_", "1/0", "."]
)
def test_odd_names(df, name):
    data = df[["Y1", "x", "h"]].rename(columns={"x": name})
    for right in (".", f"`{name}` + h", f"Q({name!r}) + h"):
        design, table = from_formula(f"Y1 ~ {right}", data, {})
        assert design.layout.terms == [str(name), "h[T.v]"]
        assert_array_equal(design.read(data).exog[:, 0], df.x)
    design, table = from_formula(f"Y1 ~ np.log(`{name}`) + C(Q('h'))", data, {})
    assert design.layout.terms == [f"np.log({name})", "C(h)[T.v]"]
    assert_allclose(table.exog[:, 0], np.log(df.x))


def test_bare_names_do_not_clash_with_helpers_or_keywords(df):
    data = df.rename(columns={"x": "Sepal.Length", "z": "df", "w": "class", "k": "C", "g": "Treatment", "Y2": "Sum"})
    found = layout("Y1 ~ log(Sepal.Length) + bs(df, df=3) + class + C + C(Treatment, Treatment('b')) + C(h, Sum)", data)
    assert list(dict.fromkeys(found.groups)) == [
        *("log(Sepal.Length)", "bs(df, df=3)", "class", "C", "C(Treatment, Treatment('b'))", "C(h, Sum)")
    ]


def test_a_name_that_looks_like_code_is_never_run(df):
    calls = []
    data = df[["Y1", "x"]].rename(columns={"x": "note(1)"})
    for right in (".", "`note(1)`", "log(`note(1)`)"):
        layout(f"Y1 ~ {right}", data, note=calls.append)
    assert not calls


def test_the_callers_functions_and_constants(df):
    names = {"twice": lambda v: 2 * v, "power": 3, "log": math.log, "scale": 2.0, "x": np.zeros(60), "bs": patsy.bs}
    names["center"] = lambda v: v - 1
    design, table = from_formula("Y1 ~ twice(x) + I(z^power) + log(w) + center(x) + scale(z) + bs(w, 3)", df, names)
    assert_allclose(table.exog[:, :4].T, [2 * df.x, df.z**3, np.log(df.w), df.x - 1])
    assert_allclose(design.read(df[:3]).exog, table.exog[:3])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *((formula, "needs one '~'") for formula in ("Y1 + x", "~ x", "Y1 ~", "Y1 ~ x ~ z", "")),
        (None, "must be text"),
        ("Y1 ~ . - id", "'id' is not a column"),
        ("Y1 ~ xx", r"'xx' is not a column of the data. Did you mean x\?"),
        ("Y1 ~ log(xx)", "Did you mean x"),
        ("Y1 ~ I(x * zz)", "Did you mean z"),
        ("Y1 ~ `X`", "Did you mean x"),
        ("y1 ~ x", "Did you mean Y1"),
        ("Y1 ~ Sepal.Width", "'Sepal.Width' is not a column"),
        ("Y1 ~ 'x'", "backticks"),
        ("g ~ x", "'g' is not numeric"),
        ("Y1*Y2 ~ x", "Join responses with '\\+' only"),
        ("Y1 - Y2 ~ x", "inside I"),
        (". ~ x", "'.' makes 'g' a response"),
        ("cbind() ~ x", "no response"),
        ("poly(Y1, 2) ~ x", "several columns"),
        ("Y1 + Y1 ~ x", "same label: 'Y1'"),
        ("Y1 + Y2 ~ x + Y2", "'Y2' is on both sides"),
        ("log(Y1) ~ x:Y1", "on both sides"),
        ("Y1 ~ 0", "no predictor"),
        ("Y1 ~ x:offset(z)", "offset cannot be part of an interaction"),
        (". ~ .", "only one side"),
        ("Y1 ~ s(x)", "use bs"),
        ("Y1 ~ x | g", "random term"),
        ("Y1 ~ lgo(x)", "Did you mean log"),
        ("Y1 ~ log(.)", "inside a function"),
        ("Y1 ~ x^2", r"write I\(x\^2\)"),
        ("Y1 ~ (x + z)^0.5", "positive whole number"),
        ("Y1 ~ 2*x", "not a term"),
        ("Y1 ~ (1 + x):z", "intercept"),
        *((f"Y1 ~ {right}", "Cannot read") for right in ("x +", "(x", "log(x", "x)", "x z", "x $ z", "x + 'a", "x.1")),
        ("Y1 ~ `x", "unexpected `"),
        ("Y1 ~ `x`z", "Cannot read 'x z'"),
        ("Y1 ~ log(g)", "'g' is not numeric"),
        ("Y1 ~ bs(x)", "needs df or knots"),
        ("Y1 ~ poly(k, 4)", "more than 4 distinct"),
        ("Y1 ~ C(g, Treatment('q'))", "Its levels in the fitted rows are 'a', 'b', 'c'"),
        ("Y1 ~ C(g, levels=['a'])", "levels omit: 'b', 'c'"),
        ("Y1 ~ C(g, h)", "takes one column"),
        ("Y1 ~ np.mean(x)", "one value for each row"),
        ("Y1 ~ I(x - x.mean())", "each row alone"),
        ("Y1 ~ I(x * xx)", "each row alone"),
    ],
)
def test_errors(df, formula, message):
    with pytest.raises(CellRegError, match=message):
        layout(formula, df, xx=np.arange(60.0), s=2)


def test_ambiguous_labels(df):
    with pytest.raises(CellRegError, match="several columns named 'x'"):
        layout("Y1 ~ .", df.rename(columns={"z": "x"}))
    assert layout("Y1 ~ w", df.rename(columns={"z": "x"})).terms == ["w"]
    with pytest.raises(CellRegError, match="named 'Intercept'"):
        layout("Y1 ~ .", df.rename(columns={"z": "Intercept"}))
    with pytest.raises(CellRegError, match=r"same label: 'log\(x\)'"):
        layout("Y1 ~ . + log(x)", df.rename(columns={"z": "log(x)"}))


def test_thousands_of_terms():
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(10, 3001))).add_prefix("v")
    names = list(data.columns[1:])
    for right in (".", " + ".join(names), " + ".join(names) + " - 1"):
        design, table = from_formula(f"v0 ~ {right}", data, {})
        assert design.layout.terms == names
        assert_array_equal(table.exog, data[names])


@pytest.mark.parametrize("right", ["a*b", "C(many)", "bs(x, df=20000)", "poly(x, 99999)", "C(half) + x:C(half)"])
def test_too_many_columns_are_refused_before_they_are_made(right):
    row = np.arange(24_000)
    data = pd.DataFrame({"y": np.sin(row), "x": np.cos(row), "many": row // 2, "half": row // 4})
    data = data.assign(a=pd.Categorical(row % 150), b=pd.Categorical(row // 160))
    tracemalloc.start()
    try:
        with pytest.raises(CellRegError, match="limit is 10,000.*Select fewer"):
            layout(f"y ~ {right}", data)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("width", "right"), [(50_002, "."), (300, ".^3")])
def test_too_many_terms(width, right):
    with pytest.raises(CellRegError, match="limit is [15]0,000"):
        layout(f"`0` ~ {right}", pd.DataFrame(np.ones((3, width))))


@pytest.mark.parametrize(
    ("right", "roles", "sources"),
    [
        ("x + log(z) + center(w)", "ccc", []),
        ("I(x*z) + k + h + C(g)", "cdddd", []),
        ("h*k + poly(k, 2)", "ddddd", []),
        ("x*h + z", "vdcv", ["x"]),
        ("x*k", "vdv", ["x"]),
        ("x:z + w", "cv", ["x", "z"]),
        ("log(x)*h", "vdv", ["log(x)"]),
        ("log(x)*h + x", "vdvv", ["x"]),
        ("x + I(x^2)", "vv", ["x"]),
        ("I(x*z) + z", "vv", ["x", "z"]),
        ("bs(x, df=3) + poly(z, 2)", "vvvvv", ["x", "z"]),
        ("I(x > 3) + I(k > 2)", "vd", ["x"]),
        ("np.maximum(x - 5, 0)", "v", ["x"]),
    ],
)
def test_roles(df, right, roles, sources):
    found = layout(f"Y1 ~ {right}", df)
    assert found.roles == [{"c": "continuous", "d": "discrete", "v": "derived"}[role] for role in roles]
    assert found.sources == sources
    assert found.depends.any(axis=1).tolist() == [role == "v" for role in roles]


def test_groups_and_depends(df):
    found = layout("Y1 ~ g + x:z + x:h", df)
    assert found.groups == ["g", "g", "x:z", "x:h", "x:h"]
    assert found.depends.astype(int).tolist() == [[0, 0], [0, 0], [1, 1], [1, 0], [1, 0]]


@pytest.mark.parametrize("right", ["x*g + w", "x + I(x^2) + x:z", "I(x > 3)*z", "I(x*k*(g == 'a')) + x", "x:z:k"])
def test_rebuild_equals_reading_the_cleaned_values(df, right):
    dirty = df.copy()
    dirty.loc[3, "x"], dirty.loc[4, "x"] = np.nan, 1e6
    design, table = from_formula(f"Y1 ~ {right}", dirty, {})
    before = table.exog.copy()
    rebuilt = design.rebuild(table, df[design.layout.sources].to_numpy())
    assert table.used.all()
    assert_allclose(rebuilt, from_formula(f"Y1 ~ {right}", df, {})[1].exog)
    assert_array_equal(table.exog, before)


def test_rebuild_takes_an_expression_as_source(df):
    design, table = from_formula("Y1 ~ log(x):h", df, {})
    assert_allclose(table.sources[:, 0], np.log(df.x))
    assert_allclose(design.rebuild(table, np.full((60, 1), -2.0))[:2], [[-2, 0], [0, -2]])


def test_rebuild_stays_finite_outside_the_range(df):
    design, table = from_formula("Y1 ~ bs(x, df=4) + z + log(z)", df, {})
    rebuilt = design.rebuild(table, np.tile([99.0, -1.0], (60, 1)))
    assert_allclose(rebuilt[0], [0, 0, 0, 1, -1, np.log(df.z.min())], atol=1e-12)


def test_nothing_heavy_is_imported():
    code = "import sys, cellreg.formula; assert not {'scipy.stats', 'statsmodels', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_warnings_point_at_the_caller(df):
    with pytest.warns(CellRegWarning) as caught:
        layout("Y1 ~ log(x - 2)", df)
    assert [warning.filename for warning in caught] == [__file__]
