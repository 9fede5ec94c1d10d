"""The conditions that a search tries, in a form that is quick to test."""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torch_omni.groups.conditions import Comparison, Group
from torch_omni.groups.evaluation import as_cells
from torch_omni.groups.values import spell_number

MIN_ROWS = 10
MAX_CATEGORIES = 200
FINE_CUTS = 99
_MAX_LISTED_NUMBERS = 32
_CUTS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)
_BAND_CUTS = (0.2, 0.4, 0.6, 0.8)
# A cut may move past this share of the rows to become a round number.
_ROUNDING_SHARE = 0.005
# Missing values are −∞, so "everything below" starts just above that.
MISSING, _LOWEST = -math.inf, -sys.float_info.max


@dataclass(frozen=True)
class Attribute:
    """One column: (rows,) float64 `values`, which for a category index `categories`."""

    name: str
    values: np.ndarray
    categories: Sequence[str] | None = None
    is_date: bool = False
    part: str | None = None  # As in `Comparison`.


def attribute_of(name: str, column: Any, is_date: bool = False) -> Attribute:
    """A column of any kind that `membership` takes."""
    values, words, holds_dates = as_cells(column)
    values = np.where(np.isnan(values), MISSING, values.clip(_LOWEST, -_LOWEST))
    return Attribute(name, values, words, is_date or holds_dates)


class Condition(NamedTuple):
    """low ≤ attribute < high. The `basic` conditions of an attribute do not overlap."""

    attribute: int
    low: float
    high: float
    basic: bool = False

    def moved_to(self, cut: float) -> "Condition":
        """A condition of the form x < c or x ≥ c, with `cut` for c."""
        return self._replace(high=cut) if self.low == _LOWEST else self._replace(low=cut)


Intersection = tuple[Condition, ...]


def members(
    attributes: Sequence[Attribute], group: Intersection, rows: slice | np.ndarray
) -> np.ndarray:
    """Which of `rows` meet every condition. With no condition, all of them do."""
    inside = np.ones(len(attributes[0].values[rows]), dtype=bool)
    for index, low, high, _ in group:
        values = attributes[index].values[rows]
        inside &= (low <= values) & (values < high)
    return inside


def conditions_of(attributes: Sequence[Attribute]) -> list[Condition]:
    """Every condition that holds for enough rows, but not for all. No label is looked at."""
    found = []
    for index, attribute in enumerate(attributes):
        ordered = np.sort(attribute.values)
        seen = set()
        for low, high, basic in _ranges(attribute, ordered):
            start, stop = np.searchsorted(ordered, [low, high]).tolist()
            if MIN_ROWS <= stop - start < len(ordered) and (start, stop) not in seen:
                seen.add((start, stop))
                found.append(Condition(index, low, high, basic))
    return found


def _ranges(attribute: Attribute, ordered: np.ndarray) -> Iterator[tuple[float, float, bool]]:
    yield MISSING, _LOWEST, True
    known = ordered[ordered > MISSING]
    distinct, counts = np.unique(known, return_counts=True)
    listed = attribute.categories is not None or len(distinct) <= _MAX_LISTED_NUMBERS
    if listed:
        for value in np.sort(distinct[np.argsort(-counts, kind="stable")[:MAX_CATEGORIES]]):
            yield float(value), math.nextafter(value, math.inf), True
    if attribute.categories is not None or len(distinct) < 2:
        return
    cuts = {share: _cut(known, share, attribute.is_date) for share in _CUTS}
    if not listed:
        edges = [_LOWEST, *sorted({cuts[share] for share in _BAND_CUTS}), math.inf]
        yield from ((low, high, True) for low, high in pairwise(edges))
    # Quantiles can miss the end of a spike at the minimum, such as the zeros of an amount.
    spike = [float(distinct[1])] if counts[0] >= _CUTS[0] * len(known) else []
    for cut in sorted({*cuts.values(), *spike}):
        yield _LOWEST, cut, False
        yield cut, math.inf, False


def fine_cuts(attribute: Attribute) -> list[float]:
    """Round numbers near every percentile, at which a range that was found may end."""
    known = np.sort(attribute.values[attribute.values > MISSING])
    if attribute.categories is not None or not len(known):
        return []
    shares = np.arange(1, FINE_CUTS + 1) / (FINE_CUTS + 1)
    return sorted({_cut(known, share, attribute.is_date) for share in shares})


def _cut(ordered: np.ndarray, share: float, is_date: bool) -> float:
    """The roundest number near a quantile, so that a group's name is short and also exact."""
    exact = float(ordered[int(share * len(ordered))])
    if is_date:
        options = [exact // seconds * seconds for seconds in (86_400, 3_600, 1)]
    else:
        options = [float(f"{exact:.{digits}g}") for digits in range(1, 17)]
    moved = np.abs(np.searchsorted(ordered, options) - np.searchsorted(ordered, exact))
    near = np.flatnonzero(moved <= _ROUNDING_SHARE * len(ordered))
    return options[near[0]] if len(near) else exact


def group_of(attributes: Sequence[Attribute], intersection: Intersection) -> Group:
    """The same rows as a group, such as "job = student and 18 ≤ age < 25"."""
    comparisons: list[Comparison] = []
    for index in sorted({condition.attribute for condition in intersection}):
        own = [condition for condition in intersection if condition.attribute == index]
        low, high = max(c.low for c in own), min(c.high for c in own)
        attribute = attributes[index]
        comparisons += [replace(c, part=attribute.part) for c in _comparisons(attribute, low, high)]
    return Group.all_of(*comparisons)


def _comparisons(attribute: Attribute, low: float, high: float) -> list[Comparison]:
    def spell(value: float) -> tuple[str]:
        if attribute.categories is not None:
            return (attribute.categories[int(value)],)
        return (spell_number(value, attribute.is_date),)

    name = attribute.name
    if low == MISSING:
        return [Comparison(name, "is missing")]
    if high == math.nextafter(low, math.inf):
        return [Comparison(name, "=", spell(low))]
    bounds = [Comparison(name, "≥", spell(low))] if low > _LOWEST else []
    bounds += [Comparison(name, "<", spell(high))] if high < math.inf else []
    return bounds or [Comparison(name, "is known")]
