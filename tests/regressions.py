"""Simulated regressions with known truth, for the tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellreg.engine.estimators.cellmr.resamplers import indirect_resampler
from cellreg.engine.estimators.cellmr.sample import plain_sample


@dataclass
class Regression:
    data: pd.DataFrame
    formula: str
    params: np.ndarray  # (1 + p, q)
    bad_cells: np.ndarray
    bad_cases: np.ndarray


def regression(n=200, p=5, q=3, *, seed=0, correlation=0.5, cells=0.0, cases=0.0, missing=0.0, bend=None):
    """Unit-variance columns, noise of 0.5, intercepts of 50; bad cells, and the cells of bad rows, are 6 off."""
    rng = np.random.default_rng(seed)
    cov = correlation ** np.abs(np.subtract.outer(range(p), range(p)))
    x = rng.standard_normal((n, p)) @ np.linalg.cholesky(cov).T
    x = x if bend is None else bend(x)
    slopes = rng.standard_normal((p, q))
    slopes *= np.sqrt(0.75 / np.einsum("jk,jl,lk->k", slopes, cov, slopes))
    values = np.hstack([x, 50 + x @ slopes + 0.5 * rng.standard_normal((n, q))])
    bad_cases, gaps = np.arange(n) < cases * n, rng.random(values.shape) < missing
    bad_cells = (rng.random(values.shape) < cells) & ~bad_cases[:, None] & ~gaps
    values += 6 * rng.choice([-1, 1], values.shape) * (bad_cells | bad_cases[:, None])
    values[gaps] = np.nan
    responses = [f"y{j + 1}" for j in range(q)]
    data = pd.DataFrame(values, columns=[f"x{j + 1}" for j in range(p)] + responses)
    return Regression(data, " + ".join(responses) + " ~ .", np.vstack([np.full(q, 50), slopes]), bad_cells, bad_cases)


def least_squares(data, p):
    values = data.dropna().to_numpy()
    return np.linalg.lstsq(np.column_stack([np.ones(len(values)), values[:, :p]]), values[:, p:], rcond=None)[0]


def standardised(data):
    values = data.to_numpy()
    offsets = values - np.nanmedian(values, axis=0)
    return offsets / (1.4826 * np.nanmedian(np.abs(offsets), axis=0))


def coverage(ends, truth):
    """Whether each interval of `conf_int` holds its coefficient, shaped like `truth` (terms, responses)."""
    flat = truth.T.ravel()
    return ((ends["lower"] <= flat) & (flat <= ends["upper"])).to_numpy().reshape(truth.T.shape).T


def resampler_of(z, *arguments):
    """cellBoot's resampler of the standardised rows as they are, without screening."""
    return indirect_resampler(plain_sample(z, np.arange(len(z))), *arguments)
