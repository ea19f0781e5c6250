# %% [markdown]
# # Simulation: prediction error and coverage
#
# This is the whole grid of Centofanti, Hubert and Rousseeuw (2026): p Gaussian predictors, q = p responses, and a signal
# with ten times the variance of the noise. Outliers replace 20% of the cells, or 20% of the rows, or 10% of each
# ("mixed"). γ is how far out they lie, and γ = 0 is clean data. A bad cell is γ times its column's variance, and a bad
# row is moved along the axis of least variance. Each study is run again with 10% of the cells missing; the coverage
# study then has half as many outliers, as in the paper.

# %%
from cellreg import cellmr
from cellreg.simulate import paper_design

sample = paper_design(100, 10, scenario="cellwise", gamma=7, random_state=0)
print(round(sample.error(cellmr(sample.formula, sample.data, refine=True).params), 2))  # one replication's error

# %% [markdown]
# Far outliers do little harm to cellMR's intervals, and near ones are the hard case. Bad cells at γ from 1 to 3 pass for
# good ones in cellMR, whose error then nears ridge's and whose coverage can fall to a half. The refinement withstands
# them, and has the least error almost everywhere. Its weak spot is a cluster of bad rows at γ = 1 or 2 with ten
# predictors, where cellMR does better.
#
# ## The methods
#
# | name | what it is |
# |---|---|
# | cellMR, refined, paper | cellreg with `refine=False`, `refine=True` and `paper=True`, each tuning itself; 1,000 resamples, but 100 for `paper` |
# | ridge, OLS | ridge, tuned by leaving one row out; the percentile bootstrap of least squares |
# | MM | statsmodels' `RLMDetSMM`, with its own intervals. It is slow, so only the first response is fitted, which makes its curves noisier |
# | MCD | least squares on the rows that scikit-learn's `MinCovDet` keeps, with the textbook intervals |
# | cellMCD | the regression that robpy's cellwise covariance implies. It refuses a table in which a quarter of a column is missing or far out |
# | oracle | Gaussian EM, told which cells and rows are bad, with the best penalty; in the tables only |
#
# Ridge, OLS, MM and MCD take no missing cells, so they get the column's median there. MCD and MM cannot run at
# n = 100 and p = 50. The paper's own peers are R packages, and are not run.

# %% tags=["hide"]
from itertools import product
from pathlib import Path

import numpy as np
import page
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

SCENARIOS, OURS = ["cellwise", "casewise", "mixed"], ["cellMR", "refined"]
ORDER = ["ridge", "OLS", "MCD", "MM", "cellMCD", "paper", *OURS, "oracle"]
results = pd.read_csv(Path(__file__).resolve().parents[1] / "benchmarks" / "results" / "paper_grid.csv")
results["n"] = results["runs"] - results["failed"]
results["mean"], results["width"] = results["value"] / results["n"], results["width"] / results["n"]
variance = (results["square"] - results["value"] * results["mean"]).clip(lower=0) / (results["n"] - 1)
results["sem"] = np.sqrt(variance.where(results["n"] > 1) / results["n"])
results.loc[results["n"] < results["runs"] / 2, ["mean", "sem"]] = np.nan  # the runs that are left would flatter it


def draw(part: pd.DataFrame, study: str) -> Figure:
    sizes = sorted(part["p"].unique())
    drawing = Figure(figsize=(9.5, 0.8 + 2.7 * len(sizes)), layout="constrained")
    grid = drawing.subplots(len(sizes), 3, sharex=True, sharey="row" if study == "error" else True, squeeze=False)
    for ax, (p, scenario) in zip(grid.flat, product(sizes, SCENARIOS), strict=True):
        panel = part[(part["p"] == p) & part["scenario"].isin(["clean", scenario])].sort_values("gamma")
        for method in (name for name in ORDER[:-1] if name in set(panel["method"])):
            line, (colour, style, marker) = panel[panel["method"] == method], page.STYLES[method]
            joined = style if len(line) > 2 else "none"
            ax.plot(line["gamma"], line["mean"], color=colour, linestyle=joined, marker=marker, ms=4, label=method)
            ends = (line["mean"] - 2 * line["sem"]).clip(lower=float(study == "error")), line["mean"] + 2 * line["sem"]
            if len(line) > 2:
                ax.fill_between(line["gamma"], *ends, color=colour, alpha=0.15, linewidth=0)
            else:
                ax.vlines(line["gamma"], *ends, color=colour, alpha=0.5)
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
    drawing.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    return drawing


def wide(part: pd.DataFrame, text: pd.Series, rows: list[str]) -> pd.DataFrame:
    table = part.assign(text=text).sort_values(["p", "gamma"], kind="stable")
    table = table.pivot_table("text", rows, "method", aggfunc="first", sort=False)
    return table[[name for name in ORDER if name in table]].fillna("").reset_index()


def report(study: str) -> None:
    for missing, part in results[results["study"] == study].groupby("missing"):
        title = f"With {missing:.0%} of the cells missing" if missing else "Without missing cells"
        page.say(f"### {title}")
        page.figure(draw(part, study), f"simulation-{study}{'-missing' * bool(missing)}", f"{title}: {study} against γ")
        if not missing:
            ends = part[part["gamma"].isin([0, 7])]
            text = ends["mean"].map("{:.2f}".format)
            if study == "coverage":
                text += ends["width"].map(" ({:.1f})".format)
            page.say("On clean data, and at γ = 7" + (", with the width in brackets:" if study == "coverage" else ":"))
            page.table(wide(ends, text.where(ends["mean"].notna(), "refuses"), ["p", "scenario"]))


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
# This is the share of the true slopes that lie in their 90% intervals. The width is the median over that of least
# squares on clean, complete data: an interval that covers by being ten times as wide says little.

# %% tags=["hide"]
report("coverage")

# %% [markdown]
# ## The paper's claims
#
# Each is checked on the means, in every setting that it concerns, with and without gaps. The brackets give the rule used
# here. The paper claims the nominal coverage for clean data and far outliers only. The coverage of `paper` rests on one
# replication in a few settings, each of which takes minutes, so it settles nothing.

# %% tags=["hide"]
means = results.set_index(["study", "p", "missing", "scenario", "gamma", "method"])["mean"].unstack("method")
error, coverage = means.loc["error"], means.loc["coverage"]
far, with_cells = error.xs(7, level="gamma"), error.xs(7, level="gamma").drop("casewise", level="scenario")
gaps = error.xs(0.1, level="missing") / error.xs(0.0, level="missing")
margins = {
    "cellMR predicts better than ridge at γ = 7": far.rsub(far["ridge"], axis=0),
    "It beats the casewise robust methods where cells are bad (MM and MCD, γ = 7)": with_cells.rsub(
        with_cells[["MM", "MCD"]].min(axis=1), axis=0
    ),
    "Gaps change its error little (by less than a half)": 1.5 - gaps,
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
# The paper has 200 in each setting. Here are the fewest that any setting has, and in brackets the number of settings if
# it is not all 44. Replication k has the same sample for every method.

# %% tags=["hide"]
runs = results.groupby(["study", "p", "method"], as_index=False).agg(
    fewest=("runs", "min"), settings=("runs", "size"), gamma=("gamma", "min")
)
text = runs["fewest"].astype(str) + runs["settings"].map(" ({})".format).where(runs["settings"] < 44, "")
page.table(wide(runs, text, ["study", "p"]).sort_values("study", ascending=False, kind="stable"))
own = results[results["method"].isin(["paper", *OURS])].groupby("method")[["runs", "warned", "failed"]].sum()
warned = ", ".join(f"{name} {share:.0%}" for name, share in (own["warned"] / own["runs"]).items())
page.say(
    f"All this took {results['seconds'].sum() / 3600:.1f} core-hours. cellreg refused {own['failed'].sum()} of its "
    f"{own['runs'].sum():,} fits. A fit that warned counts like any other; their shares are: {warned}."
)

# %% [markdown]
# The page is drawn from [paper_grid.csv](../benchmarks/results/paper_grid.csv). These commands add to that table, and
# carry on where they were stopped. Delete a method's rows to run it anew.
#
# ```sh
# python benchmarks/paper_grid.py error 200
# python benchmarks/paper_grid.py coverage 200 --methods cellMR refined OLS --sizes 10
# ```
#
# cellMCD needs robpy, and so the older libraries that `make .venv-robpy/ready` installs. Run it with that environment's
# Python.
