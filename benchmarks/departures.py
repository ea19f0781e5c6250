"""What each departure from the paper buys, by switching it off alone.

`python benchmarks/departures.py [fit] [tuning] [intervals]`
"""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from designs import average, design, main, show

from cellreg.engine import fit as engine
from cellreg.engine.problem import Options, plain_problem
from cellreg.engine.select import CELLMR
from cellreg.engine.select import PAPER as AS_PUBLISHED
from cellreg.engine.settings import DEFAULT, PAPER, Settings
from cellreg.parallel import Workers
from cellreg.simulate import Sample, paper_design

FIT = ["corrected", "screening", "completed", "drawn_missing", "conditional_cleaning"]
TUNING = ["shared_start", "shared_weights", "steady_choice"]
INTERVALS = [
    "screening",
    "completed",
    "low_rank",
    "late_weights",
    "centred_case_weights",
    "whole_rows",
    "shared_simulation",
    "linearised",
    "stretch",
    "least_ridge",
]


def variants(names: list[str]) -> dict[str, Settings]:
    return {"none": DEFAULT} | {f"`{name}`": replace(DEFAULT, **{name: False}) for name in names} | {"all": PAPER}


def run(sample: Sample, settings: Settings, rank: int | None = None) -> engine.Outcome:
    x, y = np.split(sample.data.to_numpy(), [len(sample.slopes)], axis=1)
    options = Options(
        rank and [rank], None, 10, standardize=True, method="cellMR", n_boot=100, seed=0, settings=settings
    )
    return engine.fit(CELLMR if settings != PAPER else AS_PUBLISHED, plain_problem(x, y), options, Workers())


def fit_scores(settings: Settings, seed: int) -> dict[str, float]:
    unanswered = design(200, 5, 3, "chain", seed)
    unanswered.data.iloc[::2, 5:] = np.nan
    samples = {
        "clean": paper_design(100, 10, random_state=seed),
        "mixed": paper_design(100, 10, scenario="mixed", gamma=6, random_state=seed),
        "cellwise, missing": paper_design(100, 10, scenario="cellwise", gamma=6, missing=0.1, random_state=seed),
        "half unanswered": unanswered,
    }
    fits = {name: run(sample, settings) for name, sample in samples.items()}
    out = {name: samples[name].error(each.estimate.coefficients) for name, each in fits.items()}
    new, found = samples["clean"].data.to_numpy()[:, :10], fits["clean"].inspect()
    harm = (found.cleaner.clean(new, new[:, :0]).values - new) @ samples["clean"].slopes
    out["harm of cleaning"] = float(np.mean(harm**2 / samples["clean"].noise_variances))
    return out | {
        "clean cells flagged, %": 100 * np.mean(np.abs(found.diagnostics.cell_residuals) > 2.576),
    }


def fit() -> None:
    """the prediction error over the noise floor, and what cleaning adds to it in clean rows"""
    show({"switched off": name} | average(partial(fit_scores, settings), 6) for name, settings in variants(FIT).items())


def tuning_scores(settings: Settings, seed: int) -> dict[str, float]:
    samples = {
        "clean": paper_design(40, 50, q=3, random_state=seed),
        "mixed": paper_design(40, 50, q=3, scenario="mixed", gamma=6, random_state=seed),
    }
    started = time.process_time()
    errors = {name: sample.error(run(sample, settings).estimate.coefficients) for name, sample in samples.items()}
    return errors | {"seconds": (time.process_time() - started) / len(samples)}


def tuning() -> None:
    """the prediction error over the noise floor with more predictors than rows, and the processor time of a fit"""
    settings = variants(TUNING)
    del settings["all"]
    show({"switched off": name} | average(partial(tuning_scores, each), 6) for name, each in settings.items())


def interval_scores(settings: Settings, seed: int) -> dict[str, float]:
    samples = {
        "clean": paper_design(200, 5, random_state=seed),
        "casewise": paper_design(200, 5, scenario="casewise", gamma=7, random_state=seed),
        "cellwise": paper_design(200, 5, scenario="cellwise", gamma=7, random_state=seed),
        "n = 30": design(30, 3, 3, "chain", seed),
    }
    out = {}
    seconds = 0.0
    for name, sample in samples.items():
        outcome = run(sample, settings, len(sample.slopes))
        started = time.process_time()
        lower, upper = np.nanquantile(outcome.distribution(Workers()).draws[:, 1:], [0.05, 0.95], axis=0)
        seconds += (time.process_time() - started) / len(samples)
        errors = np.sqrt(np.outer(np.diag(np.linalg.inv(sample.cov_x)), sample.noise_variances) / len(sample.data))
        out[f"{name}, %"] = 100 * np.mean((lower <= sample.slopes) & (sample.slopes <= upper))
        out[f"{name}, width"] = np.median((upper - lower) / (3.29 * errors))
    return out | {"seconds": seconds}


def intervals() -> None:
    """the coverage of 90% intervals at rank p, their width over that of least squares, and the time of 100 resamples"""
    show(
        {"switched off": name} | average(partial(interval_scores, settings), 6)
        for name, settings in variants(INTERVALS).items()
    )


if __name__ == "__main__":
    main(fit, tuning, intervals)
