"""A design's stored state, in this process and in a fresh one."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from cellreg.errors import CellRegError
from cellreg.formula import from_formula
from cellreg.storage import archive
from cellreg.storage.design_state import decode_design, encode_design

FRESH = """
import sys
from cellreg.errors import CellRegError
from cellreg.storage.design_state import decode_design, encode_design
from cellreg.storage import archive
given = archive.read(sys.argv[1])
design, table = decode_design(given["state"])
found = {"read": design.read(given["new"]).exog, "rebuilt": design.rebuild(table, table.sources + 0.1)}
design, table = decode_design(given["local"])
found["local"] = design.rebuild(table, table.sources)
encode_design(design, table)
try:
    design.read(given["new"])
except CellRegError as error:
    found["error"] = str(error)
archive.write(sys.argv[1], found)
"""


@pytest.fixture
def df():
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 6, (30, 4)), columns=["y", "x", "z", "w"])
    return frame.assign(g=list("abc") * 10, k=[1, 2] * 15)


def test_a_fresh_process(df, tmp_path):
    formula = "y ~ bs(x, knots=knots)*C(g, Sum) + poly(z, degree) + I(z*k*(g == 'a')) + expit(w) + numpy.sqrt(w) + C(k)"
    design, table = from_formula(formula, df, {"knots": np.array([3.0]), "degree": 2, "expit": expit, "numpy": np})
    local, local_table = from_formula("y ~ mine(x)*g", df, {"mine": lambda x: x + 1})
    path = tmp_path / "state"
    new = df[:4].to_dict("list")
    archive.write(path, {"state": encode_design(design, table), "local": encode_design(local, local_table), "new": new})
    subprocess.run([sys.executable, "-c", FRESH, path], check=True)
    found = archive.read(path)
    assert_allclose(found["read"], table.exog[:4])
    assert_allclose(found["rebuilt"], design.rebuild(table, table.sources + 0.1))
    assert_array_equal(found["local"], local_table.exog)
    assert "'mine' could not be saved" in found["error"]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda state: pickle.loads(pickle.dumps(state))])
def test_local_functions_work_in_the_same_process(df, duplicate):
    design, table = from_formula("y ~ mine(x) + g", df, {"mine": lambda x: x + 1})
    again, _ = decode_design(duplicate(encode_design(design, table)))
    assert_array_equal(again.read(df).exog, table.exog)


def test_constants_are_taken_at_the_fit(df):
    chosen = ["a"]
    design, table = from_formula("y ~ g.isin(chosen)", df, {"chosen": chosen})
    chosen.append("b")
    assert_array_equal(design.read(df).exog, table.exog)


def test_a_state_written_out_by_hand_still_reads():
    """The keys below are the file format. If this fails, saved fits no longer open."""
    one, names = np.zeros((1, 1)), {"names": [None]}
    x = {"label": "center(x)", "code": "center(_c1_)", "columns": {"_c1_": "x"}, "kind": "number", "numeric": ["x"]}
    x["memory"] = [{"transform": "center", "shift": np.array(2.0), "spread": np.array(1.0)}]
    g = {"label": "g", "code": "_c2_", "columns": {"_c2_": "g"}, "kind": "level"}
    g["levels"] = {"kind": "object", "values": ["a", "b"], "dtype": "object", **names}
    layout = {"responses": ["y"], "terms": ["center(x):g[T.b]"], "groups": ["center(x):g"], "roles": ["derived"]}
    table = {"index": {"kind": "range", "start": 0, "stop": 1, "step": 1, **names}, "used": np.array([True])}
    table |= {"endog": one, "exog": one, "sources": one, "fixed_factors": [[1, one + 1]], "fixed_columns": {}}
    table |= {"weights": None, "clusters": None, "named": {}, "raw": {}, "origins": {}, "types": {}}
    table |= {"sampling_weights": None, "time": None, "verified": None, "offset": None, "groups": None}
    state = {
        "formula": "y ~ center(x):g",
        "layout": layout | {"sources": ["center(x)"], "depends": np.array([[True]]), "intercept": True},
        "factors": [x, g],
        "widths": [1, 1],
        "blocks": [{"term": [0, 1], "parts": [[0, "values"], [1, "rest"]], "start": 0, "stop": 1}],
        "sources": [0],
        "ranges": np.array([[-1.0], [1.0]]),
        "codes": {},
        "dates": {},
        "offsets": [],
        "outcomes": [],
        "random": None,
        "table": table,
    }
    design, table = decode_design(state)
    assert design.read({"x": [5, 5], "g": ["a", "b"]}).exog.tolist() == [[0], [3]]
    assert design.rebuild(table, one + 7).tolist() == [[7]]


def test_a_damaged_state():
    with pytest.raises(CellRegError, match="damaged"):
        decode_design({"formula": "y ~ x"})
