# %% [markdown]
# # A whole analysis
#
# What sets a car's fuel economy? The shipped TopGear table holds 297 cars as a website listed them, with missing
# values, typos and a few plug-in cars whose miles per gallon follow another rule. The code on this page can be pasted
# as it stands.

# %% tags=["hide"]
import page

# isort: split
# %%
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from cellreg import cellmr
from cellreg.datasets import load_topgear

cars = load_topgear().dropna(subset=["Fuel", "DriveWheel"])
cars.index = cars["Make"] + " " + cars["Model"]

# %% [markdown]
# ## A first fit
#
# Models of one maker share engines, so their errors are not independent: the maker is the cluster.

# %%
first = cellmr("MPG ~ Weight + BHP + Fuel + DriveWheel", cars, clusters="Make")
diagnostics = first.diagnostic_plot()

# %% tags=["hide"]
page.figure(diagnostics, "analysis-diagnostics", "Residuals of the first fit")

# %% [markdown]
# ## Is a line right?
#
# The errors are skewed to the right, and the fit leaves one car almost no miles per gallon. Effects on economy are
# more likely proportional, so take logarithms. Then test a line in log power against a spline, which wins.

# %%
formula = "log(MPG) ~ Weight + bs(log(BHP), df=4) + Fuel + DriveWheel"
res = cellmr(formula, cars, clusters="Make", method="refined")
print(res.compare("~ Weight + log(BHP) + Fuel + DriveWheel"))
power = res.effect_plot("BHP")

# %% tags=["hide"]
page.figure(power, "analysis-power", "Partial residuals against power")

# %% [markdown]
# ## The result, beside least squares
#
# Least squares drops each car with a missing value, and trusts every cell that is left.

# %%
print(res.summary())

complete = cars.dropna(subset=["MPG", "Weight", "BHP"])
plain = smf.ols(formula.replace("log", "np.log"), complete)
plain = plain.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(complete["Make"])[0]})
both = {"cellreg": [res.params.iloc[:, 0], res.bse.iloc[:, 0]], "least squares": [plain.params, plain.bse]}
both = {name: pd.concat(parts, axis=1, keys=["coef", "std err"]) for name, parts in both.items()}
print(pd.concat(both, axis=1, join="inner").drop("Intercept").to_string(float_format="%.3g"))

# %% tags=["hide"]
ours = both["cellreg"]
theirs = both["least squares"]
saving = [100 * -np.expm1(each.loc["Fuel[T.Petrol]", "coef"]) for each in (ours, theirs)]
page.say(
    f"A petrol car goes {saving[0]:.0f}% less far on a gallon than a diesel of the same weight and power; least "
    f"squares says {saving[1]:.0f}%. Its standard errors are {(theirs / ours)['std err'].median():.1f} times as large, "
    f"on {int(plain.nobs)} cars where cellreg has {res.nobs}."
)

# %% [markdown]
# ## Which groups differ?
#
# The first table tests each term as a whole. In the second, the last three columns hold for all pairs together.

# %%
print(res.wald_test_terms().round(3), end="\n\n")
print(res.t_test_pairwise("DriveWheel").round(3).to_string(index=False))

# %% [markdown]
# ## How sure is a prediction?
#
# The second car's power is unknown, so its intervals are wider. They are in miles per gallon.

# %%
new = pd.DataFrame({"Weight": 1400, "BHP": [150, np.nan], "Fuel": "Diesel", "DriveWheel": "Front"})
print(np.exp(res.get_prediction(new).summary_frame(alpha=0.1).drop(columns="mean_se")).round(1).to_string())

# %% [markdown]
# ## Which cells must be looked up?
#
# `res.style()` shows the flagged cars in a notebook, with their own values and the flagged cells in colour.
# `res.style().to_excel("check.xlsx")` writes the same as a sheet. The worst cells are these:

# %%
flagged = res.outlying_cells()
print(flagged.head(8).round(2).to_string(index=False))

# %% [markdown]
# ## Correct, verify, and fit again
#
# No car weighs 210 kg, so that cell is blanked. The plug-in cars' figures are real but follow another rule, so they
# stay outliers. Suppose that the Caterham proves to be that light, and the Defender that thirsty: those cells are
# verified.

# %%
fixed = cars.assign(Weight=cars["Weight"].mask(cars["Weight"] < 300))
final = res.refit(data=fixed, verified=flagged[flagged["row"].isin(["Caterham CSR", "Land Rover Defender"])])
print(final.cleaned().loc[flagged["row"].head(4), ["MPG", "Weight", "BHP"]].round())

# %% [markdown]
# ## The table for the paper
#
# These are miles per gallon for a typical car of average weight and power, with 95% intervals. `to_latex` would write
# the same for a manuscript, and [the methods paragraph](../docs/reporting.md#for-a-methods-section) goes with it.

# %%
means = final.marginal_means("Fuel", by="DriveWheel").set_index(["DriveWheel", "Fuel"])
means = np.exp(means[["mean", "lower", "upper"]])
print(means.apply(lambda row: "{:.1f} ({:.1f} to {:.1f})".format(*row), axis=1).unstack().to_string())
