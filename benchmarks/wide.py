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


def false_alarms(genes: pd.DataFrame, proteins: pd.DataFrame, refine: bool, seed: int) -> dict[str, float]:
    shuffled = proteins.iloc[np.random.default_rng(seed).permutation(len(proteins))].set_axis(genes.index)
    fit = CellMR(shuffled, genes).fit(refine=refine)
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
        (
            {"method": name} | average(partial(false_alarms, genes, proteins, refine), 30)
            for name, refine in METHODS.items()
        ),
        1,
    )


def shrunken_coverage(n: int, p: int, ridge: float | None, refine: bool, seed: int) -> dict[str, float]:
    rng, cov, real = np.random.default_rng(seed), 0.5 ** np.abs(np.subtract.outer(range(p), range(p))), np.arange(p) < 5
    x = rng.multivariate_normal(np.zeros(p), cov, n)
    fit = CellMR(x @ real + rng.standard_normal(n), x).fit(ridge=ridge, refine=refine, n_boot=300)
    ends, penalty = (
        fit.conf_int(0.1)[1:],
        float(re.search(r"use a ridge penalty of (\S+),", fit.summary().extra_txt)[1]),
    )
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
        {"n": n, "p": p, "ridge": str(ridge), "method": name}
        | average(partial(shrunken_coverage, n, p, ridge, refine), 10)
        for n, p, ridge in ((50, 60, 1), (50, 60, None), (40, 80, 2))
        for name, refine in METHODS.items()
    )


if __name__ == "__main__":
    main(permuted, shrunken)
