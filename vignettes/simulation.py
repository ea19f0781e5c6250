# %% [markdown]
# # Simulation: prediction error and coverage
#
# This page repeats the simulation of Centofanti, Hubert and Rousseeuw (2026). It has p Gaussian predictors, q = p
# responses, and a signal with ten times the variance of the noise. Outliers replace 20% of the cells ("cellwise"), 20%
# of the rows ("casewise"), or 10% of each ("mixed"). γ says how far out they lie, and γ = 0 is clean data. A
# contaminated cell is γ times its column's variance, and a contaminated row is moved along the axis of least variance.
# Each study is run again with 10% of the cells missing; the coverage study then has half as many outliers, as in the
# paper. Not every method is run at every γ, and [the numbers of replications](#the-replications) differ.

# %%
from cellreg import cellmr
from cellreg.simulate import paper_design

sample = paper_design(100, 10, scenario="cellwise", gamma=7, random_state=0)
res = cellmr(sample.formula, sample.data, method="cellMR")
print(round(sample.error(res.params), 2))  # one replication's error

# %% [markdown]
# On clean data cellMR and the refinement predict as well as ridge. Far outliers do them little harm, and their intervals
# then cover at about the nominal rate, whereas the casewise robust rivals fail as soon as cells are contaminated. Near
# outliers are the hard case. At γ = 1 many pass as clean, so with ten predictors the error can rise by a half, and
# the coverage can fall to about three quarters. The refinement mostly withstands contaminated cells better than cellMR.
#
# ## The methods
#
# | name | what it is |
# |---|---|
# | cellMR, refined, paper | cellreg with that `method=`, each tuning itself. cellBoot has 1,000 resamples, but 200 for `paper`. |
# | ridge | Ridge regression, tuned by leaving one row out. |
# | OLS | Least squares, with the percentile bootstrap. |
# | SEST | The regression that the S-estimate of the joint location and scatter implies, from `CovSest(method="bisquare")` in the R package rrcov. The paper uses the S-estimator of the residuals in the package FRB. |
# | CRM | Cellwise robust M regression, from the Python package twoblock with its defaults, on the first three responses. The paper uses the R package crmReg. twoblock's initial estimate starts from least squares, so it may resist outlying rows less well. |
# | MM | statsmodels' `RLMDetSMM`, with its own intervals. It is slow, so only the first response is fitted, which makes its curves noisier. |
# | MCD | Least squares on the rows that scikit-learn's `MinCovDet` keeps, with the textbook intervals. |
# | cellMCD | The regression that robpy's cellwise covariance implies. It refuses a table in which a quarter of a column is missing or far out. |
# | oracle | Gaussian EM with the best penalty, which is told the contaminated cells and rows. It appears in the tables only. |
#
# Ridge, OLS, SEST, CRM, MM and MCD accept no missing values, so those are replaced by the column's median. MCD and MM
# cannot run at n = 100 and p = 50. The paper's other rivals (PENSE, REGCELL, SHOOT and the bootstrap FRB) are not run.

# %% tags=["hide"]
from itertools import product
from pathlib import Path

import numpy as np
import page
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

SCENARIOS = ["cellwise", "casewise", "mixed"]
OURS = ["cellMR", "refined"]
ORDER = ["ridge", "OLS", "MCD", "MM", "SEST", "CRM", "cellMCD", "paper", "paper-corrected", *OURS, "oracle"]
results = pd.read_csv(Path(__file__).resolve().parents[1] / "benchmarks" / "results" / "paper_grid.csv")
fitted = results["runs"] - results["failed"]
results["mean"] = results["value"] / fitted
results["width"] /= fitted
variance = (results["square"] - results["value"] * results["mean"]).clip(lower=0) / (fitted - 1)
results["sem"] = np.sqrt(variance.where(fitted > 1) / fitted)
results.loc[fitted < results["runs"] / 2, ["mean", "sem"]] = np.nan  # the runs that are left would flatter it


def draw(part: pd.DataFrame, study: str) -> Figure:
    sizes = sorted(part.loc[part["method"].isin(OURS), "p"].unique())
    drawing = Figure(figsize=(9.5, 0.8 + 2.7 * len(sizes)), layout="constrained")
    grid = drawing.subplots(len(sizes), 3, sharex=True, sharey="row" if study == "error" else True, squeeze=False)
    for ax, (p, scenario) in zip(grid.flat, product(sizes, SCENARIOS), strict=True):
        panel = part[(part["p"] == p) & part["scenario"].isin(["clean", scenario])].sort_values("gamma")
        for method in (name for name in ORDER[:-1] if name in set(panel["method"])):
            line = panel[panel["method"] == method]
            colour, style, marker = page.STYLES[method]
            joined = style if len(line) > 2 else "none"
            ax.plot(line["gamma"], line["mean"], color=colour, linestyle=joined, marker=marker, ms=4, label=method)
            lower = (line["mean"] - 2 * line["sem"]).clip(lower=1 if study == "error" else 0)
            upper = line["mean"] + 2 * line["sem"]
            if len(line) > 2:
                ax.fill_between(line["gamma"], lower, upper, color=colour, alpha=0.15, linewidth=0)
            else:
                ax.vlines(line["gamma"], lower, upper, color=colour, alpha=0.5)
        ax.set(title=f"{scenario}, p = q = {p}", xlabel="γ", ylabel=study, xticks=range(8))
        if study == "coverage":
            ax.set_ylim(0, 1.02)
            ax.axhline(0.9, color="0.2", linewidth=0.8, zorder=0)
        else:
            ax.set_yscale("log")
            ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=FormatStrFormatter("%g"))
            ax.yaxis.set_minor_formatter(NullFormatter())
        ax.grid(alpha=0.3)
        ax.label_outer()
    drawing.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=9, frameon=False)
    return drawing


def wide(part: pd.DataFrame, text: pd.Series, rows: list[str]) -> pd.DataFrame:
    table = part.assign(text=text).sort_values(["p", "gamma"], kind="stable")
    table = table.pivot_table("text", rows, "method", aggfunc="first", sort=False)
    return table[[name for name in ORDER if name in table]].fillna("").reset_index()


def report(study: str) -> None:
    for missing, part in results[results["study"] == study].groupby("missing"):
        title = f"With {missing:.0%} of the cells missing" if missing else "Without missing cells"
        page.say(f"### {title}")
        name = f"simulation-{study}-missing" if missing else f"simulation-{study}"
        page.figure(draw(part, study), name, f"{title}: {study} against γ")
        if not missing:
            ends = part[part["gamma"].isin([0, 7])]
            text = ends["mean"].map("{:.2f}".format)
            if study == "coverage":
                text += ends["width"].map(" ({:.1f})".format)
            page.say("On clean data, and at γ = 7" + (", with the width in brackets:" if study == "coverage" else ":"))
            page.table(wide(ends, text.where(ends["mean"].notna(), "fails"), ["p", "scenario"]))


# %% [markdown]
# ## Prediction error, n = 100
#
# The error is the expected squared prediction error on clean rows, over that of the true coefficients. So 1 is
# perfect, and predicting the mean gives 11. The bands reach two Monte Carlo standard errors to each side.

# %% tags=["hide"]
report("error")

# %% [markdown]
# ## Coverage, n = 400
#
# This is the proportion of the true slopes that lie in their 90% intervals. The width is the median ratio to that of
# least squares on clean, complete data. It matters because a very wide interval covers, but says little.

# %% tags=["hide"]
report("coverage")

# %% [markdown]
# ## The error as n grows
#
# The paper's main theorem says that indirect inference makes the estimate consistent. On clean data with p = q = 5, the
# error of a consistent estimator halves whenever n is multiplied by four, as that of least squares does. `paper` is the
# `params` of `method="paper"`, and `paper-corrected` is its `params_corrected`.

# %% tags=["hide"]
growing = results[results["study"] == "consistency"].sort_values("n")
drawing = Figure(figsize=(6.5, 4.2), layout="constrained")
ax = drawing.subplots()
for method in (name for name in ORDER if name in set(growing["method"])):
    line = growing[growing["method"] == method]
    colour, style, marker = page.STYLES[method]
    rmse = np.sqrt(line["mean"])
    ax.errorbar(line["n"], rmse, line["sem"] / rmse, color=colour, linestyle=style, marker=marker, ms=4, label=method)
ax.set(xscale="log", yscale="log", xlabel="n", ylabel="root mean squared error of the slopes")
ax.set_xticks(growing["n"].unique(), map(str, growing["n"].unique()))
ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=FormatStrFormatter("%g"))
ax.minorticks_off()
ax.grid(alpha=0.3)
ax.legend(frameon=False)
page.figure(drawing, "simulation-consistency", "The slopes' error against n, with two Monte Carlo standard errors")
page.table(wide(growing, np.sqrt(growing["mean"]).map("{:.4f}".format), ["n"]))

# %% [markdown]
# The error of `paper` falls more slowly, since its estimate is biased. That is why `method="cellMR"` reports the
# corrected estimate as `params`.
#
# ## The paper's claims
#
# Each claim is checked on the means, in every setting that it concerns and that was run, with and without missing
# values. The brackets give the rule used here. The paper claims the nominal coverage only for clean data and far
# outliers. A verdict on `paper` rests on very few replications, so it settles little.

# %% tags=["hide"]
means = results.set_index(["study", "n", "p", "missing", "scenario", "gamma", "method"])["mean"].unstack("method")
error = means.loc["error"]
coverage = means.loc["coverage"]
far = error.xs(7, level="gamma")
with_cells = far.drop("casewise", level="scenario")
cost_of_missing = error.xs(0.1, level="missing") / error.xs(0.0, level="missing")
margins = {
    "cellMR predicts better than ridge at γ = 7": far.rsub(far["ridge"], axis=0),
    "It beats SEST, CRM, MM and MCD where cells are contaminated (γ = 7)": with_cells.rsub(
        with_cells[["SEST", "CRM", "MM", "MCD"]].min(axis=1), axis=0
    ),
    "Missing values change its error little (by less than a half)": 1.5 - cost_of_missing,
    "cellBoot covers on clean data (85% or more)": coverage.xs(0, level="gamma") - 0.85,
    "It covers at γ = 7 (85% or more)": coverage.xs(7, level="gamma") - 0.85,
}


def judged(margin: pd.Series) -> str:
    holds = margin.dropna() >= 0
    count = f"it holds in all {len(holds)}" if holds.all() else f"it fails in {(~holds).sum()} of {len(holds)}"
    return f"{page.verdict(holds.all())}: {count}" if len(holds) else "not run"


verdicts = {claim: {name: judged(table[name]) for name in ["paper", *OURS]} for claim, table in margins.items()}
page.table(pd.DataFrame(verdicts).T.rename_axis("claim").reset_index())

# %% [markdown]
# ## The replications
#
# The paper has 200 replications in each setting. The table gives their number here, with the values of γ in brackets
# unless they are all of 0 to 7. Replication k has the same sample for every method.


# %% tags=["hide"]
def replications(part: pd.DataFrame) -> str:
    entries = []
    for runs, alike in part.groupby("runs"):
        gammas = sorted(set(alike["gamma"]))
        entries.append(str(runs) if len(gammas) == 8 else f"{runs} ({', '.join(map(str, gammas))})")
    return "; ".join(reversed(entries))


keys = ["study", "p", "missing", "method"]
runs = results.groupby(keys)[["runs", "gamma"]].apply(replications).rename("text").reset_index()
runs["missing"] = runs["missing"].map("{:.0%}".format)
for study in ("error", "coverage", "consistency"):
    part = runs[runs["study"] == study].assign(gamma=0)
    page.say(f"The {study} study:")
    page.table(wide(part, part["text"], ["p", "missing"]))

# %% [markdown]
# A fit fails if the method refuses the table or gives no finite result. Failures are left out of the means, and a
# setting in which most fits fail has no mean. A fit that gave one of cellreg's warnings counts like any other.

# %% tags=["hide"]
totals = results.groupby("method")[["runs", "failed", "warned"]].sum().loc[ORDER]
failures = results[results["failed"] > 0].groupby("method")["p"].agg(lambda p: ", ".join(map(str, sorted(set(p)))))
page.table(totals.assign(**{"p of the failures": failures}).fillna("").rename(columns={"runs": "fits"}).reset_index())

# %% [markdown]
# The page is drawn from [paper_grid.csv](../benchmarks/results/paper_grid.csv). The first command below runs one method
# again, and the second extends the table to the paper's whole grid, which takes many hours.
# [contenders.py](../benchmarks/contenders.py) says what SEST, CRM and cellMCD need.
#
# ```sh
# python benchmarks/paper_grid.py --methods refined --anew
# python benchmarks/paper_grid.py --methods cellMR refined ridge OLS --full
# python vignettes/build.py simulation
# ```
