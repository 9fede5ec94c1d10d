"""Push back on any group whose calibration error has outgrown chance."""

from typing import NamedTuple

import numpy as np

from torch_omni.core.statistics import Statistics
from torch_omni.oracles.objectives import Mean, Objective, Quantile

_VARIANCE_PRIOR = 5.0


class _Push(NamedTuple):
    bands: int
    tolerance: float  # The σ that is put down to chance.
    logits: float  # The shift for one σ beyond it.
    power: int
    shown: float  # The share of the shift that a copy sees when it learns, and so may undo.


# Pushing a mean costs accuracy, so it waits for evidence. Pushing a quantile costs little.
# Part of the shift stays hidden because a copy can be calibrated while its level is not: against
# an adversary that sits between two levels, or with tied scores.
_PUSH = {Mean: _Push(16, 2.5, 0.3, 1, 0.8), Quantile: _Push(1, 1.0, 0.08, 2, 0.0)}
_LARGEST_SHIFT = 1.8  # In logits.
_SIGNS = np.array([[1.0], [-1.0]])


class GroupGuard(Statistics):
    """Keeps each group's residual by band of levels, and leans against the large ones.

    A copy sees only its own level, so it cannot notice a small bias that runs across many
    levels. Where a group's residual over some range of bands is beyond chance, the guard shifts
    the guide, for that group and those bands, by more as the excess grows.
    """

    def __init__(
        self, groups: int, grid: np.ndarray, objective: Objective, force: float = 1.0
    ) -> None:
        super().__init__()
        self.objective = objective
        self._grid = grid
        bands, self._tolerance, logits, self._power, self.shown = _PUSH[type(objective)]
        self._nudge, self._limit = force * logits * objective.unit, _LARGEST_SHIFT * objective.unit
        bands = min(bands, len(grid))
        self._band = np.arange(len(grid)) * bands // len(grid)
        self.residuals = np.zeros((bands, groups))
        self.variances = np.zeros(groups)
        self.pressure = np.zeros((bands, groups))

    def shifts(self, members: np.ndarray) -> np.ndarray:
        """Map memberships (batch, groups) to raw shifts (batch, bands)."""
        total = members @ self.pressure.T.astype(members.dtype)
        return np.minimum(np.maximum(self._nudge * total, -self._limit), self._limit)

    def band(self, level: np.ndarray) -> np.ndarray:
        return self._band[level]

    def update(
        self, members: np.ndarray, level: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> None:
        played = self._grid[level]
        terms = np.zeros((len(self.residuals) + 1, len(y)), members.dtype)
        terms[self._band[level], np.arange(len(y))] = weight * self.objective.residual(played, y)
        terms[-1] = weight**2 * self.objective.variance(played)
        sums = terms @ members
        self.residuals += sums[:-1]
        self.variances += sums[-1]
        sigmas = self.residuals / np.sqrt(self.variances + _VARIANCE_PRIOR)
        # No range can exceed the sum of the terms of one sign, which clears most groups cheaply.
        twice_largest = np.abs(sigmas).sum(0) + np.abs(sigmas.sum(0))
        suspects = (twice_largest > 2 * self._tolerance).nonzero()[0]
        # The largest sum over a range that holds band b joins the best start at or before b
        # to the best end at or after it. The second sign gives the most negative sum.
        signed = sigmas[:, None, suspects] * _SIGNS
        through = signed.cumsum(0)
        worst = np.maximum.accumulate(through[::-1])[::-1] - np.minimum.accumulate(through - signed)
        excess = np.maximum(worst - self._tolerance, 0) ** self._power
        self.pressure[...] = 0
        self.pressure[:, suspects] = excess[:, 0] - excess[:, 1]
