"""What importing costs, and that the README's example runs as shown."""

import re
import subprocess
import sys
from pathlib import Path

from printed import assert_same_output

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")


def run(code, folder):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def test_importing_loads_nothing_heavy(tmp_path):
    loaded = set(run("import sys, cellreg; print(*sys.modules)", tmp_path).split())
    assert "cellreg.model" in loaded
    assert not loaded & {"matplotlib", "statsmodels", "sklearn", "scipy", "joblib"}


def test_the_readme_example_prints_what_the_readme_shows(tmp_path):
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", README, re.DOTALL).groups()
    assert_same_output(run(code, tmp_path), shown)
