# %% [markdown]
# # Quickstart
#
# How do the properties of pulp fibres (`X1` to `X4`) determine those of the paper made from them (`Y1` to `Y4`)? One
# call fits all four responses, chooses its own tuning, and looks for bad cells and bad rows on the way.

# %%
import page  # puts figures and tables on this page
import pandas as pd

from cellreg import cellmr
from cellreg.datasets import load_pulpfiber

data = load_pulpfiber()
res = cellmr("Y1 + Y2 + Y3 + Y4 ~ .", data=data)
print(res.summary())

# %% [markdown]
# ## The worst cells
#
# `expected` is what the fit would have put in the cell, and `residual` is the gap in standard deviations.

# %%
print(res.outlying_cells().head(8).round(2).to_string(index=False))

# %% [markdown]
# ## The intervals
#
# The predictors have unlike units, so the plot uses the standardised scale.

# %%
page.figure(res.forest_plot(standardized=True), "quickstart-forest", "Forest plot of the slopes")

# %% [markdown]
# ## Predicting from imperfect rows
#
# `predict` first replaces bad and missing predictor cells. Here is one row three times: as recorded, with a slipped
# decimal point in `X2`, and without `X2`.

# %%
new = data.iloc[[10, 10, 10]].set_axis(["as recorded", "X2 times 10", "X2 missing"])
new["X2"] *= [1, 10, float("nan")]
print(pd.concat({"cleaned": res.predict(new), "not cleaned": res.predict(new, clean=False)}, axis=1).round(2))

# %% [markdown]
# ## The refinement
#
# The default is the method of Centofanti, Hubert and Rousseeuw (2026). `refine=True` is this project's extension: it
# starts from that fit, and judges each cell again under the full covariance. The results have the same members, and the
# [simulation](simulation.md) compares the two.

# %%
refined = cellmr("Y1 + Y2 + Y3 + Y4 ~ .", data=data, refine=True)
print(pd.concat({"default": res.conf_int().loc["Y1"], "refined": refined.conf_int().loc["Y1"]}, axis=1).round(3))
