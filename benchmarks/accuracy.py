"""Prediction error. `python benchmarks/accuracy.py`; paper_grid.py has the paper's design."""

from collections.abc import Callable
from functools import partial

from designs import METHODS, SHAPES, average, best_ridge, design, main, oracle, show

from cellreg import cellmr
from cellreg.simulate import Sample


def errors(draw: Callable[[int], Sample], seed: int) -> dict[str, float]:
    sample = draw(seed)
    fits = {method: cellmr(sample.formula, sample.data, method=method) for method in METHODS}
    ours = {name: sample.error(fit.params) for name, fit in fits.items()}
    return {"ridge": sample.error(best_ridge(sample)), **ours, "oracle": sample.error(oracle(sample))}


def other() -> None:
    """q = 3; bad cells lie 5 to 15 standard deviations off, with random signs"""
    settings = [
        (200, 10, structure, cells, cases, missing)
        for structure in ("unrelated", "factor")
        for cells, cases, missing in ((0.1, 0.0, 0.0), (0.2, 0.0, 0.0), (0.05, 0.1, 0.0), (0.1, 0.0, 0.1))
    ]
    settings += [(60, 100, "factor", 0.05, 0.0, 0.0)] + [(2000, 4, shape, 0.0, 0.0, 0.0) for shape in SHAPES]

    def row(n: int, p: int, structure: str, cells: float, cases: float, missing: float) -> dict[str, object]:
        draw = partial(design, n, p, 3, structure, cells=cells, cases=cases, missing=missing, sizes=(5, 15))
        shares = {"bad cells": f"{cells:.0%}", "bad cases": f"{cases:.0%}", "missing": f"{missing:.0%}"}
        return (
            {"n": n, "p": p, "predictors": structure} | shares | average(partial(errors, draw), 20 if n < 1000 else 4)
        )

    show((row(*setting) for setting in settings), 3)


if __name__ == "__main__":
    main(other)
