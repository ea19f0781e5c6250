# %% [markdown]
# # Influence functions
#
# An influence function is the change in an estimate, per unit of contamination, as a function of where the
# contamination lies. If it is bounded, a few outliers can do only so much harm, however far out they are.
#
# ## Why it should be bounded
#
# cellMR passes each standardised residual z through the tanh function ρ. This equals least squares' z²/2 up to 1.5, and
# is constant from 4 on. Its derivative ψ therefore falls back to 0, and so does the weight ψ(z)/z. Since ρ(√z) is
# concave, each round of reweighting lowers the loss.

# %% tags=["hide"]
import warnings
from functools import cache

import closed_forms
import numpy as np
import page
import pandas as pd
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from cellreg import CellMR, CellRegWarning, influence
from cellreg.engine.numerics import tanh

z = np.linspace(-6, 6, 601)
squares = np.linspace(0, 25, 601)
panels = {
    "ρ(z)": (z, tanh.rho_and_weight(z)[0], z**2 / 2),
    "ψ(z)": (z, tanh.psi(z), z),
    "weight": (z, tanh.weight(z), np.ones_like(z)),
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
# The residuals are standardised by an M-scale, the σ at which the mean of χ(z/σ) is 0. The function χ also returns to
# 0, so a far outlier does not inflate the scale.

# %% tags=["hide"]
drawing = Figure(figsize=(5, 3), layout="constrained")
ax = drawing.subplots()
ax.plot(z, closed_forms.chi(z), color="#0072B2", linewidth=2)
ax.set(title="χ(z), b = 1.5 and c = 4", xlabel="z")
ax.grid(alpha=0.3)
page.figure(drawing, "influence-chi", "The function χ of the M-scale")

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
#
# The page shows four estimates besides least squares.
#
# - The **paper's slope** is that of `method="paper"`, which cellCov implies. This page takes its quotient itself.
# - The **uncorrected slope** is the same estimator with cellreg's faster iteration: the member `coefficients`.
# - The **interval centre** is the slope after indirect inference has corrected it. This is what `method="cellMR"`
#   reports as `params`.
# - The **interval length** is that of cellBoot under `method="cellMR"`.

# %%
print(influence.casewise([[1.5, 1.9], [10, -10]], size=2048).centre[:, 1, 0].round(1))  # near the line, and far off

# %% tags=["hide"]
TITLES = {
    "coefficients": "uncorrected slope",
    "centre": "interval centre",
    "length": "interval length",
    "least_squares": "least-squares slope",
}
PAPER = "paper's slope"
KINDS = {"casewise": influence.casewise, "cellwise": influence.cellwise}
# A cellwise surface takes few fits, so it can afford more rows.
SIZES = {"casewise": page.pick(1024, 8192), "cellwise": page.pick(1024, 16384)}
SHARE = 0.02
axis = np.linspace(-4.4, 4.4, page.pick(9, 19))


def paper_slope(kind: str, points: np.ndarray, size: int, share: float) -> np.ndarray:
    """The difference quotient (m,) of `method="paper"`, on the tables that `cellreg.influence` uses."""
    root = np.linalg.cholesky(closed_forms.COV).T
    table = influence._normals(size, 2) @ root
    spare = influence._normals(round(size * share / (1 - share)), 2) @ root

    def slope(z: np.ndarray) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CellRegWarning)  # the added rows are all alike
            return CellMR(z[:, 1], z[:, 0]).fit(method="paper", rank=1, ridge=0).params.to_numpy()[1, 0]

    before = slope(table)

    @cache
    def quotient(x: float | None, y: float | None) -> float:
        """For rows with these values; a column that is given as None stays clean."""
        added = spare.copy()
        for column, value in enumerate([x, y]):
            if value is not None:
                added[:, column] = value
        return (slope(np.vstack([table, added])) - before) * (1 + len(table) / len(spare))

    if kind == "casewise":
        return np.array([quotient(x, y) for x, y in points])
    return np.array([quotient(x, None) + quotient(None, y) for x, y in points])


def slope_influence(kind: str, points: np.ndarray, divisor: int = 1, share: float = SHARE) -> pd.DataFrame:
    size = SIZES[kind] // divisor
    found = KINDS[kind](points, size=size, share=share)
    columns = {title: getattr(found, name)[:, 1, 0] for name, title in TITLES.items()}
    return pd.DataFrame({PAPER: paper_slope(kind, points, size, share)} | columns)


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
drawing = Figure(figsize=(8.4, 16), layout="constrained")
for column, (kind, table) in zip(drawing.subplots(5, 2, sharex=True, sharey=True).T, surfaces.items(), strict=True):
    for ax, (title, values) in zip(column, table.items(), strict=True):
        heights = values.to_numpy().reshape(x.shape)
        limit = values.abs().max()
        edge = axis[-1] + (axis[1] - axis[0]) / 2
        scale = SymLogNorm(1, linscale=0.7, vmin=-limit, vmax=limit)
        image = ax.imshow(
            scale(heights), "RdBu_r", vmin=0, vmax=1, origin="lower", extent=(-edge, edge) * 2, interpolation="bicubic"
        )
        ax.plot(*ellipse, color="0.2", linewidth=0.7)
        ax.set(title=f"{title}, {kind}", xlabel="x", ylabel="y", xlim=axis[[0, -1]], ylim=axis[[0, -1]])
        ax.label_outer()
        steps = [step for step in ((0.1, 0.25, 0.5, 1) if limit < 2 else (1, 3, 10, 30, 100, 300)) if step <= limit]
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
page.table(bounds.map("{:,.2f}".format).assign(bounded=bounded.map(page.verdict)).reset_index())
ours = bounded.drop(TITLES["least_squares"], level="estimate")
agreement = "and so does this table" if ours.all() else f"but {(~ours).sum()} of them grow here"
page.say(f"The paper finds the functions of cellMR and cellBoot bounded, {agreement}.")

# %% [markdown]
# ## Against the paper's closed forms
#
# [closed_forms.py](closed_forms.py) evaluates the paper's two propositions by quadrature, with no sample and no added
# rows. Least squares has x (y − 0.9 x) for casewise contamination, and −0.9 (x² + 1) for cellwise.

# %% tags=["hide"]
formulas = dict.fromkeys([PAPER, TITLES["coefficients"]], closed_forms.cellmr_slope)
formulas[TITLES["centre"]], formulas[TITLES["length"]] = closed_forms.cellboot_interval()
formulas["least-squares slope"] = lambda points: points[:, 0] * (points[:, 1] - 0.9 * points[:, 0])
exact = {
    "casewise": pd.DataFrame({title: formula(grid) for title, formula in formulas.items()}),
    "cellwise": pd.DataFrame({title: closed_forms.cellwise(formula, grid) for title, formula in formulas.items()}),
}
drawing = Figure(figsize=(11.5, 5.8), layout="constrained")
for row, kind in zip(drawing.subplots(2, 4), KINDS, strict=True):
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
# - **The two uncorrected slopes** agree with their formula less well. It is for an exact solution of cellPCA's
#   equations with the authors' case weights, and takes the columns' scales as known. The algorithm starts from DDC's
#   hard flags, and with two columns it can fit an outlying row exactly by giving either cell no weight.
#
# ## How precise are they?
#
# A difference quotient carries noise, and a bias from the finite share. The table gives the root mean square of each
# function at some random points of the grid, and of its change when a setting is halved. Where a change is as
# large as the function, as for the cellwise influence on the two uncorrected slopes, the surface shows that the
# function is small and bounded, but not its shape.

# %% tags=["hide"]
changes = {}
for kind, count in page.pick({"casewise": 4, "cellwise": 2}, {"casewise": 10, "cellwise": 3}).items():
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
