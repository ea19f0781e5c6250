"""Both estimators' numbers, pinned, so that a refactoring cannot move them unnoticed. Run this file to pin anew."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from regressions import regression

from cellreg import cellmr

FOLDER = Path(__file__).parent / "golden"
PLAIN = "y1 + y2 ~ x1 + x2 + x3 + x4"
MODELS = {
    "plain": (PLAIN, False),
    "factor": (PLAIN + " + g", False),
    "refined": (PLAIN + " + g", True),
    "refined-derived": ("y1 + y2 ~ x1 * g + x2 + x3 + x4", True),
}


def table(name):
    formula, refine = MODELS[name]
    shape = {"missing": 0.03, "bend": lambda x: np.exp(0.5 * x)} if refine else {}
    data = regression(150, 4, 2, cells=0.04, cases=0.03, **shape).data.assign(g=list("abc") * 50)
    return cellmr(formula, data, refine=refine, n_boot=100).tidy().drop(columns="pvalue")


@pytest.mark.parametrize("name", MODELS)
def test_each_estimator_gives_its_pinned_numbers(name):
    pinned = pd.read_csv(FOLDER / f"{name}.csv")
    # The simulation runs in single precision, whose rounding differs between processors.
    pd.testing.assert_frame_equal(table(name), pinned, check_dtype=False, rtol=0, atol=2e-3)


if __name__ == "__main__":
    for model in MODELS:
        table(model).round(6).to_csv(FOLDER / f"{model}.csv", index=False)
