"""Fit, summarise and plot with the installed cellreg, in the current folder.

usage: main_job.py compiled|numpy, the kind of kernels that the installation must have
"""

import pkgutil
import sys
import sysconfig
from importlib.metadata import files
from pathlib import Path

import cellreg
from cellreg.datasets import load_pulpfiber
from cellreg.engine import kernels


def check_contents(compiled: bool) -> None:
    assert Path(cellreg.__file__).is_relative_to(sysconfig.get_path("platlib")), f"{cellreg.__file__} is not installed"
    assert {"py.typed", "LICENSE", "GPL-2.0.txt"} <= {each.name for each in files("cellreg") or []}
    # Also the builds that this processor cannot run.
    wanted = kernels.PATHS[1:] if sysconfig.get_platform().endswith(("x86_64", "amd64")) else ("baseline",)
    built = {each.name for each in pkgutil.iter_modules(kernels.__path__)}
    assert built == {f"_{path}" for path in wanted if compiled}, f"the builds are {built}"
    assert kernels.path == (kernels.load("baseline").widest() if compiled else "numpy"), f"{kernels.path} runs"


def main(kind: str) -> None:
    check_contents({"compiled": True, "numpy": False}[kind])
    res = cellreg.cellmr("Y1 + Y2 + Y3 + Y4 ~ .", data=load_pulpfiber())
    assert res.bse.gt(0).all(axis=None) and "X4" in str(res.summary())
    res.forest_plot().savefig("forest.png")
    assert Path("forest.png").stat().st_size > 5000
    print(f"Python {sys.version.split()[0]}, {kernels.path} kernels: the fit, summary and forest plot ran")


if __name__ == "__main__":
    main(*sys.argv[1:])
