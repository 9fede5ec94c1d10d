"""Banks of learners: evaluate any learner on any row, and teach each its own rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_omni.core.draws import private_rng
from torch_omni.core.inputs import Inputs, take_rows, to_numpy
from torch_omni.errors import DivergenceError
from torch_omni.oracles.closure import one_per_row


@dataclass
class Batch:
    """What learners may look at: `x`, `groups` (batch, groups) and `rounds` (batch,)."""

    x: Inputs
    groups: np.ndarray
    rounds: np.ndarray
    seed: int

    @cached_property
    def array(self) -> np.ndarray:
        """`x`, where that is one tensor on the CPU."""
        return to_numpy(self.x)


def split_by_learner(learner: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each learner that occurs, with the positions at which it does."""
    for index in sorted(set(learner.tolist())):
        yield index, np.flatnonzero(learner == index)


class Bank(nn.ModuleList, ABC):
    """A list of independent learners. Those that get no row are never touched."""

    def __init__(self, learners: Iterable[nn.Module], label: str) -> None:
        """`label` names a learner in errors, with {} for its index."""
        super().__init__(learners)
        self.label = label
        self.members: list[Any] = list(self)  # Indexing a ModuleList costs microseconds.

    def evaluate(
        self, batch: Batch, learner: np.ndarray, rows: np.ndarray, lead: np.ndarray
    ) -> np.ndarray:
        """Return the raw output of `learner[k]` on `rows[k]`, given `lead[k]`, as float64."""
        raw = self._evaluate(batch, learner, rows, lead)
        finite = np.isfinite(raw)
        if not finite.all():
            first = finite.argmin()
            raise self.diverged(learner[first], batch.rounds[rows[first]], "output")
        return raw

    @abstractmethod
    def _evaluate(
        self, batch: Batch, learner: np.ndarray, rows: np.ndarray, lead: np.ndarray
    ) -> np.ndarray: ...

    @abstractmethod
    def learn(
        self, batch: Batch, learner: np.ndarray, lead: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> None:
        """Teach row k of the batch to `learner[k]`."""

    def diverged(self, index: int, round_: int, what: str) -> DivergenceError:
        return DivergenceError(
            f"In round {round_}, the {what} of {self.label.format(index)} is NaN or infinite. "
            "Lower the learning rate or rescale the inputs."
        )


class OracleBank(Bank):
    """Copies of an `Oracle`, which see `x` alone."""

    def _evaluate(
        self, batch: Batch, learner: np.ndarray, rows: np.ndarray, lead: np.ndarray
    ) -> np.ndarray:
        raw = np.empty(len(rows))
        with torch.no_grad(), private_rng(batch.seed, batch.rounds[0]):
            for index, at in split_by_learner(learner):
                oracle = self.members[index]
                output = oracle.predict(take_rows(batch.x, rows[at]))
                raw[at] = to_numpy(one_per_row(output, len(at), oracle))
        return raw

    def learn(
        self, batch: Batch, learner: np.ndarray, lead: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> None:
        # An oracle has no gradient to add up, so in a team every member makes the whole update.
        with private_rng(batch.seed, batch.rounds[0], 1):
            for index, at in split_by_learner(learner):
                labels, weights = torch.from_numpy(y[at]), torch.from_numpy(weight[at])
                self.members[index].update(take_rows(batch.x, at), labels, weights)
