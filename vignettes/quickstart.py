# %% [markdown]
# # Quickstart
#
# How does the bill of a blue jay depend on the bird's sex, body mass and skull size? The table has 123 birds. One call
# fits all three measurements of the bill, and looks for outlying cells and rows while it does so.

# %% tags=["hide"]
import page

# %%
import pandas as pd

from cellreg import cellmr
from cellreg.datasets import load_bluejays, load_pulpfiber

df = load_bluejays()
res = cellmr("BillDepth + BillWidth + BillLength ~ .", data=df)
print(res.summary())

# %% [markdown]
# The header and the first note say which method ran, and why. These measurements look Gaussian apart from a few cells,
# so the default chose [cellMR](../docs/method.md), the published method. At the same mass and skull size, a male's bill
# is deeper and longer than a female's, but not clearly wider.
#
# ## The confidence intervals
#
# The intervals come from cellBoot, a bootstrap that gives outliers little weight in every resample.

# %%
print(res.conf_int().round(3))

# %% [markdown]
# The predictors have different units, so the forest plot shows the slopes on the standardised scale.

# %%
forest = res.forest_plot(standardized=True)

# %% tags=["hide"]
page.figure(forest, "quickstart-forest", "Forest plot of the slopes")

# %% [markdown]
# ## The flagged cells and rows
#
# A cell is flagged if it does not fit the rest of its row. `expected` is the value that the fit would have put in the
# cell, and `residual` is the difference in standard deviations. About 1 in 100 clean cells is flagged by chance, so
# only the largest residuals deserve a look. A row is flagged if it deviates as a whole.

# %%
print(res.outlying_cells().round(2).to_string(index=False))
print("Flagged rows:", df.index[res.case_flags].tolist())

# %% [markdown]
# ## Predicting from imperfect rows
#
# `predict` first imputes the predictor cells that are outlying or missing, and says so. Here is one bird three times:
# as recorded, with a misplaced decimal point in its mass, and without its mass.

# %%
new = df.iloc[[10, 10, 10]].set_axis(["as recorded", "mass times 10", "mass missing"])
new["Mass"] *= [1, 10, float("nan")]
predictions = {"cleaned": res.predict(new), "not cleaned": res.predict(new, clean=False)}
print(pd.concat(predictions).round(2))

# %% [markdown]
# ## When the data are not Gaussian
#
# cellMR assumes that the clean predictors and responses are jointly Gaussian. It therefore mistakes skewness, ties and
# clusters for contamination, which biases its coefficients. On such a table the default fits
# [the refinement](../docs/refinement.md), cellreg's own estimator, which does not need Gaussian predictors. That
# happens when four properties of paper are regressed on those of the pulp fibres from which it was made.

# %%
pulp = cellmr("Y1 + Y2 + Y3 + Y4 ~ .", data=load_pulpfiber())
print(pulp.summary())

# %% [markdown]
# The results have the same members under either method. To make the choice yourself, give `method="cellMR"` or
# `method="refined"`. [Which fit, and what to report](../docs/reporting.md) has advice on that.
