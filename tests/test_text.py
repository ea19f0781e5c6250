"""Text as people type it, and files as spreadsheets save them."""

import io
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

from cellreg import CellRegError, CellRegWarning
from cellreg.formula import checks, from_formula


def build(formula, data):
    return from_formula(formula, data, {})


@pytest.fixture
def df():
    numbers = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)).round(2), columns=["y", "a", "b"])
    return numbers.assign(g=["contrôle", "treated"] * 20)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("stray", [" {}", "{}\u00a0", "\ufeff{}", "NFD"])
def test_spellings_of_a_level_are_one_level(df, stray, dtype):
    typed = [unicodedata.normalize("NFD", each) if stray == "NFD" else stray.format(each) for each in df.g]
    design, table = build("y ~ g", df.assign(g=df.g.mask(df.index < 6, typed).astype(dtype)))
    assert design.layout.terms == ["g[T.treated]"] and table.exog[:, 0].tolist() == [0, 1] * 20
    assert design.read(df.assign(g=typed)).exog.tolist() == table.exog.tolist()


def test_a_label_without_a_twin_stays_and_a_blank_is_missing(df):
    with pytest.warns(CellRegWarning, match="2 with a missing level"):
        design, _ = build("y ~ g", df.assign(g=(df.g + " ").mask(df.index < 2, ["", " "] * 20)))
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
        (lambda x: f"<{x}" if x < -1 else x, "limit"),
    ],
)
def test_the_printed_remedy_gives_every_number_back(df, write, cause):
    data = df.assign(a=["n.d.", *map(write, df.a[1:])])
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
def test_a_stray_column_under_the_dot_is_named(df, save, message):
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
