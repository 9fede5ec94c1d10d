"""The search for miscalibrated groups among conditions and their intersections.

A fast approximate statistic proposes groups, and an exact tail bound judges them. The bound is
multiplied by the number of groups that could have been proposed, so it holds however greedily
they were chosen.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_omni.groups.candidates import (
    FINE_CUTS,
    MIN_ROWS,
    Attribute,
    Condition,
    Intersection,
    fine_cuts,
    members,
)
from torch_omni.groups.evidence import Residuals

SIGNIFICANCE = 0.05
# How the false alarms are shared among the groups of one, two and three conditions. The rest is
# left for a test of another kind, such as the neural auditor.
DEPTH_SHARES = (0.3, 0.35, 0.2)
SCREENED_ROWS = 200_000
_THIRD_CONDITIONS = 400
_MAX_OVERLAP = 0.5
_CHUNK_CELLS = 2_000_000
# Once both are beyond doubt, a longer description must earn its place over a shorter one.
_COST_OF_A_CONDITION = 0.85


@dataclass(frozen=True)
class Effort:
    """How far a search goes. Its false alarms do not depend on this.

    Attributes:
        pool: How many of the most suspect conditions are tried in pairs.
        cuts: How many one-sided cuts of a column may be among those. They are much alike, and
            would crowd a small pool.
        pairs: How many of the best pairs are given a third.
        proposals: How many groups of each length are kept.
        findings: How many of all those are tested exactly.
        sharpened: How many of the clearest have their cuts moved.
    """

    pool: int = 400
    cuts: float = math.inf
    pairs: int = 40
    proposals: int = 600
    findings: int = 25
    sharpened: int = 6


THOROUGH = Effort()
# A learner leaves little error on single conditions, so the pool must be wide even here.
QUICK = Effort(pool=160, cuts=2, pairs=12, proposals=60, findings=8, sharpened=2)


@dataclass(frozen=True)
class Finding:
    """A group, its Chernoff exponent, and its p-value as a log, allowing for the search.

    `length` counts its conditions, and those on the score twice: they say less about who is in it.
    """

    group: Intersection
    length: int
    exponent: float
    log_p_value: float

    @property
    def evidence(self) -> float:
        """The normal deviate with the same exponent."""
        return math.sqrt(2 * self.exponent)

    @property
    def explained_by_chance(self) -> bool:
        return self.log_p_value >= math.log(SIGNIFICANCE)

    @property
    def interest(self) -> float:
        """The order in which to show findings. It is positive beyond chance."""
        surplus = math.log(SIGNIFICANCE) - self.log_p_value
        return surplus * _COST_OF_A_CONDITION**self.length if surplus > 0 else surplus


class Search:
    """Tests the groups of up to three `conditions`.

    Args:
        attributes: The columns.
        conditions: The conditions on them to try.
        residuals: The same rows' errors.
        seed: Decides the rows on which groups are proposed.
        share: The part of `SIGNIFICANCE` that this search may spend.
        screened_rows: The most rows on which groups are proposed. They are tested on all.
        effort: How many groups are tried.
    """

    def __init__(
        self,
        attributes: Sequence[Attribute],
        conditions: Sequence[Condition],
        residuals: Residuals,
        seed: int,
        *,
        share: float = 1.0,
        screened_rows: int = SCREENED_ROWS,
        effort: Effort = THOROUGH,
    ) -> None:
        self._attributes, self._conditions, self._effort = attributes, conditions, effort
        self._residuals, self._rows, self._share = residuals, len(residuals.forecast), share
        self._is_score = [np.array_equal(a.values, residuals.forecast) for a in attributes]
        # Everyone is counted with the single conditions.
        self.family_sizes = [math.comb(len(conditions), k) + (k == 1) for k in (1, 2, 3)]
        self._listed = set(conditions)
        self._screened = np.arange(self._rows)
        if self._rows > screened_rows:
            chosen = np.random.default_rng(seed).choice(self._rows, screened_rows, replace=False)
            self._screened = np.sort(chosen)

    def test(self, group: Intersection) -> Finding:
        """The exact bound for one group, on all rows."""
        return self._finding(group, self._residuals.exponent(self._members(group)))

    def _members(self, group: Intersection) -> np.ndarray:
        return members(self._attributes, group, slice(None)) if group else np.ones(self._rows, bool)

    def _finding(self, group: Intersection, exponent: float) -> Finding:
        depth = max(len(group), 1) - 1
        family = self.family_sizes[depth]
        if not self._listed.issuperset(group):  # sharpened, so one of a larger family
            family = math.comb(len(self._listed) + 2 * FINE_CUTS * len(self._attributes), depth + 1)
        two_sided_tests = 2 * family / (DEPTH_SHARES[depth] * self._share)
        length = len(group) + sum(self._is_score[condition.attribute] for condition in group)
        return Finding(group, length, exponent, math.log(two_sided_tests) - exponent)

    def worst_groups(self) -> list[Finding]:
        """The most telling groups, none of which mostly repeats an earlier one."""
        effort = self._effort
        singles = self._extend([()], self._conditions, keep=len(self._conditions))
        suspects = [finding.group[0] for finding in singles]
        pool = _thinned(suspects, effort.cuts)[: effort.pool]
        pairs = self._extend([(condition,) for condition in pool], pool, keep=2 * effort.proposals)
        parents = [finding.group for finding in self._distinct(pairs, effort.pairs)]
        triples = self._extend(parents, suspects[:_THIRD_CONDITIONS], keep=effort.proposals)
        proposals = [self.test(()), *singles[: effort.proposals], *pairs, *triples]
        proposals.sort(key=lambda finding: -finding.interest)
        tested = [
            self.test(finding.group) for finding in self._distinct(proposals, effort.findings)
        ]
        tested.sort(key=lambda finding: -finding.interest)
        tested[: effort.sharpened] = map(self._sharpen, tested[: effort.sharpened])
        return self._distinct(tested, effort.findings)

    def _sharpen(self, finding: Finding) -> Finding:
        """Move each cut to the best percentile.

        Only a group that has already raised the alarm is sharpened, so the many more cuts cost
        the search no power.
        """
        if finding.explained_by_chance:
            return finding
        for condition in [condition for condition in finding.group if not condition.basic]:
            rest = tuple(other for other in finding.group if other != condition)
            cuts = fine_cuts(self._attributes[condition.attribute])
            for proposal in self._extend([rest], [condition.moved_to(c) for c in cuts], keep=1):
                moved = self.test(proposal.group)
                if moved.exponent > finding.exponent and not moved.explained_by_chance:
                    finding = moved
        return finding

    def _extend(
        self, parents: Sequence[Intersection], conditions: Sequence[Condition], keep: int
    ) -> list[Finding]:
        """The `keep` most promising of parent ∩ condition, with approximate exponents."""
        if not parents or not conditions:
            return []
        sums = np.zeros(1)
        chunks = math.ceil(len(self._screened) * len(conditions) / _CHUNK_CELLS)
        for rows in np.array_split(self._screened, min(chunks, len(self._screened))):
            chunk = [Attribute("", attribute.values[rows]) for attribute in self._attributes]
            left, right = (
                np.array([members(chunk, group, slice(None)) for group in groups], np.float32)
                for groups in (parents, [(condition,) for condition in conditions])
            )
            terms = np.vstack([np.ones(len(rows)), self._residuals.terms(rows)])
            sums = sums + np.stack([(left * term) @ right.T for term in terms.astype(np.float32)])
        count, totals = sums[0].ravel(), sums[1:].reshape(len(sums) - 1, -1)
        exponent = self._residuals.quick_exponent(totals) * self._rows / len(self._screened)
        exponent[count < MIN_ROWS] = -1
        found: dict[Intersection, Finding] = {}
        best = np.argsort(-exponent, kind="stable")[:keep]
        for index, value in zip(best.tolist(), exponent[best].tolist(), strict=True):
            parent, condition = (
                parents[index // len(conditions)],
                conditions[index % len(conditions)],
            )
            group = tuple(sorted({*parent, condition}))
            if value >= 0 and len(group) > len(parent):
                found.setdefault(group, self._finding(group, value))
        return list(found.values())

    def _distinct(self, findings: Sequence[Finding], keep: int) -> list[Finding]:
        chosen: list[Finding] = []
        taken = np.zeros((keep, math.ceil(self._rows / 8)), dtype=np.uint8)
        for finding in findings:
            bits = np.packbits(self._members(finding.group))
            earlier = taken[: len(chosen)]
            shared = np.bitwise_count(earlier & bits).sum(1)
            if (shared <= _MAX_OVERLAP * np.bitwise_count(earlier | bits).sum(1)).all():
                taken[len(chosen)] = bits
                chosen.append(finding)
                if len(chosen) == keep:
                    break
        return chosen


def _thinned(conditions: Sequence[Condition], cuts: float) -> list[Condition]:
    """The basic conditions, and each column's first `cuts` others."""
    seen, kept = Counter[int](), []
    for condition in conditions:
        seen[condition.attribute] += not condition.basic
        if condition.basic or seen[condition.attribute] <= cuts:
            kept.append(condition)
    return kept
