"""The copies: evaluate any of them on any row, and teach each its own rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_omni.core.border import to_numpy
from torch_omni.core.draws import private_rng
from torch_omni.core.inputs import Inputs, take_rows
from torch_omni.core.statistics import Statistics
from torch_omni.core.targets import Target
from torch_omni.errors import DivergenceError
from torch_omni.oracles.calling import shaped
from torch_omni.oracles.dropout import Masks, dropout_masks
from torch_omni.swap.segments import Segments


@dataclass
class Features:
    """What a copy may look at.

    Attributes:
        x: The module's input, or the features of a shared trunk.
        groups: (batch, groups).
        offset: (batch,) the raw output that the offsets advise.
        scored: Whether the user gave a score.
        rounds: (batch,) with `seed`, the key of anything random.
        shift: (batch,) what the reduction added to each row's raw outputs, when they are learned.
    """

    x: Inputs
    groups: np.ndarray
    offset: np.ndarray
    scored: bool
    rounds: np.ndarray
    seed: int
    shift: np.ndarray | None = None

    @cached_property
    def masks(self) -> Masks:
        return dropout_masks(self.seed, self.rounds)


class Copies(nn.ModuleList, ABC):
    """Independent learners. Those that get no row are never touched."""

    def __init__(self, learners: Iterable[nn.Module], label: str = "copy {}") -> None:
        """`label` names a learner in errors, with {} for its index."""
        super().__init__(learners)
        self.label = label
        self.members: list[Any] = list(self)  # Indexing a ModuleList costs microseconds.

    @np.errstate(all="ignore")  # What is not finite is reported, with its round.
    def evaluate(self, features: Features, copy: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the raw output of `copy[k]` on `rows[k]`, as float64."""
        segments = Segments(copy, rows)
        raw = np.empty((len(rows), *features.offset.shape[1:]))
        raw[segments.order] = self._evaluate(features, segments)
        if not np.isfinite(raw).all():
            first = np.argwhere(~np.isfinite(raw))[0, 0]
            raise self._diverged(copy[first], features.rounds[rows[first]], "output")
        return raw

    @abstractmethod
    def _evaluate(self, features: Features, segments: Segments) -> np.ndarray: ...

    @abstractmethod
    def learn(
        self, features: Features, copy: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> None:
        """Teach row k to `copy[k]`."""

    def _diverged(self, index: int, round_: int, what: str) -> DivergenceError:
        return DivergenceError(
            f"In round {round_}, the {what} of {self.label.format(index)} is NaN or infinite. "
            "Lower the learning rate or rescale the inputs."
        )


class NoCopies(Copies):
    """Passes the offset on, and learns nothing."""

    def _evaluate(self, features: Features, segments: Segments) -> np.ndarray:
        return features.offset[segments.rows]

    def learn(
        self, features: Features, copy: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> None:
        pass


class OracleCopies(Statistics, Copies):
    """Copies of an `Oracle`, which see `x` alone.

    Given a score, a copy predicts a mix of that and its oracle. The score's share starts at 1
    and follows projected AdaGrad, so the copy ends up about as good as the better of the two.
    """

    def __init__(self, oracles: Iterable[nn.Module], target: Target) -> None:
        super().__init__(oracles)
        self.target = target
        self.shares, self.squares = np.ones(len(self)), np.zeros(len(self))

    def _predictions(self, features: Features, segments: Segments) -> np.ndarray:
        outputs = []
        with torch.no_grad(), self._private_rng(features, 0):
            for index, rows in segments.parts():
                oracle = self.members[index]
                output = oracle.predict(take_rows(features.x, rows))
                outputs.append(shaped(output, (len(rows),), oracle))
        return to_numpy(torch.cat(outputs))

    def _evaluate(self, features: Features, segments: Segments) -> np.ndarray:
        own = self._predictions(features, segments)
        if not features.scored:
            return own
        return own + self.shares[segments.copy] * (features.offset[segments.rows] - own)

    def learn(
        self, features: Features, copy: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> None:
        # An oracle has no gradient to add up, so every rank makes the whole update.
        segments = Segments(copy, np.arange(len(y)))
        if features.scored:
            own, rows = self._predictions(features, segments), segments.rows
            gap = features.offset[rows] - own
            slope = self.target.slope(own + self.shares[segments.copy] * gap, y[rows])
            gradient = np.bincount(segments.copy, weight[rows] * slope * gap, len(self))
            self.squares += gradient**2
            self.shares = (self.shares - gradient / np.sqrt(self.squares + 4) / 2).clip(0, 1)
        with torch.enable_grad(), self._private_rng(features, 1):
            for index, rows in segments.parts():
                labels, weights = torch.from_numpy(y[rows]), torch.from_numpy(weight[rows])
                self.members[index].update(take_rows(features.x, rows), labels, weights)

    def _private_rng(self, features: Features, stream: int) -> AbstractContextManager[Any]:
        if type(self.members[0]).__module__.startswith("torch_omni."):
            return nullcontext()  # The built-in oracles draw nothing, and this is faster.
        return private_rng(features.seed, features.rounds[0], stream)
