"""A fitted design, which reads new rows as it read the training rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cellreg.errors import CellRegError
from cellreg.formula import coding, ratings, roles
from cellreg.formula.checks import counted, listing, nearest
from cellreg.formula.conversion import array_to_pandas, refuse_lazy_frame, to_pandas
from cellreg.formula.factors import Factor
from cellreg.formula.frames import Frame
from cellreg.formula.random_design import RandomDesign
from cellreg.formula.tables import Layout, Table


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The recipe that turns rows of data into design columns.

    Attributes
    ----------
    formula : str or None
        None for a model made from arrays.
    layout : Layout
    factors : list of Factor
    widths : list of int
        The number of columns of each factor's values.
    blocks : list of Block
    sources : list of int or str
        For each source, its factor or its column.
    ranges : ndarray, shape (2, s)
        The least and the greatest training value of each source.
    codes : dict
        The numbers that stand for a missing value, by column.
    dates : dict
        "date" or "duration", for each column that is read in days.
    random : RandomDesign or None
    offsets : list of Factor
    outcomes : list of Factor
        The responses that are expressions.
    plausible : dict
        For each 0/1 column and rating, the bounds at and beyond which a new value is wild.
    """

    formula: str | None
    layout: Layout
    factors: list[Factor]
    widths: list[int]
    blocks: list[coding.Block]
    sources: list[roles.Source]
    ranges: np.ndarray
    codes: dict[str, list[float]]
    dates: dict[str, str] = field(default_factory=dict)
    random: RandomDesign | None = None
    offsets: list[Factor] = field(default_factory=list)
    outcomes: list[Factor] = field(default_factory=list)
    plausible: dict[str, ratings.Range] = field(default_factory=dict)

    @property
    def captured(self) -> dict[str, Any]:
        """The caller's objects that the formula uses."""
        factors = self.factors + self.offsets + self.outcomes + self.random_factors
        return {name: value for each in factors for name, value in each.captured.items()}

    @property
    def random_factors(self) -> list[Factor]:
        """The factors of the random terms' groupings and slopes."""
        return [] if self.random is None else self.random.all_factors

    @property
    def inputs(self) -> list[str]:
        """The columns that a row needs to be predicted."""
        informative = [each for each in self.factors + self.offsets if each.kind != "empty"]
        return list(dict.fromkeys(name for each in informative for name in each.columns.values()))

    def read(self, new: Any, mask_wild: bool = False) -> Table:
        """Read new rows. They need no responses, and their columns may come in any order.

        Parameters
        ----------
        new : DataFrame, dict, Series (one row), Polars frame or Arrow table
            For a model made from arrays, also an array of shape (n, p).
        mask_wild : bool
            Whether to read a value far outside a 0/1 column or a rating as missing.

        Returns
        -------
        Table
            One row for each row of `new`, all marked as used, with `endog` all NaN.
        """
        with np.errstate(all="ignore"):
            frame = new if isinstance(new, Frame) else self.frame(new)
            n = len(frame.index)
            labelled = self.factors + self.random_factors
            frame.levels = {factor.column: factor.levels for factor in labelled if factor.column and factor.levels}
            for name, bounds in self.plausible.items() if mask_wild else ():
                wild = ratings.is_wild(frame.numbers([name])[:, 0], bounds)
                if wild.any():
                    frame.wild[name] = wild
            plain, block, values = read_plain(self.factors, frame)
            for i, factor in enumerate(self.factors):
                if factor.kind == "empty":
                    values[i] = np.full((n, self.widths[i]), np.nan)
                elif i not in values:
                    values[i] = factor.evaluate(factor.inputs(frame), self.widths[i])
            groups = None
            if self.random is not None:
                groups = self.random.read(frame)
                self.random.fill_constants(groups, values)
            exog = assemble(self.blocks, self.factors, values, plain, block)
            endog = np.full((n, len(self.layout.responses)), np.nan)
            sources = roles.source_values(self.sources, self.factors, values, frame)
            offsets = [each.evaluate(each.inputs(frame), 1) for each in self.offsets]
            offset = np.sum(offsets, axis=0) if offsets else None
            frame.warn_of_infinities()
            fixed_factors, fixed_columns = self.fixed_parts(values, frame)
        return Table(
            index=frame.index,
            endog=endog,
            exog=exog,
            sources=sources,
            used=np.ones(n, dtype=bool),
            fixed_factors=fixed_factors,
            fixed_columns=fixed_columns,
            groups=groups,
            offset=offset,
            raw={name: frame.series(name).copy() for name in frame.wild},
            wild=frame.wild,
            factor_values=coding.values_to_keep(self.blocks, self.factors, values),
        )

    def rebuild(self, table: Table, sources: np.ndarray) -> np.ndarray:
        """Recompute the derived columns from cleaned sources.

        A value beyond the range of a B-spline moves to its end. Where an expression fails, as log(x) does on a
        negative x, the sources move into their training range.

        Parameters
        ----------
        table : Table
        sources : ndarray, shape (n, s)

        Returns
        -------
        ndarray, shape (n, P)
            A new array. The other columns are those of `table`. A derived column stays NaN where it also needs a
            missing level or a missing discrete number.
        """
        exog = table.exog.copy(order="K")
        values = dict(table.fixed_factors)
        with np.errstate(all="ignore"):
            for i, positions in roles.sources_by_factor(self.sources, self.factors).items():
                if self.factors[i].column is not None or self.sources[positions[0]] == i:
                    values[i] = sources[:, positions]
                    continue
                values[i] = self._recompute(i, positions, table, sources)
                failed = np.isnan(values[i][:, 0])
                if failed.any():
                    values[i][failed] = self._recompute(i, positions, table, np.clip(sources, *self.ranges))[failed]
            coding.fill(exog, self._derived_blocks(), values, self.factors)
        aside = [j for j, role in enumerate(self.layout.roles) if role == "aside"]
        exog[:, aside] = table.exog[:, aside]
        return exog

    def fixed_parts(
        self, values: dict[int, np.ndarray], frame: Frame
    ) -> tuple[dict[int, np.ndarray], dict[str, pd.Series]]:
        """Copy what `rebuild` needs besides the sources: a Table's `fixed_factors` and `fixed_columns`."""
        factor_sources = roles.sources_by_factor(self.sources, self.factors)
        partners = {i for block in self._derived_blocks() for i in block.term if i not in factor_sources}
        columns = {
            name: series.copy()
            for i in factor_sources
            if self.factors[i].column is None and i not in self.sources
            for name, series in self.factors[i].inputs(frame).items()
            if name not in self.sources
        }
        return {i: values[i].copy() for i in sorted(partners)}, columns

    def _derived_blocks(self) -> list[coding.Block]:
        return [block for block in self.blocks if "derived" in self.layout.roles[block.start : block.stop]]

    def _recompute(self, i: int, positions: list[int], table: Table, sources: np.ndarray) -> np.ndarray:
        factor = self.factors[i]
        known = table.fixed_columns | {str(self.sources[j]): pd.Series(sources[:, j]) for j in positions}
        return factor.evaluate({name: known[name] for name in factor.columns.values()}, self.widths[i], cleaned=True)

    def frame(self, new: Any) -> Frame:
        """The new rows as a frame that has the `inputs`, and that reads each column as the fit did."""
        frame = self._frame(new)
        frame.is_new = True
        frame.codes = self.codes
        frame.dates = self.dates
        return frame

    def _frame(self, new: Any) -> Frame:
        needed = self.inputs
        data = self._from_series(new, needed) if isinstance(new, pd.Series) else to_pandas(new, "the new rows")
        if self.formula is None and (data is None or _by_position(data, needed)):
            return self._positional_frame(new if data is None else data)
        if data is None:
            refuse_lazy_frame(new)
            raise CellRegError(
                f"The new rows must be a data frame or a dict with the columns {listing(needed)}, since the model was "
                f"made from a formula; got {type(new).__name__}."
            )
        frame = Frame(data)
        absent = [name for name in needed if name not in frame.position]
        if absent:
            match = nearest(absent[0], set(frame.names) - set(needed) - set(self.layout.responses))
            hint = f" Is '{match}' meant to be '{absent[0]}'?" if match else ""
            raise CellRegError(
                f"The new rows lack {listing(absent)}.{hint} Add each such column, filled with NaN if it is unknown."
            )
        return frame

    def _from_series(self, new: pd.Series, needed: list[str]) -> pd.DataFrame:
        """Take a Series as one row, unless it is clearly the column of the only predictor."""
        if len(needed) == 1 and needed[0] not in map(str, new.index) and (self.formula is None or new.name in needed):
            return new.to_frame(needed[0])
        label = pd.Index([0 if new.name is None else new.name])
        return pd.DataFrame(new.to_numpy(dtype=object)[None, :], index=label, columns=new.index, dtype=object)

    def _positional_frame(self, new: Any) -> Frame:
        names = [factor.label for factor in self.factors]
        data = new if isinstance(new, pd.DataFrame) else array_to_pandas(new, "The new rows")
        if data.shape == (len(names), 1) and np.ndim(new) == 1:
            data = data.T
        if data.shape[1] != len(names):
            raise CellRegError(
                f"The new rows have {counted(data.shape[1], 'column')}, but the model was fitted on {len(names)}: "
                f"{listing(names)}. Give those, in that order, without a column for the intercept."
            )
        return Frame(data, names)


def _by_position(data: pd.DataFrame, needed: list[str]) -> bool:
    labels = data.columns.tolist()
    return labels == list(range(len(labels))) and not set(needed) <= set(map(str, labels))


def read_plain(factors: list[Factor], frame: Frame) -> tuple[list[int], np.ndarray, dict[int, np.ndarray]]:
    """Read the plain numeric factors at once. Return their positions, their block, and each one's view of it."""
    plain = [i for i, factor in enumerate(factors) if factor.is_plain_number]
    block = frame.numbers([factors[i].columns[factors[i].code] for i in plain])
    return plain, block, {i: block[:, j : j + 1] for j, i in enumerate(plain)}


def assemble(
    blocks: list[coding.Block],
    factors: list[Factor],
    values: dict[int, np.ndarray],
    plain: list[int],
    block: np.ndarray,
) -> np.ndarray:
    """Make the design columns, shape (n, P). If they are just the `block` of `read_plain`, it is not copied."""
    if [part.term for part in blocks] == [[i] for i in plain]:
        return block
    exog = np.empty((len(block), blocks[-1].stop), order="F")
    coding.fill(exog, blocks, values, factors)
    return exog
