"""Every estimator's output, pinned, so that a refactoring cannot move it unnoticed.

`python tests/test_golden.py [MODEL ...]` pins the named models anew, or all of them. Do that only in a commit that
changes their numbers on purpose.
"""

import json
import re
import sys
import warnings
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from regressions import regression

from cellreg import cellmr

FOLDER = Path(__file__).parent / "golden"
PLAIN = "y1 + y2 ~ x1 + x2 + x3 + x4"
NEW_ROWS = 6
MOST_VALUES = 120  # of one quantity that are pinned singly


def gaussian(n=150, p=4, q=2):
    data = regression(n + NEW_ROWS, p, q, cells=0.04, cases=0.03).data
    return data.assign(g=np.resize(list("abc"), len(data)))


def skewed(n=150, p=4, q=2):
    data = regression(n + NEW_ROWS, p, q, cells=0.04, cases=0.03, missing=0.03, bend=lambda x: np.exp(0.5 * x)).data
    return data.assign(g=np.resize(list("abc"), len(data)))


def shifted():
    """Twenty rows lie together, off the regression."""
    data = regression(150 + NEW_ROWS, 4, 2).data
    data.iloc[:20] += [4, 4, -4, 4, -4, 4]
    return data


def study():
    """With columns for the design of a study, and errors that are skewed, heteroscedastic and dependent."""
    data = skewed()
    rng = np.random.default_rng(1)
    rows = np.arange(len(data))
    data["w"] = 1.0 + rows % 4
    data["site"] = rows // 5
    data["day"] = rows
    data["y1"] += 0.6 * rng.normal(size=len(data))[data["site"]] + np.sin(rows / 6)
    data["y2"] += rng.lognormal(sigma=0.8, size=len(data)) * np.where(data["g"] == "a", 2.0, 0.5)
    data["rating"] = (data["y1"] - 47).round().clip(1, 5)
    data["income"] = rng.lognormal(1.0 * (data["g"] == "b"))
    data["censored"] = data["y1"].clip(lower=49.5)
    return data


def repeat_rows(data):
    """Each of the first rows three times, with a little noise."""
    repeated = data[["x1", "x2", "x3", "x4", "y1", "y2"]].iloc[np.arange(len(data)) // 3].reset_index(drop=True)
    return repeated + 0.02 * np.random.default_rng(2).normal(size=repeated.shape)


@dataclass
class Model:
    formula: str
    data: pd.DataFrame
    options: dict = field(default_factory=dict)
    tolerance: float = 1e-6  # the AVX-512, AVX2 and NumPy kernels agree to 1e-8


SINGLE_PRECISION = 2e-5  # of cellBoot's simulation, in which the kernels agree to 1e-6
MODELS = {
    "cellmr": Model(PLAIN, gaussian(), {"refine": False}, SINGLE_PRECISION),
    "cellmr-factor": Model(PLAIN + " + g", gaussian(), {"refine": False}, SINGLE_PRECISION),
    "cellmr-misfit": Model(PLAIN, skewed(), {"refine": False}, SINGLE_PRECISION),
    "paper": Model("y1 + y2 ~ x1 + x2", gaussian(60, 2), {"paper": True, "rank": 2, "n_boot": 40}, SINGLE_PRECISION),
    "refined": Model(PLAIN + " + g", skewed()),
    "refined-derived": Model("y1 + y2 ~ x1 * g + x2 + x3 + x4", skewed(), {"refine": True}),
    "refined-short": Model("y1 ~ x1 + x2 + x3 + x4", skewed(30)),
    "refined-ridge": Model("y1 + y2 ~ .", skewed(60, 12), {"refine": True}),
    "refined-shifted": Model(PLAIN, shifted(), {"refine": True}),
    "heteroscedastic": Model(PLAIN + " + g", study()),
    "mean": Model(PLAIN + " + g", study(), {"target": "mean"}),
    "coarse": Model("rating ~ x1 + x2 + g", study(), tolerance=1e-4),  # the kernels agree to 6e-6
    "lognormal": Model("income ~ x1 + x2 + g", study()),
    "censored": Model("censored ~ x1 + x2 + x3", study()),
    "undeclared-clusters": Model(PLAIN, repeat_rows(study())),
    "weights": Model(PLAIN, study(), {"weights": "w"}),
    "sampling-weights": Model(PLAIN, study(), {"sampling_weights": "w"}),
    "clusters": Model(PLAIN + " + g", study(), {"clusters": "site"}),
    "time": Model(PLAIN + " + g", study(), {"time": "day"}),
    "verified": Model(PLAIN, study(), {"verified": ["x1"]}),
    "long": Model("y1 + y2 ~ x1 + x2 + g", skewed(8500, 2)),
    "many": Model(". ~ x1 + x2 + g", gaussian(40, 2, 30)),
    "many-mean": Model(". ~ x1 + x2 + g", gaussian(40, 2, 30), {"target": "mean"}),
    "lasso": Model("y1 + y2 ~ .", gaussian(80, 12), {"penalty": "lasso"}),
    "group-lasso": Model("y1 + y2 ~ .", gaussian(80, 12), {"penalty": "group"}),
}


def compact(table):
    """At most `MOST_VALUES` of the values. Then, for all of them, a weighted mean and the root mean square."""
    values = np.nan_to_num(np.asarray(table, dtype=float)).ravel()
    if len(values) <= MOST_VALUES:
        return values.tolist()
    chosen = np.linspace(0, len(values) - 1, MOST_VALUES).astype(int)
    weights = np.cos(np.arange(len(values)))
    return [*values[chosen].tolist(), weights @ values / np.sqrt(len(values)), np.sqrt(np.mean(values**2))]


def positions(flags):
    return np.flatnonzero(flags.to_numpy()).tolist()


def opening(warning):
    """The kind of a warning: its class, and its first words without the numbers."""
    return " ".join([warning.category.__name__, *re.findall(r"[A-Za-z]+", str(warning.message))[:6]])


@cache
def output(name):
    model = MODELS[name]
    data = model.data[:-NEW_ROWS]
    new = model.data[-NEW_ROWS:].copy()
    new.loc[new.index[0], "x1"] = 40.0
    new.loc[new.index[1], "x2"] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cellmr(model.formula, data, **{"n_boot": 100} | model.options)
        tidy = fit.tidy()
        numbers = {
            "params": fit.params,
            "ridge": fit.ridge,
            "resid_cov": fit.resid_cov,
            "cell_residuals": fit.cell_residuals,
            "cell_weights": fit.cell_weights,
            "case_weights": fit.case_weights,
            "distances": fit.diagnostics[["residual_distance", "predictor_distance"]],
            "predictions": fit.predict(new),
        }
    return {
        "fit": {key: compact(table) for key, table in numbers.items()},
        "inference": {key: compact(tidy[key]) for key in ("corrected", "std_error", "lower", "upper")},
        "decisions": {
            "method": fit.method,
            "target": fit.target.tolist(),
            "converged": bool(fit.converged),
            "cell_flags": positions(fit.cell_flags),
            "case_flags": positions(fit.case_flags),
        },
        "warnings": {"kinds": sorted(map(opening, caught))},
    }


def pinned(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_as_pinned(name):
    tolerance = MODELS[name].tolerance
    for key, expected in pinned(name)["fit"].items():
        np.testing.assert_allclose(output(name)["fit"][key], expected, rtol=tolerance, atol=tolerance, err_msg=key)


@pytest.mark.parametrize("name", MODELS)
def test_the_inference_is_as_pinned(name):
    tolerance = MODELS[name].tolerance
    for key, expected in pinned(name)["inference"].items():
        np.testing.assert_allclose(output(name)["inference"][key], expected, rtol=0, atol=tolerance, err_msg=key)


@pytest.mark.parametrize("part", ["decisions", "warnings"])
@pytest.mark.parametrize("name", MODELS)
def test_the_flags_and_warnings_are_as_pinned(name, part):
    assert output(name)[part] == pinned(name)[part]


def pin(name):
    """Write one quantity to a line, so that a diff names what moved."""
    parts = []
    for part, quantities in output(name).items():
        rounded = json.loads(json.dumps(quantities), parse_float=lambda text: float(f"{float(text):.10g}"))
        lines = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in rounded.items())
        parts.append(f' "{part}": {{\n{lines}\n }}')
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    for model_name in sys.argv[1:] or MODELS:
        pin(model_name)
