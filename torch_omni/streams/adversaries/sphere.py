"""The examples and groups that every built-in adversary uses."""

import math

import numpy as np

from torch_omni.core.arguments import count
from torch_omni.streams.adversaries.interface import Adversary


class SphereAdversary(Adversary):
    """Draws x uniformly from the unit sphere, which meets the theorems' ‖x‖ ≤ 1.

    The groups are each coordinate being positive, and then each not being so.
    """

    def __init__(self, features: int = 4, *, seed: int = 0) -> None:
        indices = range(count("features", features, least=2))
        names = [f"x{index} {side} 0" for side in (">", "<=") for index in indices]
        super().__init__(features, names, seed=seed)

    def example(self, round: int) -> np.ndarray:
        x = self.random.standard_normal(self.features)
        return x / math.sqrt(x @ x)

    def groups(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([x > 0, x <= 0])
