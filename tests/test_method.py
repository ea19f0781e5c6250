"""The arguments that choose the method, and those that a fit does not have."""

import pickle

import pytest
from regressions import regression

from cellreg import CellMR, CellRegError, cellmr

DATA = regression(100, 2, 1).data
FIXED = {"rank": 1, "ridge": 0}
SPELLINGS = {"cellMR": {"refine": False}, "refined": {"refine": True}, "paper": {"paper": True, "refine": False}}


@pytest.mark.parametrize("method", SPELLINGS)
def test_method_runs_what_it_names_as_the_older_arguments_do(method):
    fit = cellmr("y1 ~ .", DATA, method=method, **FIXED)
    assert fit.method == method
    assert fit.params.equals(cellmr("y1 ~ .", DATA, **SPELLINGS[method], **FIXED).params)
    assert CellMR(DATA.y1, DATA[["x1", "x2"]]).fit(method=method, **SPELLINGS[method], **FIXED).method == method


@pytest.mark.parametrize("first", SPELLINGS)
def test_refit_keeps_the_method_or_replaces_it(first):
    fit = pickle.loads(pickle.dumps(cellmr("y1 ~ .", DATA, method=first, **FIXED)))
    assert fit.refit().method == first
    assert [fit.refit(method=method).method for method in SPELLINGS] == list(SPELLINGS)


@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "cellMR", "refine": True},
        {"method": "cellMR", "paper": True},
        {"method": "refined", "refine": False},
        {"method": "refined", "paper": True},
        {"method": "paper", "refine": True},
    ],
)
def test_a_conflict_is_an_error(arguments):
    with pytest.raises(CellRegError, match="ask for different methods"):
        cellmr("y1 ~ .", DATA, **arguments)


@pytest.mark.parametrize(
    ("name", "advice"), [("family", "model is linear.*glm"), ("offset", r"offset\(x\)"), ("ridg", "mean ridge")]
)
def test_an_unknown_argument_gets_advice_and_is_still_a_type_error(name, advice):
    with pytest.raises(CellRegError, match=advice) as caught:
        cellmr("y1 ~ .", DATA, **{name: 1})
    assert isinstance(caught.value, TypeError)
