"""Which rows of a block are in which groups."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from torch_omni.errors import InputError
from torch_omni.groups.conditions import Comparison, Group
from torch_omni.groups.parsing import parse_group
from torch_omni.groups.values import read_number

_ORDERS = {"<": operator.lt, "≤": operator.le, ">": operator.gt, "≥": operator.ge}
_THURSDAY = 3  # 1 January 1970.
# Each part's first value, and the names of its values.
_CALENDAR = {
    "weekday": (1, "monday tuesday wednesday thursday friday saturday sunday"),
    "month": (
        1,
        "january february march april may june july august september october november december",
    ),
    "hour": (0, ""),
}


class Cells(NamedTuple):
    """A column as (rows,) float64 with NaN for missing. A category's values index its `words`."""

    values: np.ndarray
    words: list[str] | None = None
    is_date: bool = False


def membership(
    groups: Sequence[Group | str], columns: Mapping[str, Any], rows: int | None = None
) -> np.ndarray:
    """Booleans of shape (rows, len(groups)).

    Args:
        groups: Groups, or their text.
        columns: Each (rows,), by name, as in a table's block or a frame: numbers with NaN for
            missing, dates as such or as seconds since 1970, and categories as text with null.
        rows: The number of rows, needed only if there are no columns.

    Example:
        >>> membership(["age < 25", "job is missing"], {"age": [20, 40], "job": ["a", None]})
        array([[ True, False],
               [False,  True]])
    """
    parsed = [group if isinstance(group, Group) else parse_group(group) for group in groups]
    cells = {}
    for name in dict.fromkeys(name for group in parsed for name in group.columns):
        if name not in columns:
            raise InputError(f"A group needs the column {name!r}, and there is none.")
        cells[name] = as_cells(columns[name])
    if rows is None:
        rows = next((len(columns[name]) for name in columns), 0)
    inside = np.zeros((len(parsed), rows), bool)
    passed: dict[Comparison, np.ndarray] = {}
    for members, group in zip(inside, parsed, strict=True):
        for comparisons in group.alternatives:
            every = np.ones(rows, bool)
            for one in comparisons:
                if one not in passed:
                    passed[one] = _passes(one, cells[one.column])
                every &= passed[one]
            members |= every
    return np.ascontiguousarray(inside.T)


def as_cells(column: Any) -> Cells:
    """Any kind of column in the one form that conditions are tested on."""
    if isinstance(column, Cells):
        return column
    if hasattr(column, "detach"):
        column = column.detach().cpu().numpy()
    if isinstance(column, np.ndarray) and column.dtype.kind in "fiu" and column.ndim == 1:
        return Cells(column.astype(np.float64, copy=False))
    try:
        if not isinstance(column, pa.Array | pa.ChunkedArray):
            column = pa.array(column, from_pandas=True)
        if isinstance(column, pa.ChunkedArray):
            column = column.combine_chunks()
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
            microseconds = column.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
            return Cells(_floats(microseconds) / 1e6, is_date=True)
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return Cells(_floats(column))
        encoded = column.cast(pa.string()).dictionary_encode()
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"A column holds numbers, dates or text, one a row ({error}).") from None
    return Cells(_floats(encoded.indices), encoded.dictionary.to_pylist())


def _floats(numbers: pa.Array) -> np.ndarray:
    return numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _passes(comparison: Comparison, cells: Cells) -> np.ndarray:
    values, words, _ = cells
    known = ~np.isnan(values)
    if not comparison.values:
        return known if comparison.operator == "is known" else ~known
    if words is None:
        return known & _compare_numbers(comparison, values)
    # Each distinct word is tested once. Numbers and dates may have been read as categories.
    if comparison.part or comparison.operator in _ORDERS:
        numbers = np.array([read_number(word) for word in words], np.float64)
        verdicts = ~np.isnan(numbers) & _compare_numbers(comparison, numbers)
    else:
        wanted, is_equal = set(comparison.values), comparison.operator == "="
        verdicts = np.array([(word in wanted) == is_equal for word in words], bool)
    return np.append(verdicts, False)[np.where(known, values, len(words)).astype(np.int64)]


def _compare_numbers(comparison: Comparison, values: np.ndarray) -> np.ndarray:
    wanted = [_number_in(comparison, text) for text in comparison.values]
    if comparison.part:
        values = _part_of(comparison.part, values)
    if comparison.operator in _ORDERS:
        return _ORDERS[comparison.operator](values, wanted[0])
    return np.isin(values, wanted, invert=comparison.operator == "≠")


def _number_in(comparison: Comparison, text: str) -> float:
    first, names = _CALENDAR.get(comparison.part or "", (0, ""))
    for number, name in enumerate(names.split(), first):
        if text.lower() in (name, name[:3]):
            return number
    if np.isnan(value := read_number(text)):
        wanted = f"a {comparison.part}" if names else "a number or a date like 2024-01-31"
        raise InputError(f"In the group '{Group.all_of(comparison)}', {text!r} must be {wanted}.")
    return value


def _part_of(part: str, seconds: np.ndarray) -> np.ndarray:
    """Monday and January are 1."""
    whole = np.floor(np.nan_to_num(seconds).clip(-1e15, 1e15)).astype(np.int64)
    if part == "month":
        return whole.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    return whole // 3600 % 24 if part == "hour" else (whole // 86_400 + _THURSDAY) % 7 + 1
