"""New rows with their responses, read for a check under a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cellreg.errors import warn
from cellreg.formula.checks import nearest
from cellreg.formula.design import Design
from cellreg.formula.frames import Frame
from cellreg.formula.tables import Table


def read_with_responses(design: Design, training: Table, new: Any) -> tuple[Table, Frame]:
    """Read `new` rows as `Design.read` does, with those responses whose columns they have.

    Returns
    -------
    table : Table
        It holds what the reports need to show the cells as they were given.
    frame : Frame
        Of the rows as given.
    """
    frame = design.frame(new)
    labels = design.layout.responses
    expressions = {each.label: each for each in design.outcomes}
    columns = {label: training.origins.get(label, [label]) for label in labels}
    _warn_of_misnamed(design, frame, [name for names in columns.values() for name in names])

    endog = np.full((len(frame.index), len(labels)), np.nan)
    given = [j for j, label in enumerate(labels) if all(name in frame.position for name in columns[label])]
    plain = [j for j in given if columns[labels[j]] == [labels[j]] and labels[j] not in expressions]
    with np.errstate(all="ignore"):
        endog[:, plain] = frame.numbers([labels[j] for j in plain])
        for j in given:
            if (factor := expressions.get(labels[j])) is not None:
                endog[:, j] = factor.evaluate(factor.inputs(frame), 1)[:, 0]
    table = design.read(frame, mask_wild=True)

    raw = dict(table.raw)
    for name in {*training.raw, *frame.altered}:
        absent = pd.Series(np.full(len(endog), np.nan))
        raw[name] = frame.series(name).copy() if name in frame.position else absent
    used = {*design.inputs, *raw, *labels}
    types = {name: kind for name, kind in frame.types.items() if name in used}
    return replace(table, endog=endog, raw=raw, origins=training.origins, types=types), frame


def _warn_of_misnamed(design: Design, frame: Frame, responses: list[str]) -> None:
    """A response that is absent goes unchecked, which must not happen for a slip in its name."""
    absent = [name for name in responses if name not in frame.position]
    if not absent:
        return
    others = set(frame.names) - {*responses, *design.inputs}
    for name in absent[:10]:
        if match := nearest(name, others):
            warn(f"The new rows lack the response '{name}', so it is not checked. If '{match}' is meant, rename it.")
            return
