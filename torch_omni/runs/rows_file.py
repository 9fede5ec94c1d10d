"""The CSV file with a line per row."""

import io
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from torch_omni.errors import CheckpointError


def csv_lines(columns: Mapping[str, np.ndarray]) -> bytes:
    """Rows with no header. NaN becomes an empty cell, and numbers keep every digit."""
    arrays = [
        pa.array(values, mask=np.isnan(values)) if values.dtype.kind == "f" else pa.array(values)
        for values in columns.values()
    ]
    buffer = io.BytesIO()
    csv.write_csv(pa.table(arrays, list(columns)), buffer, csv.WriteOptions(include_header=False))
    return buffer.getvalue()


class RowsFile:
    """Appends lines. Given a checkpoint's mark, it first drops whatever was written after it."""

    def __init__(self, path: Path, header: Sequence[str], mark: Sequence[int] = (0, 0)) -> None:
        self._path, self.header = path, list(header)
        self._size, self._checksum = mark
        if self._size and not self._matches():
            raise CheckpointError(f"Cannot resume: {path} is missing or has been changed.")
        self._file = path.open("ab", buffering=0)
        self._file.truncate(self._size)
        if not self._size:
            self._write((",".join(header) + "\n").encode())

    def _matches(self) -> bool:
        if not self._path.is_file():
            return False
        checksum, remaining = 0, self._size
        with self._path.open("rb") as file:
            while remaining and (part := file.read(min(remaining, 2**20))):
                checksum, remaining = zlib.crc32(part, checksum), remaining - len(part)
        return not remaining and checksum == self._checksum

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
