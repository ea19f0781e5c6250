"""Time, peak memory and error, on one thread. `python benchmarks/speed.py [usual] [peers] [scale] [workers] [start]`"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from designs import design, main, show

from cellreg.simulate import Sample, paper_design

HERE = Path(__file__).resolve().parent
ROBPY = HERE.parent / ".venv-robpy" / "bin" / "python"
ONE_THREAD = os.environ | dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run(method: str, sample: Sample, repeats: int = 1, **options: Any) -> dict[str, float]:
    """The best time of `repeats` runs, the process's peak memory, and the error; NaN if the method fails."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "table.npy"
        np.save(table, sample.data.to_numpy())
        python = ROBPY if method == "cellmcd" else sys.executable
        command = [python, HERE / "one_run.py", method, table, len(sample.slopes), repeats, json.dumps(options)]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=ONE_THREAD)
    if done.returncode:
        print(f"{method} failed: {done.stderr.strip().splitlines()[-1]}", file=sys.stderr)
        return dict.fromkeys(("seconds", "GB", "error"), np.nan)
    result = json.loads(done.stdout.splitlines()[-1])
    return {"seconds": result["seconds"], "GB": result["GB"], "error": sample.error(np.array(result["params"]))}


def mixed(n: int, p: int) -> Sample:
    return paper_design(n, p, scenario="mixed", gamma=7)


def everyday(n: int, p: int) -> Sample:
    return design(n, p, 3, "chain", 0, cells=0.025, cases=0.025)


def peers() -> None:
    """side by side; a unit is MinCovDet's time on the same table"""

    def rows(work: str, sample: Sample, repeats: int, others: list[str], **options: Any) -> Any:
        results = {"MinCovDet": run("mincovdet", sample, 2 * repeats - 1)}
        results["cellMR"] = run("cellreg", sample, repeats, refine=False, **options)
        if "resamples" not in options:
            results["cellMR, with flags"] = run("cellreg", sample, repeats, flags=True, refine=False, **options)
        results["cellMR, refined"] = run("cellreg", sample, repeats, refine=True, **options)
        names = {"rlm": "RLM for each response", "cellmcd": "cellMCD (robpy)"}
        results |= {names[name]: run(name, sample, **options) for name in others}
        for index, (name, result) in enumerate(results.items()):
            units = result["seconds"] / results["MinCovDet"]["seconds"]
            yield {"work": "" if index else work, "method": name, "units": units} | result

    studies = [
        rows("n = 100, p = q = 10, tuned fit", mixed(100, 10), 5, ["rlm", "cellmcd"]),
        rows("the same, rank and ridge given", mixed(100, 10), 10, [], rank=10, ridge=0.01),
        rows("n = 100, p = q = 25, tuned fit", mixed(100, 25), 3, ["rlm", "cellmcd"]),
        rows("n = 400, p = q = 10, and 1,000 resamples", mixed(400, 10), 3, ["rlm"], resamples=1000),
        rows("n = 400, p = q = 30, and 1,000 resamples", mixed(400, 30), 2, [], resamples=1000),
        rows("n = 100,000, p = 20, q = 3, tuned fit", everyday(100_000, 20), 1, ["rlm"]),
    ]
    show(row for study in studies for row in study)


def usual() -> None:
    """the default fit and the refinement, each with flags and intervals; a unit is MinCovDet's time"""

    def rows(work: str, sample: Sample, repeats: int) -> Any:
        unit = run("mincovdet", sample, 2 * repeats - 1)["seconds"]
        for name, refine in ("default", "auto"), ("refined", True):
            result = run("cellreg", sample, repeats, flags=True, resamples=1000, refine=refine)
            yield {"work": work, "method": name, "units": result["seconds"] / unit} | result

    studies = [rows(f"n = {n}, p = q = {p}", mixed(n, p), 2) for n, p in ((100, 10), (400, 10), (400, 30))]
    studies.append(rows("n = 100,000, p = 20, q = 3", everyday(100_000, 20), 1))
    show(row for study in studies for row in study)


def scale() -> None:
    """long and wide tables"""

    def row(work: str, sample: Sample, **options: Any) -> dict[str, Any]:
        results = {
            method: run("cellreg", sample, refine=method == "refined", **options) for method in ("cellMR", "refined")
        }
        return {"work": work} | {
            f"{method}: {key}": value for method, each in results.items() for key, value in each.items()
        }

    def rows() -> Any:
        for n in (10_000, 100_000, 1_000_000):
            yield row(f"n = {n:,}, p = 20, q = 3: fit and flags", everyday(n, 20), flags=True)
        yield row("n = 100,000, p = 20, q = 3: fit and intervals", everyday(100_000, 20), resamples=1000)
        yield row(
            "n = 59, p = 50, q = 3: fit and intervals", design(59, 50, 3, "factor", 0, cells=0.05), resamples=1000
        )
        yield row("n = 400, p = q = 60: fit and intervals", mixed(400, 60), resamples=1000)
        for p in (2000, 5000):
            yield row(f"n = 100, p = {p:,}, q = 3: fit", design(100, p, 3, "factor", 0, cells=0.05))

    show(rows())


def workers() -> None:
    """n = 400, p = q = 30: a fit and 12,000 resamples; the best of two runs"""
    seconds = {jobs: run("cellreg", mixed(400, 30), 2, resamples=12_000, n_jobs=jobs)["seconds"] for jobs in (1, 2)}
    show({"n_jobs": jobs, "seconds": time, "speed-up": seconds[1] / time} for jobs, time in seconds.items())


def start() -> None:
    """what `import cellreg` adds to importing pandas and patsy"""
    code = "import pandas, patsy, time; t = time.perf_counter(); import cellreg; print(time.perf_counter() - t)"
    show([{"seconds": min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))}])


if __name__ == "__main__":
    main(usual, peers, scale, workers, start)
