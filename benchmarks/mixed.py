"""Time the mixed model on long tables, beside lme4 and statsmodels' MixedLM.

usage: mixed.py [lme4] [statsmodels]

Run it on one thread. lme4 needs Rscript. MixedLM is timed only on the nested tables, and takes minutes.
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from cellreg.engine.estimators.mixed.fit import fit_mixed
from cellreg.engine.estimators.mixed.terms import RandomTerm
from cellreg.engine.problem import plain_problem

TABLES = [(25_000, 1250, 0), (100_000, 5000, 0), (30_000, 1000, 300)]  # rows, groups, and crossed items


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


def with_cellreg(data: pd.DataFrame, crossed: bool) -> str:
    x = data[["x"]].to_numpy()
    ones = np.ones(x.shape)
    if crossed:
        terms = [RandomTerm(codes=data[name].to_numpy(), design=ones) for name in ("g", "item")]
    else:
        design = np.hstack([ones, x])
        terms = [RandomTerm(codes=data.g.to_numpy(), design=design, rebuild=lambda rows, x: np.hstack([ones[rows], x]))]
    tracemalloc.start()
    start = time.process_time()
    model = fit_mixed(plain_problem(x, data[["y"]].to_numpy()), terms)
    seconds = time.process_time() - start
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return f"{seconds:.1f} s, slope {model.coefficients[1, 0]:.3f}, {megabytes:.0f} MB, converged: {model.converged}"


def with_lme4(data: pd.DataFrame, crossed: bool) -> str:
    formula = "y ~ x + (1 | g) + (1 | item)" if crossed else "y ~ x + (x | g)"
    script = (
        f"d <- read.csv(commandArgs(TRUE)); library(lme4); t <- system.time(f <- lmer({formula}, d));"
        "cat(sprintf('%.1f s, slope %.3f', t[1] + t[2], fixef(f)[2]))"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        data.to_csv(path, index=False)
        return subprocess.run(["Rscript", "-e", script, path], capture_output=True, text=True, check=True).stdout


def with_statsmodels(data: pd.DataFrame) -> str:
    import statsmodels.formula.api as smf

    start = time.process_time()
    fit = smf.mixedlm("y ~ x", data, groups="g", re_formula="~x").fit()
    return f"{time.process_time() - start:.1f} s, slope {fit.params['x']:.3f}, converged: {fit.converged}"


def main() -> None:
    for n, groups, items in TABLES:
        data = draw(n, groups, items)
        print(f"{n} rows, {groups} groups, {items} crossed items")
        print("  cellreg:", with_cellreg(data, items > 0), flush=True)
        if "lme4" in sys.argv:
            print("  lme4:", with_lme4(data, items > 0), flush=True)
        if "statsmodels" in sys.argv and not items:
            print("  MixedLM:", with_statsmodels(data), flush=True)


if __name__ == "__main__":
    main()
