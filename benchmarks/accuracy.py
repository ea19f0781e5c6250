"""Prediction error. `python benchmarks/accuracy.py [paper] [other] [real]`"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from designs import SHAPES, average, design, main, oracle_error, ridge_error, show

from cellreg import CellRegWarning, cellmr, datasets
from cellreg.simulate import Sample, paper_design


def errors(draw: Callable[[int], Sample], seed: int) -> dict[str, float]:
    sample = draw(seed)
    fits = {name: cellmr(sample.formula, sample.data, refine=name == "refined") for name in ("cellMR", "refined")}
    ours = {name: sample.error(fit.params) for name, fit in fits.items()}
    return {"ridge": ridge_error(sample), **ours, "oracle": oracle_error(sample)}


def paper() -> None:
    """the paper's design at n = 100, with a fifth of the data bad"""
    scenarios = [("clean", 0)] + [(name, gamma) for name in ("cellwise", "casewise", "mixed") for gamma in (3, 6)]

    def draw(p: int, scenario: str, gamma: float, seed: int) -> Sample:
        return paper_design(100, p, scenario=scenario, gamma=gamma, random_state=seed)

    show(
        {"p = q": p, "outliers": name, "γ": gamma} | average(partial(errors, partial(draw, p, name, gamma)), count)
        for p, count in ((10, 30), (25, 10), (50, 4))
        for name, gamma in scenarios
    )


def other() -> None:
    """q = 3; bad cells lie 5 to 15 deviations off, with random signs"""
    settings = [
        (200, 10, structure, cells, cases, missing)
        for structure in ("unrelated", "factor")
        for cells, cases, missing in ((0.1, 0.0, 0.0), (0.2, 0.0, 0.0), (0.05, 0.1, 0.0), (0.1, 0.0, 0.1))
    ]
    settings += [(60, 100, "factor", 0.05, 0.0, 0.0)] + [(2000, 4, shape, 0.0, 0.0, 0.0) for shape in SHAPES]

    def row(n: int, p: int, structure: str, cells: float, cases: float, missing: float) -> dict[str, object]:
        draw = partial(design, n, p, 3, structure, cells=cells, cases=cases, missing=missing, sizes=(5, 15))
        shares = {"bad cells": f"{cells:.0%}", "bad cases": f"{cases:.0%}", "missing": f"{missing:.0%}"}
        return {"n": n, "p": p, "predictors": structure} | shares | average(partial(errors, draw), 20)

    show((row(*setting) for setting in settings), 3)


def real_errors(data: pd.DataFrame, responses: list[str], seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    fold, scale = rng.permutation(len(data)) % 5, 1.4826 * (data - data.median()).abs().median()
    spoilt = data + 6 * scale.to_numpy() * rng.choice([-1, 1], data.shape) * (rng.random(data.shape) < 0.05)
    formula, predictions = " + ".join(f"`{name}`" for name in responses) + " ~ .", {}
    whole = data.drop(columns=responses).notna().all(axis=1)
    warnings.filterwarnings("ignore", ".*left out of the fit", CellRegWarning)
    for part in range(5):
        test = whole & (fold == part)
        for method in ("cellMR", "refined"):
            fit, dirty = (cellmr(formula, each[fold != part], refine=method == "refined") for each in (data, spoilt))
            for name, values in {
                "uncleaned": fit.predict(data[test], clean=False),
                "cleaned": fit.predict(data[test]),
                "new rows spoilt": fit.predict(spoilt[test]),
                "all rows spoilt": dirty.predict(spoilt[test]),
            }.items():
                predictions.setdefault(f"{method}: {name}", []).append(values)

    def trimmed(parts: list[pd.DataFrame]) -> float:
        squares = ((data[responses] - pd.concat(parts)) / scale[responses]) ** 2
        return float(np.sqrt(squares.where(squares <= squares.quantile(0.75)).mean().mean()))

    return {name: trimmed(parts) for name, parts in predictions.items()}


def real() -> None:
    """test RMSE of the best 75%, in robust deviations, by 5-fold splits; spoiling moves 5% of cells by 6"""
    mice, cars = datasets.load_nutrimouse().iloc[:, 2:], datasets.load_topgear()
    lipids = ["C16.0", "C18.0", "C18.1n.9", "C18.2n.6", "C20.4n.6"]
    performance = ["Acceleration", "TopSpeed", "MPG"]
    build = ["Displacement", "BHP", "Torque", "Weight", "Length", "Width", "Height"]
    sets = {
        "pulpfiber": (datasets.load_pulpfiber(), ["Y1", "Y2", "Y3", "Y4"]),
        "nutrimouse": (mice[[*mice.columns[:120], *lipids]], lipids),
        "TopGear": (cars[build + performance].astype(float), performance),
    }
    show(({"data": name} | average(partial(real_errors, *each), 16) for name, each in sets.items()), 3)


if __name__ == "__main__":
    main(paper, other, real)
