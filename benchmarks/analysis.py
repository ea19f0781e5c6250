"""Weights, clusters and comparisons, beside statsmodels.

`python benchmarks/analysis.py [classical] [clustered] [multiple]`
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from designs import METHODS, average, main, show
from statsmodels.stats.multicomp import pairwise_tukeyhsd

from cellreg import CellMR, cellmr

FORMULA = "y ~ between + within + arm"
TRUTH = np.array([1.0, 0.5, 0.8])


def contaminated(data: pd.DataFrame, columns: list[str], rng: np.random.Generator) -> pd.DataFrame:
    moves = 6 * rng.choice([-1, 1], (len(data), len(columns))) * (rng.random((len(data), len(columns))) < 0.05)
    return data.assign(**(data[columns] + moves * data[columns].std().to_numpy()))


def subjects(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Six rows for each subject, who shares an error, an arm and most of one predictor among them."""
    subject = np.arange(6 * count) // 6
    between = (rng.standard_normal(count)[subject] + 0.4 * rng.standard_normal(len(subject))) / 1.08
    data = pd.DataFrame({"between": between, "within": rng.standard_normal(len(subject)), "arm": subject % 2})
    return data.assign(
        y=data @ TRUTH + 0.7 * (rng.standard_normal(count)[subject] + rng.standard_normal(len(subject))),
        subject=subject,
    )


def agreement(method: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    n = 300
    data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"]).assign(g=np.resize(list("uvwx"), n))
    data = data.assign(w=rng.uniform(0.2, 5, n), noise=rng.standard_normal(n)).eval("y = a + b / 2 + noise")
    uneven = data.eval("y = a + b / 2 + noise / w ** 0.5")
    repeated = subjects(40, rng)
    clustered = smf.ols(FORMULA, repeated).fit(cov_type="cluster", cov_kwds={"groups": repeated.subject})
    pairs = cellmr("y ~ g", data, method=method).t_test_pairwise("g")
    tukey = pairwise_tukeyhsd(data.y, data.g).confint
    explained = [
        cellmr("y ~ a + b", each, method=method).rsquared.y for each in (data, contaminated(data, ["a", "b", "y"], rng))
    ]
    weighted = cellmr("y ~ a + b", uneven, weights="w").bse.y / smf.wls("y ~ a + b", uneven, weights=uneven.w).fit().bse
    return {
        "errors over WLS's": weighted.mean() if method == "refined" else np.nan,
        "over clustered OLS's": (
            cellmr(FORMULA, repeated, clusters="subject", method=method).bse.y / clustered.bse
        ).mean(),
        "widths over Tukey's": ((pairs.upper - pairs.lower) / np.diff(tukey)[:, 0]).mean(),
        "R² off the classical": abs(explained[0] - smf.ols("y ~ a + b", data).fit().rsquared),
        "R² moves if contaminated": abs(explained[1] - explained[0]),
    }


def classical() -> None:
    """on clean Gaussian data; and how far R² moves when 5% of the cells are contaminated"""
    show(({"method": method} | average(partial(agreement, method), 20) for method in METHODS), 3)


def cluster_coverage(method: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    out = {}
    data = contaminated(subjects(40, rng), ["between", "within", "y"], rng)
    for name, clusters in ("with clusters", "subject"), ("without", None):
        ends = cellmr(FORMULA, data, clusters=clusters, method=method, n_boot=300).conf_int(0.1)[1:]
        out[f"{name}, %"] = 100 * ((ends.lower <= TRUTH) & (ends.upper >= TRUTH)).mean()
    return out


def clustered() -> None:
    """coverage of 90% intervals, with 40 clusters of 6 rows and 5% of the cells contaminated"""
    show(({"method": method} | average(partial(cluster_coverage, method), 100) for method in METHODS), 1)


def survivors(method: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    x, y = rng.standard_normal((2, 400, 30))
    y[:, 0] += 0.4 * x[:, 0]
    table = CellMR(y, x).fit(method=method).tidy(adjust="holm").query("pvalue_adjusted < 0.05")
    real = ((table.response == "y1") & (table.term == "x1")).sum()
    return {"real effect survives": float(real), "false ones": float(len(table) - real)}


def multiple() -> None:
    """one real effect among 900 slopes, after Holm's adjustment at 5%"""
    show({"method": method} | average(partial(survivors, method), 4) for method in METHODS)


if __name__ == "__main__":
    main(classical, clustered, multiple)
