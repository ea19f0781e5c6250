"""What importing costs, and that the README's example runs as shown."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
NUMBER = re.compile(r"-?\d+\.?\d*")


def run(code, folder):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def test_importing_loads_nothing_heavy(tmp_path):
    loaded = set(run("import sys, cellreg; print(*sys.modules)", tmp_path).split())
    assert "cellreg.model" in loaded
    assert not loaded & {"matplotlib", "statsmodels", "sklearn", "scipy.stats", "joblib"}


def test_the_readme_example_prints_what_the_readme_shows(tmp_path):
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", README, re.DOTALL).groups()
    printed = run(code, tmp_path)
    assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
    np.testing.assert_allclose(
        *(np.array(NUMBER.findall(text), float) for text in (printed, shown)), rtol=0.02, atol=2e-3
    )
