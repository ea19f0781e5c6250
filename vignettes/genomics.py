# %% [markdown]
# # Genes and proteins in cancer cell lines
#
# Centofanti, Hubert and Rousseeuw (2026) predict three proteins, MLH1, PRKCI and RELA, from 50 genes in the NCI-60 cell
# lines (Shankavaram et al. 2007). This page repeats their study, and ends by checking each of their claims.
#
# The paper leaves two choices open. They are fixed here as follows, and the results can change with them:
#
# - RELA is its sixth probe, `RELA_6`.
# - The genes are the 50 of largest mean absolute Spearman correlation with the three proteins.
#
# ## The data
#
# `load_nci60()` downloads the data once, or reads the copy that the environment variable `CELLREG_DATA` names.

# %% tags=["hide"]
import math
import os
import sys
import warnings
from typing import Any

import numpy as np
import page
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler, StandardScaler

from cellreg import CellMR, CellMRResults, CellRegError, CellRegWarning
from cellreg.datasets import load_nci60, load_nutrimouse
from cellreg.sklearn import CellMRRegressor

nci60 = None
if os.environ.get("CELLREG_DATA"):
    nci60 = load_nci60()
elif page.run.mode != "quick":
    try:
        nci60 = load_nci60()
    except CellRegError as error:
        print(error, file=sys.stderr)

# %%
if nci60 is not None:
    labels = (nci60.gene_info["Symbol"].fillna("") + " " + nci60.gene_info.index).str.strip()
    genes = nci60.gene.set_axis(list(labels), axis=1)
    responses = nci60.protein[["MLH1", "PRKCI", "RELA_6"]].rename(columns={"RELA_6": "RELA"})
else:
    mice = load_nutrimouse()
    genes, responses = mice.iloc[:, 2:122], mice[["C16.0", "C18.0", "C18.1n.9"]]


def strongest(genes: pd.DataFrame, responses: pd.DataFrame) -> pd.Index:
    x, y = (StandardScaler().fit_transform(table.rank().to_numpy()) for table in (genes, responses))
    return genes.columns[np.argsort(-np.abs(x.T @ y).mean(1), kind="stable")[:50]]


chosen = strongest(genes, responses)

# %% tags=["hide"]
if nci60 is None:
    page.say(
        "**The NCI-60 data were not available to this run.** The same analysis runs on the shipped nutrimouse set "
        "(Martin et al. 2007), with three liver fatty acids in place of the proteins. It cannot check the paper."
    )
page.say(f"There are {len(genes)} rows and {genes.shape[1]:,} genes. The responses are {', '.join(responses)}.")

# %% [markdown]
# ## Prediction
#
# Each row is predicted by cross-validation, and every method tunes its penalty inside each fold. trimRMSE is
# the root mean square of the share α of smallest residuals in each response. The robust peer is scikit-learn's Huber
# regression with a ridge penalty; its solver stops at 2,000 steps, short of convergence at some
# of the penalties tried. The paper's PENSE and REGCELL are R packages, and are not run.
#
# Ranking the genes on all rows lets the test rows help to choose them, which flatters every method. So the
# cross-validation runs a second time, with the genes ranked inside each fold.


# %%
# page.pick gives its first value in a quick run, and otherwise its second.
FOLDS, INNER_FOLDS = page.pick(3, 10), page.pick(2, 10)
TUNING: dict[str, Any] = page.pick({"rank": [1, 3], "folds": 3, "n_boot": 100}, {})
HUBER_PENALTIES = page.pick([10, 100], [1, 3, 10, 30, 100, 300, 1000])


def methods() -> dict[str, Any]:
    huber = MultiOutputRegressor(HuberRegressor(max_iter=2000))
    inner = KFold(INNER_FOLDS, shuffle=True, random_state=0)
    search = GridSearchCV(huber, {"estimator__alpha": HUBER_PENALTIES}, scoring="neg_mean_absolute_error", cv=inner)
    return {
        "medians": DummyRegressor(strategy="median"),
        "ridge": make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 4, 25))),
        "Huber": make_pipeline(RobustScaler(), search),
        "cellMR": CellMRRegressor(refine=False, **TUNING),
        "cellMR, refined": CellMRRegressor(refine=True, **TUNING),
    }


def held_out(x: pd.DataFrame, y: pd.DataFrame, train: np.ndarray, test: np.ndarray) -> dict[str, np.ndarray]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", CellRegWarning)  # each fold would repeat what the fit to all rows says below
        fits = {name: method.fit(x.iloc[train], y.iloc[train]) for name, method in methods().items()}
        return {name: y.iloc[test].to_numpy() - fit.predict(x.iloc[test]) for name, fit in fits.items()}


def trim_rmse(residuals: np.ndarray, alpha: float) -> float:
    kept = math.ceil(round(alpha * len(residuals), 9))
    return math.sqrt(np.sort(residuals**2, axis=0)[:kept].mean())


folds = list(KFold(FOLDS, shuffle=True, random_state=0).split(genes))
selections = {
    "on all rows": [chosen] * len(folds),
    "inside each fold": [strongest(genes.iloc[train], responses.iloc[train]) for train, _ in folds],
}
alphas = np.arange(50, 101, 5) / 100
curves = {}
for selection, columns in selections.items():
    parts = Parallel()(delayed(held_out)(genes[c], responses, *fold) for c, fold in zip(columns, folds, strict=True))
    residuals = {name: np.vstack([part[name] for part in parts]) for name in parts[0]}
    curves[selection] = pd.DataFrame({name: [trim_rmse(r, a) for a in alphas] for name, r in residuals.items()}, alphas)

# %% tags=["hide"]
STYLES = [("0.55", ":"), ("#D55E00", "--"), ("#E69F00", "-."), ("#0072B2", "-"), ("#009E73", "-")]
drawing = Figure(figsize=(9, 3.8), layout="constrained")
for ax, (selection, curve) in zip(drawing.subplots(1, 2, sharey=True), curves.items(), strict=True):
    for name, (colour, line) in zip(curve, STYLES, strict=True):
        ax.plot(curve[name], color=colour, linestyle=line, label=name)
    ax.set(title=f"Genes ranked {selection}", xlabel="α")
    ax.grid(alpha=0.3)
drawing.axes[0].set_ylabel("trimRMSE")
drawing.axes[0].legend(frameon=False)
page.figure(drawing, "genomics-trimrmse", "Cross-validated trimRMSE against α")
shown = pd.concat({selection: curve.loc[[0.5, 0.75, 0.85, 1]] for selection, curve in curves.items()})
page.table(shown.rename(index=str, level=1).rename_axis(["genes ranked", "α"]).reset_index())
fair = curves["inside each fold"]
page.say(
    f"These come from one split of {len(genes)} rows into {FOLDS} folds, so a small gap may be chance. The medians use "
    "no gene at all. With the genes ranked inside each fold, some method beats them at "
    f"{(fair.drop(columns='medians').min(axis=1) < fair['medians']).sum()} of the {len(fair)} levels of α."
)

# %% [markdown]
# ## Outliers
#
# The paper discusses cases 5, 20, 38 and 51, counted by position from 1. Without the NCI-60 data, the four rows of
# largest residual distance are shown.

# %%
res = CellMR(responses, genes[chosen]).fit(refine=False, **TUNING)
refined = CellMR(responses, genes[chosen]).fit(refine=True, **TUNING)
fits = {"cellMR": res, "cellMR, refined": refined}
cases = list(res.diagnostics["residual_distance"].nlargest(4).index if nci60 is None else genes.index[[4, 19, 37, 50]])

page.figure(res.outlier_map(labels=cases), "genomics-outlier-map", "Outlier map of cellMR")
page.figure(res.cellmap(rows=cases), "genomics-cellmap", "Cellmaps of the four cases under cellMR")

# %% [markdown]
# The same cases under `refine=True`:

# %% tags=["hide"]
page.figure(refined.cellmap(rows=cases), "genomics-cellmap-refined", "Cellmaps of the four cases, refined")
overview = [
    (name, fit.rank, f"{fit.ridge:.3g}", f"{fit.cell_flags.to_numpy().mean():.1%}", fit.case_flags.sum())
    for name, fit in fits.items()
]
page.table(pd.DataFrame(overview, columns=["method", "rank", "ridge", "cells flagged", "casewise outliers"]))

# %% [markdown]
# ## Intervals
#
# These are 95% cellBoot intervals for the genes with the clearest effects, on the standardised scale. Where a penalty
# is in force they cover the shrunken coefficients. They also ignore that the genes were chosen for their correlation
# with the responses, so an interval that excludes 0 is no test of that gene.

# %%
page.figure(res.forest_plot(standardized=True), "genomics-forest", "Forest plot with 95% intervals")


def nonzero(fit: CellMRResults, simultaneous: bool = False) -> pd.Series:
    ends = fit.conf_int(simultaneous=simultaneous).drop("Intercept", level="term")
    return ((ends["lower"] > 0) | (ends["upper"] < 0)).groupby("response", sort=False).sum()


# %% tags=["hide"]
kinds = {"one at a time": False, "simultaneous": True}
counts = {(name, kind): nonzero(fit, joint) for name, fit in fits.items() for kind, joint in kinds.items()}
page.say(f"How many of the {len(chosen)} genes have an interval that excludes 0:")
page.table(pd.DataFrame(counts).T.rename_axis(["method", "intervals"]).reset_index())

# %% [markdown]
# ## The paper's claims
#
# Where the paper gives no number, the brackets give the rule used here. The paper's claims concern cellMR; the refined
# fit is checked against them for comparison.


# %% tags=["hide"]
def prediction_claims(name: str) -> dict[str, tuple[str, bool]]:
    out = {}
    for selection, curve in curves.items():
        low = curve.loc[:0.85]
        wins = low[name] < low[["ridge", "Huber"]].min(axis=1)
        out[f"It predicts best at every α up to 0.85 (against ridge and Huber; genes ranked {selection})"] = (
            f"best at {wins.sum()} of {len(wins)} levels",
            wins.all(),
        )
        pairs = curve.loc[[0.75, 0.85], [name, "ridge"]].to_numpy()
        out[f"It beats ridge at α = 0.75 and 0.85 (genes ranked {selection})"] = (
            "; ".join(f"{ours:.3f} against {ridge:.3f}" for ours, ridge in pairs),
            (pairs[:, 0] < pairs[:, 1]).all(),
        )
    start, knee, end = curves["on all rows"].loc[[0.5, 0.85, 1], name]
    steeper = (end - knee) / 0.15 / ((knee - start) / 0.35)
    out["Its curve shoots up past α = 0.85 (twice as steep)"] = f"{steeper:.1f} times as steep", steeper >= 2
    return out


def case_claims(fit: CellMRResults) -> dict[str, tuple[str, bool]]:
    five, twenty, clean, last = cases
    found, cutoffs = fit.diagnostics, fit.diagnostics.attrs["cutoffs"]
    kind, flags = found["kind"], fit.cell_flags
    leverage = (found["predictor_distance"] > cutoffs["predictor_distance"]).sum()
    distance, cutoff = found.loc[last, "residual_distance"], cutoffs["residual_distance"]
    in_genes, in_proteins = flags.drop(columns=responses.columns).sum(axis=1), flags[responses.columns].sum(axis=1)
    pair, count = fit.cell_residuals.loc[last, ["MLH1", "PRKCI"]], nonzero(fit)
    whole = fit.case_flags.map({True: "flagged", False: "not flagged"})
    return {
        "Several cases are leverage points (from 3 to half of them)": (
            f"{leverage} of {len(found)}",
            3 <= leverage <= len(found) / 2,
        ),
        f"Case 5, {five}, is a bad leverage point": (kind[five], kind[five] == "bad leverage"),
        "Case 5 is a casewise outlier": (whole[five], fit.case_flags[five]),
        f"Case 20, {twenty}, is a good leverage point": (kind[twenty], kind[twenty] == "good leverage"),
        "Case 20 has typical residuals and several outlying genes (3 or more)": (
            f"flags: {in_genes[twenty]} in genes, {in_proteins[twenty]} in proteins",
            in_genes[twenty] >= 3 and not in_proteins[twenty],
        ),
        f"Case 38, {clean}, is clean (regular, no case flag, at most 2 flagged cells)": (
            f"{kind[clean]}, case {whole[clean]}, cell flags: {flags.loc[clean].sum()}",
            kind[clean] == "regular" and not fit.case_flags[clean] and flags.loc[clean].sum() <= 2,
        ),
        f"Case 51, {last}, has a large residual": (f"distance {distance:.1f}, cutoff {cutoff:.1f}", distance > cutoff),
        "Case 51 is flagged negative in MLH1 and PRKCI": (
            " and ".join(f"{value:.1f}" for value in pair),
            (flags.loc[last, pair.index] & (pair < 0)).all(),
        ),
        "More genes have nonzero effects on PRKCI than on MLH1 or RELA": (
            ", ".join(f"{response} {number}" for response, number in count.items()),
            count["PRKCI"] > count.drop("PRKCI").max(),
        ),
    }


claims = pd.DataFrame()
for name, fit in fits.items():
    checked = prediction_claims(name) | ({} if nci60 is None else case_claims(fit))
    claims["claim"] = list(checked)
    claims[name] = [finding for finding, _ in checked.values()]
    claims["agrees" if fit is res else "refined agrees"] = [page.verdict(holds) for _, holds in checked.values()]
page.table(claims)
if nci60 is None:
    page.say("These are the nutrimouse data, so the table says nothing of the paper, and its cases are left out.")
else:
    agreed = (claims["agrees"] == page.verdict(True)).sum()
    page.say(
        f"cellMR agrees with {agreed} of these {len(claims)} checks; a row marked **no** does not reproduce here. The "
        "paper's probe and genes may differ from these. Its statements on the genes of its forest plot, that all "
        "affect PRKCI and that several intervals are narrow, are not checked, because its text does not name them."
    )
