"""The parts of a design as plain values and arrays.

This is a file format that every later version must read. Its keys are therefore spelt out, and must not follow a
renaming of the classes. The names of the helpers in stored code, and the keys of their `memory`, are part of it.
"""

from typing import Any

import pandas as pd

from cellreg.formula.coding import Block
from cellreg.formula.factors import Factor
from cellreg.formula.scope import decode_object, encode_object
from cellreg.formula.tables import Layout, Table
from cellreg.storage.labels import decode_index, encode_index

Record = dict[str, Any]
_LAYOUT_KEYS = ("responses", "terms", "groups", "roles", "sources", "depends", "intercept")


def encode_layout(layout: Layout) -> Record:
    """Store a layout."""
    return {key: getattr(layout, key) for key in _LAYOUT_KEYS}


def decode_layout(record: Record) -> Layout:
    """Invert `encode_layout`."""
    return Layout(*(record[key] for key in _LAYOUT_KEYS))


def encode_factor(factor: Factor) -> Record:
    """Store a factor, leaving out the parts that it does not have."""
    optional = {
        "numeric": factor.numeric,
        "levels": encode_index(pd.Index(factor.levels, dtype=object, tupleize_cols=False)) if factor.levels else None,
        "categories": {
            name: encode_index(pd.CategoricalIndex([], dtype=dtype)) for name, dtype in factor.categories.items()
        },
        "memory": factor.memory,
        "captured": {name: encode_object(value) for name, value in factor.captured.items()},
    }
    required = {"label": factor.label, "code": factor.code, "columns": factor.columns, "kind": factor.kind}
    return required | {key: value for key, value in optional.items() if value}


def decode_factor(record: Record) -> Factor:
    """Invert `encode_factor`."""
    return Factor(
        label=record["label"],
        code=record["code"],
        columns=record["columns"],
        kind=record["kind"],
        numeric=record.get("numeric", []),
        levels=decode_index(record["levels"]).tolist() if "levels" in record else [],
        categories={name: decode_index(index).dtype for name, index in record.get("categories", {}).items()},
        memory=record.get("memory", []),
        captured={name: decode_object(value) for name, value in record.get("captured", {}).items()},
    )


def encode_block(block: Block) -> Record:
    """Store a block of design columns."""
    return {"term": block.term, "parts": [list(part) for part in block.parts], "start": block.start, "stop": block.stop}


def decode_block(record: Record) -> Block:
    """Invert `encode_block`."""
    return Block(record["term"], [(i, coding) for i, coding in record["parts"]], record["start"], record["stop"])


def encode_table(table: Table) -> Record:
    """Store a table."""
    return {
        "index": encode_index(table.index),
        "endog": table.endog,
        "exog": table.exog,
        "sources": table.sources,
        "used": table.used,
        "fixed_factors": [[i, values] for i, values in table.fixed_factors.items()],
        "fixed_columns": {name: encode_index(pd.Index(series)) for name, series in table.fixed_columns.items()},
    }


def decode_table(record: Record) -> Table:
    """Invert `encode_table`."""
    return Table(
        index=decode_index(record["index"]),
        endog=record["endog"],
        exog=record["exog"],
        sources=record["sources"],
        used=record["used"],
        fixed_factors=dict(record["fixed_factors"]),
        fixed_columns={name: pd.Series(decode_index(index)) for name, index in record["fixed_columns"].items()},
    )
