"""Streams that ignore the forecaster, so that each label has a true probability."""

import math

import numpy as np

from torch_omni.core.arguments import count
from torch_omni.streams.adversaries.interface import Mixture
from torch_omni.streams.adversaries.sphere import SphereAdversary

# A large turn that never comes back to an earlier direction.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class _Planar(SphereAdversary):
    """Labels depend on x through two hidden orthonormal directions, `plane` (2, features)."""

    def __init__(self, features: int = 4, *, seed: int = 0) -> None:
        super().__init__(features, seed=seed)
        self.plane = np.linalg.qr(self.random.standard_normal((features, 2)))[0].T.copy()

    def _linear(self, x: np.ndarray, angle: float) -> float:
        first, second = (self.plane @ x).tolist()
        along = math.cos(angle) * first + math.sin(angle) * second
        return min(max(0.5 + 0.5 * along, 0.0), 1.0)  # In float32, ‖x‖ can pass 1.


class Linear(_Planar):
    """Independent rows with P(y = 1) = (1 + θ·x)/2, for a hidden unit vector θ."""

    def probability(self, round: int, x: np.ndarray, mixture: Mixture) -> float:
        return self._linear(x, 0.0)


class Nonlinear(_Planar):
    """Independent rows with log-odds 2·u·v + sin(2u), for two hidden standardised directions."""

    def probability(self, round: int, x: np.ndarray, mixture: Mixture) -> float:
        first, second = (self.plane @ x * math.sqrt(self.features)).tolist()
        return 0.5 + 0.5 * math.tanh(first * second + 0.5 * math.sin(2 * first))


class AbruptDrift(_Planar):
    """The linear stream, whose θ jumps by about 137° every `period` rounds."""

    def __init__(self, features: int = 4, period: int = 2_000, *, seed: int = 0) -> None:
        super().__init__(features, seed=seed)
        self.period = count("period", period)

    def probability(self, round: int, x: np.ndarray, mixture: Mixture) -> float:
        return self._linear(x, round // self.period * _GOLDEN_ANGLE)


class GradualDrift(_Planar):
    """The linear stream, whose θ turns steadily, once around in `period` rounds."""

    def __init__(self, features: int = 4, period: int = 8_000, *, seed: int = 0) -> None:
        super().__init__(features, seed=seed)
        self.period = count("period", period)

    def probability(self, round: int, x: np.ndarray, mixture: Mixture) -> float:
        return self._linear(x, math.tau * round / self.period)
