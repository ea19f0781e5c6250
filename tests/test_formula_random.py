"""Random frames and formulas give a sound table or a CellRegError, and nothing else."""

import contextlib
import json
import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cellreg.errors import CellRegError, CellRegWarning
from cellreg.formula import from_formula
from cellreg.storage.design_state import decode_design, encode_design

COLUMNS = [
    *[lambda rng, n: rng.normal(2, 1, n)] * 6,
    lambda rng, n: rng.choice([-np.inf, -1e308, 0, 1e-300, 1e308, *range(9)], n),
    lambda rng, n: rng.poisson(0.5, n),
    lambda rng, n: pd.array(rng.integers(0, 50, n), dtype="Int64"),
    lambda rng, n: np.ones(n),
    lambda rng, n: [None] * n,
    lambda rng, n: rng.random(n) < 0.5,
    lambda rng, n: pd.array(rng.random(n) < 0.5, dtype="boolean"),
    lambda rng, n: rng.choice(list("abc"), n),
    lambda rng, n: pd.Categorical(rng.choice(list("ab"), n), categories=list("cba")),
    lambda rng, n: pd.cut(rng.random(n), [0, 0.5, 1]),
    lambda rng, n: rng.choice(np.array([1, "a", "b", True, 2.5], dtype=object), n),
    lambda rng, n: pd.to_datetime(rng.integers(0, 3, n), unit="D"),
]
NAMES = ["a", "b.c", "`d e`"]
WRAPPERS = ["{}"] * 6 + ["log({})", "C({})", "I({}^2)", "I({} > 1)", "bs({}, df=4)", "cr({}, df=3)", "poly({}, 2)"]
WRAPPERS += ["scale({})", "I({} / a)", "C({}, Sum)", "C({} > 1)"]
variables = st.just(".") | st.builds(str.format, st.sampled_from(WRAPPERS), st.sampled_from(NAMES))
sides = st.recursive(
    variables, lambda side: st.builds("({} {} {})".format, side, st.sampled_from("+++*:/-"), side), max_leaves=4
)
formulas = st.builds(
    "{} ~ {}{}".format, st.sampled_from(["y"] * 6 + ["log(y)", "y + a"]), sides, st.sampled_from(["", "-1"])
)
scraps = st.lists(
    st.sampled_from([*NAMES, *"y~+-*:/^().,|`'\"\\[]=10 \n\0é", "log(", "C(", "Q(", "cbind("]), max_size=7
)


@st.composite
def frames(draw):
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    n = draw(st.sampled_from([30, 30, 30, 12, 3, 2, 0]))
    data = pd.DataFrame({"y": rng.normal(2, 1, n)})
    for name in NAMES:
        column = pd.Series(draw(st.sampled_from(COLUMNS))(rng, n))
        data[name.strip("`")] = column.mask(rng.random(n) < draw(st.sampled_from([0, 0, 0.1, 0.8])))
    return data.set_axis(rng.integers(0, 9, n))


def check(formula, data, other):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", CellRegWarning)
        try:
            design, table = from_formula(formula, data, {})
        except CellRegError as error:
            assert "_c1_" not in str(error)
            return
        layout = design.layout
        assert table.exog.shape == (len(data), len(layout.terms))
        assert not np.isinf(np.hstack([table.endog, table.exog, table.sources])).any()
        assert layout.depends.any(axis=1).tolist() == [role == "derived" for role in layout.roles]
        judged = np.hstack([table.exog[:, np.array(layout.roles) == "continuous"], table.sources])[table.used]
        assert (np.nanmedian(np.abs(judged / 4 - np.nanmedian(judged / 4, axis=0)), axis=0) > 0).all()

        state = encode_design(design, table)
        json.dumps(state, default=lambda array: array.dtype.hasobject and 1 / 0)
        loaded, copied = decode_design(state)
        assert_allclose(loaded.read(data).exog, table.exog, atol=1e-9)
        cleaned = np.nan_to_num(table.sources, nan=1.5)
        assert_array_equal(loaded.rebuild(copied, cleaned), design.rebuild(table, cleaned))
        with contextlib.suppress(CellRegError):
            new = design.read(other)
            assert not np.isinf(design.rebuild(new, np.nan_to_num(new.sources))).any()


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(formulas, frames(), frames())
def test_random_frames(formula, data, other):
    check(formula, data, other)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["y ~ {}", "{} ~ a", "y ~ I({})", "y ~ C(a, {})"]), scraps)
def test_random_text(template, pieces):
    data = pd.DataFrame(np.random.default_rng(0).random((12, 4)), columns=["y", "a", "b.c", "d e"]).round({"a": 0})
    check(template.format("".join(pieces)), data, data)
