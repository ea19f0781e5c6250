"""The summary's numbers, notes and formats."""

import csv
import io
import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr
from cellreg.report import formats

# Whether every resample converges is not under test here.
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge:cellreg.CellRegWarning")

FIXED = {"rank": 2, "ridge": 0.1, "n_boot": 200}
NUMBERS = ["estimate", "corrected", "std_error", "pvalue", "lower", "upper"]
ODD = ["<b>&amp;</b>", 'a,"b"', "$x_1$ 5%", r"\end{tabular}", "one\ntwo", "n" * 60 + "1", "n" * 60 + "2"]


def make_data(n=80):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    data["y"] = 1 + 2 * data.a + 0.5 * rng.normal(size=n)
    data["z"] = -data.b + 0.5 * rng.normal(size=n)
    data.loc[3, "a"], data.loc[[5, 6], "b"] = 30, np.nan
    return data


def facts(summary):
    rows = summary.tables[0].data
    return {row[at].rstrip(":"): row[at + 1] for row in rows for at in (0, 2)}


class Cells(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.cells, self.inside = set(), [], False
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag in ("th", "td"):
            self.cells.append("")
            self.inside = True

    def handle_endtag(self, tag):
        self.inside &= tag not in ("th", "td")

    def handle_data(self, data):
        if self.inside:
            self.cells[-1] += data


@pytest.fixture(scope="module")
def res():
    return cellmr("y + z ~ .", make_data(), **FIXED)


@pytest.fixture(scope="module")
def odd():
    rng = np.random.default_rng(1)
    exog = pd.DataFrame(rng.normal(size=(60, len(ODD))), columns=ODD)
    return CellMR(pd.DataFrame({"<i>y_$": rng.normal(size=60)}), exog).fit(**FIXED).summary(inference=False)


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_text_holds_the_results_numbers(res, alpha):
    summary, tidy = res.summary(alpha), res.tidy(alpha)
    assert isinstance(summary, Summary)
    lines = str(summary).split("\n")
    assert max(map(len, lines)) <= 80
    heads = [line.split() for line in lines if "std err" in line]
    assert [[head[0], *head[-2:]] for head in heads] == [[y, f"[{alpha / 2}", f"{1 - alpha / 2}]"] for y in "yz"]
    rows = [line.split() for line in lines if line.split(" ")[0] in res.params.index]
    assert [row[0] for row in rows] == list(tidy.term)
    shown = np.array([[float(cell.lstrip("<")) for cell in row[1:]] for row in rows])
    np.testing.assert_allclose(shown[:, 3], tidy.corrected / tidy.std_error, atol=5e-3)
    np.testing.assert_allclose(shown[:, 4], tidy.pvalue, atol=5e-4)
    np.testing.assert_allclose(np.delete(shown, [3, 4], 1), tidy[NUMBERS].drop(columns="pvalue"), rtol=5e-3)
    assert rows[1][5] == "<0.010"


def test_every_format_holds_the_same_cells(res):
    summary = res.summary()
    rows = [row for table in summary.tables for row in table.data]
    assert Cells(summary._repr_html_()).cells[2:] == [cell for row in rows for cell in row]
    assert [row for row in csv.reader(io.StringIO(summary.as_csv())) if len(row) > 2] == rows
    latex = re.sub(r"\\textbf\{(.*?)\}", r"\1", summary.as_latex().replace(r"\textless{}", "<").replace(r"\%", "%"))
    lines = [line.removesuffix(r"\\") for line in latex.split("\n") if "&" in line]
    assert [[cell.strip() for cell in line.split("&")] for line in lines] == rows


def test_the_fit_is_described():
    data = make_data()
    data["g"] = ["u", "v"] * 39 + [None] * 2
    with pytest.warns(CellRegWarning):
        res = cellmr("y + z ~ .", data, method="cellMR", **FIXED)
    summary = res.summary(inference=False)
    shown = facts(summary)
    assert "Formula: y + z ~ ." in str(summary)
    assert (shown["Method"], shown["Rank"], shown["Ridge"]) == ("cellMR", "2 (fixed)", "0.1 (fixed)")
    assert (shown["Rows used"], shown["Rows left out"], shown["Missing cells"]) == ("78", "2", "2 (0.4%)")
    assert int(shown["Flagged cells"].split()[0]) == res.cell_flags.sum().sum() > 0
    assert int(shown["Flagged cases"].split()[0]) == res.case_flags.sum()
    assert res._fit.resampled is None
    assert "method='cellMR' asks for it" in summary.extra_txt
    assert "Resamples" not in shown


@pytest.mark.parametrize("refine", [False, True])
def test_tuning_and_refinement_are_stated(refine):
    res = cellmr("y + z ~ .", make_data(), rank=[1, 2], ridge=[0, 1], folds=3, refine=refine, n_boot=200)
    summary = res.summary()
    shown = facts(summary)
    assert shown["Method"] == ("refined" if refine else "cellMR")
    assert shown.get("Intervals") == ("sandwich" if refine else None)
    assert shown.get("Bootstrap") == (None if refine else "cellBoot")
    assert ("rank" in repr(res)) == (not refine)
    assert "rank" not in str(summary).lower() if refine else shown["Rank"] == f"{res.rank} (cross-validated)"
    assert shown["Ridge"] == "0 (none needed)"
    assert shown.get("Resamples") == (None if refine else "200")
    assert "asks for it" in summary.extra_txt
    assert f"{res.rsquared.y:.3f} for y" in summary.extra_txt
    assert "corrected" not in str(summary)
    assert "shrunken" not in summary.extra_txt


@pytest.mark.parametrize(
    ("options", "words"),
    [({"ridge": 0.5}, "ridge penalty of 0.5.*'corrected' is unpenalised"), ({"penalty": "lasso"}, "sparse.*debiased")],
)
def test_two_estimates_are_explained(options, words):
    summary = cellmr("y + z ~ .", make_data(), method="refined", **options).summary()
    assert summary.tables[1].data[0][1:3] == ["coef", "corrected"]
    assert re.search(words, summary.extra_txt)


def test_the_counts_allow_for_missing_responses_and_missing_discrete_values():
    data = make_data().assign(smoker=np.where(np.arange(80) < 7, np.nan, np.arange(80) % 2))
    data.loc[70:, "y"] = np.nan
    data.loc[75:, "z"] = np.nan
    res = cellmr("y + z ~ .", data, method="refined")
    assert facts(res.summary(inference=False))["Missing cells"] == f"24 ({24 / data.size:.1%})"
    assert (res.df_resid, res["y"].df_resid, res["z"].df_resid) == (70, 65, 70)


def test_notes_follow_the_bootstrap(res, monkeypatch):
    draws = res._fit.bootstrap.draws.copy()
    draws[:101] = np.nan
    monkeypatch.setattr(res._fit, "resampled", replace(res._fit.bootstrap, ridge=0.3, draws=draws))
    summary = res.summary()
    assert "penalty of 0.3" in summary.extra_txt
    assert "shrunken coefficients" in summary.extra_txt
    assert "and unpenalised" not in summary.extra_txt
    assert "101 of the 200 resamples failed" in summary.extra_txt
    assert facts(summary)["Resamples"] == "99"
    assert summary.tables[1].data[2][5] == "<0.020"


def test_a_term_set_aside_and_the_fits_caveats():
    data = make_data().assign(flat=1.0, twin=lambda d: 2 * d.c)
    with pytest.warns(CellRegWarning):
        summary = cellmr("y ~ . - z", data, rank=2, ridge=0, n_boot=200, refine=False).summary()
    assert ["flat"] + ["nan"] * 6 in summary.tables[1].data
    assert "set aside" in summary.extra_txt
    assert "collinear" in summary.extra_txt
    assert facts(summary)["Ridge"].endswith("(forced)")


def test_extreme_units_keep_their_digits():
    data = make_data().assign(a=lambda d: d.a * 1e9, b=lambda d: d.b * 1e-9)
    res = cellmr("y + z ~ .", data, **FIXED)
    summary = res.summary()
    shown = [float(row[1]) for table in summary.tables[1:] for row in table.data[1:]]
    np.testing.assert_allclose(shown, res.tidy().estimate, rtol=5e-3)
    assert max(map(len, str(summary).split("\n"))) <= 80


def test_numbers_and_pvalues():
    for value in np.outer([1, -1.2345678, 9.9999999], 10.0 ** np.arange(-12, 13)).ravel():
        assert float(formats.number(value)) == pytest.approx(value, rel=5e-3, abs=0)
        assert len(formats.number(value)) <= 11
    assert formats.number(1e9 + 2, error=1) == "1000000002.0"
    assert [formats.number(value) for value in (0.0, -0.0, np.nan)] == ["0", "0", "nan"]
    assert [formats.pvalue(2 / count, 2 / count) for count in (1001, 10_001)] == ["<0.002", "<0.0002"]
    assert [formats.pvalue(value) for value in (0.0314, 3.14e-12, 0.0)] == ["0.031", "3.1e-12", "<1e-99"]
    assert [formats.statistic(value) for value in (-3.14159, 99.999, -2e7)] == ["-3.14", "100", "-2e+07"]


def test_names_stay_whole_and_literal(odd):
    names = [name.replace("\n", r"\n") for name in ODD]
    assert all(f"\n{name} " in str(odd) for name in names)
    page = Cells(odd.as_html())
    assert set(names) | {"<i>y_$"} <= set(page.cells)
    assert not page.tags & {"b", "i"}
    assert "$x_1$" not in odd.as_html()
    assert "<b>" not in odd.tables[1]._repr_html_()
    assert [row[0] for row in csv.reader(io.StringIO(odd.tables[1].as_csv()))] == ["<i>y_$", "Intercept", *ODD]
    latex = odd.as_latex()
    assert r"\$x\_1\$ 5\%" in latex
    assert r"\textbackslash{}end\{tabular\}" in latex
    assert latex.count(r"\begin{tabular}") == latex.count(r"\end{tabular}") == 2
    assert not re.search(r"(?<!\\)[$%_#<>~^]", latex)


def test_many_terms_and_responses():
    rng = np.random.default_rng(2)
    responses = [f"response{j}" for j in range(20)]
    data = pd.DataFrame(rng.normal(size=(120, 70)), columns=responses + [f"x{j}" for j in range(50)])
    summary = cellmr("+".join(responses) + "~.", data, rank=1, ridge=1).summary(inference=False)
    assert [table.data[0][0] for table in summary.tables[1:]] == responses
    assert max(map(len, str(summary).split("\n"))) <= 80
    assert summary.tables[1].as_latex_tabular().count("response0") == 2  # in two parts, to break across pages


@pytest.mark.parametrize("inference", [False, True])
def test_bad_alpha(res, inference):
    with pytest.raises(CellRegError, match="alpha"):
        res.summary(95, inference)


def test_import_loads_no_report_library():
    code = "import sys, cellreg; assert not {'matplotlib', 'statsmodels'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_names_stay_text_in_a_spreadsheet_and_in_latex_and_keep_their_columns():
    names = ["=1+1", "-x", "αΩ", "遺伝子"]
    summary = (
        CellMR(make_data().y, make_data().iloc[:, [0, 1, 2, 4]].set_axis(names, axis=1)).fit(refine=True).summary()
    )
    cells = [row[0] for row in csv.reader(io.StringIO(summary.as_csv())) if row]
    assert {"'=1+1", "'-x", "αΩ"} < set(cells)
    assert "'-0" not in summary.as_csv()
    assert r"\ensuremath{\alpha}\ensuremath{\Omega}" in summary.as_latex()
    assert "[U+907A]" in summary.as_latex()
    lengths = {line.split()[0]: len(line) for line in str(summary).split("\n") if line}
    assert lengths["遺伝子"] + 3 == lengths["-x"]


@pytest.mark.parametrize("formula", ["y + z ~ a + b", "y ~ c", "z ~ b - 1"])
def test_the_overall_test_is_that_of_all_slopes(formula):
    res = cellmr(formula, make_data(), **FIXED | {"rank": 1})
    draws = res.boot_params.drop(columns="Intercept", level="term", errors="ignore")
    centre = res.params_corrected.unstack()[draws.columns].to_numpy()
    shown = facts(res.summary())
    statistic, df = re.fullmatch(r"Wald (\S+) on (\d+) df", shown["Slopes = 0"]).groups()
    assert float(statistic) == pytest.approx(centre @ np.linalg.solve(draws.cov(), centre), rel=1e-3)
    joint = res.wald_test([f"{response}:{term} = 0" for response, term in draws.columns])
    assert int(df) == len(centre)
    assert float(shown["Its p-value"].lstrip("<")) == pytest.approx(joint.pvalue, abs=1e-3)
    assert "Slopes = 0" not in facts(res.summary(inference=False))


def test_the_overall_test_is_left_out_where_the_resamples_are_too_few():
    assert "Slopes = 0" not in facts(cellmr("y + z ~ .", make_data(), **FIXED | {"n_boot": 50}).summary())
