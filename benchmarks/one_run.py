"""Time one method on one table, in a process of its own so that the peak memory is its own. `speed.py` calls it.

usage: one_run.py METHOD TABLE.npy P REPEATS OPTIONS_AS_JSON
"""

import json
import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np


def plugin(mean: np.ndarray, cov: np.ndarray, p: int) -> np.ndarray:
    slopes = np.linalg.lstsq(cov[:p, :p], cov[:p, p:], rcond=None)[0]
    return np.vstack([mean[p:] - mean[:p] @ slopes, slopes])


def mincovdet(values: np.ndarray, p: int, **_: Any) -> np.ndarray:
    from sklearn.covariance import MinCovDet

    fit = MinCovDet(random_state=0).fit(values)
    return plugin(fit.location_, fit.covariance_, p)


def cellmcd(values: np.ndarray, p: int, **_: Any) -> np.ndarray:
    from robpy.covariance import CellMCD

    fit = CellMCD().fit(values.copy())
    return plugin(np.ravel(fit.location_), np.asarray(fit.covariance_), p)


def rlm(values: np.ndarray, p: int, resamples: int = 0, **_: Any) -> np.ndarray:
    from statsmodels.robust.robust_linear_model import RLM

    def fit(rows: np.ndarray) -> np.ndarray:
        x = np.column_stack([np.ones(len(rows)), rows[:, :p]])
        return np.column_stack([RLM(y, x).fit().params for y in rows[:, p:].T])

    for rows in np.random.default_rng(0).integers(len(values), size=(resamples, len(values))):
        fit(values[rows])
    return fit(values)


def cellreg(values: np.ndarray, p: int, resamples: int = 0, flags: bool = False, **options: Any) -> np.ndarray:
    import pandas as pd

    from cellreg import cellmr

    names = [f"x{j}" for j in range(p)] + [f"y{j}" for j in range(values.shape[1] - p)]
    data = pd.DataFrame(values, columns=names, copy=False)
    fit = cellmr(" + ".join(names[p:]) + " ~ .", data, n_boot=resamples or 1000, **options)
    if resamples:
        fit.conf_int()
    if flags:
        fit.outlying_cells()
    return fit.params.to_numpy()


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage includes the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(method: str, table: str, p: str, repeats: str, options: str) -> None:
    run, values, seconds = globals()[method], np.load(table), []
    run(values[:100, [0, 1, -1]], 2)  # so that no import is timed
    for _ in range(int(repeats)):
        start = time.perf_counter()
        params = run(values, int(p), **json.loads(options))
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"seconds": min(seconds), "GB": peak_bytes() / 1e9, "params": params.tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
