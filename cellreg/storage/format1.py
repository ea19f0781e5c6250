"""Read format 1: turn its records into those of format 2, and keep the cleaner with which such a fit predicts."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.diagnostics.builder import rsquared
from cellreg.engine.estimators.cellmr.cleaning import Blend
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, chunks, zero_missing
from cellreg.engine.numerics.conditional import mask_beyond
from cellreg.engine.numerics.distributions import CELL_CUTOFF, binomial_tail
from cellreg.engine.numerics.fixed_effects import unsupported_columns
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.tanh import weight_between
from cellreg.storage.records import Record

_FAR = 4.0  # in deviations
_SAME = ("coefficients", "rank", "ridge", "cv", "converged", "collinear", "ridge_forced", "crowded")


@dataclass(frozen=True)
class ConditionalBlender:
    """Moves a flagged cell toward its mean given the row's unflagged ones, fully from 4 deviations on."""

    mean: Floats  # (m,)
    inflation: Floats  # (m,) of the conditional variances
    blocks: list[Indices]
    precisions: list[Floats]

    def blend(self, x: Floats) -> Blend:
        expected = np.empty(x.shape)
        scales = np.empty(x.shape)
        for block, precision in zip(self.blocks, self.precisions, strict=True):
            mean = self.mean[block]
            widening = np.sqrt(self.inflation[block])
            for part in chunks(len(x), len(block)):
                z = x[part, block] - mean
                cells = mask_beyond(z, CELL_CUTOFF * widening, precision[None], np.zeros(len(z), dtype=int))
                expected[part, block] = cells.expected + mean
                scales[part, block] = np.sqrt(cells.variances) * widening
        return Blend(x, expected, scales, weight_between(np.abs(x - expected) / scales, CELL_CUTOFF, _FAR))


def migrate(old: Record) -> Record:
    """The same fit in format 2."""
    layout = old["design"]["layout"]
    table = old["design"]["table"]
    refined = old["options"]["refine"]
    roles = np.array(layout["roles"], dtype=object)
    estimate = old["estimate"]
    predictors = old["predictors"]
    continuous = roles[roles != "aside"] == "continuous"
    endog = table["endog"][table["used"]]
    joint = np.hstack([table["exog"][table["used"]][:, roles == "continuous"], endog])
    fills = np.zeros(len(continuous))
    unsupported = np.zeros((len(continuous), endog.shape[1]), dtype=bool)
    fills[~continuous] = estimate["standardiser"]["fixed_means"]
    if step := estimate["fixed_step"]:
        sizes = np.abs(step["residuals"] * step["precision"])
        unsupported[~continuous] = unsupported_columns(
            estimate["fixed"], (sizes < _FAR * np.fmax(mscale(sizes), 1e-7)[:, None]).T
        )
    kind = "subspace" if predictors["subspace"] else "conditional"
    return {
        "design": old["design"]
        | {
            "codes": {},
            "table": table | {"weights": None, "weights_name": None, "clusters": None, "raw": {}, "origins": {}},
        },
        "options": old["options"] | {"paper": False},
        "workers": old["workers"],
        "estimate": {key: estimate[key] for key in _SAME}
        | {
            "method": "refined" if refined else "cellMR",
            "unsupported": unsupported,
            "misfits": {} if refined else _misfits(estimate, joint, int(continuous.sum()), len(layout["sources"])),
            "limits": np.full(endog.shape[1], np.nan),
            "replicates": False,
            "fills": fills,
        },
        "cleaner": {"kind": kind, "standardiser": predictors["standardiser"], "blender": predictors[kind]},
        "imputed": old["imputed"],
        "diagnostics": _diagnostics(old, endog, len(continuous)),
        "bootstrap": old["bootstrap"]
        and old["bootstrap"] | {"name": "rows, with EM" if refined else "cellBoot", "runaway": False},
    }


def _misfits(estimate: Record, joint: Floats, p: int, sources: int) -> dict[str, list[int]]:
    """What such a fit warned of: columns that are half empty, or largely rejected."""
    scaling = estimate["standardiser"]
    weights = estimate["weights"]
    baseline = scaling["centre"] + zero_missing(estimate["fixed"] - scaling["fixed_means"]) @ scaling["effects"]
    judged = (~np.isnan(joint)) & (weights["cases"][:, None] > 0.5)
    rejected = (judged & (weights["cells"] < 0.5) & (np.abs(joint - baseline) > CELL_CUTOFF * scaling["scale"])).sum(0)
    rows = ~np.isnan(joint[:, p:]).all(1) | ~np.isnan(weights["total_deviation"])
    found: dict[str, Flags] = {
        "gaps": np.isnan(joint[rows]).mean(0) >= 0.5,
        "rejected": binomial_tail(rejected, judged.sum(0), 0.35) < 0.5 / len(rejected),
    }
    return {kind: [int(j + sources * (j >= p)) for j in np.flatnonzero(at)] for kind, at in found.items() if at.any()}


def _diagnostics(old: Record, endog: Floats, size: int) -> Record:
    """With what format 1 lacks for R² and for predictions: Gaussian errors of even spread."""
    found = old["diagnostics"]
    weights = old["estimate"]["weights"]
    q = endog.shape[1]
    fitted = found["expected"][:, -q:]
    variances = np.diag(found["resid_cov"])
    residuals = found["cell_residuals"][:, -q:]
    good = (np.abs(residuals) < _FAR) & ~found["case_flags"][:, None]
    with np.errstate(all="ignore"):
        added = np.maximum(np.where(good & (residuals != 0), ((endog - fitted) / residuals) ** 2 - variances, 0), 0)
    spread: Record = {"knots": np.zeros((q, 1)), "heights": np.zeros((q, 1)), "slopes": np.zeros((size, q))}
    spread |= {"centre": np.zeros(size), "widths": np.ones(size), "pvalues": np.ones(q)}
    return found | {
        "case_weights": weights["cases"],
        "total_deviation": weights["total_deviation"],
        "rsquared": rsquared(fitted, endog - fitted, added, 1.0 * good, old["design"]["layout"]["intercept"]),
        "noise": {"spread": spread, "scales": np.sqrt(variances), "shape": np.tile(np.linspace(-3, 3, 25), (q, 1))},
    }
