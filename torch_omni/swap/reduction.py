"""A reduction turns what the copies say into a mixture, a level and a copy."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from torch_omni.core.forecaster import Choice
from torch_omni.core.grid import Bands, nearest_level

# Maps copies (k,) and rows (k,) to where those copies, with the guard's stakes, aim on those rows.
Probe = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Reduction(Protocol):
    def choose(
        self, probe: Probe, rows: np.ndarray, guess: np.ndarray, rounds: np.ndarray, seed: int
    ) -> Choice:
        """Choose for the `rows` of a batch. `guess` is the offsets' own forecast of each."""


class Nearest(NamedTuple):
    """Rounds the guess, and asks no copy."""

    bands: Bands

    def choose(
        self, probe: Probe, rows: np.ndarray, guess: np.ndarray, rounds: np.ndarray, seed: int
    ) -> Choice:
        level = nearest_level(self.bands.points, guess)
        return Choice(level[:, None], np.ones((len(level), 1)), level, level)
