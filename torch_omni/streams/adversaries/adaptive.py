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

    Of the groups that a row is in, it takes the one whose worst level is worst. The label is the
    one that raises that group's error more, in expectation over the mixture. Rows are not steered
    into the group, or it would soon hold them all and the attack would be on plain calibration.
    """

    def __init__(self, features: int = 4, *, seed: int = 0) -> None:
        super().__init__(features, seed=seed)
        self.residuals = np.zeros((len(self.group_names), _BINS))
        self.visits = np.zeros(_BINS)

    def probability(self, round: int, x: np.ndarray, mixture: Mixture) -> float:
        residuals = self.residuals[self.groups(x)]
        # A level adds R²/n to a group's error, so a 1 in place of a 0 adds (2(R − p) + 1)/(n + 1).
        worst = (residuals**2 / np.maximum(self.visits, 1)).max(1).argmax()
        bins = np.minimum((mixture.levels * _BINS).astype(int), _BINS - 1)
        gain = 2 * (residuals[worst, bins] - mixture.levels) + 1
        return float(mixture.probabilities @ (gain / (self.visits[bins] + 1)) > 0)

    def observe(self, x: np.ndarray, forecast: float, label: float) -> None:
        at = min(int(forecast * _BINS), _BINS - 1)
        self.residuals[:, at] += (label - forecast) * self.groups(x)
        self.visits[at] += 1
