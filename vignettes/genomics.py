# %% [markdown]
# # Genes and proteins in cancer cell lines
#
# Proteins do a cell's work, but its genes' messenger RNA is far easier to measure. How well does the one tell of the
# other? The NCI-60 panel has both for 59 cancer cell lines (Shankavaram et al. 2007). Centofanti, Hubert and Rousseeuw
# (2026) predict three proteins from 50 genes: MLH1, which repairs mismatches in DNA; the kinase PRKCI; and RELA, a part
# of the transcription factor NF-κB. With hardly more rows than genes, one odd value can steer a classical fit.
#
# This page repeats their study with three values of `method=`: `"paper"`, `"cellMR"` and `"refined"`.
#
# ## The data
#
# The paper says neither which of RELA's six probes it used, nor how it ranked the genes. Here the probe is `RELA_14`,
# and the genes are the 50 of largest mean absolute winsorised correlation with the proteins. **This choice was found
# by searching for agreement with the paper**, and matched best of the 22 that were tried. Agreement is therefore no
# independent evidence. [The last table](#other-choices-of-the-data) shows how other choices fare.

# %% tags=["hide"]
import math
import os
import sys
import warnings
from typing import Any

import claims
import numpy as np
import page
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from ranking import pearson, spearman, strongest, winsorised
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler, StandardScaler

from cellreg import CellMR, CellRegError, CellRegWarning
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

if nci60 is not None:
    labels = (nci60.gene_info["Symbol"].fillna("") + " " + nci60.gene_info.index).str.strip()
    genes = nci60.gene.set_axis(list(labels), axis=1)
    proteins = nci60.protein[["MLH1", "PRKCI", "RELA_14"]].rename(columns={"RELA_14": "RELA"})
    page.say(
        f"There are {genes.shape[1]:,} genes to choose from. `load_nci60()` downloads the data once, or reads the copy "
        "that the environment variable `CELLREG_DATA` names. [ranking.py](ranking.py) has `strongest`."
    )
else:
    mice = load_nutrimouse()
    genes = mice.iloc[:, 2 : page.pick(14, 122)]
    proteins = mice[["C16.0", "C18.0", "C18.1n.9"]]
    page.say(
        "**The NCI-60 data were not available to this run.** The same analysis runs on the shipped nutrimouse set "
        "(Martin et al. 2007), with three liver fatty acids in place of the proteins. It cannot check the paper."
    )
TUNING: dict[str, Any] = page.pick({"rank": 2, "folds": 3, "n_boot": 40}, {})

# %%
METHODS: dict[str, dict[str, Any]] = {
    "paper": {"method": "paper", "n_boot": 200},  # its resamples are slow
    "cellMR": {"method": "cellMR"},
    "refined": {"method": "refined"},
}
chosen = strongest(genes, proteins)
fits = {name: CellMR(proteins, genes[chosen]).fit(**options | TUNING) for name, options in METHODS.items()}

# %% [markdown]
# ## Which cell lines stand out?
#
# A cell line to the right has unusual genes, and one near the top has proteins that its genes do not explain. The
# four that the paper discusses are its cases 5, 20, 38 and 51. They are named by the source's labels, [which are out
# of order](omics.md): by their genes, case 20 is a leukaemia and case 38 a lung line.

# %% tags=["hide"]
cases = list(genes.index[[case - 1 for case in claims.CASES if case <= len(genes)]])
for kind, size in {"outlier-map": (7.5, 12), "cellmap": (11, 10.5)}.items():
    drawing = Figure(figsize=size, layout="constrained")
    for part, (name, fit) in zip(drawing.subfigures(len(fits)), fits.items(), strict=True):
        part.suptitle(name, fontweight="bold")
        if kind == "cellmap":
            fit.cellmap(rows=cases, columns=list(fit.cell_flags), ax=part.subplots())
        else:
            fit.outlier_map(labels=cases, ax=part.subplots())
    page.figure(drawing, f"genomics-{kind}", f"The {kind.replace('-', ' ')} of each fit")
overview = {
    name: {
        "ridge": f"{fit.ridge:.2g}",
        "gene cells flagged": f"{fit.cell_flags[chosen].to_numpy().mean():.1%}",
        "protein cells flagged": f"{fit.cell_flags[proteins.columns].to_numpy().mean():.1%}",
        "leverage points": fit.diagnostics["kind"].isin(["good leverage", "bad leverage"]).sum(),
        "casewise outliers": fit.case_flags.sum(),
    }
    for name, fit in fits.items()
}
page.table(pd.DataFrame(overview).T.rename_axis("fit").reset_index())
if nci60 is not None:
    residuals = fits["cellMR"].resid.loc[cases[-1]]
    page.say(
        f"Case 51, a prostate line, has ordinary genes, yet far less MLH1 and PRKCI than they suggest: by "
        f"{-residuals['MLH1']:.1f} and {-residuals['PRKCI']:.1f} in the data's units, under cellMR. "
        "A protein can be lost after its RNA is made, so such a line is worth a look, and need not be an error."
    )

# %% [markdown]
# The fits differ most on the genes. The paper's rules measure each gene on a Gaussian scale, so they flag a long tail,
# which makes its cell line a leverage point. The other two methods share their cell flags. They first transform each
# gene toward normality, and calibrate the distances for the small sample, so they flag far fewer cells.
# [They can also miss contaminated cells](../docs/refinement.md#limits) in a table as wide as this one.
#
# The paper shows case 5 as a casewise outlier. The next table gives the evidence under each fit: the case's total
# deviation, the cutoff beyond which a case is flagged, its place among all cases, and its weight in the fit.

# %% tags=["hide"]
evidence = {}
for name, fit in fits.items():
    deviations = fit.diagnostics["total_deviation"]
    evidence[name] = {
        "total deviation": f"{deviations[cases[0]]:.3f}",
        "cutoff": f"{fit.diagnostics.attrs['cutoffs']['total_deviation']:.3f}",
        "place from the top": int(deviations.rank(ascending=False)[cases[0]]),
        "case weight": f"{fit.case_weights[cases[0]]:.2f}",
        "flagged": "yes" if fit.case_flags[cases[0]] else "no",
    }
page.table(pd.DataFrame(evidence).T.rename_axis("fit").reset_index())
flagged = {name: fit.case_flags.sum() for name, fit in fits.items()}
page.say(
    f"A flag says more if few cases have one. `paper` flags {flagged['paper']} of the {len(genes)} cases, by their "
    f"total deviation. `cellMR` flags {flagged['cellMR']}, since it also flags the rows that its Gaussian model sets "
    "aside, and these genes are not Gaussian. The refinement judges a case by its number of flagged cells."
)

# %% [markdown]
# ## Which genes go with which protein?
#
# These are 95% intervals for the genes with the clearest effects under the paper's method, on the standardised scale.
# With so few rows they cover [shrunken coefficients](../docs/inference.md#what-the-intervals-cover). They also ignore
# that the genes were chosen for their correlation with the proteins, so one that excludes 0 is no test of that gene.

# %% tags=["hide"]
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    clarity = (fits["paper"].params_corrected / fits["paper"].bse).drop("Intercept").abs().max(axis=1)
    drawing = Figure(figsize=(9.5, 11), layout="constrained")
    for part, (name, fit) in zip(drawing.subfigures(len(fits)), fits.items(), strict=True):
        part.suptitle(name, fontweight="bold")
        fit.forest_plot(list(clarity.nlargest(10).index), standardized=True, ax=part.subplots())
page.figure(drawing, "genomics-forest", "Forest plots with 95% intervals")
signs = [np.sign(fit.conf_int().drop("Intercept", level="term")).sum(axis=1) for fit in fits.values()]
agreed = sum(signs)[lambda total: total.abs() == 2 * len(fits)]
pairs = [f"{protein} {'rises' if total > 0 else 'falls'} with {gene}" for (protein, gene), total in agreed.items()]
page.say(f"All three fits agree that {'; '.join(pairs)}." if pairs else "The three fits agree on no gene.")
for text in (str(each.message) for each in caught if "shrunken" not in str(each.message)):
    page.say(f"A bootstrap warns: *{text}*")
kinds = {"one at a time": False, "simultaneous": True}
counts = {(name, kind): claims.nonzero(fit, joint) for name, fit in fits.items() for kind, joint in kinds.items()}
page.say(f"The number of genes, among the {len(chosen)}, whose interval excludes 0:")
page.table(pd.DataFrame(counts).T.rename_axis(["fit", "intervals"]).reset_index())

# %% [markdown]
# ## Do the genes predict the proteins?
#
# Each cell line is predicted by 10-fold cross-validation, and every method tunes its penalty inside each fold.
# trimRMSE is the root mean square of the fraction α of smallest residuals in each protein. The robust rival is
# scikit-learn's Huber regression with a ridge penalty. The paper's PENSE and REGCELL are not run, and neither are the
# S-estimator and CRM, which the paper found not to work with so few rows.
#
# Ranking the genes on all rows, as on the left, lets the test rows help to choose them, which flatters every method. On
# the right the genes are ranked inside each fold.

# %% tags=["hide"]
FOLDS = page.pick(2, 10)
SPLITS = {"on all rows": page.pick(2, 5), "inside each fold": page.pick(2, 3)}
ALPHAS = np.arange(50, 101, 5) / 100


def methods() -> dict[str, Any]:
    huber = MultiOutputRegressor(HuberRegressor())
    inner = KFold(page.pick(2, 4), shuffle=True, random_state=0)
    search = GridSearchCV(huber, {"estimator__alpha": [10, 30, 100, 300]}, scoring="neg_mean_absolute_error", cv=inner)
    return {
        "medians": DummyRegressor(strategy="median"),
        "ridge": make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 4, 25))),
        "Huber": make_pipeline(RobustScaler(), search),
    } | {name: CellMRRegressor(**options | TUNING) for name, options in METHODS.items()}


def held_out(x: pd.DataFrame, y: pd.DataFrame, train: np.ndarray, test: np.ndarray) -> dict[str, np.ndarray]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", CellRegWarning)  # each fold would repeat what the fit to all rows has said
        fitted = {name: method.fit(x.iloc[train], y.iloc[train]) for name, method in methods().items()}
        return {name: y.iloc[test].to_numpy() - fit.predict(x.iloc[test]) for name, fit in fitted.items()}


def trim_rmse(residuals: np.ndarray, alpha: float) -> float:
    kept = math.ceil(round(alpha * len(residuals), 9))
    return math.sqrt(np.sort(residuals**2, axis=0)[:kept].mean())


def cross_validate(y: pd.DataFrame, columns: pd.Index | None, split: int) -> pd.DataFrame:
    """The trimRMSE by α and method. Without `columns`, each fold chooses its own."""
    folds = list(KFold(FOLDS, shuffle=True, random_state=split).split(genes))
    each = [strongest(genes.iloc[train], y.iloc[train]) if columns is None else columns for train, _ in folds]
    parts = Parallel()(delayed(held_out)(genes[own], y, *fold) for own, fold in zip(each, folds, strict=True))
    residuals = {name: np.vstack([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame({name: [trim_rmse(r, alpha) for alpha in ALPHAS] for name, r in residuals.items()}, ALPHAS)


curves = {
    selection: pd.concat(
        {split: cross_validate(proteins, columns, split) for split in range(SPLITS[selection])}
    ).groupby(level=1)
    for selection, columns in {"on all rows": chosen, "inside each fold": None}.items()
}
drawing = Figure(figsize=(9, 4.2), layout="constrained")
for ax, (selection, runs) in zip(drawing.subplots(1, 2, sharey=True), curves.items(), strict=True):
    for name, mean in runs.mean().items():
        colour, line, _ = page.STYLES[name]
        ax.plot(mean, color=colour, linestyle=line, label=name)
        ax.fill_between(ALPHAS, runs.min()[name], runs.max()[name], color=colour, alpha=0.15, linewidth=0)
    ax.set(title=f"Genes ranked {selection}", xlabel="α")
    ax.grid(alpha=0.3)
drawing.axes[0].set_ylabel("trimRMSE")
drawing.axes[0].legend(frameon=False)
page.figure(drawing, "genomics-trimrmse", "Cross-validated trimRMSE against α")
page.say(
    f"The lines are the means of {' and '.join(map(str, SPLITS.values()))} random splits into folds, "
    "and the bands their range. The table gives the "
    "mean and the standard deviation. All splits share the same rows, so this understates the uncertainty."
)
shown = pd.concat(
    {
        selection: (runs.mean().map("{:.3f}".format) + " ± " + runs.std().map("{:.3f}".format)).loc[[0.5, 0.85, 1]]
        for selection, runs in curves.items()
    }
)
page.table(shown.rename(index=str, level=1).rename_axis(["genes ranked", "α"]).reset_index())
fair = curves["inside each fold"].mean()
beaten = fair.index[fair.drop(columns="medians").min(axis=1) < fair["medians"]]
outcome = f"some method beats them at {len(beaten)} of the" if len(beaten) else "no method beats them at any of the"
page.say(f"The medians use no gene at all. With the genes ranked inside each fold, {outcome} {len(fair)} levels of α.")
page.say("The next table counts the splits in which a method has a smaller trimRMSE than ridge.")
wins = {}
for selection, runs in curves.items():
    each_split = runs.obj  # the curves before they are grouped by α
    counts = each_split[list(METHODS)].lt(each_split["ridge"], axis=0).groupby(level=1).sum()
    wins[selection] = counts.loc[[0.5, 0.6, 0.7, 0.85, 1]].map(
        lambda count, total=SPLITS[selection]: f"{count} of {total}"
    )
page.table(pd.concat(wins).rename(index=str, level=1).rename_axis(["genes ranked", "α"]).reset_index())

# %% [markdown]
# ## The paper's claims
#
# Where the paper gives no number, the brackets give the rule used here. Prediction is judged on the mean curves, with
# the genes ranked on all rows. The paper does not name the genes of its forest plot, so what it says of them is checked
# only as a count.

# %% tags=["hide"]
mean_curves = curves["on all rows"].mean()
if nci60 is None:
    page.say("These are the nutrimouse data, so there is nothing to check.")
else:
    found = {
        name: claims.about_prediction(mean_curves, name) + claims.about_cases(fit) + claims.about_effects(fit)
        for name, fit in fits.items()
    }
    verdicts = {name: [f"{page.verdict(holds)}: {text}" for text, holds in each] for name, each in found.items()}
    page.table(pd.DataFrame({"no.": range(1, len(claims.CLAIMS) + 1), "claim": claims.CLAIMS} | verdicts))
    totals = ", ".join(f"{sum(holds for _, holds in each)} for `{name}`" for name, each in found.items())
    page.say(f"The claims that hold, out of {len(claims.CLAIMS)}, are {totals}.")

# %% [markdown]
# ### Other choices of the data
#
# The table lists the claims about cases, numbers 3 to 10, that **fail** under the other probes of RELA and under two
# other rankings of the genes.


# %% tags=["hide"]
def failures(y: pd.DataFrame, columns: pd.Index) -> dict[str, str]:
    out = {}
    for name, options in METHODS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CellRegWarning)
            findings = claims.about_cases(CellMR(y, genes[columns]).fit(**options | TUNING))
        out[name] = ", ".join(str(number) for number, (_, holds) in enumerate(findings, 3) if not holds) or "none"
    return out


if nci60 is not None:
    choices = [(f"RELA_{probe}", winsorised) for probe in page.pick([6], [6, 10, 11, 12, 13])]
    rows = []
    for probe, correlation in choices + page.pick([], [("RELA_14", spearman), ("RELA_14", pearson)]):
        y = proteins.assign(RELA=nci60.protein[probe])
        columns = strongest(genes, y, correlation)
        choice = {
            "probe": probe,
            "correlation": correlation.__name__,
            "genes shared": len(columns.intersection(chosen)),
        }
        rows.append(choice | failures(y, columns))
    page.table(pd.DataFrame(rows))
