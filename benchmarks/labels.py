"""How often `outlying_levels()` reports a label of a real table, and how often it finds one that was changed.

usage: labels.py [EVERY]    uses every so many of the census's tables that have a factor
"""

import sys
import warnings

import census
import numpy as np
import pandas as pd

from cellreg import cellmr

CHANGED_ROWS = 3


def measure(entry: dict[str, str]) -> dict[str, float]:
    rng = census.generator(entry, 0)
    table = census.load(entry, rng)
    rows = table.rows.reset_index(drop=True)
    found = cellmr(table.formula, rows).outlying_levels()
    changed = rows.copy()
    for row in range(CHANGED_ROWS):
        changed.loc[row, "g0"] = rng.choice(rows["g0"][rows["g0"] != rows["g0"][row]].to_numpy())
    after = cellmr(table.formula, changed).outlying_levels()
    return {
        "labels": len(rows) * len(found.attrs["checked"]),
        "reported": len(found),
        "found": ((after["column"] == "g0") & (after["row"] < CHANGED_ROWS)).sum(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    entries = [entry for entry in census.listing() if entry["factors"]][:: int(sys.argv[1]) if sys.argv[1:] else 1]
    results = pd.DataFrame([measure(entry) for entry in entries], [entry["source"] for entry in entries])
    print(results[results["reported"] > 0])
    print(f"Unchanged: {results['reported'].sum()} of {results['labels'].sum():,} labels are reported", end=", ")
    print(f"in {np.count_nonzero(results['reported'])} of {len(results)} tables.")
    print(f"Changed: {results['found'].sum()} of {CHANGED_ROWS * len(results)} are found.")
