"""Time one method on one table, in a process of its own so that the peak memory is its own. `speed.py` calls it.

usage: one_run.py METHOD TABLE.npy P OPTIONS_AS_JSON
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


def cellmcd(values: np.ndarray, p: int) -> np.ndarray:
    from robpy.covariance import CellMCD

    fit = CellMCD().fit(values.copy())
    return plugin(np.ravel(fit.location_), np.asarray(fit.covariance_), p)


def rlm(values: np.ndarray, p: int) -> np.ndarray:
    from statsmodels.robust.robust_linear_model import RLM

    x = np.column_stack([np.ones(len(values)), values[:, :p]])
    return np.column_stack([RLM(y, x).fit().params for y in values[:, p:].T])


def mm(values: np.ndarray, p: int) -> np.ndarray:
    from statsmodels.robust.resistant_linear_model import RLMDetSMM

    x = np.column_stack([np.ones(len(values)), values[:, :p]])
    return np.column_stack([RLMDetSMM(y, x).fit().params for y in values[:, p:].T])


def cellreg(
    values: np.ndarray, p: int, resamples: int = 0, path: str = "", estimator: str = "auto", **options: Any
) -> Any:
    import pandas as pd

    from cellreg import cellmr
    from cellreg.engine import kernels

    kernels.native = kernels.load(path or kernels.path)
    names = [f"x{j}" for j in range(p)] + [f"y{j}" for j in range(values.shape[1] - p)]
    data = pd.DataFrame(values, columns=names, copy=False)
    return cellmr(" + ".join(names[p:]) + " ~ .", data, method=estimator, n_boot=resamples or 1000, **options)


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage includes the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(method: str, table: str, p: str, as_json: str) -> None:
    run = globals()[method]
    values = np.load(table)
    options = json.loads(as_json)
    run(values[:100, [0, 1, -1]], 2)  # so that no import is timed
    start = time.perf_counter()
    fit = run(values, int(p), **options)
    out = {"fit": time.perf_counter() - start, "intervals": np.nan}
    if options.get("resamples"):
        fit.conf_int()
        out["intervals"] = time.perf_counter() - start - out["fit"]
    print(json.dumps(out | {"GB": peak_bytes() / 1e9, "params": np.asarray(getattr(fit, "params", fit)).tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
