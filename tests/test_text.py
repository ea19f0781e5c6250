"""Text as people type it, and files as spreadsheets save them."""

import io
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

from cellreg import CellRegError, CellRegWarning
from cellreg.formula import checks, from_arrays, from_formula


def build(formula, data):
    return from_formula(formula, data, {})


@pytest.fixture
def df():
    numbers = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)).round(2), columns=["y", "a", "b"])
    return numbers.assign(g=["contrôle", "treated"] * 20)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("variant", [" {}", "{}\u00a0", "\ufeff{}", "NFD"])
def test_spellings_of_a_level_are_one_level(df, variant, dtype):
    typed = [unicodedata.normalize("NFD", each) if variant == "NFD" else variant.format(each) for each in df.g]
    design, table = build("y ~ g", df.assign(g=df.g.mask(df.index < 6, typed).astype(dtype)))
    assert design.layout.terms == ["g[T.treated]"] and table.exog[:, 0].tolist() == [0, 1] * 20
    assert design.read(df.assign(g=typed)).exog.tolist() == table.exog.tolist()


def test_a_label_without_a_twin_stays_and_a_blank_is_missing(df):
    design, table = build("y ~ g", df.assign(g=(df.g + " ").mask(df.index < 2, ["", " "] * 20)))
    assert np.flatnonzero(np.isnan(table.exog)).tolist() == [0, 1]
    assert design.layout.terms == ["g[T.treated ]"]


def test_letter_case_is_kept_apart_and_shown(df):
    with pytest.warns(CellRegWarning, match="'Treated', 'treated'"):
        assert len(build("y ~ g", df.assign(g=df.g.mask(df.index == 1, "Treated")))[0].layout.terms) == 2


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda x: str(x).replace("-", "\u2212"), "typographic minus"),
        (lambda x: f"({-x})" if x < 0 else str(x), "brackets"),
        (lambda x: f"{x} %", "percent"),
        (lambda x: f"${x}", "currency"),
        (lambda x: f">{x}" if x > 1 else x, "limit"),
    ],
)
def test_the_printed_remedy_gives_every_number_back(df, write, cause):
    data = df.assign(a=["n.a.", *map(write, df.a[1:])])
    with pytest.raises(CellRegError, match=cause) as refusal:
        build("y ~ a", data)
    remedy = re.search(r"Convert it with (.*?)\. If", str(refusal.value))[1]
    np.testing.assert_array_equal(eval(remedy, {"pd": pd, "np": np, "data": data}), [np.nan, *df.a[1:]])


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda df: df.to_csv(sep=";", index=False), "sep=';'"),
        (lambda df: df.to_csv(sep="\t", index=False), r"sep='\\t'"),
        (lambda df: 2 * df.to_csv(index=False), "header is repeated"),
        (lambda df: "Results,,,\n" + df.to_csv(index=False), "skiprows=1"),
    ],
)
def test_a_misread_file_gets_its_true_cause(df, save, message):
    with pytest.raises(CellRegError, match=message):
        build("y ~ a", pd.read_csv(io.StringIO(save(df))))


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda df: df.sort_values("a")[5:].to_csv(), "'Unnamed: 0' only numbers"),
        (lambda df: df[["y", "a", "y"]].to_csv(index=False), "second column headed 'y'"),
    ],
)
def test_an_index_or_a_doubled_column_under_the_dot_is_named(df, save, message):
    with pytest.warns(CellRegWarning, match=message):
        build("y ~ .", pd.read_csv(io.StringIO(save(df))))


def test_the_dot_in_brackets(df):
    assert build("y ~ (.)^2", df.drop(columns="g"))[0].layout.terms == ["a", "b", "a:b"]


def test_a_design_beyond_memory_is_refused(df, monkeypatch):
    monkeypatch.setattr(checks, "MAX_CELLS", 100)
    with pytest.raises(CellRegError, match="40 rows by 4 design columns.*'C"):
        build("y ~ a + C(k)", df.assign(k=np.arange(40) % 4))


def test_blanks_among_numbers_are_gaps(df):
    saved = pd.read_csv(io.StringIO(df.assign(a=df.a.mask(df.index < 3)).to_csv(na_rep=" ", index=False)))
    np.testing.assert_array_equal(build("y ~ a", saved)[1].exog[:, 0], df.a.mask(df.index < 3))


def run(code, data):
    exec(code, names := {"pd": pd, "np": np, "data": data.copy()})
    return names["data"]


@pytest.mark.parametrize(
    ("meant", "variant"),
    [
        ("Petrol", each)
        for each in ("Petrol.", "petrol,", "(Petrol)", "Petrol-", "Ｐｅｔｒｏｌ", "Petorl", "Petrl", "Petril")
    ]
    + [("Male", "Mael"), ("dose1", "dose１"), ("A", "A."), ("non-smoker", "non smoker"), ("contrôle", "controle")],
)
def test_a_misspelt_level_is_named_and_the_remedy_merges_it(df, meant, variant):
    clean = df.assign(g=[meant, "other"] * 20)
    typed = clean.assign(g=clean.g.mask(df.index == 4, variant))
    with pytest.warns(CellRegWarning, match=re.escape(f"{variant!r} (1) beside {meant!r} (19)")) as caught:
        design, table = build("y ~ g", typed)
    assert len(design.layout.terms) == 2 and design.read(typed).exog.tolist() == table.exog.tolist()
    assert run(re.search(r"with (data\[.*)\. If not", str(caught[0].message))[1], typed).g.tolist() == clean.g.tolist()
    build("y ~ g", typed.astype({"g": "category"}))


@pytest.mark.parametrize(
    "pair",
    "A+|A-,A|A-,dose1|dose2,m2|m²,Type I|Type II,siteA|siteB,Group A|Group B,dose 1.5|dose 15,dose 1|dose -1,"  # noqa: SIM905
    "male|female,typical|atypical,Gambia|Zambia,Iran|Iraq,HER2+|HER2-,under 5|under 50,age <5|age >5,-|?".split(","),
)
def test_a_rare_real_level_gets_no_warning(df, pair):
    common, rare = pair.split("|")
    assert len(build("y ~ g", df.assign(g=[rare] + [common, "other", "other"] * 13))[0].layout.terms) == 2


def dropped(formula, data, match):
    with pytest.warns(CellRegWarning, match=match) as caught:
        build(formula, data)
    return run(re.search(r"with (data = .*)\.$", str(caught[0].message))[1], data)


@pytest.mark.parametrize(
    ("label", "how"),
    [(each, "sum") for each in ("Total", "Sum", "Grand total", "TOTAL:", "Gesamt", "合計", "Итого", "whole lot")]
    + [("Mean", "mean"), ("Average", "mean"), ("Moyenne", "mean"), ("Median", "median"), ("Total", "mean")],
)
@pytest.mark.parametrize("place", ["factor", "unused", "index", "repeated index"])
def test_a_row_of_totals_is_named_and_the_remedy_drops_it(df, label, how, place):
    cases = df[["y", "a", "b"]] + 10
    data = pd.concat([cases, cases.agg([how]).round(2)], ignore_index=True).assign(g=[*df.g, label])
    if place.endswith("index"):
        data = data.drop(columns="g").set_axis([*(range(40) if place == "index" else df.g), label])
    before = data.copy()
    left = dropped("y ~ ." if place == "factor" else "y ~ a + b", data, "Row (40|'.*') .*totals")
    assert left.equals(before.iloc[:40]) and data.equals(before)


def test_totals_without_a_label_and_subtotals(df):
    cases = df[["y", "a", "b"]] + 10
    data = pd.concat([cases, cases.agg(["sum"])], ignore_index=True)
    assert dropped("y ~ a", data.sample(frac=1, random_state=0), "Row 40 ").sort_index().equals(cases)
    with pytest.warns(CellRegWarning, match="from endog and exog, at position 40"):
        from_arrays(data.y.to_numpy(), data[["a", "b"]].to_numpy())
    parts = [each for _, part in cases.groupby(df.g) for each in (part.assign(g="x"), part.agg(["sum"]))]
    data = pd.concat(parts, ignore_index=True).fillna("Subtotal")
    assert len(dropped("y ~ a", data, r"Rows 20 \(labelled 'Subtotal'\), 41")) == 40


def test_real_levels_are_no_totals(df):
    build("y ~ .", df.assign(g=["Poor", "Good", "Total", "Average"] * 10))
    build("y ~ .", df.assign(g=[*df.g[1:], "Average"], a=df.a - df.a.mean()))


def test_a_total_in_a_column_of_numbers(df):
    with pytest.warns(CellRegWarning, match="Total"), pytest.raises(CellRegError, match="row of totals") as refusal:
        build("y ~ a", data := df.assign(a=[*df.a[1:], "Total"]))
    assert len(run(re.search(r"with (data = .*\]), and", str(refusal.value))[1], data)) == 39


@pytest.mark.parametrize("unit", ["kg", "mg/L", "%", "(°C)", "[m2]", "10^9/L", "µg m-3", "beats/min", "points"])
@pytest.mark.parametrize("formula", ["y ~ a", "a ~ b", "y ~ log(a)"])
def test_a_row_of_units(df, unit, formula):
    text = df.to_csv(index=False).replace("\n", f"\n,{unit},,\n", 1)
    with pytest.raises(CellRegError, match="If that is a unit" if unit == "points" else "row of units") as refusal:
        build(formula, pd.read_csv(io.StringIO(text)))
    assert ("missing" in str(refusal.value)) == (unit == "points")
    skipped = eval(re.search(r"skiprows=(\[.*?\])", str(refusal.value))[1])
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(text), skiprows=skipped), df)


@pytest.mark.parametrize("word", ["<LOD", "ND", "n.d.", "BDL", "< LOQ", "<0.5", "≤ 0.5", "ND (<0.5)", "not detected"])
@pytest.mark.parametrize("dtype", [object, "string"])
def test_the_remedy_keeps_low_values_low(df, word, dtype):
    true = np.exp(df.a).round(3).mask(df.index == 7)
    low = true < 0.5
    data = df.assign(a=true.astype(object).mask(low, word).mask(df.index == 7, "n.a.").astype(dtype))
    with pytest.raises(CellRegError, match="low, not missing") as refusal:
        build("y ~ a", data)
    code, indicator, term = re.search(
        r"with: (.*?)\. For .* set (.*) and add the term (\w+)", str(refusal.value)
    ).groups()
    mended = run(f"{code}; {indicator}", data)
    limit = 0.5 if "0.5" in word else true[~low].min()
    exog = build(f"y ~ a + {term}", mended)[1].exog
    np.testing.assert_allclose(exog, np.column_stack([true.mask(low, limit / 2), low]))


def test_a_column_that_is_mostly_below_the_limit_is_no_factor(df):
    with pytest.raises(CellRegError, match="low, not missing"):
        build("y ~ a", df.assign(a=["ND"] * 37 + ["0.7", "1.2", "3"]))
