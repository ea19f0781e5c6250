"""The simulation designs of Centofanti, Hubert and Rousseeuw (2026), and replications that run anywhere."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.errors import CellRegError
from cellreg.options import is_number, read_seed, read_workers, whole_number

__all__ = ["Sample", "paper_design", "replicate"]

_Result = TypeVar("_Result")
# How each scenario divides `fraction` between cells and cases.
_SCENARIOS = {"clean": (0.0, 0.0), "cellwise": (1.0, 0.0), "casewise": (0.0, 1.0), "mixed": (0.5, 0.5)}
_NEIGHBOUR_CORRELATION = -0.4
_SLOPE_SD = 0.2
_SIGNAL_TO_NOISE = 10


@dataclass(frozen=True, eq=False)
class Sample:
    """A simulated table, with the truth behind it. Clean predictors have mean 0.

    Attributes
    ----------
    data : DataFrame, shape (n, p + q)
        The predictors ``x1`` to ``xp``, then the responses ``y1`` to ``yq``.
    formula : str
        Every response on every predictor.
    intercept : ndarray, shape (q,)
    slopes : ndarray, shape (p, q)
    cov_x : ndarray, shape (p, p)
        The covariance of the clean predictors.
    noise_variances : ndarray, shape (q,)
        Of the errors, which are independent.
    bad_cells : ndarray of bool, shape (n, p + q)
        The cellwise outliers. None of them is missing, or lies in a bad case.
    bad_cases : ndarray of bool, shape (n,)
        The casewise outliers.
    """

    data: pd.DataFrame
    formula: str
    intercept: Floats
    slopes: Floats
    cov_x: Floats
    noise_variances: Floats
    bad_cells: Flags
    bad_cases: Flags

    def error(self, params: ArrayLike) -> float:
        """The expected squared prediction error on clean rows, over that of the true coefficients.

        Parameters
        ----------
        params : DataFrame or array, shape (1 + p, q)
            The intercepts, then the slopes, like `CellMRResults.params`. A frame with the sample's names is read
            by name, anything else by position.

        Returns
        -------
        float
            1 is perfect. In the paper's design, predicting the mean gives 11.
        """
        p, q = self.slopes.shape
        terms = ["Intercept", *self.data.columns[:p]]
        responses = list(self.data.columns[p:])
        if isinstance(params, pd.DataFrame):
            rows = terms if set(params.index) == set(terms) else slice(None)
            params = params.loc[rows, responses if set(params.columns) == set(responses) else slice(None)]
        values = np.asarray(params, dtype=float)
        if values.shape != (1 + p, q):
            raise CellRegError(
                f"params has shape {values.shape}, but this sample needs {(1 + p, q)}: a row of intercepts, then a "
                "row for each predictor."
            )
        intercept_error = values[0] - self.intercept
        slope_error = values[1:] - self.slopes
        excess = intercept_error @ intercept_error + np.sum(slope_error * (self.cov_x @ slope_error))
        return float(1 + excess / self.noise_variances.sum())


def paper_design(
    n: int,
    p: int,
    *,
    q: int | None = None,
    scenario: str = "clean",
    gamma: float = 0.0,
    fraction: float = 0.2,
    missing: float = 0.0,
    random_state: int | None = 0,
) -> Sample:
    """Draw a sample from the paper's design.

    Predictors j and l are Gaussian with covariance (-0.4)^|j - l|, slopes are drawn from N(0, 0.04), intercepts are
    0, and the signal has ten times the variance of the noise. One seed gives the same clean table in every scenario.

    Parameters
    ----------
    n, p : int
        The numbers of rows and of predictors.
    q : int, optional
        The number of responses; p by default.
    scenario : {"clean", "cellwise", "casewise", "mixed"}
        A bad cell is `gamma` times its column's variance. A bad case is moved by a Mahalanobis distance of
        0.2 `gamma` (p + q)^1.5 along the axis of least variance. "mixed" has half of `fraction` of each.
    gamma : float
        How far out the outliers lie. As in the paper, 0 stands for clean data in every scenario.
    fraction : float
        The proportion of cells, or of rows, that are contaminated.
    missing : float
        The proportion of cells, chosen at random, that are then set to NaN.
    random_state : int or None
        None takes a fresh seed.

    Returns
    -------
    Sample

    Examples
    --------
    >>> sample = paper_design(100, 10, scenario="cellwise", gamma=6)
    >>> sample.data.shape, int(sample.bad_cells.sum())
    ((100, 20), 400)
    """
    n = whole_number("n", n, 1)
    p = whole_number("p", p, 1)
    q = p if q is None else whole_number("q", q, 1)
    _check_contamination(scenario, gamma, fraction, missing)
    rng = np.random.default_rng(read_seed(random_state))
    d = p + q

    cov_x = _NEIGHBOUR_CORRELATION ** np.abs(np.arange(p) - np.arange(p)[:, None])
    slopes = rng.normal(0, _SLOPE_SD, (p, q))
    cross = cov_x @ slopes
    noise = np.full(q, np.sum(slopes * cross) / q / _SIGNAL_TO_NOISE)
    cov = np.block([[cov_x, cross], [cross.T, slopes.T @ cross + np.diag(noise)]])
    values = rng.standard_normal((n, d)) @ np.linalg.cholesky(cov).T

    contaminated = fraction if gamma != 0 else 0.0
    cell_fraction, case_fraction = (part * contaminated for part in _SCENARIOS[scenario])
    cell_rng, case_rng, missing_rng = rng.spawn(3)
    cases = _choose(case_rng, (n,), case_fraction)
    cells = _choose(cell_rng, (n, d), cell_fraction) & ~cases[:, None]
    is_missing = _choose(missing_rng, (n, d), missing)
    np.copyto(values, gamma * np.diag(cov), where=cells)
    if cases.any():
        variances, axes = np.linalg.eigh(cov)
        axis = axes[:, 0] * np.sign(axes[np.abs(axes[:, 0]).argmax(), 0])  # LAPACK builds differ in the sign
        values[cases] += 0.2 * gamma * d * math.sqrt(d * variances[0]) * axis
    values[is_missing] = np.nan

    predictors = [f"x{j + 1}" for j in range(p)]
    responses = [f"y{j + 1}" for j in range(q)]
    data = pd.DataFrame(values, columns=predictors + responses, copy=False)
    return Sample(
        data=data,
        formula=" + ".join(responses) + " ~ .",
        intercept=np.zeros(q),
        slopes=slopes,
        cov_x=cov_x,
        noise_variances=noise,
        bad_cells=cells & ~is_missing,
        bad_cases=cases,
    )


def replicate(
    function: Callable[[int], _Result],
    replications: int,
    *,
    random_state: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[_Result]:
    """Call ``function(seed)`` once for each replication.

    The results are the same for any `n_jobs`, and on a Dask cluster under ``joblib.parallel_config(backend="dask")``.
    A longer run starts with the seeds of a shorter one.

    Parameters
    ----------
    function : callable
        Takes an integer below 2^32, from which it must draw all its randomness.
    replications : int
    random_state : int or None
        Decides the seeds, which all differ. None takes fresh ones.
    n_jobs, progress
        As in `cellmr`.

    Returns
    -------
    list, length `replications`

    Examples
    --------
    >>> replicate(lambda seed: paper_design(20, 2, random_state=seed).data.shape, 2)
    [(20, 4), (20, 4)]
    """
    if not callable(function):
        raise CellRegError(f"function must be a function of one integer seed; got {function!r:.60}.")
    count = whole_number("replications", replications, 1)
    workers = read_workers(n_jobs, progress)
    rng = np.random.default_rng(read_seed(random_state))
    seeds: dict[int, None] = {}
    while len(seeds) < count:
        seeds[int(rng.integers(2**32))] = None
    return workers.map(function, [(seed,) for seed in seeds], "replications")


def _check_contamination(scenario: str, gamma: float, fraction: float, missing: float) -> None:
    if not isinstance(scenario, str) or scenario not in _SCENARIOS:
        raise CellRegError(f"scenario must be one of {', '.join(map(repr, _SCENARIOS))}; got {scenario!r}.")
    if not is_number(gamma):
        raise CellRegError(f"gamma must be a finite number, such as 6 for far outliers; got {gamma!r}.")
    for name, proportion in (("fraction", fraction), ("missing", missing)):
        if not is_number(proportion) or not 0 <= proportion < 1:
            raise CellRegError(f"{name} must be at least 0 and below 1, such as 0.1 for 10%; got {proportion!r}.")


def _choose(rng: np.random.Generator, shape: tuple[int, ...], proportion: float) -> Flags:
    """Mark exactly this proportion of the entries, up to rounding."""
    chosen = np.zeros(math.prod(shape), dtype=bool)
    chosen[rng.choice(chosen.size, round(proportion * chosen.size), replace=False)] = True
    return chosen.reshape(shape)
