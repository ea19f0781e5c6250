"""The parts of a design as plain values and arrays.

This is a file format that every later version must read. Its keys are therefore spelt out, and must not follow a
renaming of the classes. The names of the helpers in stored code, and the keys of their `memory`, are part of it.
"""

from typing import Any

import pandas as pd

from cellreg.errors import CellRegError
from cellreg.formula.coding import Block
from cellreg.formula.design import Design
from cellreg.formula.factors import Factor
from cellreg.formula.random_design import Constant, Effects, Grouping, RandomDesign
from cellreg.formula.tables import GroupedRows, Layout, Table
from cellreg.storage.captured import decode_object, encode_object
from cellreg.storage.labels import decode_index, encode_index

Record = dict[str, Any]


def encode_design(design: Design, table: Table) -> Record:
    """Describe a design and its training `table` in plain values and arrays."""
    return {
        "formula": design.formula,
        "layout": encode_layout(design.layout),
        "factors": [encode_factor(factor) for factor in design.factors],
        "widths": design.widths,
        "blocks": [encode_block(block) for block in design.blocks],
        "sources": design.sources,
        "ranges": design.ranges,
        "codes": design.codes,
        "dates": design.dates,
        "offsets": [encode_factor(factor) for factor in design.offsets],
        "outcomes": [encode_factor(factor) for factor in design.outcomes],
        "plausible": {name: list(bounds) for name, bounds in design.plausible.items()},
        "random": design.random and encode_random(design.random),
        "table": encode_table(table),
    }


def decode_design(saved: Record) -> tuple[Design, Table]:
    """Invert `encode_design`. Nothing is imported or run until rows are read or rebuilt."""
    try:
        design = Design(
            formula=saved["formula"],
            layout=decode_layout(saved["layout"]),
            factors=[decode_factor(record) for record in saved["factors"]],
            widths=saved["widths"],
            blocks=[decode_block(record) for record in saved["blocks"]],
            sources=saved["sources"],
            ranges=saved["ranges"],
            codes=saved["codes"],
            dates=saved["dates"],
            random=saved["random"] and decode_random(saved["random"]),
            offsets=[decode_factor(record) for record in saved["offsets"]],
            outcomes=[decode_factor(record) for record in saved["outcomes"]],
            plausible={name: (low, high) for name, (low, high) in saved.get("plausible", {}).items()},
        )
        return design, decode_table(saved["table"])
    except (KeyError, TypeError, ValueError) as error:
        raise CellRegError(f"The saved formula and data are damaged ({error!r}). Fit the model again.") from None


def encode_layout(layout: Layout) -> Record:
    """Store a layout."""
    return {
        "responses": layout.responses,
        "terms": layout.terms,
        "groups": layout.groups,
        "roles": layout.roles,
        "sources": layout.sources,
        "depends": layout.depends,
        "intercept": layout.intercept,
    }


def decode_layout(record: Record) -> Layout:
    """Invert `encode_layout`."""
    return Layout(
        responses=record["responses"],
        terms=record["terms"],
        groups=record["groups"],
        roles=record["roles"],
        sources=record["sources"],
        depends=record["depends"],
        intercept=record["intercept"],
    )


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
    parts = [(i, coding) for i, coding in record["parts"]]
    return Block(term=record["term"], parts=parts, start=record["start"], stop=record["stop"])


def encode_random(random: RandomDesign) -> Record:
    """Store the random terms."""
    return {
        "groupings": [
            {"factors": [encode_factor(factor) for factor in each.factors], "cells": each.cells}
            for each in random.groupings
        ],
        "terms": [
            {
                "grouping": term.grouping,
                "intercept": term.intercept,
                "correlated": term.correlated,
                "blocks": [encode_block(block) for block in term.blocks],
                "labels": term.labels,
            }
            for term in random.terms
        ],
        "factors": [encode_factor(factor) for factor in random.factors],
        "widths": random.widths,
        "constants": [[each.factor, each.grouping, each.values] for each in random.constants],
    }


def decode_random(record: Record) -> RandomDesign:
    """Invert `encode_random`."""
    groupings = [
        Grouping(factors=[decode_factor(factor) for factor in each["factors"]], cells=each["cells"])
        for each in record["groupings"]
    ]
    terms = [
        Effects(
            grouping=term["grouping"],
            intercept=term["intercept"],
            correlated=term["correlated"],
            blocks=[decode_block(block) for block in term["blocks"]],
            labels=term["labels"],
        )
        for term in record["terms"]
    ]
    factors = [decode_factor(factor) for factor in record["factors"]]
    constants = [
        Constant(factor=factor, grouping=grouping, values=values)
        for factor, grouping, values in record.get("constants", [])
    ]
    return RandomDesign(groupings=groupings, terms=terms, factors=factors, widths=record["widths"], constants=constants)


def encode_groups(groups: GroupedRows) -> Record:
    """Store what the random terms need of the training rows."""
    return {
        "codes": groups.codes,
        "values": groups.values,
        "inputs": {name: encode_index(pd.Index(series)) for name, series in groups.inputs.items()},
        "donors": groups.donors,
    }


def decode_groups(record: Record) -> GroupedRows:
    """Invert `encode_groups`."""
    return GroupedRows(
        codes=record["codes"],
        values=record["values"],
        inputs={name: pd.Series(decode_index(index)) for name, index in record["inputs"].items()},
        donors=record["donors"],
    )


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
        "weights": table.weights,
        "clusters": table.clusters,
        "second_clusters": table.second_clusters,
        "sampling_weights": table.sampling_weights,
        "time": table.time,
        "named": table.named,
        "verified": table.verified,
        "raw": {name: encode_index(pd.Index(series)) for name, series in table.raw.items()},
        "origins": table.origins,
        "groups": table.groups and encode_groups(table.groups),
        "offset": table.offset,
        "types": table.types,
        "wild": table.wild,
        "factor_values": [[i, values] for i, values in table.factor_values.items()],
        "verified_discrete": table.verified_discrete,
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
        weights=record["weights"],
        clusters=record["clusters"],
        second_clusters=record.get("second_clusters"),
        sampling_weights=record["sampling_weights"],
        time=record["time"],
        named=record["named"],
        verified=record["verified"],
        raw={name: pd.Series(decode_index(index)) for name, index in record["raw"].items()},
        origins=record["origins"],
        groups=record["groups"] and decode_groups(record["groups"]),
        offset=record["offset"],
        types=record["types"],
        factor_values=dict(record.get("factor_values", [])),
        wild=record.get("wild", {}),
        verified_discrete=record.get("verified_discrete", {}),
    )
