"""The search for miscalibrated groups among conditions and their intersections.

A fast approximate statistic proposes groups, and an exact tail bound judges them. The bound is
multiplied by the number of groups that could have been proposed, so it holds however greedily
they were chosen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torch_omni.audit.conditions import (
    FINE_CUTS,
    MIN_ROWS,
    Attribute,
    Condition,
    Group,
    fine_cuts,
    members,
)
from torch_omni.audit.evidence import DEPTH_SHARES, directed_exponent, log_odds
from torch_omni.metrics.functional.chance import SIGNIFICANCE, normal_equivalent
from torch_omni.metrics.functional.levels import ratio

_SCREENED_ROWS = 200_000
_PAIRED_CONDITIONS = 400
_EXTENDED_PAIRS = 40
_PROPOSALS = 600
_FINDINGS = 25
_SHARPENED = 6
_MAX_OVERLAP = 0.5
_CHUNK_CELLS = 2_000_000
# Once both are beyond doubt, a longer description must earn its place over a shorter one.
_COST_OF_A_CONDITION = 0.85


@dataclass(frozen=True)
class Finding:
    """A group, its Chernoff exponent, and its p-value as a log, allowing for the search.

    `length` counts its conditions, and those on the score twice: they say less about who is in it.
    """

    group: Group
    length: int
    exponent: float
    log_p_value: float

    @property
    def explained_by_chance(self) -> bool:
        return self.log_p_value >= math.log(SIGNIFICANCE)

    @property
    def interest(self) -> float:
        """The order in which to show findings. It is positive beyond chance."""
        surplus = math.log(SIGNIFICANCE) - self.log_p_value
        return surplus * _COST_OF_A_CONDITION**self.length if surplus > 0 else surplus


class Search:
    """Tests the groups of up to three `conditions`. The other arrays are (rows,) float64."""

    def __init__(
        self,
        attributes: Sequence[Attribute],
        conditions: Sequence[Condition],
        score: np.ndarray,
        label: np.ndarray,
        weight: np.ndarray,
        seed: int,
    ) -> None:
        self._attributes, self._conditions = attributes, conditions
        self._score, self._label, self._weight = score, label, weight / weight.max()
        self._is_score = [np.array_equal(attribute.values, score) for attribute in attributes]
        self._odds = log_odds(score)
        # Everyone is counted with the single conditions.
        self.family_sizes = [math.comb(len(conditions), k) + (k == 1) for k in (1, 2, 3)]
        self._listed = set(conditions)
        self._screened = np.arange(len(score))
        if len(score) > _SCREENED_ROWS:
            chosen = np.random.default_rng(seed).choice(len(score), _SCREENED_ROWS, replace=False)
            self._screened = np.sort(chosen)

    def test(self, group: Group) -> Finding:
        """The exact bound for one group, on all rows."""
        inside = members(self._attributes, group, slice(None))
        weight, label = self._weight[inside], self._label[inside]
        direction = np.sign(weight @ (label - self._score[inside]))
        odds = self._odds[0][inside], self._odds[1][inside]
        return self._finding(group, directed_exponent(direction * weight, label, odds))

    def _finding(self, group: Group, exponent: float) -> Finding:
        depth = max(len(group), 1) - 1
        family = self.family_sizes[depth]
        if not self._listed.issuperset(group):  # sharpened, so one of a larger family
            family = math.comb(len(self._listed) + 2 * FINE_CUTS * len(self._attributes), depth + 1)
        two_sided_tests = 2 * family / DEPTH_SHARES[depth]
        length = len(group) + sum(self._is_score[condition.attribute] for condition in group)
        return Finding(group, length, exponent, math.log(two_sided_tests) - exponent)

    def worst_groups(self) -> list[Finding]:
        """The most telling groups, none of which mostly repeats an earlier one."""
        singles = self._extend([()], self._conditions, keep=len(self._conditions))
        pool = [finding.group[0] for finding in singles[:_PAIRED_CONDITIONS]]
        pairs = self._extend([(condition,) for condition in pool], pool, keep=2 * _PROPOSALS)
        parents = [finding.group for finding in self._distinct(pairs, _EXTENDED_PAIRS)]
        triples = self._extend(parents, pool, keep=_PROPOSALS)
        proposals = [self.test(()), *singles[:_PROPOSALS], *pairs, *triples]
        proposals.sort(key=lambda finding: -finding.interest)
        tested = [self.test(finding.group) for finding in self._distinct(proposals, _FINDINGS)]
        tested.sort(key=lambda finding: -finding.interest)
        tested[:_SHARPENED] = [self._sharpen(finding) for finding in tested[:_SHARPENED]]
        return self._distinct(tested, _FINDINGS)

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
        self, parents: Sequence[Group], conditions: Sequence[Condition], keep: int
    ) -> list[Finding]:
        """The `keep` most promising of parent ∩ condition, with approximate exponents."""
        if not parents or not conditions:
            return []
        sums = torch.zeros(4, len(parents), len(conditions), dtype=torch.float64)
        chunks = math.ceil(len(self._screened) * len(conditions) / _CHUNK_CELLS)
        for rows in np.array_split(self._screened, min(chunks, len(self._screened))):
            chunk = [Attribute("", attribute.values[rows]) for attribute in self._attributes]
            left, right = (
                torch.from_numpy(
                    np.array([members(chunk, group, slice(None)) for group in groups], np.float32)
                )
                for groups in (parents, [(condition,) for condition in conditions])
            )
            score, weight = self._score[rows], self._weight[rows]
            variance = weight**2 * np.maximum(score * (1 - score), 1e-6)
            residual = weight * (self._label[rows] - score)
            terms = (np.ones(len(rows)), residual, variance, variance * weight**2)
            for total, term in zip(sums, terms, strict=True):
                total += (left * torch.from_numpy(term).float()) @ right.T
        count, error, spread, fourth = sums.flatten(1)
        deviate = normal_equivalent(ratio(error.abs(), spread.sqrt()), spread, fourth)
        exponent = deviate.square() / 2 * len(self._score) / len(self._screened)
        exponent[count < MIN_ROWS] = -1
        found: dict[Group, Finding] = {}
        best = exponent.argsort(descending=True, stable=True)[:keep]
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
        taken = np.zeros((keep, math.ceil(len(self._score) / 8)), dtype=np.uint8)
        for finding in findings:
            bits = np.packbits(members(self._attributes, finding.group, slice(None)))
            earlier = taken[: len(chosen)]
            shared = np.bitwise_count(earlier & bits).sum(1)
            if (shared <= _MAX_OVERLAP * np.bitwise_count(earlier | bits).sum(1)).all():
                taken[len(chosen)] = bits
                chosen.append(finding)
                if len(chosen) == keep:
                    break
        return chosen
