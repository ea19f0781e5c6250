"""Time, peak memory and error, on one thread. `python benchmarks/speed.py [usual] [peers] [scale] ...`"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import tables
from designs import METHODS, design, main, show
from sklearn.covariance import MinCovDet
from threadpoolctl import threadpool_limits

from cellreg import CellMRResults, cellmr
from cellreg.datasets import load_nci60
from cellreg.engine import kernels
from cellreg.simulate import Sample, paper_design

HERE = Path(__file__).resolve().parent
ROBPY = HERE.parent / ".venv-robpy" / "bin" / "python"
ONE_THREAD = os.environ | dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
REAL = ["AER/CASchools", "AER/PSID1976", "ggplot2/diamonds", "MASS/Boston", "modeldata/ames"]
LMROB = """rows <- read.csv("%s")
fit <- function() for (y in c(%s)) summary(robustbase::lmrob(reformulate("%s", y), rows))
suppressWarnings(cat(min(replicate(3, system.time(fit())[["elapsed"]]))))"""
Table = tuple[str, pd.DataFrame]


def run(method: str, values: np.ndarray, p: int, **options: Any) -> dict[str, Any]:
    """What one_run.py measures in a process of its own; nothing if the method fails or is not installed."""
    python = ROBPY if method == "cellmcd" else Path(sys.executable)
    if not python.exists():
        return {}
    with tempfile.TemporaryDirectory() as folder:
        np.save(table := Path(folder) / "table.npy", values)
        command = [python, HERE / "one_run.py", method, table, p, json.dumps(options)]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=ONE_THREAD)
    if done.returncode:
        print(f"{method} failed: {done.stderr.strip().splitlines()[-1]}", file=sys.stderr)
        return {}
    return json.loads(done.stdout.splitlines()[-1])


def ours(sample: Sample, **options: Any) -> dict[str, float]:
    found = run("cellreg", sample.data.to_numpy(), len(sample.slopes), **options)
    return {"error": sample.error(np.array(found.pop("params")))} | found


def lmrob(formula: str, data: pd.DataFrame) -> float:
    """The seconds that R's robustbase takes for a summary of each response; NaN where it is not installed."""
    if not shutil.which("Rscript"):
        return np.nan
    left, right = formula.split(" ~ ")
    right = " + ".join(data.columns.difference(left.split(" + "))) if right == "." else right
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(table := Path(folder) / "table.csv", index=False)
        code = LMROB % (table.as_posix(), ", ".join(f'"{name}"' for name in left.split(" + ")), right)
        done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, env=ONE_THREAD)
    return np.nan if done.returncode else float(done.stdout)


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        work()
    return time.perf_counter() - start


def unit(data: pd.DataFrame) -> float:
    return seconds(partial(MinCovDet(random_state=0).fit, data.select_dtypes("number").to_numpy()))


def mixed(n: int, p: int, seed: int = 0) -> Sample:
    return paper_design(n, p, scenario="mixed", gamma=6, random_state=seed)


def everyday(n: int, structure: str = "chain") -> Sample:
    return design(n, 20, 3, structure, 0, cells=0.025, cases=0.025)


def contaminated(source: str) -> Table:
    rng = np.random.default_rng(0)
    return tables.TABLES[source], tables.contaminate(tables.split(source, rng)[0], tables.load(source)[0], rng)


@dataclass(frozen=True)
class Work:
    name: str
    tables: list[Table]
    finish: Callable[[CellMRResults], Any]
    options: dict[str, Any] = field(default_factory=dict)
    unit_table: pd.DataFrame | None = None  # for a table that MinCovDet cannot fit


def simulated(n: int, p: int) -> list[Table]:
    return [((sample := mixed(n, p, seed)).formula, sample.data) for seed in range(5)]


def genes(count: int) -> Table:
    """The NCI-60 genes if CELLREG_DATA names them, and else as many simulated ones."""
    rng = np.random.default_rng(0)
    found = load_nci60().gene.to_numpy() if os.environ.get("CELLREG_DATA") else rng.standard_t(5, (59, 22_283))
    data = pd.DataFrame(found[:, :count]).add_prefix("g")
    return ". ~ arm + age", pd.concat(
        [data, pd.DataFrame({"arm": np.arange(59) % 2, "age": rng.normal(size=59)})], axis=1
    )


def works() -> Iterator[Work]:
    def summary(fit: CellMRResults) -> str:
        return str(fit.summary())

    flags = CellMRResults.outlying_cells
    intervals = CellMRResults.conf_int
    params = attrgetter("params")
    for p in 10, 25:
        yield Work(f"n = 100, p = q = {p}: fit and flags", simulated(100, p), flags)
    for p in 10, 30:
        yield Work(f"n = 400, p = q = {p}: fit and 1,000 resamples", simulated(400, p), intervals)
        yield Work("the same, by the refinement", simulated(400, p), intervals, {"method": "refined"})
    given = {"rank": 10, "ridge": 0.01, "method": "cellMR"}
    yield Work("n = 100, p = q = 10: cellMR's `params` at a given rank and ridge", simulated(100, 10), params, given)
    yield Work("a contaminated real table of 300 rows: fit and summary", list(map(contaminated, REAL)), summary)
    wide = [((sample := design(100, 300, 1, "chain", seed, cells=0.05)).formula, sample.data) for seed in range(3)]
    for penalty in "ridge", "lasso":
        yield Work(
            f"n = 100, p = 300: `params` under {penalty}", wide, params, {"penalty": penalty}, mixed(400, 10).data
        )
    adjusted = partial(CellMRResults.tidy, adjust="fdr_bh")
    yield Work("n = 59, 22,283 responses: adjusted p-values", [genes(22_283)], adjusted, {}, mixed(400, 10).data)


def units(work: Work, path: str) -> float:
    """The median over the tables, each timed between two runs of MinCovDet, since a shared machine's speed drifts."""
    ratios = []
    for formula, data in work.tables:
        reference = data if work.unit_table is None else work.unit_table
        with patch.object(kernels, "native", kernels.load(path)):
            before = unit(reference)
            taken = seconds(lambda table=(formula, data): work.finish(cellmr(*table, **work.options)))
        ratios.append(2 * taken / (before + unit(reference)))
    return float(np.median(ratios))


def usual() -> None:
    """in units of MinCovDet's time on the same table, for each path of the kernels, beside R's lmrob"""

    def rows() -> Iterator[dict[str, Any]]:
        for work in works():
            formula, data = work.tables[0]
            out = {
                "work": work.name,
                "unit, s": min(unit(data if work.unit_table is None else work.unit_table) for _ in "ab"),
            }
            out |= {path: units(work, path) for path in paths}
            peers = [] if work.options or work.unit_table is not None else work.tables[: 1 if "." in formula else 5]
            yield out | {"lmrob": float(np.median([lmrob(*each) / unit(each[1]) for each in peers] or np.nan))}
        sample = everyday(100_000)
        out = {"work": "n = 100,000, p = 20, q = 3: fit and 1,000 resamples", "unit, s": unit(sample.data)}
        found = {path: ours(sample, resamples=1000, path=path) for path in paths}
        yield (
            out
            | {path: (each["fit"] + each["intervals"]) / out["unit, s"] for path, each in found.items()}
            | {"lmrob": np.nan}
        )

    paths = kernels.available()[::-1]
    with threadpool_limits(1):
        seconds(lambda: str(cellmr(*contaminated(REAL[0]), penalty="lasso").summary()))  # so that no import is timed
        show(rows())


def peers() -> None:
    """Python's robust fits, in the same units; they neither resample nor look for bad cells, but for cellMCD"""
    methods = {"RLM": "rlm", "MM": "mm", "cellMCD": "cellmcd"}
    show(
        {"table": f"n = {n}, p = q = 10"}
        | {name: run(method, data.to_numpy(), 10).get("fit", np.nan) / unit(data) for name, method in methods.items()}
        for n, data in [(100, mixed(100, 10).data)]
    )


def responses() -> None:
    """n = 59: the seconds of a fit with its intervals, and the peak memory, as the responses grow"""
    found = {
        q: run("cellreg", genes(q)[1].iloc[:, ::-1].to_numpy(float), 2, resamples=1000) for q in (2000, 6000, 20_000)
    }
    show(
        {"responses": f"{q:,}", "seconds": each["fit"] + each["intervals"], "GB": each["GB"]}
        for q, each in found.items()
    )


def both_fits(sample: Sample, **options: Any) -> dict[str, float]:
    found = {method: ours(sample, estimator=method, **options) for method in METHODS}
    return {f"{name}: {key}": each[key] for name, each in found.items() for key in ("fit", "intervals", "GB", "error")}


def scale() -> None:
    """p = 20, q = 3: the seconds of a fit and of its 1,000 resamples"""
    show(
        {"predictors": name, "n": f"{n:,}"} | both_fits(everyday(n, structure), resamples=1000)
        for name, structure in {"Gaussian": "chain", "skewed": "skewed"}.items()
        for n in (10_000, 100_000, 1_000_000)
    )


def large() -> None:
    """the same for many columns"""
    wide = partial(design, q=3, structure="factor", seed=0, cells=0.05)
    samples = {"n = 59, p = 50, q = 3": (wide(59, 50), 1000), "n = 400, p = q = 60": (mixed(400, 60), 1000)}
    samples["n = 100, p = 2,000, q = 3"] = wide(100, 2000), 0
    show({"table": name} | both_fits(sample, resamples=count) for name, (sample, count) in samples.items())


def workers() -> None:
    """n = 400, p = q = 30: the seconds of 20,000 of cellBoot's resamples"""
    found = {jobs: ours(mixed(400, 30), resamples=20_000, n_jobs=jobs)["intervals"] for jobs in (1, 2)}
    show({"n_jobs": jobs, "seconds": taken, "speed-up": found[1] / taken} for jobs, taken in found.items())


def start() -> None:
    """the seconds of a whole process; the best of five"""
    programs = {
        "import pandas, patsy": "import pandas, patsy",
        "import cellreg": "import cellreg",
        "a first summary of pulpfiber": "from cellreg import cellmr, datasets\n"
        "str(cellmr('Y1 + Y2 + Y3 + Y4 ~ .', datasets.load_pulpfiber()).summary())",
    }
    process = partial(subprocess.run, check=True, capture_output=True, env=ONE_THREAD)
    show(
        {"program": name, "seconds": min(seconds(partial(process, [sys.executable, "-c", code])) for _ in range(5))}
        for name, code in programs.items()
    )


if __name__ == "__main__":
    main(usual, peers, scale, large, responses, workers, start)
