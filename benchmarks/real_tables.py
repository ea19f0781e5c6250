"""Real tables, beside least squares and statsmodels' RLM.

`python benchmarks/real_tables.py [planted] [forecasts]`
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from designs import average, main, show
from tables import TABLES, contaminate, load, split, truth

from cellreg import cellmr

SAMPLES = 8


def coefficient_scores(source: str, contaminated: bool, seed: int) -> dict[str, float]:
    """Random signs on the table's own residuals make the Huber fit the exact truth, and keep all else real."""
    rng = np.random.default_rng(seed)
    whole, responses, right = load(source)
    params, design, residuals = truth(source)
    clean = split(source, rng)[0].copy()
    clean[responses] -= residuals.loc[clean.index] * rng.choice([0, 2], (len(clean), 1))
    data = contaminate(clean, whole, rng) if contaminated else clean

    def peer(fit: Callable[[str], Any]) -> list[pd.DataFrame]:
        tables = {
            name: pd.concat([(each := fit(f"{name} ~ {right}")).params, each.conf_int(0.1)], axis=1)
            for name in responses
        }
        return [pd.DataFrame({name: table.iloc[:, j] for name, table in tables.items()}) for j in range(3)]

    ours = cellmr(TABLES[source], data)
    found = {
        "reference": peer(lambda formula: smf.ols(formula, clean).fit(cov_type="HC3")),
        "least squares": peer(lambda formula: smf.ols(formula, data).fit(cov_type="HC3")),
        "RLM": peer(lambda formula: smf.rlm(formula, data).fit()),
        "cellreg": [ours.params_corrected, *(ours.conf_int(0.1)[end].unstack(0) for end in ("lower", "upper"))],
    }
    out = {}
    for name, tables in found.items():
        estimate, lower, upper = (each.loc[params.index, responses] for each in tables)
        out[f"{name}: error"] = ((design @ (estimate - params)).abs().mean() / residuals.abs().mean()).mean()
        out[f"{name}: coverage"] = ((lower <= params) & (params <= upper))[1:].to_numpy().mean()
    return out


def planted() -> None:
    """the fit's error over that of least squares on the uncontaminated rows, and the coverage of 90% intervals"""
    for contaminated in (False, True):
        table = pd.DataFrame(
            {source: average(partial(coefficient_scores, source, contaminated), SAMPLES) for source in TABLES}
        ).T
        errors = table.columns.str.endswith("error")
        table.loc[:, errors] = table.loc[:, errors].div(table["reference: error"], axis=0)
        table = table.drop(columns=["samples", "reference: error", "reference: coverage"])
        coverage = table.columns.str.endswith("coverage")
        table.loc["**typical**"], table.loc["**worst**"] = (
            table.median().mask(coverage, table.mean()),
            table.max().mask(coverage, table.min()),
        )
        show({"contaminated" if contaminated else "clean": name} | row.to_dict() for name, row in table.iterrows())


def forecast_scores(source: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    whole, responses, right = load(source)
    rows, new = split(source, rng)

    def miss(guess: pd.DataFrame) -> pd.Series:
        return (new[responses] - guess).abs().mean()

    def peer(method: Callable[..., Any], rows: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({name: method(f"{name} ~ {right}", rows).fit().predict(new) for name in responses})

    reference = miss(peer(smf.ols, rows, new))
    out = {}
    for state, pair in {
        "clean": (rows, new),
        "contaminated": (contaminate(rows, whole, rng), contaminate(new, whole, rng)),
    }.items():
        prediction = cellmr(TABLES[source], pair[0]).get_prediction(pair[1])
        ends = prediction.summary_frame(0.1)
        out[f"{state}: RLM"] = (miss(peer(smf.rlm, *pair)) / reference).mean()
        out[f"{state}: cellreg"] = (miss(prediction.predicted_mean) / reference).mean()
        out[f"{state}: covered"] = (
            pd.Series(new[responses].to_numpy().T.ravel(), ends.index)
            .between(ends.obs_ci_lower, ends.obs_ci_upper)
            .mean()
        )
    return out


def forecasts() -> None:
    """mean absolute error on new rows, over least squares' on clean ones; coverage of 90% prediction intervals"""
    show({"table": source} | average(partial(forecast_scores, source), SAMPLES // 2) for source in TABLES)


if __name__ == "__main__":
    main(planted, forecasts)
