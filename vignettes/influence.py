# %% [markdown]
# # Influence functions
#
# An influence function is the change in an estimate, per unit of contamination, as a function of where the
# contamination lies. If it is bounded, a few outliers can do only so much harm, however far out they are.
#
# ## Why it should be bounded
#
# cellMR passes each standardised residual z through the tanh function ρ. It is least squares' z²/2 up to 1.5, and flat
# from 4 on. So the pull ψ of a residual falls back to 0, and with it the weight ψ(z)/z. That ρ(√z) is concave makes
# each round of reweighting lower the loss.

# %% tags=["hide"]
import closed_forms
import numpy as np
import page
import pandas as pd
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from cellreg import influence
from cellreg.engine.numerics import tanh

z, squares = np.linspace(-6, 6, 601), np.linspace(0, 25, 601)
panels = {
    "ρ(z)": (z, tanh.rho_and_weight(z)[0], z**2 / 2),
    "ψ(z)": (z, tanh.psi(z), z),
    "weight": (z, tanh.weight(z), 1 + 0 * z),
    "ρ(√z)": (squares, tanh.rho_and_weight(np.sqrt(squares))[0], squares / 2),
}
drawing = Figure(figsize=(8, 5.4), layout="constrained")
for ax, (title, (at, robust, classical)) in zip(drawing.subplots(2, 2).flat, panels.items(), strict=True):
    ax.plot(at, robust, color="#0072B2", linewidth=2, label="tanh, b = 1.5 and c = 4")
    ax.set(title=title, xlabel="z", ylim=np.multiply(ax.get_ylim(), 1.15))
    ax.plot(at, classical, color="#D55E00", linestyle="--", linewidth=1, label="least squares")
    ax.grid(alpha=0.3)
drawing.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
page.figure(drawing, "influence-rho", "The functions ρ and ψ, and the weights")

# %% [markdown]
# ## The setting
#
# The model is that of Centofanti, Hubert and Rousseeuw (2026): x and y are standard Gaussian with correlation 0.9, so
# the slope is 0.9. **Casewise** contamination replaces whole rows by the point (x, y). **Cellwise** contamination
# replaces each cell on its own by that point's coordinate.
#
# `cellreg.influence` takes the derivatives numerically. A quasi-random table stands for the model, a small share of
# contaminated rows is added, and the estimators run on both, at rank 1 and without a penalty. The length of the 90%
# cellBoot interval comes from its asymptotic variance, and is scaled by √n. The cellwise function is the derivative in
# the paper's definition (16): a sum over the columns, without the further factor d of its supplement's formulas.

# %%
print(influence.casewise([[1.5, 1.9], [10, -10]], size=2048).centre[:, 1, 0].round(1))  # near the line, and far off

# %% tags=["hide"]
TITLES = {
    "coefficients": "cellMR slope",
    "centre": "interval centre",
    "length": "interval length",
    "least_squares": "least-squares slope",
}

KINDS = {"casewise": influence.casewise, "cellwise": influence.cellwise}
# A cellwise surface takes few fits, so it can afford more rows.
SIZES, SHARE = {"casewise": page.pick(1024, 8192), "cellwise": page.pick(1024, 16384)}, 0.02
axis = np.linspace(-4.4, 4.4, page.pick(9, 23))


def slope_influence(kind: str, points: np.ndarray, divisor: int = 1, share: float = SHARE) -> pd.DataFrame:
    found = KINDS[kind](points, size=SIZES[kind] // divisor, share=share)
    return pd.DataFrame({title: getattr(found, name)[:, 1, 0] for name, title in TITLES.items()})


x, y = np.meshgrid(axis, axis)
grid = np.column_stack([x.ravel(), y.ravel()])
# A point and its opposite have the same influence on a slope, so half of the grid gives the rest.
halves = {kind: slope_influence(kind, grid[: len(grid) // 2 + 1]) for kind in KINDS}
surfaces = {kind: pd.concat([half, half.iloc[-2::-1]], ignore_index=True) for kind, half in halves.items()}

# %% [markdown]
# ## The surfaces
#
# Red raises the estimate and blue lowers it. Each panel has its own colour scale, which turns logarithmic beyond ±1.
# The ellipse holds 99% of the model.

# %% tags=["hide"]
turn = np.linspace(0, 2 * np.pi, 200)
ellipse = np.sqrt(-2 * np.log(0.01)) * np.linalg.cholesky([[1, 0.9], [0.9, 1]]) @ [np.cos(turn), np.sin(turn)]
drawing = Figure(figsize=(8.4, 13), layout="constrained")
for column, (kind, table) in zip(drawing.subplots(4, 2, sharex=True, sharey=True).T, surfaces.items(), strict=True):
    for ax, (title, values) in zip(column, table.items(), strict=True):
        heights, reach = values.to_numpy().reshape(x.shape), values.abs().max()
        edge = axis[-1] + (axis[1] - axis[0]) / 2
        scale = SymLogNorm(1, linscale=0.7, vmin=-reach, vmax=reach)
        image = ax.imshow(
            scale(heights), "RdBu_r", vmin=0, vmax=1, origin="lower", extent=(-edge, edge) * 2, interpolation="bicubic"
        )
        ax.plot(*ellipse, color="0.2", linewidth=0.7)
        ax.set(title=f"{title}, {kind}", xlabel="x", ylabel="y", xlim=axis[[0, -1]], ylim=axis[[0, -1]])
        ax.label_outer()
        steps = [step for step in ((0.1, 0.25, 0.5, 1) if reach < 2 else (1, 3, 10, 30, 100, 300)) if step <= reach]
        ticks = sorted([0, *steps, *(-step for step in steps)])
        drawing.colorbar(image, shrink=0.85).set_ticks(
            np.asarray(scale(ticks)).tolist(), labels=[f"{tick:g}" for tick in ticks]
        )
page.figure(drawing, "influence-surfaces", "Casewise and cellwise influence functions")
page.say(f"The colours are interpolated between {len(axis)} × {len(axis)} points.")

# %% [markdown]
# ## Are they bounded?
#
# The table gives the largest absolute influence on the grid, and where one coordinate or both are ever larger. A
# function counts as bounded here if at the last distance it is below twice its largest value nearer in.


# %% tags=["hide"]
def far_points(distance: float) -> np.ndarray:
    one = np.array([(distance, near) for near in page.pick([2], [-3, 0, 2])])
    return np.vstack([one, one[:, ::-1], [(distance, distance), (distance, -distance)]])


largest = {}
for kind, surface in surfaces.items():
    rings = {f"at {distance:,}": slope_influence(kind, far_points(distance)) for distance in (10, 10_000)}
    largest[kind] = pd.DataFrame({name: ring.abs().max() for name, ring in ({"on the grid": surface} | rings).items()})

# %% tags=["hide"]
bounds = pd.concat(largest, names=["contamination", "estimate"])
bounded = bounds.iloc[:, -1] < 2 * bounds.iloc[:, :-1].max(axis=1)
page.table(bounds.map("{:,.2f}".format).assign(bounded=bounded.map(page.flagging)).reset_index())
ours = bounded.drop(TITLES["least_squares"], level="estimate")
agreement = "and so does this table" if ours.all() else f"but {(~ours).sum()} of them grow here"
page.say(f"The paper finds all {len(ours)} functions of cellMR and cellBoot bounded, {agreement}.")

# %% [markdown]
# ## Against the paper's closed forms
#
# [closed_forms.py](closed_forms.py) evaluates the paper's two propositions by quadrature, with no sample and no added
# rows. Least squares has x (y − 0.9 x) for casewise contamination, and −0.9 (x² + 1) for cellwise.

# %% tags=["hide"]
formulas = dict(zip(TITLES.values(), (closed_forms.cellmr_slope, *closed_forms.cellboot_interval()), strict=False))
formulas["least-squares slope"] = lambda points: points[:, 0] * (points[:, 1] - 0.9 * points[:, 0])
exact = {
    "casewise": pd.DataFrame({title: formula(grid) for title, formula in formulas.items()}),
    "cellwise": pd.DataFrame({title: closed_forms.cellwise(formula, grid) for title, formula in formulas.items()}),
}
drawing = Figure(figsize=(9.5, 6.2), layout="constrained")
for row, kind in zip(drawing.subplots(2, 3), KINDS, strict=True):
    for ax, title in zip(row, formulas, strict=False):
        ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
        ax.plot(exact[kind][title], surfaces[kind][title], ".", color="#0072B2", markersize=4)
        ax.set(title=f"{title}, {kind}", xlabel="closed form", ylabel="numerical")
page.figure(drawing, "influence-closed-forms", "Numerical influence against the closed forms, at the grid's points")
inside = (x**2 - 1.8 * x * y + y**2).ravel() / 0.19 < -2 * np.log(0.01)
differences = {
    kind: pd.DataFrame(
        {
            "closed form": np.sqrt((exact[kind] ** 2).mean()),
            "difference": np.sqrt(((surfaces[kind] - exact[kind]) ** 2).mean()),
            "inside the ellipse": np.sqrt(((surfaces[kind] - exact[kind])[inside] ** 2).mean()),
            "correlation": surfaces[kind].corrwith(exact[kind]),
        }
    )
    for kind in KINDS
}
page.say("The table has the root mean square of each closed form, and of its difference from the numerical function.")
page.table(pd.concat(differences, names=["contamination", "estimate"]).reset_index())

# %% [markdown]
# - **The centre** is the cleanest check, since its formula is complete. The few points off the line lie at the edge of
#   the model, where cellBoot's screening, a departure, can set the added rows aside.
# - **The length's** formula has a term for the influence on FastCellCov's tuning, which the paper does not give. The
#   closed form here leaves it out and the numerical function includes it, so it is part of their difference.
# - **cellMR's slope** agrees only roughly, and far from the model not at all. Its formula is for an exact solution of
#   cellPCA's equations, and takes the columns' scales as known. The algorithm stops early, starts from DDC's hard
#   flags, and with two columns can fit an outlying row exactly by giving up either cell. Both versions are bounded.
#
# ## How precise are they?
#
# A difference quotient carries noise, and a bias from the finite share. The table gives the root mean square of each
# function at some random points of the grid, and of its change when a setting is halved.

# %% tags=["hide"]
changes = {}
for kind, count in page.pick({"casewise": 4, "cellwise": 2}, {"casewise": 16, "cellwise": 5}).items():
    probes = np.random.default_rng(0).choice(len(grid) // 2, count, replace=False)
    values = surfaces[kind].iloc[probes].reset_index(drop=True)
    columns = {
        "function": values,
        "change with half the rows": slope_influence(kind, grid[probes], divisor=2) - values,
        "change with half the share": slope_influence(kind, grid[probes], share=SHARE / 2) - values,
    }
    changes[kind] = pd.DataFrame({name: np.sqrt((column**2).mean()) for name, column in columns.items()}).iloc[:-1]
    page.say(f"The {kind} surfaces use {SIZES[kind]:,} rows and a share of {SHARE:.0%}; the check has {count} points.")
page.table(pd.concat(changes, names=["contamination", "estimate"]).map("{:.2f}".format).reset_index())
