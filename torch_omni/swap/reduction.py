"""A reduction turns what the copies say into a mixture, a level and a copy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from torch_omni.core.forecaster import Choice, on_grid
from torch_omni.core.grid import Bands, nearest_level
from torch_omni.core.notes import Note

# Maps copies (k,) and rows (k,) to where those copies, with the guard's stakes, aim on those rows.
Probe = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Played(Note):
    """Each row's `value`, its `band`, the `copy` that will learn and the choice's `shift`."""

    value: np.ndarray
    band: np.ndarray
    copy: np.ndarray
    shift: np.ndarray


class Reduction(Protocol):
    def choose(
        self, probe: Probe, batch: Any, rows: np.ndarray, guess: np.ndarray, seed: int
    ) -> Choice:
        """Choose for the `rows` of a batch. `guess` is the offsets' own forecast of each."""


class Nearest(NamedTuple):
    """Rounds the guess, and asks no copy."""

    bands: Bands

    def choose(
        self, probe: Probe, batch: Any, rows: np.ndarray, guess: np.ndarray, seed: int
    ) -> Choice:
        level = nearest_level(self.bands.points, guess)
        return on_grid(level[:, None], np.ones((len(level), 1)), level, level, self.bands)
