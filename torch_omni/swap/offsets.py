"""Offsets: what is known about a row before any copy is asked."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from torch_omni.core.forecaster import Batch
from torch_omni.core.inputs import Inputs
from torch_omni.core.notes import Note
from torch_omni.core.targets import Target
from torch_omni.swap.copies import Features


@dataclass(frozen=True)
class Advice(Note):
    """What the offsets have made of a batch so far.

    Attributes:
        offset: (batch,) their summed raw output.
        guide: (batch,) the raw output of the module trained alone, if there is one.
        x: What the copies read in place of the batch's own x, if anything.
    """

    offset: np.ndarray
    guide: np.ndarray | None = None
    x: Inputs = None

    def features(self, batch: Batch, seed: int, shift: np.ndarray | None = None) -> Features:
        x, scored = batch.x if self.x is None else self.x, batch.score is not None
        return Features(x, batch.members[:, 1:], self.offset, scored, batch.rounds, seed, shift)


class Offset(Protocol):
    """One link in the chain. The sum is side information, so no bound depends on what it is."""

    def advise(self, batch: Batch, advice: Advice, seed: int) -> tuple[Advice, Note | None]:
        """Add to the advice so far, and change nothing. The note comes back in `update`."""

    def update(self, batch: Batch, note: Any, y: np.ndarray, weight: np.ndarray, seed: int) -> None:
        """Learn from the labels."""


@dataclass
class FixedOffset:
    """The base of offsets that learn nothing."""

    target: Target

    def update(self, batch: Batch, note: Any, y: np.ndarray, weight: np.ndarray, seed: int) -> None:
        pass


class Score(FixedOffset):
    """An existing model's output, where the user gives one."""

    def advise(self, batch: Batch, advice: Advice, seed: int) -> tuple[Advice, None]:
        if batch.score is None:
            return advice, None
        return Advice(advice.offset + self.target.raw(batch.score)), None
