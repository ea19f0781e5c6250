"""Intervals and tests. `python benchmarks/intervals.py [other] [tests] [factors]`"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from designs import METHODS, SHAPES, average, design, main, show

from cellreg import cellmr
from cellreg.simulate import Sample


def covered(ends: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    """Whether each interval holds its coefficient, shaped like `truth` (terms, responses)."""
    return ((ends["lower"] <= truth.T.ravel()) & (truth.T.ravel() <= ends["upper"])).to_numpy().reshape(truth.T.shape).T


def slope_intervals(draw: Callable[[int], Sample], seed: int) -> dict[str, float]:
    sample = draw(seed)
    out = {}
    variances = np.outer(np.diag(np.linalg.inv(sample.cov_x)), sample.noise_variances) / len(sample.data)
    for method in METHODS:
        ends = cellmr(sample.formula, sample.data, method=method).conf_int(0.1)
        widths = (ends["upper"] - ends["lower"]).to_numpy().reshape(variances.shape[1], -1).T[1:]
        out[f"{method} %"] = 100 * covered(ends, np.vstack([sample.intercept, sample.slopes]))[1:].mean()
        out[f"{method} width"] = np.median(widths / (2 * 1.645 * np.sqrt(variances)))
    return out


def other() -> None:
    """90% intervals for the slopes, and their width over least squares'; q = 3, bad cells 6 standard deviations off"""

    def row(n: int, p: int, structure: str, cells: float, missing: float, count: int) -> dict[str, object]:
        draw = partial(design, n, p, 3, structure, cells=cells, missing=missing)
        labels = {"n": n, "p": p, "predictors": structure, "bad cells": f"{cells:.0%}", "missing": f"{missing:.0%}"}
        return labels | average(partial(slope_intervals, draw), count)

    settings = [(30, 3, "chain", 0.0, 0.0, 100), (200, 5, "factor", 0.05, 0.0, 60), (300, 6, "chain", 0.05, 0.1, 60)]
    settings += [(5000, 5, "chain", 0.0, 0.0, 20)] + [(2000, 4, shape, 0.0, 0.0, 20) for shape in SHAPES]
    show(row(*setting) for setting in settings)


def null_tests(cells: float, method: str, seed: int) -> dict[str, float]:
    sample = design(200, 5, 3, "chain", seed, cells=cells, null=2)
    fit = cellmr(sample.formula, sample.data, method=method)
    contrasts = fit.t_test("y1:x1 = 0, y2:x2 = 0, y1:x1 = y3:x1, y3:x1 = y3:x2")
    jointly = covered(fit.conf_int(simultaneous=True), np.vstack([sample.intercept, sample.slopes]))
    return {
        "t_test rejects": 100 * np.mean(contrasts.pvalue < 0.05),
        "wald_test_terms rejects": 100 * np.mean(fit.wald_test_terms().loc[["x1", "x2"], "pvalue"] < 0.05),
        "simultaneous intervals hold": 100.0 * jointly.all(),
    }


def tests() -> None:
    """percent of samples, under a true null at the 5% level; n = 200, p = 5, q = 3"""
    show(
        (
            {"method": method, "bad cells": f"{cells:.0%}"} | average(partial(null_tests, cells, method), 80)
            for method in METHODS
            for cells in (0.0, 0.05)
        ),
        1,
    )


def factor_fit(cells: float, method: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    n = 400
    right = "g + h + x1 + x2 + x3 + x1:h"
    data = design(n, 3, 2, "chain", seed).data
    data = data.assign(g=rng.choice(["a", "b", "c"], n, p=[0.5, 0.35, 0.15]), h=rng.choice(["no", "yes"], n))
    data["x2"] += data["g"] == "b"
    models = [smf.ols(f"{response} ~ {right}", data) for response in ("y1", "y2")]
    truth = pd.DataFrame(rng.normal(0, 0.7, (8, 2)), models[0].exog_names)
    data[["y1", "y2"]] = models[0].exog @ truth.to_numpy() + 0.7 * rng.standard_normal((n, 2))
    classical = [smf.ols(f"{response} ~ {right}", data).fit() for response in ("y1", "y2")]
    numbers = data.select_dtypes("number")
    data[numbers.columns] += (
        6 * numbers.std().to_numpy() * rng.choice([-1, 0, 1], (n, 5), p=[cells / 2, 1 - cells, cells / 2])
    )

    fit = cellmr(f"y1 + y2 ~ {right}", data, method=method)
    terms = fit.params.index
    truth = truth.rename({"x1:h[T.yes]": terms[-1]}).loc[terms].to_numpy()
    ols = np.column_stack([each.params.rename({"x1:h[T.yes]": terms[-1]})[terms] for each in classical])
    gaps = np.abs(fit.params - (truth if cells else ols)).to_numpy() / fit.bse.to_numpy()
    holds = covered(fit.conf_int(0.1), truth)
    return {
        "within 3 errors": 100 * np.mean(gaps < 3),
        "all coefficients cover": 100 * holds.mean(),
        "factors' cover": 100 * holds[["[" in term for term in terms]].mean(),
    }


def factors() -> None:
    """percent; two factors and an interaction, n = 400; against least squares, or with bad cells the truth"""
    show(
        (
            {"method": method, "bad cells": f"{cells:.0%}"} | average(partial(factor_fit, cells, method), 120)
            for method in METHODS
            for cells in (0.0, 0.05)
        ),
        1,
    )


if __name__ == "__main__":
    main(other, tests, factors)
