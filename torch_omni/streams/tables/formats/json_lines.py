"""JSON Lines: one object a line. Its columns are the keys of the first `PREVIEW_ROWS` objects.

Arrow's JSON reader refuses a column whose type changes, without saying in which row, so the
standard library parses the lines.
"""

import json
from collections.abc import Iterator
from itertools import chain
from typing import Any

from torch_omni.streams.tables.formats.arrays import from_values
from torch_omni.streams.tables.formats.memory import record_keys
from torch_omni.streams.tables.formats.source import Chunk, Source, UnreadableError, clean_names
from torch_omni.streams.tables.limits import PREVIEW_ROWS
from torch_omni.streams.tables.names import quote

Records = list[dict[str, Any]]


def open_json_lines(pieces: Iterator[str]) -> Source:
    """Opens text that arrives in whole lines."""
    batches = _batches(pieces)
    first: Records = []
    failure = None
    try:
        for batch in batches:
            first += batch
            if len(first) >= PREVIEW_ROWS:
                break
    except UnreadableError as error:
        if not first:
            raise
        failure = error
    keys = record_keys(first[:PREVIEW_ROWS])
    return Source(clean_names(keys), _chunks(chain([first], batches), keys, failure))


def _batches(pieces: Iterator[str]) -> Iterator[Records]:
    for piece in pieces:
        records: Records = []
        # Not `splitlines`, which also breaks at separators that a JSON string may hold.
        for line in filter(str.strip, piece.replace("\r", "\n").split("\n")):
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                yield records
                raise UnreadableError(f"{quote(line)} is not a JSON object on one line.")
            records.append(record)
        yield records


def _chunks(
    batches: Iterator[Records], keys: list[str], failure: UnreadableError | None
) -> Iterator[Chunk]:
    for records in filter(None, batches):
        yield [from_values([record.get(key) for record in records]) for key in keys]
    if failure:
        raise failure
