"""Adversaries that react to the forecaster."""

import numpy as np

from torch_omni.streams.adversaries.interface import Mixture
from torch_omni.streams.adversaries.sphere import SphereAdversary

_BINS = 256  # The adversary is not told the grid. Bins this fine tell most grids' levels apart.


class Contrarian(SphereAdversary):
    """Gives the label that the mixture thinks less likely.

    Every deterministic forecaster has an L1 calibration error of at least ½ against it.
    """

    def probability(self, round: int, x: np.ndarray, mixture: Mixture) -> float:
        return float(mixture.mean < 0.5)


class WorstGroup(SphereAdversary):
    """Attacks the group and level that add most to the L2 multicalibration error so far.

    Each example comes from that group. Its label is the one that raises the group's L2 error
    more, in expectation over the mixture.
    """

    def __init__(self, features: int = 4, *, seed: int = 0) -> None:
        super().__init__(features, seed=seed)
        self.residuals = np.zeros((_BINS, len(self.group_names)))
        self.visits = np.zeros(_BINS)
        self.errors = np.zeros(_BINS)  # Each level's, for its worst group.
        self.target = 0

    def example(self, round: int) -> np.ndarray:
        x = super().example(round)
        negative, index = divmod(self.target, self.features)
        x[index] = -abs(x[index]) if negative else abs(x[index])
        return x

    def probability(self, round: int, x: np.ndarray, mixture: Mixture) -> float:
        bins = np.minimum((mixture.levels * _BINS).astype(int), _BINS - 1)
        # A level's error is R²/n, so a 1 in place of a 0 adds (2(R − p) + 1)/(n + 1).
        gain = 2 * (self.residuals[bins, self.target] - mixture.levels) + 1
        return float(mixture.probabilities @ (gain / (self.visits[bins] + 1)) > 0)

    def observe(self, x: np.ndarray, forecast: float, label: float) -> None:
        at = min(int(forecast * _BINS), _BINS - 1)
        self.residuals[at] += (label - forecast) * self.groups(x)
        self.visits[at] += 1
        self.errors[at] = (self.residuals[at] ** 2).max() / self.visits[at]
        self.target = int(np.abs(self.residuals[self.errors.argmax()]).argmax())
