"""One pass over a table, in blocks of parsed columns."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import pyarrow as pa
import pyarrow.compute as pc

from torch_omni.errors import InputError
from torch_omni.streams.options import TableFormat
from torch_omni.streams.tables.columns import Block, Column, join_blocks
from torch_omni.streams.tables.conventions import Conventions, Parser
from torch_omni.streams.tables.formats import Chunk, UnreadableError, open_source
from torch_omni.streams.tables.limits import MAX_CELL_BYTES, PREVIEW_ROWS
from torch_omni.streams.tables.names import find_name, quote
from torch_omni.streams.tables.numbers import looks_numeric
from torch_omni.streams.tables.regroup import regroup
from torch_omni.streams.tables.text import is_text, to_mask


class TableReader:
    """Reads a table once, in order and in flat memory.

    Args:
        source: A path to a CSV, TSV, JSON Lines, Parquet or xlsx file, gzipped or not; "-" for
            standard input; a pandas or polars frame; an Arrow table; a list of dicts; or a dict
            of lists.
        format: What cannot, or should not, be detected from the file.

    Example:
        >>> with TableReader({"age": ["39", "?"], "y": ["yes", "No"]}) as table:
        ...     columns = [table.infer("age"), Column("y", "label")]
        ...     next(table.blocks(columns, rows=2)).values
        {'age': array([39., nan]), 'y': array([1., 0.])}
    """

    def __init__(self, source: Any, format: TableFormat | None = None) -> None:
        self._format = format or TableFormat()
        self._source = open_source(source, self._format)
        self._positions = {name: index for index, name in enumerate(self._source.names)}
        self._conventions = Conventions(self._source, self._format, self._first_cells)
        self._head: list[Chunk] = []
        self._rows_pulled = 0
        self._failure: InputError | None = None
        self._started = False

    @property
    def names(self) -> tuple[str, ...]:
        """The column names, in file order."""
        return self._source.names

    @property
    def total_rows(self) -> int | None:
        """The number of data rows, if it is known without reading them."""
        return self._source.total_rows

    @property
    def notes(self) -> list[str]:
        """What has been assumed so far that the user should hear of, such as a code page."""
        return self._source.notes

    def fraction_read(self) -> float | None:
        """The share of the source read so far, or None for a pipe."""
        if self.total_rows is not None:
            return self._rows_pulled / self.total_rows if self.total_rows else 1.0
        return self._source.fraction_read()

    def find(self, name: str) -> str:
        """The table's own spelling of a name, ignoring case and spaces if need be."""
        if name in self._positions:
            return name
        owner = self._source.description
        try:
            return find_name(str(name), self.names, noun="column", owner=owner)
        except InputError as error:
            if looks_numeric(pa.array(self.names)).any():
                hint = "If the first row is data, pass --table.header false."
                raise InputError(f"{error}\n{hint}") from None
            raise

    def infer(self, name: str) -> Column:
        """A number, date or category column, judged by the first `PREVIEW_ROWS` rows."""
        name = self.find(name)
        if name in self._categorical:
            return Column(name, "category")
        return self._conventions.infer(self._positions[name])

    def preview(self, columns: Sequence[Column]) -> Block:
        """The first `PREVIEW_ROWS` rows, which `blocks` will still yield. Bad cells are missing."""
        parsers = self._parsers(columns)
        chunks = self._preview_chunks or [[pa.array([], pa.string())] * len(self.names)]
        pieces = []
        for chunk in chunks:
            values = {name: parse(chunk[index]).values for name, (index, parse) in parsers.items()}
            pieces.append(Block(0, len(chunk[0]), values))
        return join_blocks(pieces)

    def blocks(self, columns: Sequence[Column], rows: int, start: int = 0) -> Iterator[Block]:
        """Blocks of exactly `rows` data rows (the last may be shorter), from row `start` on.

        At a bad row, every row before it is yielded, and then `InputError` is raised. Its message
        counts data rows from 1.
        """
        if rows < 1 or start < 0:
            raise InputError(f"Need rows >= 1 and start >= 0, not rows={rows} and start={start}.")
        if self._started:
            raise InputError("A TableReader makes one pass. Open the table again to reread it.")
        parsers = self._parsers(columns)
        self._started = True
        labels = {column.name for column in columns if column.kind == "label"}
        return regroup(self._parse(parsers, labels, start), rows, join_blocks)

    def close(self) -> None:
        """Releases the file. Standard input stays open."""
        self._source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @cached_property
    def _categorical(self) -> set[str]:
        return {self.find(name) for name in self._format.categorical}

    def _parsers(self, columns: Sequence[Column]) -> dict[str, tuple[int, Parser]]:
        parsers = {}
        asked: dict[str, Column] = {}
        for column in columns:
            if asked.setdefault(column.name, column) != column:
                raise InputError(
                    f"Column {quote(column.name)} cannot be read both as a "
                    f"{asked[column.name].kind} and as a {column.kind}."
                )
            index = self._positions[self.find(column.name)]
            parsers[column.name] = index, self._conventions.parser(column, index)
        return parsers

    def _parse(
        self, parsers: dict[str, tuple[int, Parser]], labels: set[str], start: int
    ) -> Iterator[Block]:
        # Skipped rows still fix which label is the negative one.
        label_parsers = {name: parser for name, parser in parsers.items() if name in labels}
        position = 0
        for chunk in self._chunks():
            size = len(chunk[0])
            skip = min(max(start - position, 0), size)
            if skip:
                skipped = [cells[:skip] for cells in chunk]
                if failure := self._parse_chunk(skipped, position, label_parsers)[1]:
                    raise failure
                chunk = [cells[skip:] for cells in chunk]
            if skip < size:
                block, failure = self._parse_chunk(chunk, position + skip, parsers)
                yield block
                if failure:
                    raise failure
            position += size
        if self._failure:
            raise self._failure

    def _parse_chunk(
        self, chunk: Chunk, first_row: int, parsers: dict[str, tuple[int, Parser]]
    ) -> tuple[Block, InputError | None]:
        """The rows before the first bad cell, and the error for that cell if there is one."""
        size, failure, values = len(chunk[0]), None, {}
        for name, (index, parse) in parsers.items():
            values[name], bad_row, problem = parse(chunk[index])
            if bad_row is not None and bad_row < size:
                size, failure = bad_row, self._error(first_row + bad_row, problem, index)
        block = Block(first_row, size, values)
        return (block.slice(0, size) if failure else block), failure

    def _error(self, row: int, problem: str, index: int | None = None) -> InputError:
        column = "" if index is None else f", column {quote(self.names[index])}"
        return InputError(f"In {self._source.description}, row {row + 1}{column}: {problem}")

    def _chunks(self) -> Iterator[Chunk]:
        # A parser may ask for the preview, and so lengthen the head, between two chunks.
        served = 0
        while served < len(self._head) or self._extend_head():
            yield self._head[served]
            served += 1
        yield from iter(self._pull, None)

    def _extend_head(self) -> bool:
        chunk = self._pull() if self._rows_pulled < PREVIEW_ROWS else None
        if chunk is not None:
            self._head.append(chunk)
        return chunk is not None

    def _pull(self) -> Chunk | None:
        """The next chunk. A failure ends the stream, and is kept until its row is reached."""
        if self._failure:
            return None
        try:
            chunk = next(self._source.chunks, None)
        except UnreadableError as error:
            self._failure = self._error(self._rows_pulled, str(error))
            return None
        if chunk is None:
            return None
        if oversized := _first_oversized_cell(chunk):
            row, index = oversized
            problem = f"the cell is longer than the limit of {MAX_CELL_BYTES:,} bytes."
            self._failure = self._error(self._rows_pulled + row, problem, index)
            chunk = [cells[:row] for cells in chunk]
        self._rows_pulled += len(chunk[0])
        return chunk

    @cached_property
    def _preview_chunks(self) -> list[Chunk]:
        while self._extend_head():
            continue
        chunks, room = [], PREVIEW_ROWS
        for chunk in self._head:
            chunks.append([cells[:room] for cells in chunk])
            room -= len(chunks[-1][0])
        return chunks

    def _first_cells(self, index: int) -> list[pa.Array]:
        return [chunk[index] for chunk in self._preview_chunks]


def _first_oversized_cell(chunk: Chunk) -> tuple[int, int] | None:
    found = []
    for index, cells in enumerate(chunk):
        if is_text(cells) and cells.nbytes > MAX_CELL_BYTES:
            oversized = to_mask(pc.greater(pc.binary_length(cells), MAX_CELL_BYTES))
            if oversized.any():
                found.append((int(oversized.argmax()), index))
    return min(found, default=None)
