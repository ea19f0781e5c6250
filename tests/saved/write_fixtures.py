"""Write the fixtures of a new format version. Those of a released version must never be written again."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd

from cellreg import cellmr
from cellreg.simulate import paper_design
from cellreg.storage.fit_state import FORMAT

folder = Path(__file__).parent / f"format{FORMAT}"
folder.mkdir()
data = paper_design(48, 3, q=2, scenario="cellwise", gamma=6, fraction=0.03, missing=0.02).data.round(4)
data = data.assign(g=np.resize(list("abc"), len(data))).rename(lambda row: f"r{row}")
data.to_csv(folder / "data.csv")

for name, refine in (("default", False), ("refined", True)):
    fit = cellmr("y1 + y2 ~ g + bs(x1, df=4) + x2 + x3", data, refine=refine, n_boot=40)
    fit.tidy().to_csv(folder / f"{name}-tidy.csv", index=False)
    rows = pd.concat([fit.predict(data), fit.cell_residuals, fit.diagnostics.iloc[:, :3]], axis=1)
    rows.to_csv(folder / f"{name}-rows.csv")
    fit.save(folder / f"{name}.fit")
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit, protocol=4))

for name, options in (
    ("paper", {"paper": True, "ridge": 0}),
    ("weighted", {"weights": "w", "clusters": np.arange(48) // 2}),
):
    fit = cellmr("y1 + y2 ~ x1 + x2 + x3", data.assign(w=1 + np.arange(48) % 3), n_boot=40, **options)
    fit.get_prediction(data.assign(w=2)).summary_frame(0.2).to_csv(folder / f"{name}-intervals.csv", index=False)
    fit.save(folder / f"{name}.fit")

# What the first two formats had no room for.
rng = np.random.default_rng(0)
wide = pd.DataFrame(rng.normal(size=(48, 30)).round(3), data.index).add_prefix("v")
extra = data.assign(w=1 + np.arange(48) % 3, day=pd.date_range("2020-01-01", periods=48))
for name, formula, rows, options in (
    ("study", "y1 ~ x1 + day + offset(x2)", extra, {"sampling_weights": "w", "time": "day", "verified": ["x1"]}),
    ("many", ". ~ g + x3", wide.join(data[["g", "x3"]]), {}),
    ("sparse", "y1 + y2 ~ .", wide.join(data), {"penalty": "group"}),
):
    fit = cellmr(formula, rows, n_boot=40, **options)
    fit.tidy().to_csv(folder / f"{name}-tidy.csv", index=False)
    fit.save(folder / f"{name}.fit")

# Each estimator as a file and a pickle, and as a file from before its bootstrap.
for name, formula, rows, options in (
    ("cellmr", "y1 + y2 ~ g + x1 + x2", data, {"refine": False}),
    ("typical", "y1 + y2 ~ g + x1 + x2", data, {"refine": True}),
    ("mean", "y1 + y2 ~ g + x1 + x2", data, {"target": "mean"}),
    ("responses", ". ~ x3", wide.iloc[:, :25].join(data["x3"]), {}),
    ("lasso", "y1 + y2 ~ .", wide.iloc[:, :8].join(data), {"penalty": "lasso"}),
    ("group", "y1 + y2 ~ .", wide.iloc[:, :8].join(data), {"penalty": "group"}),
    ("mixed", "y1 + y2 ~ g + x1 + x2 + (x1 || id)", data.assign(id=np.arange(48) // 4), {}),
):
    fit = cellmr(formula, rows, n_boot=40, **options)
    fit.save(folder / f"{name}-unresampled.fit")
    fit.tidy().to_csv(folder / f"{name}-tidy.csv", index=False)
    new = fit.cleaned().iloc[:8]
    pd.concat([fit.predict(new), fit.cell_residuals.iloc[:8]], axis=1).to_csv(folder / f"{name}-rows.csv")
    fit.save(folder / f"{name}.fit")
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit, protocol=4))

# The cleaner of spectra, and discrete columns with a missing level and a wild value.
spectra = runpy.run_path(str(folder.parents[1] / "spectra.py"))
x, y = spectra["simulate_spectra"](60, rng)
x = x.round(6)
discrete = data.assign(g=data["g"].mask(np.arange(48) == 5), d=np.where(np.arange(48) == 7, 11, np.arange(48) % 2))
for name, formula, rows, new in (
    ("spectra", "y ~ .", x.assign(y=y), spectra["add_spikes"](x[:8], rng)[0]),
    ("discrete", "y1 + y2 ~ g + d + x1", discrete, discrete[:8]),
):
    fit = cellmr(formula, rows, n_boot=40)
    new.to_csv(folder / f"{name}-new.csv")
    fit.predict(new).to_csv(folder / f"{name}-rows.csv")
    fit.save(folder / f"{name}.fit")
