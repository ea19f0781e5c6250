"""The builder, the committed pages, and the genomics study on the shipped data."""

import importlib
import re
import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellreg import cellmr, datasets
from cellreg.simulate import paper_design

FOLDER = Path(__file__).resolve().parents[1] / "vignettes"
SOURCE = """\
# %% [markdown]
# # Title
#
# Prose.

# %% tags=["hide"]
import warnings
import page
import pandas as pd
from matplotlib.figure import Figure

# %%
print(page.pick("small", "usual"))
page.table(pd.DataFrame({"a|b": [1 / 3], "n": [2]}))
warnings.warn("careful")
page.figure(Figure(), "empty", "Nothing")
"""


@pytest.fixture
def builder(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    spec = importlib.util.spec_from_file_location("vignette_builder", FOLDER / "build.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.filterwarnings("always:careful")
def test_a_page_holds_prose_code_output_and_figures_in_order(builder, tmp_path):
    (tmp_path / "toy.py").write_text(SOURCE)
    builder.build(tmp_path / "toy.py", tmp_path / "out", "default")
    assert (tmp_path / "out" / "toy.md").read_text().split("\n\n")[:7] == [
        "# Title",
        "Prose.",
        "```python\n" + SOURCE.split("# %%\n")[1] + "```",
        "```text\nusual\n```",
        "| a\\|b | n |\n| --- | --- |\n| 0.333 | 2 |",
        "```text\nUserWarning: careful\n```",
        "![Nothing](figures/empty.png)",
    ]
    assert (tmp_path / "out" / "figures" / "empty.png").read_bytes().startswith(b"\x89PNG")


def test_a_failure_names_its_line_and_writes_no_page(builder, tmp_path):
    (tmp_path / "toy.py").write_text("# %% [markdown]\n# Title\n\n# %%\nx = 1\nx / 0\n")
    with pytest.raises(ZeroDivisionError) as failure:
        builder.build(tmp_path / "toy.py", tmp_path, "quick")
    assert traceback.extract_tb(failure.tb)[-1].lineno == 6
    assert not (tmp_path / "toy.md").exists()


def test_refreshing_replaces_a_pages_output_and_keeps_its_prose(builder, tmp_path):
    text = "Before.\n\n```python\nx = 2\n```\n\n```python\nprint(x + 1)\n```\n\n```text\nstale\n```\n\nAfter.\n"
    (tmp_path / "toy.md").write_text(text)
    builder.refresh(tmp_path / "toy.md", tmp_path)
    assert (tmp_path / "toy.md").read_text() == text.replace("stale", "3")


def test_an_unknown_name_is_refused(builder, capsys):
    with pytest.raises(SystemExit):
        builder.main(["--quick", "genome"])
    assert "no vignette 'genome'" in capsys.readouterr().err


def test_committed_pages_show_their_sources_and_have_their_figures(builder):
    for name in builder.NAMES:
        text = (FOLDER / f"{name}.md").read_text(encoding="utf-8")
        source = (FOLDER / f"{name}.py").read_text(encoding="utf-8")
        assert all(code in source for code in re.findall(r"```python\n(.*?)\n```", text, re.DOTALL))
        figures = re.findall(r"!\[.*\]\((.*)\)", text)
        assert figures
        assert all((FOLDER / figure).is_file() for figure in figures)


@pytest.mark.filterwarnings("default::cellreg.CellRegWarning")  # a page shows them
def test_quick_genomics_uses_the_shipped_data_and_says_so(builder, tmp_path, monkeypatch):
    monkeypatch.delenv("CELLREG_DATA", raising=False)
    monkeypatch.setattr(datasets, "load_nci60", lambda: pytest.fail("a quick run must not download"))
    run = builder.build(FOLDER / "genomics.py", tmp_path, "quick")
    assert "NCI-60 data were not available" in (tmp_path / "genomics.md").read_text(encoding="utf-8")
    residuals = np.array([[1, -9], [-2, 1], [8, 0], [0, 2]])
    assert run["trim_rmse"](residuals, 0.6) == pytest.approx(np.sqrt(10 / 6))


def test_the_rankings_against_pandas_and_an_outlier(builder):
    import ranking

    rng = np.random.default_rng(0)
    y = rng.standard_normal((400, 1))
    x = y * [0, 0.5, -2] + rng.standard_normal((400, 3))
    for name in "pearson", "spearman":
        expected = pd.DataFrame(x).corrwith(pd.Series(y[:, 0]), method=name)
        np.testing.assert_allclose(getattr(ranking, name)(x, y), expected)
    clean = ranking.pearson(x, y)
    x[:4], y[:4] = 100, 100
    np.testing.assert_allclose(ranking.winsorised(x, y), clean, atol=0.07)
    assert ranking.pearson(x, y).min() > 0.8


def test_the_grid_carries_on_where_it_was_stopped(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER.parent / "benchmarks")
    import paper_grid

    settings = [paper_grid.Setting("error", name, 100, 3, 0.0, "mixed", 7) for name in ("cellMR", "refined", "ridge")]
    paper_grid.extend(tmp_path / "parts.csv", dict.fromkeys(settings[:2], 1), 1)
    paper_grid.extend(tmp_path / "parts.csv", dict.fromkeys(settings, 2), 1)
    found = pd.read_csv(tmp_path / "parts.csv", index_col="method")
    samples = [paper_design(100, 3, scenario="mixed", gamma=7, random_state=seed) for seed in (0, 1)]
    errors = [each.error(cellmr(each.formula, each.data, method="refined").params) for each in samples]
    assert found["runs"].tolist() == [2, 2, 2]
    assert found.loc["refined", "value"] == pytest.approx(sum(errors), rel=1e-5)

    paper_grid.extend(tmp_path / "parts.csv", {settings[1]: 1}, 1, anew=True)
    found = pd.read_csv(tmp_path / "parts.csv", index_col="method")
    assert found["runs"].tolist() == [2, 1, 2]
    assert found.loc["refined", "value"] == pytest.approx(errors[0], rel=1e-5)
