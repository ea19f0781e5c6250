# %% [markdown]
# # Simulation: prediction error and coverage
#
# This is the design of Centofanti, Hubert and Rousseeuw (2026): p Gaussian predictors, q = p responses, and a signal
# with ten times the variance of the noise. Outliers replace 20% of the cells, or 20% of the rows, or 10% of each
# ("mixed"). γ is how far out they lie, and γ = 0 is clean data. A bad cell is γ times its column's variance, and a bad
# row is moved along the axis of least variance. The coverage study with gaps keeps these shares, where the paper has
# 10%.

# %% tags=["hide"]
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import page
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
from scipy import stats
from sklearn.covariance import MinCovDet
from sklearn.linear_model import RidgeCV

from cellreg import CellRegWarning, cellmr
from cellreg.simulate import Sample, paper_design, replicate

SCENARIOS, MISSING = ["cellwise", "casewise", "mixed"], [0.0, 0.1]
Measure = Callable[[Sample], dict[str, float]]

# %% [markdown]
# ## The methods
#
# cellMR runs with and without `refine=True`, and chooses its rank and penalty by cross-validation. Its peers are:
#
# - **ridge**, with its penalty chosen by leave-one-out cross-validation;
# - the percentile **bootstrap of least squares**;
# - **MCD**, which is casewise robust: least squares on the rows that scikit-learn's `MinCovDet` keeps, with the
#   textbook intervals. It cannot run unless the rows outnumber the p + q columns. Its search starts from large random
#   subsets and can miss a cluster of bad rows, so it is no stand-in for the paper's S-estimator, an R package.
#
# The peers take no missing cells, so they get the column's median there.


# %% tags=["hide"]
def filled(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The design matrix with its column of ones, and the responses."""
    values, p = sample.data.fillna(sample.data.median()).to_numpy(), len(sample.slopes)
    return np.column_stack([np.ones(len(values)), values[:, :p]]), values[:, p:]


def ridge(sample: Sample) -> np.ndarray:
    x, y = filled(sample)
    fit = RidgeCV(np.logspace(-3, 5, 33)).fit(x[:, 1:], y)
    return np.vstack([fit.intercept_, fit.coef_.T])


def mcd(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (1 + p, q) and their 90% intervals (2, 1 + p, q)."""
    x, y = filled(sample)
    kept = MinCovDet(random_state=0).fit(np.hstack([x[:, 1:], y])).support_
    inverse, freedom = np.linalg.pinv(x[kept]), kept.sum() - x.shape[1]
    params = inverse @ y[kept]
    variances = np.outer((inverse**2).sum(1), ((y - x @ params)[kept] ** 2).sum(0) / freedom)
    reach = stats.t.ppf(0.95, freedom) * np.sqrt(variances)
    return params, np.stack([params - reach, params + reach])


def least_squares_bootstrap(sample: Sample) -> np.ndarray:
    """90% intervals (2, 1 + p, q)."""
    x, y = filled(sample)
    resamples = np.random.default_rng(0).integers(len(x), size=(N_BOOT, len(x)))
    draws = [np.linalg.lstsq(x[rows], y[rows], rcond=None)[0] for rows in resamples]
    return np.quantile(draws, [0.05, 0.95], axis=0)


# %%
# page.pick chooses between the quick, the default and the full run. The dicts give the replications for each p.
GAMMAS = page.pick([7], [1, 3, 5, 7], [1, 2, 3, 4, 5, 6, 7])
ERROR_RUNS = page.pick({4: 2}, {10: 6, 25: 4, 50: 2}, {10: 200, 25: 200, 50: 200})
COVERAGE_RUNS = page.pick({3: 2}, {10: 4}, {10: 200, 30: 200, 60: 200})
N_BOOT, FOLDS = page.pick(50, 400, 1000), page.pick(2, 10)
OURS = {"cellMR": False, "cellMR, refined": True}


def errors(sample: Sample) -> dict[str, float]:
    out = {"ridge": sample.error(ridge(sample))}
    if len(sample.data) > sample.data.shape[1]:
        out["MCD"] = sample.error(mcd(sample)[0])
    for name, refine in OURS.items():
        out[name] = sample.error(cellmr(sample.formula, sample.data, refine=refine, folds=FOLDS).params)
    return out


def coverages(sample: Sample) -> dict[str, float]:
    intervals = {"least squares": least_squares_bootstrap(sample), "MCD": mcd(sample)[1]}
    for name, refine in OURS.items():
        ends = cellmr(sample.formula, sample.data, refine=refine, folds=FOLDS, n_boot=N_BOOT).conf_int(alpha=0.1)
        intervals[name] = np.stack([ends[end].unstack("response") for end in ("lower", "upper")])
    truth = sample.slopes
    return {name: np.mean((lower[1:] <= truth) & (truth <= upper[1:])) for name, (lower, upper) in intervals.items()}


def one_replication(measure: Measure, n: int, p: int, missing: float, seed: int) -> list[dict[str, object]]:
    rows = []
    for scenario, gamma in [("clean", 0), *product(SCENARIOS, GAMMAS)]:
        sample = paper_design(n, p, scenario=scenario, gamma=gamma, missing=missing, random_state=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values = measure(sample)
        warned = any(issubclass(each.category, CellRegWarning) for each in caught)
        setting = {"missing": missing, "p": p, "scenario": scenario, "γ": gamma, "warned": warned}
        rows += [setting | {"method": method, "value": value} for method, value in values.items()]
    return rows


def study(measure: Measure, n: int, runs: dict[int, int]) -> pd.DataFrame:
    tasks = [(partial(one_replication, measure, n, p, missing), runs[p]) for missing in MISSING for p in runs]
    return pd.DataFrame([row for task, count in tasks for rows in replicate(task, count) for row in rows])


# %% tags=["hide"]
STYLES = {
    "ridge": ("#D55E00", "s--"),
    "least squares": ("#D55E00", "s--"),
    "MCD": ("#E69F00", "^-."),
    "cellMR": ("#0072B2", "o-"),
    "cellMR, refined": ("#009E73", "D-"),
}


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    return results.groupby(["missing", "p", "scenario", "γ", "method"], sort=False)["value"].agg(["mean", "sem"])


def draw(summary: pd.DataFrame, label: str) -> Figure:
    sizes = summary["p"].unique()
    drawing = Figure(figsize=(9.5, 0.8 + 2.4 * len(sizes)), layout="constrained")
    grid = drawing.subplots(len(sizes), 3, sharex=True, sharey="row", squeeze=False)
    for ax, (p, scenario) in zip(grid.flat, product(sizes, SCENARIOS), strict=True):
        panel = summary[(summary["p"] == p) & summary["scenario"].isin(["clean", scenario])]
        for method, line in panel.groupby("method", sort=False):
            colour, style = STYLES[method]
            ax.errorbar(line["γ"], line["mean"], line["sem"], fmt=style, color=colour, markersize=4, label=method)
        ax.set(title=f"{scenario}, p = q = {p}", xlabel="γ", ylabel=label)
        if label == "coverage":
            ax.set_ylim(0, 1.02)
            ax.axhline(0.9, color="0.4", linewidth=0.8, zorder=0)
        else:
            ax.set_yscale("log")
            ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=FormatStrFormatter("%g"))
            ax.yaxis.set_minor_formatter(NullFormatter())
        ax.grid(alpha=0.3)
        ax.label_outer()
    drawing.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return drawing


def report(results: pd.DataFrame, runs: dict[int, int], label: str) -> None:
    summary, ours = summarise(results), results[results["method"] == "cellMR"]
    page.say(
        f"Replications of each setting: {', '.join(f'{count} at p = {p}' for p, count in runs.items())}; the paper has "
        "200. The bars, and the figures after ±, are Monte Carlo standard errors, themselves rough when replications "
        f"are few. cellreg warned on {ours['warned'].sum()} of the {len(ours)} samples, and all of them count."
    )
    for missing, part in summary.reset_index().groupby("missing"):
        title = f"With {missing:.0%} of cells missing" if missing else "Without missing cells"
        page.say(f"### {title}")
        name = f"simulation-{label}{'-missing' if missing else ''}"
        page.figure(draw(part, label), name, f"{title}: {label} against γ")
        ends = part[part["γ"].isin([0, GAMMAS[-1]])]
        ends = ends.assign(text=ends["mean"].map("{:.2f}".format) + " ± " + ends["sem"].map("{:.2f}".format))
        wide = ends.pivot_table("text", ["p", "scenario", "γ"], "method", aggfunc="first", sort=False)
        page.table(wide.fillna("cannot run").reset_index())


# %% [markdown]
# ## Prediction error, n = 100
#
# The error is the expected squared prediction error on clean rows, over that of the true coefficients. So 1 is
# perfect, and predicting the mean gives 11.

# %%
error_results = study(errors, 100, ERROR_RUNS)
report(error_results, ERROR_RUNS, "error")

# %% [markdown]
# ## Coverage, n = 400
#
# This is the share of the true slopes that lie in their 90% intervals. The paper claims the nominal level for clean
# data and for far outliers only: near ones cannot be told from good values.

# %%
coverage_results = study(coverages, 400, COVERAGE_RUNS)
report(coverage_results, COVERAGE_RUNS, "coverage")

# %% [markdown]
# ## The paper's claims
#
# Each is checked on the means, in every setting that it concerns. The brackets give the rule used here.

# %% tags=["hide"]
error, coverage = (summarise(results)["mean"].unstack("method") for results in (error_results, coverage_results))
far_error, far_coverage = (table.xs(GAMMAS[-1], level="γ") for table in (error, coverage))
cellwise = far_error.drop("casewise", level="scenario").dropna()
checks = {
    f"cellMR predicts better than ridge at γ = {GAMMAS[-1]}": far_error[list(OURS)].lt(far_error["ridge"], axis=0),
    "It beats a casewise robust method when there are far bad cells": cellwise[list(OURS)].lt(cellwise["MCD"], axis=0),
    "Its intervals cover on clean data (85% or more)": coverage.xs(0, level="γ")[list(OURS)] >= 0.85,
    f"They cover at γ = {GAMMAS[-1]} (85% or more)": far_coverage[list(OURS)] >= 0.85,
}
verdicts = {
    claim: {name: f"{page.verdict(holds.all())}: in {holds.sum()} of {len(holds)}" for name, holds in table.items()}
    for claim, table in checks.items()
}
page.table(pd.DataFrame(verdicts).T.rename_axis("claim").reset_index())
page.say(f"The intervals use {N_BOOT:,} resamples, and cellMR's tuning {FOLDS} folds.")

# %% [markdown]
# `python vignettes/build.py --full simulation` runs the paper's size: 200 replications, every γ from 1 to 7, and
# coverage at p = q = 10, 30 and 60. That is days of work for one core. `replicate` gives the same numbers on any number
# of cores, and on a Dask cluster under `joblib.parallel_config(backend="dask")`.
