"""Hypotheses written as text or as matrices."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_array_equal

from cellreg.errors import CellRegError
from cellreg.formula import parse_constraints

RESPONSES, TERMS = ["Y1", "Y2"], ["Intercept", "a", "b"]


@pytest.mark.parametrize(
    "hypothesis",
    [
        *("Y1:a = Y2:a", "Y1:a", "Y1:a = 0, Y1:b = 2*Y2:b", "(Y1:a+Y2:a)/2 = -1.5e-1", "Y1:a = Y1:b = Y2:Intercept"),
        ["Y1:a = 1", "Y2:b"],
        {"Y2:a": 2},
        np.eye(6)[1:3],
        [0, 1, 0, 0, -1, 0],
        (np.eye(6)[:2], [1, 2]),
    ],
)
def test_agrees_with_patsy(hypothesis):
    expected = patsy.DesignInfo([f"{y}:{x}" for y in RESPONSES for x in TERMS]).linear_constraint(hypothesis)
    matrix, values, labels = parse_constraints(hypothesis, RESPONSES, TERMS)
    assert_array_equal(matrix, expected.coefs)
    assert_array_equal(values, expected.constants[:, 0])
    assert_array_equal(parse_constraints(labels, RESPONSES, TERMS)[0], matrix)


def test_labels():
    labels = parse_constraints("Y1:a = Y2:a, 2*Y2:b = Y1:b + 1", RESPONSES, TERMS)[2]
    assert labels == ["Y1:a - Y2:a = 0", "-Y1:b + 2*Y2:b = 1"]


@pytest.mark.parametrize(
    "name", ["gene 1", "a-b", "x:g[T.b]", "bs(x, df=4)[0]", "(a)", "-a", "I(x > 3)[T.True]", "2020"]
)
def test_odd_names(name):
    terms = ["a", "b", name]
    matrix, values, _ = parse_constraints(f"{name}:{name} - 2*y:a = 1", ["y", name], terms)
    assert matrix.tolist() == [[-2, 0, 0, 0, 0, 1]] and values.tolist() == [1]
    assert parse_constraints(f"`{name}` = b", ["y"], terms)[0].tolist() == [[0, -1, 1]]
    if name != "2020":  # bare, that is a number
        assert parse_constraints(f"{name} = b", ["y"], terms)[0].tolist() == [[0, -1, 1]]


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("Y1:aa = 0", "'Y1:aa' in the hypothesis is not a coefficient. Did you mean 'Y1:a'"),
        ("Y1:a = y2:b", "Did you mean 'Y2:b'"),
        ("a = 0", "as in 'Y1:a'"),
        ("Y1:a = Y1:a", "no variables appear"),
        ("Y1:a / 0 = 1", "not finite"),
        ("Y1:a * Y2:a = 0", "linear"),
        ("Y1:a = ", "Cannot read"),
        ("", "names no coefficient"),
        (np.zeros(6), "weight zero"),
        (np.full(6, np.nan), "not finite"),
        (np.ones(5), "6 columns"),
        ([], "6 columns"),
        ((np.eye(6), [1, 2]), "each of the 6 rows"),
        (object(), "Cannot read"),
    ],
)
def test_errors(hypothesis, message):
    with pytest.raises(CellRegError, match=message):
        parse_constraints(hypothesis, RESPONSES, TERMS)
