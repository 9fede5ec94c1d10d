"""The CSV file with a line per row."""

import csv as text_csv
import io
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from torch_omni.errors import CheckpointError
from torch_omni.report.text import spreadsheet_safe

_NUMBER = re.compile(r"[+-]?\d*\.?\d+")
_PLAIN_NAME = re.compile(r'[^,;"\t\r\n]*')


def csv_header(names: Sequence[str]) -> bytes:
    cells = (n if _PLAIN_NAME.fullmatch(n) else '"' + n.replace('"', '""') + '"' for n in names)
    return (",".join(cells) + "\n").encode()


def _cells(values: np.ndarray) -> pa.Array:
    if values.dtype != object:
        return pa.array(values, mask=np.isnan(values) if values.dtype.kind == "f" else None)
    words = {word for word in values if word is not None and not _NUMBER.fullmatch(word)}
    safe = {word: spreadsheet_safe(word) for word in words}
    return pa.array([safe.get(word, word) for word in values], pa.string())


def csv_lines(columns: Mapping[str, np.ndarray]) -> bytes:
    """Rows with no header. NaN becomes an empty cell, numbers keep every digit, text stays text."""
    arrays = list(map(_cells, columns.values()))
    buffer = io.BytesIO()
    csv.write_csv(pa.table(arrays, list(columns)), buffer, csv.WriteOptions(include_header=False))
    return buffer.getvalue()


def _lines(path: Path) -> Iterator[bytes]:
    """A line for each row, with any line breaks that are inside its quotes."""
    with path.open("rb") as file:
        line = b""
        for part in file:
            if (line := line + part).count(b'"') % 2 == 0:
                yield line
                line = b""


def _fingerprint(path: Path, most: int) -> tuple[int, int]:
    """The size and checksum of a file's first bytes."""
    size = checksum = 0
    with path.open("rb") as file:
        while part := file.read(min(most - size, 2**20)):
            size, checksum = size + len(part), zlib.crc32(part, checksum)
    return size, checksum


class RowsFile:
    """Appends lines. Given a checkpoint's mark, it first drops whatever was written after it."""

    def __init__(self, path: Path, header: Sequence[str], mark: Sequence[int] = (0, 0)) -> None:
        self._path, self.header = path, list(header)
        self._size, self._checksum = mark
        if self._size and not self._matches(path) and not self._undo_widening():
            raise CheckpointError(f"Cannot resume: {path} is missing or has been changed.")
        self._file = path.open("ab", buffering=0)
        self._file.truncate(self._size)
        if not self._size:
            self._write(csv_header(header))

    def _matches(self, path: Path) -> bool:
        return path.is_file() and _fingerprint(path, self._size) == (self._size, self._checksum)

    def widen(self, header: Sequence[str]) -> None:
        """Take on new columns, which are empty in the rows so far. Only numbers precede them."""
        if list(header) != self.header:
            wider = self._recast(self.header, header)
            self._size, self._checksum = _fingerprint(wider, wider.stat().st_size)
            self._file.close()
            wider.replace(self._path)
            self._file, self.header = self._path.open("ab", buffering=0), list(header)

    def _undo_widening(self) -> bool:
        """Drop the columns that were added after the checkpoint, if that gives its file back."""
        try:
            with self._path.open(encoding="utf-8", newline="") as file:
                found = next(text_csv.reader(file), [])
        except (OSError, ValueError, text_csv.Error):
            return False
        if not set(found) > set(self.header):
            return False
        narrower = self._recast(found, self.header)
        if not self._matches(narrower):
            narrower.unlink()
            return False
        narrower.replace(self._path)
        return True

    def _recast(self, old: Sequence[str], new: Sequence[str]) -> Path:
        """Write a copy of the file in which one run of columns is added or taken out."""
        at = next(at for at, name in enumerate([*old, None]) if [name] != list(new[at : at + 1]))
        added, dropped = [b""] * (len(new) - len(old)), max(len(old) - len(new), 0)
        copy = self._path.with_name(f".{self._path.name}.partial")
        try:
            with copy.open("wb") as file:
                file.write(csv_header(new))
                next(lines := _lines(self._path), b"")
                for line in lines:
                    cells = line.split(b",", at + dropped)
                    file.write(b",".join([*cells[:at], *added, *cells[at + dropped :]]))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise CheckpointError(f"Cannot write {copy}: {error.strerror}.") from error
        return copy

    def append(self, record: Mapping[str, np.ndarray]) -> None:
        self._write(csv_lines({name: record[name] for name in self.header}))

    def _write(self, content: bytes) -> None:
        rest = memoryview(content)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise CheckpointError(f"Cannot write {self._path}: {error.strerror}.") from error
        self._size, self._checksum = self._size + len(content), zlib.crc32(content, self._checksum)

    def mark(self) -> list[int]:
        """Make what is written last, and return its size and checksum."""
        os.fsync(self._file.fileno())
        return [self._size, self._checksum]

    def close(self) -> None:
        self._file.close()
