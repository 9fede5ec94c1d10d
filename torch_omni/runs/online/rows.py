"""Raw rows, a few at a time, read as a table's would be and checked before anything uses them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from torch_omni.errors import InputError
from torch_omni.streams.options import TableFormat
from torch_omni.streams.tables import Block, Column, TableReader
from torch_omni.streams.tables.columns import join_blocks
from torch_omni.streams.tables.names import find_name, quote

_MOST_REMEMBERED = 50_000
_LONGEST_REMEMBERED = 200
_PLACE = re.compile(r"In .*?, row \d+(, |: )")
# What 1,234 means depends on the cells around it.
_AMBIGUOUS = re.compile(r"^[^A-Za-z]*(\d[.,]|[.,]\d)")


class RowError(InputError):
    """One row of a call cannot be used, so the call has changed nothing.

    Attributes:
        row: The row's position in the call, from 0.
        cause: What is wrong with it.
        id: Its id, if it was given one.
    """

    def __init__(self, row: int, cause: str, id: str | int | None = None) -> None:
        super().__init__(row, cause, id)
        self.row, self.cause, self.id = row, cause, id

    def __str__(self) -> str:
        name = self.id if isinstance(self.id, int) else quote(self.id)
        return f"Row {self.row + 1}{'' if self.id is None else f' (id {name})'}: {self.cause}"


def as_rows(rows: Any) -> Any:
    """A lone row as a list of one. Anything else stays as it is."""
    lone = isinstance(rows, Mapping) and all(
        np.isscalar(c) or not hasattr(c, "__len__") for c in rows.values()
    )
    return [rows] if lone else rows


def read_block(table: Any, columns: Sequence[Column], format: TableFormat) -> Block:
    """A whole table's `columns`. A bad cell is a `RowError`."""
    parts = []
    with TableReader(table, format) as reader:
        blocks = reader.blocks(columns, 4096)
        try:
            for block in blocks:
                parts.append(block)
        except InputError as error:
            row = sum(part.size for part in parts)
            raise RowError(row, _PLACE.sub("", str(error), 1)) from None
    if not parts:
        raise InputError("There are no rows.")
    return join_blocks(parts)


class RowParser:
    """Reads dicts and frames.

    Opening a table costs milliseconds, so dicts' plain numbers and known categories skip it.

    Args:
        columns: What to read.
        format: How cells are written.
        allow_absent: Whether a dict may leave out a column, which is then missing.
    """

    def __init__(self, columns: Sequence[Column], format: TableFormat, allow_absent: bool) -> None:
        self._columns, self._format, self._allow_absent = columns, format, allow_absent
        self._names = {column.name for column in columns}
        self._spellings: dict[tuple[type, Any], str | None] = {}

    def parse(self, rows: Any) -> tuple[Block, set[str]]:
        """The rows' values, and the names of their columns that were not asked for."""
        if not isinstance(rows, list | tuple):
            with TableReader(rows, self._format) as reader:
                others = set(reader.names) - {reader.find(name) for name in self._names}
            return read_block(rows, self._columns, self._format), others
        if not rows:
            raise InputError("There are no rows.")
        rows = [self._matched(at, row) for at, row in enumerate(rows)]
        cells = {name: [row[name] for row in rows] for name in self._names}
        values = {
            column.name: self._quickly(column, cells[column.name]) for column in self._columns
        }
        if rest := [column for column in self._columns if values[column.name] is None]:
            values |= read_block({c.name: cells[c.name] for c in rest}, rest, self._format).values
            for column in (column for column in rest if column.kind == "category"):
                self._remember(cells[column.name], values[column.name].to_pylist())
        others = {str(name) for row in rows for name in row.keys() - self._names}
        return Block(0, len(rows), values), others

    def _matched(self, at: int, row: Any) -> Mapping[Any, Any]:
        """The row with every column, under the model's own spelling."""
        if not isinstance(row, Mapping):
            raise RowError(at, f"a row is a dict of columns, not a {type(row).__name__}.")
        if not (absent := self._names - row.keys()):
            return row
        row = {str(name): cell for name, cell in row.items()}
        for name in sorted(absent):
            try:
                others = [other for other in row if other == name or other not in self._names]
                row[name] = row.pop(find_name(name, others, noun="column", owner="the row"))
            except InputError:
                if not self._allow_absent:
                    cause = f"it has no column {quote(name)}. Give None for a missing value."
                    raise RowError(at, cause) from None
                row[name] = None
        return row

    def _quickly(self, column: Column, cells: list[Any]) -> Any:
        """The values that the reader would give, or None if it has to be asked."""
        if column.kind == "number" and not self._format.missing and all(map(_is_plain, cells)):
            return np.array(cells, np.float64)
        if column.kind == "category":
            try:
                return pa.array([self._spellings[type(cell), cell] for cell in cells], pa.string())
            except (KeyError, TypeError):
                return None
        return None

    def _remember(self, cells: list[Any], spellings: list[str | None]) -> None:
        if len(self._spellings) > _MOST_REMEMBERED:
            self._spellings.clear()
        for cell, spelling in zip(cells, spellings, strict=True):
            short = isinstance(cell, str) and len(cell) <= _LONGEST_REMEMBERED
            if (short and not _AMBIGUOUS.search(cell)) or cell is None or type(cell) in (int, bool):
                self._spellings[type(cell), cell] = spelling


def _is_plain(cell: Any) -> bool:
    if type(cell) is int:
        return abs(cell) < 2**53
    return cell is None or (isinstance(cell, float) and not math.isinf(cell))
