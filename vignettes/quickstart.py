# %% [markdown]
# # Quickstart
#
# How do the properties of pulp fibres (`X1` to `X4`) determine those of the paper made from them (`Y1` to `Y4`)? One
# call fits all four responses, chooses its own method and tuning, and looks for bad cells and bad rows on the way.

# %% tags=["hide"]
import page

# %%
import pandas as pd

from cellreg import cellmr
from cellreg.datasets import load_pulpfiber

data = load_pulpfiber()
res = cellmr("Y1 + Y2 + Y3 + Y4 ~ .", data=data)
print(res.summary())

# %% [markdown]
# The header and the first note say which method ran, and why. [The refinement](../docs/refinement.md) explains the
# choice.
#
# ## The worst cells
#
# `expected` is what the fit would have put in the cell, and `residual` is the gap in standard deviations.

# %%
print(res.outlying_cells().head(8).round(2).to_string(index=False))

# %% [markdown]
# ## Predicting from imperfect rows
#
# `predict` first replaces bad and missing predictor cells, and says so. Here is one row three times: as recorded, with
# a slipped decimal point in `X2`, and without `X2`.

# %%
new = data.iloc[[10, 10, 10]].set_axis(["as recorded", "X2 times 10", "X2 missing"])
new["X2"] *= [1, 10, float("nan")]
print(pd.concat({"cleaned": res.predict(new), "not cleaned": res.predict(new, clean=False)}, axis=1).round(2))

# %% [markdown]
# ## The intervals
#
# The predictors have unlike units, so the plot uses the standardised scale.

# %%
forest = res.forest_plot(standardized=True)

# %% tags=["hide"]
page.figure(forest, "quickstart-forest", "Forest plot of the slopes")
