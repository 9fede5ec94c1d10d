"""A group as a value, and the text that states it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from torch_omni.groups.values import quoted, spell_word

Operator = Literal["=", "≠", "<", "≤", ">", "≥", "is missing", "is known"]
ORDERS = ("<", "≤", ">", "≥")
MIRRORED: dict[str, Operator] = {"<": ">", "≤": "≥", ">": "<", "≥": "≤"}
PART_OF_DATE = re.compile(r"(weekday|month|hour)\s+of\s+(.+)", re.IGNORECASE | re.DOTALL)
_ASCII = {"≤": "<=", "≥": ">=", "≠": "!="}


@dataclass(frozen=True)
class Comparison:
    """One test of one column. A missing cell passes only "is missing".

    Attributes:
        column: The column's name.
        operator: The test.
        values: What the cell is compared with, as text. The column decides whether that is a
            number, a date or a category. With several, = means any of them and ≠ none.
        part: "weekday", "month" or "hour", to test that part of a date.
    """

    column: str
    operator: Operator
    values: tuple[str, ...] = ()
    part: str | None = None


@dataclass(frozen=True)
class Group:
    """The rows that pass every comparison of at least one alternative.

    `str(group)` parses back to an equal group, so that text is also the way to save one.
    """

    alternatives: tuple[tuple[Comparison, ...], ...] = ((),)

    @classmethod
    def all_of(cls, *comparisons: Comparison) -> "Group":
        """The rows that pass all of these. With none, everyone."""
        return cls((comparisons,))

    @property
    def columns(self) -> list[str]:
        """The columns that decide who is in the group."""
        return list(dict.fromkeys(one.column for each in self.alternatives for one in each))

    def text(self, *, ascii_signs: bool = False) -> str:
        """The condition, with <=, >= and != for ≤, ≥ and ≠ if `ascii_signs`."""
        signs = _ASCII if ascii_signs else {}
        return " or ".join(
            " and ".join(_phrases(each, signs)) or "everyone" for each in self.alternatives
        )

    def __str__(self) -> str:
        return self.text()


def _phrases(comparisons: tuple[Comparison, ...], signs: dict[str, str]) -> Iterator[str]:
    rest = list(comparisons)
    while rest:
        one, start = rest.pop(0), ""
        if rest and _bound_one_range(one, rest[0]):
            sign = MIRRORED[one.operator]
            start, one = f"{spell_word(one.values[0])} {signs.get(sign, sign)} ", rest.pop(0)
        if len(one.values) > 1:
            listed = (quoted(v) if re.search("[,()]", v) else spell_word(v) for v in one.values)
            test = f"{'in' if one.operator == '=' else 'not in'} ({', '.join(listed)})"
        else:
            test = " ".join([signs.get(one.operator, one.operator), *map(spell_word, one.values)])
        yield f"{start}{_subject(one)} {test}"


def _bound_one_range(low: Comparison, high: Comparison) -> bool:
    same = (low.column, low.part) == (high.column, high.part)
    return same and low.operator in (">", "≥") and high.operator in ("<", "≤")


def _subject(comparison: Comparison) -> str:
    column = comparison.column
    name = quoted(column) if PART_OF_DATE.fullmatch(column) else spell_word(column)
    return f"{comparison.part} of {name}" if comparison.part else name
