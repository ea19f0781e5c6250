"""cellMR's numbers, pinned, so that a refactoring cannot move them unnoticed. Run this file to pin them anew."""

from pathlib import Path

import pandas as pd
import pytest
from regressions import regression

from cellreg import cellmr

FOLDER = Path(__file__).parent / "golden"
MODELS = {"plain": "y1 + y2 ~ x1 + x2 + x3 + x4", "factor": "y1 + y2 ~ x1 + x2 + x3 + x4 + g"}


def table(name):
    data = regression(150, 4, 2, cells=0.04, cases=0.03).data.assign(g=list("abc") * 50)
    return cellmr(MODELS[name], data, refine=False, n_boot=100).tidy().drop(columns="pvalue")


@pytest.mark.parametrize("name", MODELS)
def test_cellmr_gives_its_pinned_numbers(name):
    pinned = pd.read_csv(FOLDER / f"{name}.csv")
    # The simulation runs in single precision, whose rounding differs between processors.
    pd.testing.assert_frame_equal(table(name), pinned, check_dtype=False, rtol=0, atol=2e-3)


if __name__ == "__main__":
    for model in MODELS:
        table(model).round(6).to_csv(FOLDER / f"{model}.csv", index=False)
