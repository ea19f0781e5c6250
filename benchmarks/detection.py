"""How often cells and cases are flagged. `python benchmarks/detection.py`"""

from functools import partial

from designs import average, design, main, show

from cellreg import cellmr


def rates(n: int, p: int, q: int, structure: str, seed: int) -> dict[str, float]:
    clean, cells, cases = (design(n, p, q, structure, seed, **bad) for bad in ({}, {"cells": 0.08}, {"cases": 0.08}))
    on_clean, on_cells, on_cases = (cellmr(sample.formula, sample.data) for sample in (clean, cells, cases))
    table = on_clean.diagnostics
    flags = on_cells.cell_flags.to_numpy()
    beyond = {name: (table[name] > cutoff).mean() for name, cutoff in table.attrs["cutoffs"].items()}
    shares = {
        "clean: cells": on_clean.cell_flags.to_numpy().mean(),
        "cases": on_clean.case_flags.mean(),
        **{name.replace("_", " "): share for name, share in beyond.items()},
        "bad cells: found": flags[cells.bad_cells].mean(),
        "good cells": flags[~cells.bad_cells].mean(),
        "rows as cases": on_cells.case_flags.mean(),
        "bad cases: found": on_cases.case_flags[cases.bad_cases].mean(),
        "good cases": on_cases.case_flags[~cases.bad_cases].mean(),
    }
    return {name: 100 * float(share) for name, share in shares.items()}


def flags() -> None:
    """percent flagged on clean data, with 8% of cells 6 standard deviations off, and with 8% of rows as far off"""
    show(
        (
            {"n": n, "p": p, "q": q, "predictors": structure} | average(partial(rates, n, p, q, structure), 6)
            for n, p, q in ((200, 5, 3), (200, 10, 1), (100, 10, 10), (60, 50, 3))
            for structure in ("unrelated", "factor")
        ),
        1,
    )


if __name__ == "__main__":
    main(flags)
