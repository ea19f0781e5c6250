"""Read format 2: turn its records into those of format 3."""

import numpy as np

from cellreg.storage.records import Record


def migrate(old: Record) -> Record:
    """The same fit in format 3."""
    estimate = old["estimate"]
    cleaner = old["cleaner"]
    noise = old["diagnostics"]["noise"]
    if cleaner["kind"] == "odds":  # every group had the same spread
        cleaner = cleaner | {"model": cleaner["model"] | {"widening": 0 * cleaner["model"]["standardiser"]["effects"]}}
    # A gap in a discrete column got its mean.
    fitted = np.array(old["design"]["layout"]["roles"], dtype=object) != "aside"
    scales = old["imputed"][old["design"]["table"]["used"]][:, fitted].std(0)
    gaps = {"means": estimate["fills"], "scales": scales, "columns": np.empty(0, int), "precision": np.empty((0, 0))}
    # The spread followed the fitted values, intercept included.
    plane = estimate["coefficients"]
    spread = noise["spread"] | {"index": plane[1:], "knots": noise["spread"]["knots"] - plane[0, :, None]}
    table = old["design"]["table"]
    name = old["design"]["table"]["weights_name"]
    table = table | {
        "sampling_weights": None,
        "time": None,
        "verified": None,
        "offset": None,
        "types": {},
        "named": {"weights": name} if name else {},
    }
    # The refinement gave a coarse response least squares' weights. Such a response was a reason to leave cellMR.
    q = plane.shape[1]
    judged = old["diagnostics"]["cell_residuals"].shape[1]
    means = np.isin(np.arange(judged - q, judged), estimate["misfits"].get("ties", [])) & (
        estimate["method"] == "refined"
    )
    found = {"rival": np.empty((0, 0)), "disputed": np.empty(0, int), "heaps": np.empty((0, 4)), "means": means}
    found |= dict.fromkeys(["parting", "gathered", "lone_level"], np.empty(0)) | {
        "unlike_precisions": False,
        "shifted": 0,
        "many": False,
    }
    refine = old["options"]["refine"]
    return old | {
        "design": old["design"] | {"table": table, "dates": {}, "offsets": [], "outcomes": []},
        "options": old["options"] | {"target": "auto", "penalty": "ridge"},
        "estimate": estimate | found,
        "cleaner": cleaner,
        "asked": {
            "target": "auto",
            "refine": "auto" if refine is None else refine,
            "standardize": old["options"]["standardize"],
        },
        "bootstrap": old["bootstrap"] and old["bootstrap"] | {"student": None},
        "gaps": gaps,
        "diagnostics": old["diagnostics"] | {"noise": noise | {"spread": spread}},
    }
