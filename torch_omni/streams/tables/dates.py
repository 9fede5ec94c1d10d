"""Dates and times as seconds since 1970. A time with no zone is taken as UTC."""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime, time

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_omni.streams.tables.columns import Parsed
from torch_omni.streams.tables.names import quote
from torch_omni.streams.tables.numbers import is_placeholder
from torch_omni.streams.tables.text import as_text, matches, to_floats, to_mask

_EPOCH = date(1970, 1, 1)
# Not `calendar.month_name`: a file must read the same under every locale.
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, None)
}
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?"
    r"|\d\d?[-/]\d\d?[-/](?:\d{4}|\d\d)"
    r"|\d\d?\.\d\d?\.(?:\d{4}|\d\d)"
    r"|\d\d?[- ][A-Za-z]{3,9}\.?[- ](?:\d{4}|\d\d)"
    r"|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
    r"|\d{4}-\d\d"
)
_STAMP = rf"^(?P<day>{_DAY})(?:(?:T|,? +)(?P<time>\d\d?:\d\d.*))?$"
_EITHER_ORDER = r"^(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]\d\d"
_TWELVE_HOURS = re.compile(r"(\d\d?)(:[\d:.]+)\s*([AP])M", re.IGNORECASE)


def parse_dates(cells: pa.Array, markers: pa.Array, day_first: Callable[[], bool | None]) -> Parsed:
    """Float64 seconds of shape (n,). `day_first` is asked only if a cell needs it."""
    text = as_text(cells, markers)
    order = day_first() if matches(text, _EITHER_ORDER).any() else None
    values = _read_dates(text, order)
    bad = np.isnan(values) & to_mask(text.is_valid()) & ~is_placeholder(text)
    if not bad.any():
        return Parsed(values)
    row = int(bad.argmax())
    cell = quote(text[row].as_py())
    if not looks_like_date(text[row : row + 1])[0]:
        problem = f"{cell} is not a date. Correct it, or list the column in --table.categorical."
    elif order is None:
        problem = f"{cell} could have the day or the month first. "
        problem += "Say which with --table.day_first true or false."
    else:
        problem = f"{cell} is not a date with the {'day' if order else 'month'} first. "
        problem += "Correct it, or set --table.day_first."
    return Parsed(values, row, problem)


def looks_like_date(text: pa.Array) -> np.ndarray:
    """Mask of shape (n,): the cells that are dates with either the day or the month first."""
    return ~np.isnan(_read_dates(text, True)) | ~np.isnan(_read_dates(text, False))


def shown_day_first(text: pa.Array) -> bool | None:
    """Whether a column's dates have the day first, if any of them shows it."""
    parts = pc.extract_regex(text, _EITHER_ORDER).drop_null()
    days_first, days_second = ((to_floats(part) > 12).sum() for part in parts.flatten())
    return None if days_first == days_second else bool(days_first > days_second)


def _read_dates(text: pa.Array, day_first: bool | None) -> np.ndarray:
    # A column has few distinct days and few distinct times, even if every stamp is different.
    days, times = pc.extract_regex(text, _STAMP).flatten()
    return _map_distinct(days, lambda day: _midnight(day, day_first)) + _map_distinct(times, _clock)


def _map_distinct(text: pa.Array, read: Callable[[str], float]) -> np.ndarray:
    encoded = text.dictionary_encode()
    values: list[float | None] = []
    for word in encoded.dictionary.to_pylist():
        try:
            values.append(read(word))
        except (ValueError, KeyError):
            values.append(None)
    return to_floats(pa.array(values, pa.float64()).take(encoded.indices))


def _midnight(text: str, day_first: bool | None) -> float:
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if parts[0].isalpha():
        month, day, year = parts
    elif len(parts[0]) == 4:
        year, month, day = [*parts, "1"][:3]
    else:
        day, month, year = parts
        if month.isdigit():
            # No country writes the month first with dots.
            if day_first is None and "." not in text and int(day) != int(month):
                if max(int(day), int(month)) <= 12:
                    raise ValueError("the order of day and month is unknown")
                day_first = int(day) > 12
            if day_first is False:
                day, month = month, day
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    number = int(month) if month.isdigit() else _MONTH_NUMBERS[month]
    return (date(century + int(year), number, int(day)) - _EPOCH).total_seconds()


def _clock(text: str) -> float:
    if not text:
        return 0.0
    if twelve := _TWELVE_HOURS.fullmatch(text):
        text = f"{int(twelve[1]) % 12 + 12 * (twelve[3] in 'Pp')}{twelve[2]}"
    text = re.sub(r" ?(UTC|GMT)$", "", text).replace(" ", "")
    clock = time.fromisoformat(text if text[2] == ":" else "0" + text)
    return datetime.combine(_EPOCH, clock, clock.tzinfo or UTC).timestamp()
