"""Simulated regressions besides the paper's, and the reference fits that the benchmarks share."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cellreg.simulate import Sample, replicate

METHODS = ("cellMR", "refined")
SHAPES = ("skewed", "heavy-tailed", "count", "quadratic")


def predictors(n: int, p: int, structure: str, rng: np.random.Generator) -> np.ndarray:
    """Rows (n, p) of mean 0 and variance 1: "unrelated", "chain", "factor", or one of `SHAPES`, made from a chain."""
    x = rng.standard_normal((n, p))
    if structure == "factor":
        x = rng.standard_normal((n, 3)) @ rng.standard_normal((3, p)) + 0.6 * x
    elif structure != "unrelated":
        x = x @ np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(range(p), range(p)))).T
    if structure == "skewed":
        x = np.exp(0.7 * x)
    elif structure == "heavy-tailed":
        x /= np.sqrt(rng.chisquare(3, x.shape) / 3)
    elif structure == "count":
        x = 1.0 * rng.poisson(3 * np.exp(0.5 * x))
    elif structure == "quadratic":
        x[:, p // 2 :] = x[:, : p - p // 2] ** 2
    return (x - x.mean(0)) / x.std(0)


def design(
    n: int,
    p: int,
    q: int,
    structure: str,
    seed: int,
    *,
    cells: float = 0.0,
    cases: float = 0.0,
    missing: float = 0.0,
    sizes: tuple[float, float] = (6, 6),
    null: int = 0,
) -> Sample:
    """R² is 0.75. Bad cells, and all cells of bad cases, move by `sizes` standard deviations with random signs.

    The first `null` predictors have no effect.
    """
    rng = np.random.default_rng(seed)
    population = predictors(max(n, min(20_000, 10_000_000 // p)), p, structure, rng)
    cov_x = np.atleast_2d(np.cov(population.T))
    x = population[:n]
    slopes = rng.standard_normal((p, q))
    slopes[:null] = 0
    slopes *= np.sqrt(0.75 / np.einsum("jk,jl,lk->k", slopes, cov_x, slopes))
    values = np.hstack([x, 5 + x @ slopes + 0.5 * rng.standard_normal((n, q))])
    bad_cases = rng.permutation(n) < cases * n
    absent = rng.random(values.shape) < missing
    bad_cells = (rng.random(values.shape) < cells) & ~bad_cases[:, None] & ~absent
    values += (bad_cells | bad_cases[:, None]) * rng.choice([-1, 1], values.shape) * rng.uniform(*sizes, values.shape)
    values[absent] = np.nan
    responses = [f"y{j + 1}" for j in range(q)]
    data = pd.DataFrame(values, columns=[f"x{j + 1}" for j in range(p)] + responses)
    formula = " + ".join(responses) + " ~ ."
    return Sample(data, formula, np.full(q, 5.0), slopes, cov_x, np.full(q, 0.25), bad_cells, bad_cases)


def plugin(mean: np.ndarray, cov: np.ndarray, p: int, penalty: float) -> np.ndarray:
    """The coefficients (1 + p, q) that a mean and a covariance imply."""
    slopes = np.linalg.solve(cov[:p, :p] * (1 + penalty * np.eye(p)), cov[:p, p:])
    return np.vstack([mean[p:] - mean[:p] @ slopes, slopes])


def best_ridge(sample: Sample) -> np.ndarray:
    """Gaussian EM on all observed cells, with the penalty that is best given the truth."""
    values = sample.data.to_numpy()
    absent = np.isnan(values)
    mean = np.nanmean(values, 0)
    cov = np.diag(np.nanvar(values, 0))
    floor = 0.003 * cov
    for _ in range(20 if absent.any() else 1):
        precision = np.linalg.inv(cov)
        offsets = np.where(absent, 0, values - mean)
        imputation_cov = np.zeros_like(cov)
        for row, gap in zip(offsets, absent, strict=True):
            conditional = np.linalg.inv(precision[np.ix_(gap, gap)])
            row[gap] = -conditional @ (precision[gap] @ row)
            imputation_cov[np.ix_(gap, gap)] += conditional
        mean = mean + offsets.mean(0)
        cov = np.cov(offsets.T, bias=True) + imputation_cov / len(values) + floor
    penalties = 0, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10
    return min((plugin(mean, cov, len(sample.slopes), each) for each in penalties), key=sample.error)


def oracle(sample: Sample) -> np.ndarray:
    """The same, when told which cells and cases are bad."""
    return best_ridge(replace(sample, data=sample.data.mask(sample.bad_cells)[~sample.bad_cases]))


def average(measure: Callable[[int], dict[str, float]], replications: int) -> dict[str, float]:
    """The means of `measure(seed)`, on all cores."""
    return {"samples": replications} | pd.DataFrame(
        replicate(partial(_quietly, measure), replications, n_jobs=-1)
    ).mean().to_dict()


def _quietly(measure: Callable[[int], dict[str, float]], seed: int) -> dict[str, float]:
    """The studies put the methods to data that they warn of, on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return measure(seed)


def show(rows: Iterable[dict[str, Any]], digits: int = 2) -> None:
    """Print a Markdown table, row by row as the results arrive."""
    for index, row in enumerate(rows):
        if not index:
            print("", "| " + " | ".join(row) + " |", "|---" * len(row) + "|", sep="\n")
        cells = (f"{value:.{digits}f}" if isinstance(value, float) else str(value) for value in row.values())
        print("| " + " | ".join("" if cell == "nan" else cell for cell in cells) + " |", flush=True)


def main(*studies: Callable[[], None]) -> None:
    """Run the studies named on the command line, or all."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", metavar="study", help=", ".join(by_name))
    for name in parser.parse_args().names or by_name:
        print(f"\n{name}: {by_name[name].__doc__}")
        by_name[name]()
