"""The examples in the docstrings and in the manual's pages run."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib
import pytest
from printed import assert_same_output

import cellreg

ROOT = Path(__file__).resolve().parents[1]
# The studies take minutes, so `make vignettes-quick` runs those.
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    ROOT / "vignettes/quickstart.md",
    ROOT / "vignettes/analysis.md",
]
BLOCK = re.compile(r"```python\n(.*?)\n```(?:\s*```text\n(.*?)```)?", re.DOTALL)
pytestmark = pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
matplotlib.use("agg")


@pytest.mark.parametrize(
    "page", [each for each in PAGES if BLOCK.search(each.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_a_page_can_be_pasted_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(code, names)
        printed = capsys.readouterr().out
        if shown:
            assert_same_output(printed, re.sub(r"(?m)^CellRegWarning: .*", "", shown))
    assert isinstance(names["res"], cellreg.CellMRResults)


def test_the_docstrings_examples():
    modules = [importlib.import_module(each.name) for each in pkgutil.walk_packages(cellreg.__path__, "cellreg.")]
    failed, tried = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert failed == 0
    assert tried >= 10


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/reference.rst").read_text("utf-8")
    modules = {"cellreg": cellreg} | {
        f"cellreg.{name}": getattr(cellreg, name) for name in ("datasets", "influence", "simulate", "sklearn")
    }
    documented = set(re.findall(r"\.\. auto\w+:: ([\w.]+)", reference))
    for path, module in modules.items():
        assert path in documented or {f"{path}.{name}" for name in module.__all__} <= documented
