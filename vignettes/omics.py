# %% [markdown]
# # All the genes
#
# The NCI-60 panel has 22,283 gene probes and 162 proteins for 59 cancer cell lines (Shankavaram et al. 2007). This page
# asks which genes differ between tissues, and whether all of them together predict a protein.
# [The methods](../docs/wide.md) have their own page.

# %% tags=["hide"]
import os
import sys
import warnings

import numpy as np
import page
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.stats.multitest import multipletests

from cellreg import CellMR, CellRegError, cellmr
from cellreg.datasets import load_nci60, load_nutrimouse
from cellreg.engine.estimators.wide.moderation import fit_prior

nci60 = None
if os.environ.get("CELLREG_DATA") or page.run.mode != "quick":
    try:
        nci60 = load_nci60()
    except CellRegError as error:
        print(error, file=sys.stderr)
if nci60 is not None:
    names = (nci60.gene_info["Symbol"].fillna("") + " " + nci60.gene_info.index).str.strip()
    genes = nci60.gene.set_axis(list(names), axis=1).iloc[:, : page.pick(300, None)]
    tissue = nci60.tissue
    protein = nci60.protein["KRT8"]
    level = "melanoma"
    genes, tissue, protein = (
        each.set_axis([f"{name} {i + 1}" for i, name in enumerate(nci60.tissue)]) for each in (genes, tissue, protein)
    )
    page.say(
        "`genes` has a row for each line, named here by its tissue and position. The tissues are "
        "`load_nci60().tissue`: the source's own labels are out of order, and by them no tissue would have a gene of "
        "its own."
    )
else:
    mice = load_nutrimouse()
    genes = mice.iloc[:, 2:122]
    tissue = mice["diet"].rename("tissue")
    protein = mice["C16.0"]
    level = "fish"
    page.say("**The NCI-60 data were not available to this run.** It uses the nutrimouse set, with diets for tissues.")

# %% [markdown]
# ## Which genes differ between tissues?

# %%
res = cellmr(". ~ tissue", genes.join(tissue))
tests = res.wald_test_terms(by_response=True).xs("tissue", level="term")
print(multipletests(tests["pvalue"], 0.05, "fdr_bh")[0].sum(), "genes differ, at a false discovery rate of 5%")

one = CellMR(genes, (tissue == level).astype(int).rename(level)).fit()
volcano = one.volcano_plot(level)

# %% tags=["hide"]
page.figure(volcano, "omics-volcano", f"Each gene's effect in {level}, against all other lines")


def moderated_t(values: pd.DataFrame, group: pd.Series) -> np.ndarray:
    """The p-values of Smyth's (2004) test, which trusts every cell."""
    means = values.groupby(group).mean()
    df = np.full(values.shape[1], len(values) - 2.0)
    squares = ((values - means.to_numpy()[group.to_numpy(int)]) ** 2).sum().to_numpy()
    variances, total = fit_prior(squares, df).moderate(squares, df)
    return 2 * stats.t.sf(means.diff().iloc[1].abs() / np.sqrt(variances * (1 / group.value_counts()).sum()), total)


def discoveries(values: pd.DataFrame, group: pd.Series) -> list[np.ndarray]:
    pvalues = moderated_t(values, group), CellMR(values, group.astype(int)).fit().pvalues.iloc[1]
    return [multipletests(each, 0.05, "fdr_bh")[0] for each in pvalues]


rng = np.random.default_rng(0)
dirty = (
    genes
    + (rng.random(genes.shape) < 0.04)
    * rng.choice([-1, 1], genes.shape)
    * rng.uniform(5, 10, genes.shape)
    * genes.std().to_numpy()
)
rows = []
for name in tissue.value_counts().index[: page.pick(1, 4)].tolist() + ["a random sixth"]:
    group = (
        tissue == name if name in set(tissue) else pd.Series(rng.permutation(len(genes)) < len(genes) / 6, genes.index)
    )
    (plain, ours) = discoveries(genes, group)
    (plain_dirty, ours_dirty) = discoveries(dirty, group)
    counts = {"moderated t": plain, "cellreg": ours, "both": plain & ours}
    counts |= {"contaminated: moderated t": plain_dirty, "contaminated: cellreg": ours_dirty}
    rows.append({"lines": name} | {key: f"{each.sum():,}" for key, each in counts.items()})
page.say(
    "The table counts the genes in which one tissue differs from all others, beside moderated t tests as limma runs "
    "them. In the last two columns, 4% of the cells were moved by 5 to 10 standard deviations."
)
page.table(pd.DataFrame(rows))

# %% [markdown]
# The two lists differ on the data as they are. A gene that is on in only one or two lines of a tissue moves that
# tissue's mean, so the moderated t test can find it. To cellreg those are outlying cells, and the typical line does not
# differ. In return, a far value elsewhere no longer hides a steady difference.
#
# ## The flagged cells

# %%
print(f"{res.cell_flags.to_numpy().mean():.1%} of the cells; the lines {res.case_flags.index[res.case_flags].tolist()}")
print(res.outlying_cells().head(5).round(1).to_string(index=False))

# %% [markdown]
# Most are no errors of measurement, but genes that a single cell line has switched on or lost. They are findings in
# their own right, and they stay out of the comparison of tissues. The residuals are so large because these genes are
# off, and all but constant, in the other lines.
#
# ## A protein from all genes

# %%
sparse = CellMR(protein, genes).fit(penalty="lasso")
table = sparse.tidy()[sparse.selected.to_numpy().ravel()].iloc[1:]
print(len(table), "genes are selected")
print(table.nsmallest(5, "pvalue")[["term", "estimate", "corrected", "lower", "upper"]].round(2).to_string(index=False))


# %% tags=["hide"]
def held_out(x: pd.DataFrame, train: np.ndarray, test: np.ndarray) -> pd.DataFrame:
    known = x.iloc[train]
    y = protein.iloc[train]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = make_pipeline(StandardScaler(), LassoCV(cv=5, eps=0.05, tol=1e-3)).fit(known, y).predict(x.iloc[test])
        ours = CellMR(y, known).fit(penalty="lasso").predict(x.iloc[test]).iloc[:, 0]
    return pd.DataFrame({"the median": y.median(), "lasso": plain, "cellreg": ours}).sub(protein.iloc[test], axis=0)


folds = list(KFold(page.pick(2, 6), shuffle=True, random_state=0).split(genes))
errors = {
    name: pd.concat(Parallel()(delayed(held_out)(x, *fold) for fold in folds)).abs().mean()
    for name, x in {"as they are": genes, "4% contaminated": dirty}.items()
}
page.say(
    f"The protein is {protein.name}. Below is its mean absolute error in {len(folds)} folds. Each fold flags the "
    "cells, chooses the penalty and selects the genes without its held-out lines."
)
page.table(pd.DataFrame(errors).T.rename_axis("genes").reset_index())

# %% [markdown]
# So few lines leave a difference between two such errors uncertain by about 0.1. In the first table, a coefficient is
# per unit of its gene, so a gene that hardly varies has a large one.
