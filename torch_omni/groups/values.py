"""Names, numbers and dates as a condition writes them."""

import json
import math
import re
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d.*)?)?", re.ASCII)
# Whatever the parser could take for syntax, or would trim.
_SYNTAX = re.compile(
    r"""^$|^\s|\s$|[=<>≤≥≠"`]|!$|(^|[\s(,])'|(^|\s)(and|or|is|in|not)($|[\s(])|\(from round""",
    re.IGNORECASE,
)


def quoted(text: str) -> str:
    """`text` in double quotes, with JSON's escapes for whatever cannot be printed."""
    inner = (c if c.isprintable() and c not in '"\\' else json.dumps(c)[1:-1] for c in text)
    return f'"{"".join(inner)}"'


def spell_word(text: str) -> str:
    """A column's name or a value, quoted only if it has to be."""
    return quoted(text) if _SYNTAX.search(text) or not text.isprintable() else text


def spell_number(value: float, is_date: bool = False) -> str:
    """The shortest text that reads back as exactly `value`. A date is in seconds since 1970."""
    if is_date and -6e10 < value < 2.5e11:
        text = str(_EPOCH + timedelta(seconds=value)).removesuffix(" 00:00:00")
        if read_date(text) == value:
            return text
    return repr(float(value)).removesuffix(".0")


def read_date(text: str) -> float:
    """Seconds since 1970 for an ISO date, in UTC unless it has a zone. NaN for other text."""
    if not _DATE.fullmatch(text):
        return math.nan
    try:
        moment = datetime.fromisoformat(text + "-01" if len(text) == 7 else text)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def read_number(text: str) -> float:
    """The value of a number or of an ISO date, and NaN for other text."""
    return float(text) if _NUMBER.fullmatch(text) else read_date(text)
