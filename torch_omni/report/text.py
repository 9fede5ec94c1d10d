"""Numbers as people read them, and a user's text made inert for each place it is shown."""

import math
import unicodedata

_FORMULA_STARTS = ("=", "+", "-", "@")
_DIRECTION_OVERRIDES = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"
MISSING = "–"


def spreadsheet_safe(text: str) -> str:
    """`text` for a CSV cell, with an apostrophe in front if a spreadsheet would run it."""
    start = unicodedata.normalize("NFKC", text).lstrip()
    return (
        f"'{text}" if text.startswith(("\t", "\r")) or start.startswith(_FORMULA_STARTS) else text
    )


def printable(text: str) -> str:
    """`text` on one line, without the control characters that break XML or steer a terminal."""
    return "".join(
        " "
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or character in _DIRECTION_OVERRIDES + "\ufffe\uffff"
        else character
        for character in text
    )


def shorten(text: str, columns: int) -> str:
    """`text` in at most `columns` columns. The middle goes, since names often differ at the end."""
    text = printable(text)
    if sum(map(_width, text)) <= columns:
        return text
    half = (columns - 1) // 2
    return _take(text, half) + "…" + _take(text[::-1], half)[::-1]


def _width(character: str) -> int:
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def _take(text: str, columns: int) -> str:
    for index, character in enumerate(text):
        columns -= _width(character)
        if columns < 0:
            return text[:index]
    return text


def percent(share: float | None) -> str:
    """12.3%, or 0.042% for a rare event."""
    if share is None:
        return MISSING
    return f"{100 * share:.2g}%" if 0 < abs(share) < 0.01 else f"{100 * share:.1f}%"


def sigma(value: float) -> str:
    """3.4σ, or 223σ."""
    return f"{value:.1f}σ" if value < 100 else f"{value:,.0f}σ"


def score(value: float | None) -> str:
    """A loss or a regret, to four decimals unless that would hide it."""
    if value is None:
        return MISSING
    return f"{value:.1e}" if 1e-12 < abs(value) < 5e-5 else f"{value:z.4f}"


def size(value: float | None) -> str:
    """A width or a set size at any scale. A summary holds None for infinity."""
    if value is None:
        return "infinite"
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"


def amount(value: float | None, beside: float | None = 0.0) -> str:
    """A real number at any scale, with enough digits to tell it from the one `beside` it."""
    if value is None:
        return MISSING
    gap = abs(value - (beside or 0.0))
    digits = 2 + math.ceil(math.log10(abs(value)) - math.log10(gap)) if value and gap else 0
    digits = min(max(digits, 4), 12)
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:,.{digits}g}"


def counted(number: int, noun: str) -> str:
    """1 row, or 2,048 rows."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
