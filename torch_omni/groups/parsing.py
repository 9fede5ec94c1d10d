"""Text to a `Group`. Nothing in the text is ever run."""

import json
import math
import re
from typing import NoReturn

from torch_omni.errors import InputError
from torch_omni.groups.conditions import MIRRORED, PART_OF_DATE, Comparison, Group, Operator
from torch_omni.groups.values import read_number

# A quote opens only at the start of a word, so O'Brien needs no escaping.
_QUOTED = re.compile(r"""(?<![^\s=<>≤≥≠(,])("(?:[^"\\]|\\.)*"|'[^']*'|`[^`]*`)""", re.DOTALL)
_HELD = re.compile(r"\0(\d+)\0")
_SIGN = re.compile(r"(==|!=|<>|<=|>=|[=≠<>≤≥])")
_SIGNS: dict[str, Operator] = {
    **{"=": "=", "==": "=", "≠": "≠", "!=": "≠", "<>": "≠"},
    **{"<": "<", ">": ">", "≤": "≤", "<=": "≤", "≥": "≥", ">=": "≥"},
}
_PRESENCE = re.compile(r"(.+) is (not )?(missing|known)", re.IGNORECASE)
_LIST = re.compile(r"([^=<>≤≥≠]+?) (not )?in ?\((.*)\)", re.IGNORECASE)
# A run's report says when it began to follow a group. That is no part of the condition.
_REMARK = re.compile(r" \(from round [\d,]+\)")
_EXAMPLE = "A condition looks like: job = student and age < 25."


def parse_group(text: str) -> Group:
    """Read a condition.

    Example:
        >>> print(parse_group('job=student and age>=18 and age<25 or "a=b" is missing'))
        job = student and 18 ≤ age < 25 or "a=b" is missing
    """
    if not isinstance(text, str):
        raise InputError(f"A group is written as text, not as {text!r}. {_EXAMPLE}")
    return _Parser(text).group()


class _Parser:
    """Quoted words are set aside first, so what remains can be split at any sign or keyword."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._held: list[str] = []

    def group(self) -> Group:
        if "\0" in self._text:
            self._fail('it holds a NUL character, which is written "\\u0000"')
        bare = re.sub(r"[\t-\r]", " ", _QUOTED.sub(self._hold, self._text))
        return Group(
            tuple(
                tuple(one for term in _split("and", each) for one in self._comparisons(term))
                for each in _split("or", _REMARK.sub("", bare))
            )
        )

    def _hold(self, match: re.Match[str]) -> str:
        word = match[0][1:-1]
        if match[0].startswith('"'):
            try:
                word = json.loads(match[0], strict=False)
            except ValueError:
                self._fail("a backslash within double quotes must be doubled")
        self._held.append(word)
        return f"\0{len(self._held) - 1}\0"

    def _comparisons(self, term: str) -> list[Comparison]:
        if term.lower() == "everyone":
            return []
        if listed := _LIST.fullmatch(term):
            return [self._compare(listed[1], "≠" if listed[2] else "=", *listed[3].split(","))]
        words = _SIGN.split(term)
        signs = [_SIGNS[sign] for sign in words[1::2]]
        if not signs:
            if not (test := _PRESENCE.fullmatch(term)):
                self._fail(
                    "each part needs a column and a test. Quote a value that holds 'and' or 'or', "
                    "and list whole columns in --groups"
                )
            is_missing = (test[3].lower() == "missing") != bool(test[2])
            return [self._compare(test[1], "is missing" if is_missing else "is known")]
        if signs[0] not in MIRRORED:
            # A value may begin with a sign, as in income = >50K.
            value = "".join(words[2:]).strip()
            if any(word.strip() for word in words[2:-1:2]) or value.startswith("="):
                self._fail("join two tests with 'and', or quote a value that holds a sign")
            return [self._compare(words[0], signs[0], value)]
        if len(signs) == 1:
            return [self._compare(words[0], signs[0], words[2])]
        if len(signs) > 2 or not (set(signs) <= {"<", "≤"} or set(signs) <= {">", "≥"}):
            self._fail("a range is written as in 18 <= age < 25")
        return [
            self._compare(words[2], MIRRORED[signs[0]], words[0]),
            self._compare(words[2], signs[1], words[4]),
        ]

    def _compare(self, subject: str, operator: Operator, *written: str) -> Comparison:
        values = tuple(map(self._word, written))
        part = PART_OF_DATE.fullmatch(subject.strip())
        column = self._word(part[2] if part else subject)
        if operator in MIRRORED and math.isnan(read_number(values[0])):
            if not math.isnan(read_number(column)):  # 30 < age
                return self._compare(written[0], MIRRORED[operator], subject)
            self._fail(f"{operator} needs a number or a date like 2024-01-31, not {values[0]!r}")
        return Comparison(column, operator, values, part[1].lower() if part else None)

    def _word(self, written: str) -> str:
        word = written.strip()
        if held := _HELD.fullmatch(word):
            return self._held[int(held[1])]
        if not word:
            self._fail("a column or a value is left out")
        if "\0" in word or word.startswith(('"', "`")):
            self._fail("quotes must enclose a whole name or value")
        return word

    def _fail(self, problem: str) -> NoReturn:
        raise InputError(f"Cannot read the group {self._text!r}: {problem}. {_EXAMPLE}")


def _split(keyword: str, text: str) -> list[str]:
    # Only the lower case is syntax beside a sign or a comma, so that OR can be Oregon.
    upper = rf"(?<=[^\s=<>≤≥≠(,]) +{keyword.upper()} +(?=[^\s=<>≤≥≠,)])"
    return [part.strip() for part in re.split(rf" {keyword} |{upper}", f" {text} ")]
