"""Choose a copy as Algorithm 1 of the paper does.

Each copy's output is rounded to the nearest level and mixed with the uniform distribution. That
gives a Markov chain on the levels, and the copy is drawn from its stationary distribution.
"""

from typing import NamedTuple

import numpy as np

from torch_omni.core.draws import sample, uniforms
from torch_omni.core.forecaster import Batch, Choice, on_grid
from torch_omni.core.grid import Bands, nearest_level
from torch_omni.swap.reduction import Probe

_MATRIX_ENTRIES = 2**22


class Stationary(NamedTuple):
    """Mixes in 1/T^`power` of the uniform distribution. T is the horizon, or the rounds so far."""

    bands: Bands
    horizon: int | None
    power: float

    def choose(
        self, probe: Probe, batch: Batch, rows: np.ndarray, guess: np.ndarray, seed: int
    ) -> Choice:
        rounds = batch.rounds[rows]
        levels = np.tile(np.arange(len(self.bands)), (len(rows), 1))
        horizon = rounds + 1.0 if self.horizon is None else np.full(len(rows), self.horizon * 1.0)
        mixing = 1 / horizon**self.power
        outputs = probe(levels.ravel(), rows.repeat(len(self.bands)))
        targets = nearest_level(self.bands.points, outputs.reshape(levels.shape))
        mixture = stationary_distribution(targets, mixing)
        copy, level = draw_copy_then_level(mixture, targets, mixing, seed, rounds)
        return on_grid(levels, mixture, level, copy, self.bands)


def stationary_distribution(targets: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Solve a = Σ_i a[i]·q_i, where q_i = (1 − mixing)·[target i] + mixing·uniform.

    The chain is nearly deterministic, so iteration would stall; a float64 solve does not.

    Args:
        targets: (batch, levels) each copy's rounded output.
        mixing: (batch,) the chance of a uniform draw.
    """
    size, levels = targets.shape
    step = max(1, _MATRIX_ENTRIES // levels**2)
    states = np.arange(levels)
    solved = np.empty((size, levels))
    for start in range(0, size, step):
        part = slice(start, start + step)
        count = len(targets[part])
        system = np.zeros((count, levels, levels))
        system[np.arange(count)[:, None], targets[part], states] = mixing[part, None] - 1
        system[:, states, states] += 1
        solved[part] = np.linalg.solve(system, np.ones((count, levels, 1)))[..., 0]
    return solved / solved.sum(1, keepdims=True)


def draw_copy_then_level(
    distribution: np.ndarray, targets: np.ndarray, mixing: np.ndarray, seed: int, rounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the copy i from `distribution`, then the level j from q_i. Both are (batch,)."""
    size, levels = targets.shape
    copy = sample(distribution, uniforms(seed, rounds))
    chosen = np.repeat(mixing[:, None] / levels, levels, axis=1)
    chosen[np.arange(size), targets[np.arange(size), copy]] += 1 - mixing
    return copy, sample(chosen, uniforms(seed, rounds, stream=1))
