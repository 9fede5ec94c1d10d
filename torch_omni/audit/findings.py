"""The groups that an audit lists, and the evidence against each."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_omni.audit.loading import AuditedRows
from torch_omni.groups import EventResiduals, Group, MeanResiduals
from torch_omni.groups.candidates import Condition, Intersection, group_of, members
from torch_omni.groups.evidence import Residuals
from torch_omni.groups.search import SCREENED_ROWS, Finding, Search

# The part of the false alarms that goes to the groups named by the user, if there are any.
_NAMED_SHARE = 0.2
_MAX_BASIC_GROUPS = 400
_FEWEST_SCREENED_ROWS = 20_000


@dataclass(frozen=True)
class Listed:
    """A group, tested against column `score` of the scores.

    `origin` is "named" by the user, "found" by the search, or "basic": everyone, or one band or
    category. `bits` are its members, packed.
    """

    group: Group
    score: int
    finding: Finding
    origin: str
    bits: np.ndarray

    def inside(self, start: int, stop: int) -> np.ndarray:
        """Which of the rows from `start` to `stop` are members."""
        unpacked = np.unpackbits(self.bits[start // 8 : (stop + 7) // 8])
        return unpacked[start % 8 :][: stop - start].view(bool)

    def verdict(self) -> dict[str, Any]:
        return {
            "evidence": self.finding.evidence,
            "p_value": math.exp(min(self.finding.log_p_value, 0)),
            "explained_by_chance": self.finding.explained_by_chance,
            "named": self.origin == "named",
        }


def search_share(rows: AuditedRows) -> float:
    """The part of the false alarms that is left for the search and the neural auditor."""
    return 1 - _NAMED_SHARE * bool(rows.named)


def residuals_of(rows: AuditedRows, score: int) -> Residuals:
    if rows.roles.task == "mean":
        return MeanResiduals(rows.score[:, 0], rows.label, rows.weight)
    label = rows.label == score if rows.roles.task == "multiclass" else rows.label
    return EventResiduals(rows.score[:, score], label, rows.weight)


def list_groups(
    rows: AuditedRows, conditions: list[Condition], seed: int
) -> tuple[list[Listed], int]:
    """The groups in the order of the report, and how many could have been proposed."""
    scores = rows.score.shape[1]
    first_score = rows.searched - scores
    named: list[Listed] = []
    found: list[tuple[Finding, int]] = []
    basic: list[tuple[Finding, int]] = []
    tested = len(rows.named) * scores
    for score in range(scores):
        residuals = residuals_of(rows, score)
        own = [
            c for c in conditions if c.attribute < first_score or c.attribute == first_score + score
        ]
        search = Search(
            rows.attributes,
            own,
            residuals,
            seed,
            share=search_share(rows) / scores,
            screened_rows=max(SCREENED_ROWS // scores, _FEWEST_SCREENED_ROWS),
        )
        worst = search.worst_groups()
        singles: list[Intersection] = [(), *((one,) for one in own if one.basic)]
        seen = {finding.group for finding in worst}
        found += [(finding, score) for finding in worst]
        basic += [(search.test(group), score) for group in singles if group not in seen]
        named += _test_named(rows, residuals, score)
        tested += sum(search.family_sizes)
    found.sort(key=lambda pair: -pair[0].interest)
    basic.sort(key=lambda pair: (bool(pair[0].group), -pair[0].interest))
    listed = [_listed(rows, *pair, "found") for pair in found[:_MAX_BASIC_GROUPS]]
    listed += [_listed(rows, *pair, "basic") for pair in basic[:_MAX_BASIC_GROUPS]]
    # A named group takes its place among those found, and is listed once.
    named = [one for one in named if one.bits.any()]
    taken = {(one.group, one.score) for one in named}
    listed = named + [one for one in listed if (one.group, one.score) not in taken]
    listed.sort(key=_place)
    return listed, tested


def _place(one: Listed) -> tuple[bool, bool, float]:
    is_basic = one.origin == "basic"
    return one.finding.explained_by_chance, is_basic, 0 if is_basic else -one.finding.interest


def _listed(rows: AuditedRows, finding: Finding, score: int, origin: str) -> Listed:
    bits = np.packbits(members(rows.attributes, finding.group, slice(None)))
    return Listed(group_of(rows.attributes, finding.group), score, finding, origin, bits)


def _test_named(rows: AuditedRows, residuals: Residuals, score: int) -> list[Listed]:
    """Named groups were not searched for, so their bound allows only for their own number."""
    two_sided_tests = 2 * len(rows.named) * rows.score.shape[1] / _NAMED_SHARE
    listed = []
    for group, inside in rows.named.items():
        exponent = residuals.exponent(inside)
        finding = Finding((), len(group.columns), exponent, math.log(two_sided_tests) - exponent)
        listed.append(Listed(group, score, finding, "named", np.packbits(inside)))
    return listed
