"""Lengths of time as seconds, whichever unit or spelling they were stored in."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_omni.streams.tables.text import NO_TEXT, is_text, matches, to_floats

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# As Python, pandas and spreadsheets write them: "1 day, 2:03:04", "-1 days +02:03:04", "26:03:04".
_WRITTEN = (
    r"^(?:(?P<days>-?\d+) days?,? ?\+?)?"
    r"(?:(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d+)?))?$"
)


def looks_like_duration(text: pa.Array) -> np.ndarray:
    """Mask of shape (n,): the cells that spell a length of time."""
    return matches(text, _WRITTEN)


def in_seconds(cells: pa.Array) -> pa.Array:
    """The cells, with each duration as its number of seconds. Other cells stay as they are."""
    if pa.types.is_duration(cells.type):
        per_second = _PER_SECOND[cells.type.unit]
        ticks = cells.cast(pa.int64())
        # Whole seconds apart, since a float cannot hold every count of nanoseconds.
        whole, rest = np.divmod(ticks.fill_null(0).to_numpy(), per_second)
        missing = ticks.is_null().to_numpy(zero_copy_only=False)
        return pa.array(whole + rest / per_second, mask=missing)
    if not is_text(cells) or not matches(cells, ":|day").any():
        return cells
    text = pc.utf8_trim_whitespace(cells)
    text = pc.if_else(pc.equal(text, ""), NO_TEXT, text)
    total = np.zeros(len(text))
    for part, size in zip(
        pc.extract_regex(text, _WRITTEN).flatten(), (86_400, 3600, 60, 1), strict=True
    ):
        total += size * to_floats(pc.if_else(pc.equal(part, ""), "0", part))
    # With an exponent, 1.234 cannot be taken for a number with a thousands mark.
    spelt = pa.array([f"{value:.17e}" for value in total.tolist()], pa.string())
    return pc.if_else(pa.array(np.isnan(total)), cells, spelt)
