"""Time the mixed model on long tables, beside lme4 and statsmodels' MixedLM.

usage: mixed.py [lme4] [statsmodels] [memory]

Run it on one thread. lme4 needs Rscript. MixedLM is timed only on the nested tables, and is stopped after `TIME_LIMIT`.
Each time includes the intervals. `memory` fits once more, since tracing slows a fit down.
"""

import multiprocessing
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from cellreg import cellmr

TABLES = [(25_000, 1250, 0), (50_000, 2500, 0), (100_000, 5000, 0), (30_000, 1000, 300)]  # rows, groups, crossed items
TIME_LIMIT = 60  # seconds


def draw(n: int, groups: int, items: int) -> pd.DataFrame:
    """A table whose slope is 1. A hundredth of the responses, and of the predictors, are off by 10."""
    rng = np.random.default_rng(0)
    g = np.arange(n) % groups
    item = rng.integers(0, max(items, 1), n)
    x = rng.normal(size=n)
    y = x + rng.normal(size=groups)[g] + rng.normal(size=n)
    y += rng.normal(size=items)[item] if items else 0.5 * rng.normal(size=groups)[g] * x
    return pd.DataFrame(
        {"g": g, "item": item, "x": x + 10 * (rng.random(n) < 0.01), "y": y + 10 * (rng.random(n) < 0.01)}
    )


def with_cellreg(formula: str, data: pd.DataFrame) -> str:
    start = time.process_time()
    res = cellmr(formula, data)
    res.conf_int()
    return f"{time.process_time() - start:.1f} s, slope {res.params.y['x']:.3f}, converged: {res.converged}"


def peak_memory(formula: str, data: pd.DataFrame) -> str:
    tracemalloc.start()
    cellmr(formula, data).conf_int()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.0f} MB"


def with_lme4(formula: str, data: pd.DataFrame) -> str:
    script = (
        "d <- read.csv(commandArgs(TRUE)); suppressMessages(library(lme4));"
        f"t <- system.time({{f <- lmer({formula}, d); vcov(f)}});"
        "cat(sprintf('%.1f s, slope %.3f', t[1] + t[2], fixef(f)[2]))"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        data.to_csv(path, index=False)
        return subprocess.run(["Rscript", "-e", script, path], capture_output=True, text=True, check=True).stdout


def fit_statsmodels(data: pd.DataFrame) -> str:
    import statsmodels.formula.api as smf

    start = time.process_time()
    fit = smf.mixedlm("y ~ x", data, groups="g", re_formula="~x").fit()
    fit.conf_int()
    return f"{time.process_time() - start:.1f} s, slope {fit.params['x']:.3f}, converged: {fit.converged}"


def with_statsmodels(data: pd.DataFrame) -> str:
    with multiprocessing.Pool(1) as pool:  # leaving the block ends the worker
        try:
            return pool.apply_async(fit_statsmodels, (data,)).get(TIME_LIMIT)
        except multiprocessing.TimeoutError:
            return f"stopped after {TIME_LIMIT} s"


def main() -> None:
    cellmr("y ~ x + (x | g)", draw(200, 20, 0))  # so that no import is timed
    for n, groups, items in TABLES:
        data = draw(n, groups, items)
        formula = "y ~ x + (1 | g) + (1 | item)" if items else "y ~ x + (x | g)"
        print(f"{formula}: {n} rows, {groups} groups, {items} crossed items")
        print("  cellreg:", with_cellreg(formula, data), flush=True)
        if "memory" in sys.argv:
            print("  cellreg's peak memory:", peak_memory(formula, data), flush=True)
        if "lme4" in sys.argv:
            print("  lme4:", with_lme4(formula, data), flush=True)
        if "statsmodels" in sys.argv and not items:
            print("  MixedLM:", with_statsmodels(data), flush=True)


if __name__ == "__main__":
    main()
