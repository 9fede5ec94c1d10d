"""Numbers and dates that turn up in a column whose opening rows did not show its kind."""

import numpy as np
import pyarrow as pa

from torch_omni.streams.tables.dates import looks_like_date, parse_dates
from torch_omni.streams.tables.numbers import read_numbers

_NO_MARKERS = pa.array([], pa.string())


def numbers_among(cells: pa.Array) -> np.ndarray:
    """(rows,) the value of each category that is a number or a date, and NaN for the others."""
    values = read_numbers(cells, lambda mark: mark == ".")[0]
    values[np.isinf(values)] = np.nan
    rest = np.flatnonzero(np.isnan(values) & cells.is_valid().to_numpy(zero_copy_only=False))
    dated = rest[looks_like_date(cells.take(rest))] if len(rest) else rest
    if len(dated):
        values[dated] = parse_dates(cells.take(dated), _NO_MARKERS, lambda: None).values
    return values
