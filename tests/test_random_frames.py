"""Whatever the frame, the formula and the options, the whole pipeline gives finite numbers or a CellRegError."""

import os
import pickle
import warnings

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from cellreg import CellRegError, CellRegWarning, cellmr

EXAMPLES = int(os.environ.get("CELLREG_EXAMPLES", "70"))
NAMES = ["a", "b", "Sepal.Length", "class", "2020", "gene 1", "µg", "C", "Q"]
NUMBERS = ["normal", "normal", "skewed", "rounded", "counts", "rating", "binary", "copy", "sum", "by level", "constant"]
OTHERS = ["text", "category", "rare", "boolean"]
TERMS = [
    "I({x}^2)",
    "{x}:{z}",
    "poly({x}, 2)",
    "bs({x}, df=4)",
    "cr({x}, df=3)",
    "log({x})",
    "I({x} > 0)",
    "scale({x})",
]


def make_column(kind, rng, levels, earlier):
    n = len(levels)
    normal = rng.normal(size=n)
    if kind in OTHERS:
        labels = np.array(list("uvw"))[levels]
        return {
            "text": pd.Series(labels, dtype=object),
            "category": pd.Series(pd.Categorical(rng.permutation(labels), list("wvux"))),
            "rare": pd.Series(np.where(np.arange(n) < rng.integers(1, 3), "z", labels), dtype="string"),
            "boolean": pd.Series(normal > 0, dtype="boolean"),
        }[kind]
    return {
        "normal": normal,
        "skewed": np.exp(2 * normal),
        "rounded": (2 * normal).round(),
        "counts": 1.0 * rng.poisson(0.4, n),
        "rating": 1.0 * rng.integers(1, 6, n),
        "binary": 1.0 * (normal > 1),
        "copy": earlier[-1] if earlier else normal,
        "sum": sum(earlier) if earlier else normal,
        "by level": 2.5 * levels,
        "constant": np.full(n, 3.0),
    }[kind]


def spoil(draw, rng, values):
    """Give numbers other units, gross values and gaps."""
    if isinstance(values, np.ndarray):
        shift, unit = draw(st.sampled_from([(0, 1)] * 16 + [(1e9, 1), (0, 1e-12), (0, 1e60), (0, 1e-60), (0, 1e200)]))
        values = shift + unit * values
        gross = draw(st.sampled_from([None] * 9 + [50.0, -999.0, 1e12, 1e300, -1.7e308, np.inf]))
        if gross is not None:
            values[rng.choice(len(values), rng.integers(1, 3))] = gross
        values = pd.Series(values, dtype=draw(st.sampled_from(["float64", "float64", "Float64", "object"])))
    return values.mask(rng.random(len(values)) < draw(st.sampled_from([0] * 10 + [0.05] * 4 + [0.3, 0.7])))


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    n = draw(st.sampled_from([40, 25, 80, 15, 12, 10]))
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=5, unique=True))
    levels, numbers, columns = rng.integers(3, size=n), {}, {}
    for name in names:
        values = make_column(draw(st.sampled_from(NUMBERS + OTHERS)), rng, levels, list(numbers.values()))
        if isinstance(values, np.ndarray):
            numbers[name] = values
        columns[name] = spoil(draw, rng, values)
    for j in range(draw(st.sampled_from([0] * 8 + [12, 30]))):
        columns[f"w{j}"] = 1.0 * (rng.random(n) < 0.5) if n % 2 else rng.normal(size=n)
    responses = ["y1", "y2"][: draw(st.integers(1, 2))]
    for name in responses:
        noise = draw(st.sampled_from([1, 1, 1e-6, 0])) * rng.normal(size=n)
        columns[name] = spoil(draw, rng, sum(numbers.values(), rng.normal() * levels) + noise)
    data = pd.DataFrame(columns)
    if draw(st.booleans()):
        data.index = [f"r{i // 2}" for i in range(n)]

    right = "."
    if numbers and draw(st.booleans()):
        x, z = draw(st.sampled_from(list(numbers))), draw(st.sampled_from(names))
        right += draw(st.sampled_from([" + ", f" - `{x}` + "])) + draw(st.sampled_from(TERMS)).format(
            x=f"`{x}`", z=f"`{z}`"
        )
    right += draw(st.sampled_from(["", "", "", " - 1"]))
    options = {
        "refine": draw(st.sampled_from([True, False, "auto"])),
        "standardize": draw(st.sampled_from([True, True, False])),
        "ridge": draw(st.sampled_from([None, 0, 0.1])),
        "rank": draw(st.sampled_from([None, None, 1])),
        "folds": draw(st.sampled_from([3, 10])),
    }
    return f"{' + '.join(responses)} ~ {right}", data, options


def assert_finite(table):
    assert np.isfinite(np.asarray(table, dtype=float)).all()


def check(formula, data, options, caught):
    try:
        res = cellmr(formula, data, n_boot=12, **options)
    except CellRegError:
        return False
    fitted = res.params.notna().all(axis=1)
    assert fitted.all() or any("set aside" in str(each.message) for each in caught)
    for table in res.params[fitted], res.resid_cov, res.fittedvalues, res.cell_weights, res.case_weights, res.cv:
        assert_finite(table)
    assert_finite(res.impute()[res.params.index[fitted].drop("Intercept", errors="ignore")])
    assert_finite(res.outlying_cells()[["observed", "expected", "residual"]])
    # Residuals and distances are NaN where cells are missing.
    assert_finite(res.cell_residuals.fillna(0))
    assert_finite(res.diagnostics.drop(columns="kind").fillna(0))
    assert res.case_flags.index.equals(data.index)
    str(res.summary(inference=False))

    predicted = res.predict(data)
    assert_finite(predicted)
    assert res.predict(data.iloc[:0]).shape == (0, predicted.shape[1])
    assert res.predict(data, clean=False).shape == predicted.shape
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(res)).predict(data), predicted)

    try:
        table = res.tidy(alpha=0.2)
    except CellRegError:
        return True
    table = table[table["estimate"].notna()]
    assert_finite(table.drop(columns=["response", "term"]))
    assert (table["lower"] <= table["upper"]).all()
    str(res.summary(alpha=0.2))
    assert_finite(res.rsquared)
    assert_finite(res.get_prediction(data).summary_frame(0.2))
    res.style().to_html()
    return True


def test_results_are_finite_or_refused():
    fitted = []

    @settings(
        max_examples=EXAMPLES,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(cases())
    def run(case):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("always", CellRegWarning)
            fitted.append(check(*case, caught))

    run()
    assert np.mean(fitted) > 0.4
