"""Streams whose rows exist beforehand: read in blocks, and checked when a run resumes."""

import zlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torch_omni.errors import CheckpointError
from torch_omni.streams.examples import Examples, Stream


class RecordedStream(Stream):
    """Prepares about a thousand rows at a time, and hands them out batch by batch.

    A block is anything with `size` and `slice(start, stop)`. The stream keeps a checksum for
    each column of the rows handed out, so that a run is never continued on other rows.
    """

    block_rows = 1024

    def __init__(self) -> None:
        self._blocks: Iterator[Any] | None = None
        self._block: Any = None
        self._examples: Examples | None = None
        self._start, self._used = 0, 0
        self._checksums: list[int] = []  # Of the rows before the current block.

    @abstractmethod
    def _read(self, rows: int) -> Iterator[Any]:
        """Blocks of `rows` rows, from the start of the source."""

    @abstractmethod
    def _regroup(self, blocks: Iterator[Any], rows: int) -> Iterator[Any]:
        """The same rows in blocks of `rows`."""

    @abstractmethod
    def _contents(self, block: Any) -> Sequence[Any]:
        """Buffers whose concatenation over blocks does not depend on the blocks' sizes."""

    @abstractmethod
    def _prepare(self, block: Any) -> Examples: ...

    def start(self, size: int) -> bool:
        """Have the next batch ready, so that a bad source fails early. False at the end."""
        if self._blocks is None:
            rows = size if self.live else size * max(1, self.block_rows // size)
            self._blocks = self._regroup(self._after_saved_rows(self._read(rows)), rows)
        if self._examples is not None and self._used < len(self._examples):
            return True
        if (block := next(self._blocks, None)) is None:
            return False
        self._checksums, self._start = self._checksums_so_far(), self._start + self._used
        self._block, self._used = block, 0
        self._examples = self._prepare(block)
        return True

    def next_batch(self, size: int) -> Examples | None:
        if not self.start(size):
            return None
        assert self._examples is not None
        batch = self._examples.slice(self._used, self._used + size)
        self._used += len(batch)
        return batch

    def _add_to(self, checksums: list[int], block: Any) -> list[int]:
        contents = self._contents(block)
        before = checksums or [0] * len(contents)
        return [
            zlib.crc32(np.ascontiguousarray(part).data, start)
            for part, start in zip(contents, before, strict=True)
        ]

    def _checksums_so_far(self) -> list[int]:
        if not self._used:
            return self._checksums
        return self._add_to(self._checksums, self._block.slice(0, self._used))

    def _after_saved_rows(self, blocks: Iterator[Any]) -> Iterator[Any]:
        checksums: list[int] = []
        remaining, rest = self._start, None
        while remaining and (block := next(blocks, None)) is not None:
            count = min(remaining, block.size)
            checksums = self._add_to(checksums, block.slice(0, count))
            remaining, rest = remaining - count, block.slice(count, block.size)
        if remaining or checksums != self._checksums:
            change = "has fewer rows than" if remaining else "differs within"
            raise CheckpointError(
                f"Cannot resume: the data {change} the {self._start:,} rows that the run has seen. "
                "Rows may only be appended."
            )
        if rest is not None and rest.size:
            yield rest
        yield from blocks

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self._start + self._used, "checksums": self._checksums_so_far()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._start, self._checksums = state["rows"], list(state["checksums"])
