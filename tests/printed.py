"""Compare printed output with a page's, up to the last digits, in which processors differ."""

import re

import numpy as np

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def assert_same_output(printed, shown):
    words = [re.sub(r"[-=]{3,}|<", "", NUMBER.sub("", text)).split() for text in (printed, shown)]
    assert words[0] == words[1]
    np.testing.assert_allclose(
        *(np.array(NUMBER.findall(text), float) for text in (printed, shown)), rtol=0.03, atol=0.011
    )
