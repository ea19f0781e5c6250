"""The methods of the paper's simulation. Each takes a sample, and gives coefficients or their 90% intervals.

Coefficients are (1 + p, q), the intercept first, and intervals (2, 1 + p, q). A method may give only the first
responses. It raises ValueError where it fails.

Three rivals need software that cellreg does not depend on:

- SEST needs R with the package rrcov (on Debian, `apt-get install r-cran-rrcov`).
- CRM needs `pip install --no-deps twoblock`. Its licence restricts commercial use.
- cellMCD needs robpy, and so the Python of `make .venv-robpy/ready`.
"""

import atexit
import subprocess
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from designs import oracle
from one_run import cellmcd
from scipy import stats

from cellreg import cellmr
from cellreg.simulate import Sample

ALPHA = 0.1
RESAMPLES = 1000
CRM_RESPONSES = 3
Method = Callable[[Sample], np.ndarray]


def filled(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The design with its column of ones, and the responses; a missing value gets its column's median."""
    values = sample.data.fillna(sample.data.median()).to_numpy()
    p = len(sample.slopes)
    return np.column_stack([np.ones(len(values)), values[:, :p]]), values[:, p:]


def ours(sample: Sample, **options: Any) -> np.ndarray:
    return cellmr(sample.formula, sample.data, **options).params.to_numpy()


def corrected_as_printed(sample: Sample) -> np.ndarray:
    """The paper's indirect-inference estimate, which does not depend on the number of resamples."""
    return cellmr(sample.formula, sample.data, method="paper", n_boot=40).params_corrected.to_numpy()


def our_intervals(sample: Sample, **options: Any) -> np.ndarray:
    ends = cellmr(sample.formula, sample.data, **{"n_boot": RESAMPLES} | options).conf_int(ALPHA)
    p = len(sample.slopes)
    terms = ["Intercept", *sample.data.columns[:p]]
    responses = sample.data.columns[p:]
    return np.stack([ends[end].unstack("response").loc[terms, responses] for end in ("lower", "upper")])


def ridge(sample: Sample) -> np.ndarray:
    from sklearn.linear_model import RidgeCV

    x, y = filled(sample)
    fit = RidgeCV(np.logspace(-3, 5, 33)).fit(x[:, 1:], y)
    return np.vstack([fit.intercept_, fit.coef_.T])


def least_squares(sample: Sample) -> np.ndarray:
    return np.linalg.lstsq(*filled(sample), rcond=None)[0]


@cache
def r_process() -> subprocess.Popen:
    """One R process serves all samples, since R takes longer to start than to fit."""
    script = Path(__file__).with_name("s_estimator.R")
    process = subprocess.Popen(["Rscript", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    atexit.register(process.communicate)
    return process


def s_estimator(sample: Sample) -> np.ndarray:
    """The regression that the S-estimate of the joint location and scatter implies."""
    x, y = filled(sample)
    values = np.hstack([x[:, 1:], y])
    d = values.shape[1]
    p = len(sample.slopes)
    process = r_process()
    print(d, *values.ravel(), file=process.stdin, flush=True)
    answer = process.stdout.readline()
    if not answer:
        raise RuntimeError("R stopped. Is the package rrcov installed?")
    if answer.startswith("failed"):
        raise ValueError(answer)
    moments = np.array(answer.split(), dtype=float).reshape(d + 1, d)
    location = moments[0]
    scatter = moments[1:]
    slopes = np.linalg.solve(scatter[:p, :p], scatter[:p, p:])
    return np.vstack([location[p:] - location[:p] @ slopes, slopes])


def cellwise_m_regression(sample: Sample) -> np.ndarray:
    """CRM with its defaults. It fits one response at a time, and in this design a few stand for all."""
    from twoblock import crm

    x, y = filled(sample)
    fits = [crm(verbose=False).fit(x[:, 1:], response) for response in y.T[:CRM_RESPONSES]]
    return np.column_stack([np.append(fit.intercept_, fit.coef_) for fit in fits])


def least_squares_bootstrap(sample: Sample) -> np.ndarray:
    x, y = filled(sample)
    counts = np.random.default_rng(0).multinomial(len(x), np.full(len(x), 1 / len(x)), RESAMPLES)
    draws = [np.linalg.solve((weighted := x.T * each) @ x, weighted @ y) for each in counts]
    return np.quantile(draws, [ALPHA / 2, 1 - ALPHA / 2], axis=0)


def mcd_intervals(sample: Sample) -> np.ndarray:
    """Least squares on the rows that the MCD keeps, with the textbook intervals."""
    from sklearn.covariance import MinCovDet

    x, y = filled(sample)
    kept = MinCovDet(random_state=0).fit(np.hstack([x[:, 1:], y])).support_
    inverse = np.linalg.pinv(x[kept])
    freedom = kept.sum() - x.shape[1]
    params = inverse @ y[kept]
    variances = np.outer((inverse**2).sum(1), ((y - x @ params)[kept] ** 2).sum(0) / freedom)
    half_width = stats.t.ppf(1 - ALPHA / 2, freedom) * np.sqrt(variances)
    return np.stack([params - half_width, params + half_width])


def mm_intervals(sample: Sample) -> np.ndarray:
    """Of the first response alone. It is slow, and in this design any response stands for all."""
    from statsmodels.robust.resistant_linear_model import RLMDetSMM

    x, y = filled(sample)
    return RLMDetSMM(y[:, 0], x).fit().conf_int(ALPHA).T[..., None]


ERROR: dict[str, Method] = {
    "cellMR": partial(ours, method="cellMR"),
    "refined": partial(ours, method="refined"),
    "paper": partial(ours, method="paper"),
    "ridge": ridge,
    "MCD": lambda sample: mcd_intervals(sample).mean(0),
    "MM": lambda sample: mm_intervals(sample).mean(0),
    "SEST": s_estimator,
    "CRM": cellwise_m_regression,
    "oracle": oracle,
    "cellMCD": lambda sample: cellmcd(sample.data.to_numpy(), len(sample.slopes)),
}
COVERAGE: dict[str, Method] = {
    "cellMR": partial(our_intervals, method="cellMR"),
    "refined": partial(our_intervals, method="refined"),
    "paper": partial(our_intervals, method="paper", n_boot=200),
    "OLS": least_squares_bootstrap,
    "MCD": mcd_intervals,
    "MM": mm_intervals,
}
CONSISTENCY: dict[str, Method] = {
    "cellMR": ERROR["cellMR"],
    "refined": ERROR["refined"],
    "paper": ERROR["paper"],
    "paper-corrected": corrected_as_printed,
    "OLS": least_squares,
}
