"""What every test shares."""

import sys

import pytest


@pytest.fixture(autouse=True)
def close_figures():
    """Or a test that counts the open figures would depend on the tests before it."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
