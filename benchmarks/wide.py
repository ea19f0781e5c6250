"""Intervals with about as many predictors as rows, or more. `python benchmarks/wide.py [permuted] [shrunken]`

The first study needs the NCI-60 data; see `cellreg.datasets.load_nci60`.
"""

import re
from functools import partial

import numpy as np
import pandas as pd
from designs import METHODS, average, main, show

from cellreg import CellMR, datasets

PROTEINS = ["MLH1", "PRKCI", "RELA"]


def false_alarms(genes: pd.DataFrame, proteins: pd.DataFrame, method: str, seed: int) -> dict[str, float]:
    shuffled = proteins.iloc[np.random.default_rng(seed).permutation(len(proteins))].set_axis(genes.index)
    fit = CellMR(shuffled, genes).fit(method=method)
    single, joint = (fit.conf_int(simultaneous=each).drop("Intercept", level="term") for each in (False, True))
    return {
        "95% intervals that exclude 0, %": 100 * ((single.lower > 0) | (single.upper < 0)).mean(),
        "simultaneous intervals fail, %": 100.0 * ((joint.lower > 0) | (joint.upper < 0)).any(),
    }


def permuted() -> None:
    """three proteins, permuted, on the 50 genes most correlated with them, in 59 cell lines"""
    data = datasets.load_nci60()
    proteins = data.protein[[data.protein_info.index[data.protein_info["Symbol"] == name][0] for name in PROTEINS]]
    strength = sum(data.gene.rank().corrwith(proteins[name].rank()).abs() for name in proteins)
    genes = data.gene[strength.nlargest(50).index]
    show(
        ({"method": method} | average(partial(false_alarms, genes, proteins, method), 30) for method in METHODS),
        1,
    )


def shrunken_coverage(n: int, p: int, ridge: float | None, method: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    cov = 0.5 ** np.abs(np.subtract.outer(range(p), range(p)))
    real = np.arange(p) < 5
    x = rng.multivariate_normal(np.zeros(p), cov, n)
    fit = CellMR(x @ real + rng.standard_normal(n), x).fit(ridge=ridge, method=method, n_boot=300)
    ends = fit.conf_int(0.1)[1:]
    penalty = float(re.search(r"use a ridge penalty of (\S+),", fit.summary().extra_txt)[1])
    target = np.linalg.solve(cov + penalty * np.eye(p), cov @ real)
    covered = ((ends.lower <= target) & (target <= ends.upper)).to_numpy()
    return {
        "real effects, %": 100 * covered[real].mean(),
        "others, %": 100 * covered[~real].mean(),
        "width": (ends.upper - ends.lower).median(),
    }


def shrunken() -> None:
    """coverage of the shrunken coefficients by 90% intervals, with five slopes of 1 among Gaussian predictors"""
    show(
        {"n": n, "p": p, "ridge": str(ridge), "method": method}
        | average(partial(shrunken_coverage, n, p, ridge, method), 10)
        for n, p, ridge in ((50, 60, 1), (50, 60, None), (40, 80, 2))
        for method in METHODS
    )


if __name__ == "__main__":
    main(permuted, shrunken)
