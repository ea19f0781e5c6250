"""Run the paper's simulation into results/paper_grid.csv, from which its vignette is drawn.

Replication k has seed k for every method. The table is saved as the run goes, so a run that is stopped loses little,
and the same command without --anew carries on from there. contenders.py says what the rivals need.
"""

import argparse
import time
import warnings
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from contenders import CONSISTENCY, COVERAGE, ERROR
from joblib import Parallel, delayed

from cellreg import CellRegWarning
from cellreg.simulate import paper_design

TABLE = Path(__file__).resolve().parent / "results" / "paper_grid.csv"
STUDIES = {"error": ERROR, "coverage": COVERAGE, "consistency": CONSISTENCY}
ROWS = {"error": [100], "coverage": [400], "consistency": [100, 400, 1600, 6400]}
MAX_PAPER_ROWS = 1600  # beyond this, the method "paper" takes most of the time
SCENARIOS = ["cellwise", "casewise", "mixed"]
# Sums over the replications. `value` is the prediction error, the coverage, or the slopes' mean squared error.
# `width` is over that of least squares.
SUMS = ["runs", "failed", "warned", "value", "square", "width"]
SAVE_EVERY = 10  # seconds

ALL = [1, 2, 3, 4, 5, 6, 7]
FIVE = [1, 2, 3, 5, 7]
THREE = [1, 3, 7]
OURS = ["cellMR", "refined"]
RIVALS = ["SEST", "CRM"]
# Study, methods, p, fractions of missing cells, values of gamma besides the clean data, and replications.
PLAN = [
    ("error", [*OURS, *RIVALS, "ridge"], 10, [0.0], THREE, 100),
    ("error", [*OURS, *RIVALS], 10, [0.0], FIVE, 10),
    ("error", [*OURS, *RIVALS], 10, [0.1], THREE, 5),
    ("error", [*OURS, *RIVALS], 25, [0.0], THREE, 3),
    ("error", [*OURS, *RIVALS], 25, [0.1], [7], 2),
    ("error", [*OURS, *RIVALS], 50, [0.0], [7], 2),
    ("error", [*OURS, *RIVALS], 50, [0.1], [7], 1),
    ("error", ["paper"], 10, [0.0], THREE, 3),
    ("error", ["paper"], 10, [0.1], [7], 1),
    ("error", ["paper"], 25, [0.0], [7], 1),
    ("error", ["paper"], 50, [0.0], [7], 1),
    ("error", ["ridge", "MCD"], 10, [0.0, 0.1], ALL, 40),
    ("error", ["ridge", "MCD"], 25, [0.0, 0.1], ALL, 40),
    ("error", ["ridge"], 50, [0.0, 0.1], ALL, 20),
    ("error", ["MM"], 10, [0.0, 0.1], ALL, 20),
    ("error", ["MM"], 25, [0.0, 0.1], ALL, 20),
    ("error", ["cellMCD"], 10, [0.0, 0.1], [1, 3, 5, 7], 2),
    ("error", ["oracle"], 10, [0.0, 0.1], [7], 40),
    ("error", ["oracle"], 25, [0.0, 0.1], [7], 40),
    ("error", ["oracle"], 50, [0.0, 0.1], [7], 20),
    ("coverage", OURS, 10, [0.0], [7], 100),
    ("coverage", OURS, 10, [0.0], THREE, 10),
    ("coverage", OURS, 10, [0.1], [7], 3),
    ("coverage", OURS, 30, [0.0], [7], 2),
    ("coverage", OURS, 60, [0.0], [7], 1),
    ("coverage", ["paper"], 10, [0.0], [7], 1),
    ("coverage", ["OLS", "MCD"], 10, [0.0, 0.1], ALL, 20),
    ("coverage", ["OLS", "MCD"], 30, [0.0, 0.1], ALL, 10),
    ("coverage", ["OLS", "MCD"], 60, [0.0, 0.1], ALL, 5),
    ("coverage", ["MM"], 10, [0.0, 0.1], ALL, 5),
    ("coverage", ["MM"], 30, [0.0, 0.1], ALL, 5),
    ("consistency", [*OURS, "OLS"], 5, [0.0], [], 10),
    ("consistency", ["paper", "paper-corrected"], 5, [0.0], [], 3),
]


class Setting(NamedTuple):
    study: str
    method: str
    n: int
    p: int
    missing: float
    scenario: str
    gamma: int


def planned(full: bool) -> dict[Setting, int]:
    """The replications of each setting: those of the `PLAN`, or the paper's 200 on its `full` grid."""
    wanted: dict[Setting, int] = {}
    for study, methods, p, fractions, gammas, replications in PLAN:
        if full:
            replications = 200
        if full and study != "consistency":
            fractions = [0.0, 0.1]
            gammas = ALL
        contaminations = [("clean", 0), *product(SCENARIOS, gammas)]
        for n, missing, (scenario, gamma), method in product(ROWS[study], fractions, contaminations, methods):
            if method.startswith("paper") and n > MAX_PAPER_ROWS and not full:
                continue
            setting = Setting(study, method, n, p, missing, scenario, gamma)
            wanted[setting] = max(replications, wanted.get(setting, 0))
    return wanted


def one_run(setting: Setting, seed: int) -> np.ndarray:
    """What one replication adds to the `SUMS`."""
    study, method, n, p, missing, scenario, gamma = setting
    fraction = 0.1 if study == "coverage" and missing else 0.2  # as in the paper's supplement
    sample = paper_design(n, p, scenario=scenario, gamma=gamma, fraction=fraction, missing=missing, random_state=seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = STUDIES[study][method](sample)
        except ValueError:  # the method refuses the table, or its linear algebra fails
            found = np.full(1, np.nan)
    if not np.isfinite(found).all():
        return np.array([1, 1, 0, 0, 0, 0])
    warned = any(issubclass(each.category, CellRegWarning) for each in caught)
    slopes = sample.slopes[:, : found.shape[-1]]
    noise = sample.noise_variances[0]
    width = 0.0
    if study == "error":
        errors = found[1:] - slopes
        value = 1 + np.mean(found[0] ** 2 + np.sum(errors * (sample.cov_x @ errors), axis=0)) / noise
    elif study == "consistency":
        value = np.mean((found[1:] - slopes) ** 2)
    else:
        lower, upper = found[:, 1:]
        classical = 2 * 1.6449 * np.sqrt(np.diag(np.linalg.inv(sample.cov_x)) * noise / n)
        value = np.mean((lower <= slopes) & (slopes <= upper))
        width = np.median((upper - lower).T / classical)
    return np.array([1, 0, warned, value, value**2, width])


def read(path: Path) -> dict[Setting, np.ndarray]:
    if not path.exists():
        return {}
    table = pd.read_csv(path, index_col=list(Setting._fields))
    return {Setting(*key): sums for key, sums in zip(table.index, table[SUMS].to_numpy(float), strict=True)}


def write(path: Path, done: dict[Setting, np.ndarray]) -> None:
    table = pd.DataFrame([(*key, *done[key]) for key in sorted(done)], columns=[*Setting._fields, *SUMS])
    unfinished = path.with_suffix(".part")
    table.round({"width": 3}).to_csv(unfinished, index=False, float_format="%.7g")
    unfinished.replace(path)


def extend(path: Path, wanted: dict[Setting, int], jobs: int, anew: bool = False) -> None:
    """Bring each setting to its `wanted` replications, one replication at a time, from none if `anew`."""
    discarded = {(setting.study, setting.method) for setting in wanted if anew}
    done = {key: sums for key, sums in read(path).items() if (key.study, key.method) not in discarded}
    nothing = np.zeros(len(SUMS))
    tasks = [
        (setting, seed)
        for seed in range(max(wanted.values()))
        for setting, replications in wanted.items()
        if done.get(setting, nothing)[0] <= seed < replications
    ]
    results = Parallel(jobs, return_as="generator")(delayed(one_run)(*task) for task in tasks)
    saved = time.monotonic()
    for index, ((setting, _), sums) in enumerate(zip(tasks, results, strict=True), start=1):
        done[setting] = done.get(setting, nothing) + sums
        if index == len(tasks) or time.monotonic() > saved + SAVE_EVERY:
            write(path, done)
            saved = time.monotonic()
            print(f"{index} of {len(tasks)}", flush=True)


def main() -> None:
    methods = sorted(ERROR | COVERAGE | CONSISTENCY)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=methods, choices=methods)
    parser.add_argument("--studies", nargs="+", default=list(STUDIES), choices=list(STUDIES))
    parser.add_argument("--anew", action="store_true", help="discard these methods' rows in these studies first")
    parser.add_argument("--full", action="store_true", help="the paper's whole grid, with its 200 replications")
    parser.add_argument("--table", type=Path, default=TABLE, help="runs at the same time need a table each")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    wanted = {
        setting: replications
        for setting, replications in planned(options.full).items()
        if setting.method in options.methods and setting.study in options.studies
    }
    if not wanted:
        parser.error("these studies have none of these methods")
    extend(options.table, wanted, options.jobs, options.anew)


if __name__ == "__main__":
    main()
