"""The guide: one instance of the module that learns from every row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import nn

from torch_omni.core.border import to_numpy, to_tensor
from torch_omni.core.forecaster import Batch
from torch_omni.core.inputs import Inputs
from torch_omni.core.notes import Note
from torch_omni.core.ranks import Arrays, Ranks
from torch_omni.core.targets import Target
from torch_omni.errors import InputError
from torch_omni.oracles.anatomy import output_layer
from torch_omni.oracles.gradient import GradientLearner
from torch_omni.swap.copies import Features
from torch_omni.swap.module_copies import ModuleCopies
from torch_omni.swap.offsets import Advice


@dataclass(frozen=True)
class GuideNote(Note):
    """`offset` (batch,) is what the guide was given to start from."""

    offset: np.ndarray


class Guide(ModuleCopies):
    """An offset. It never sees the groups, so that it stays the plain network to compare with."""

    def __init__(
        self, learner: GradientLearner, target: Target, ranks: Ranks, columns: int | None = None
    ) -> None:
        """With `columns`, the guide and the copies read only that many of the first columns."""
        super().__init__([learner], target, ranks, label="the guide")
        self.columns = columns
        self._narrowed: tuple[Inputs, Inputs] = None, None

    def _features(self, batch: Batch, offset: np.ndarray, seed: int) -> Features:
        x = batch.x
        if self.columns is not None:
            if self._narrowed[0] is not x:  # Given the same tensor, an update reuses the pass.
                self._narrowed = x, x[:, : self.columns].contiguous()
            x = self._narrowed[1]
        return Features(x, batch.members[:, :0], offset, False, batch.rounds, seed)

    def advise(self, batch: Batch, advice: Advice, seed: int) -> tuple[Advice, GuideNote]:
        features = self._features(batch, advice.offset, seed)
        raw, *trunk = self.ranks.by_rows(len(batch.rounds), lambda rows: self._run(features, rows))
        x = to_tensor(trunk[0], self.members[0].coefficients) if trunk else features.x
        return Advice(raw, raw, None if x is batch.x else x), GuideNote(advice.offset)

    def _run(self, features: Features, rows: np.ndarray) -> Arrays:
        return (self.evaluate(features, np.zeros(len(rows), np.int64), rows),)

    def update(
        self, batch: Batch, note: GuideNote, y: np.ndarray, weight: np.ndarray, seed: int
    ) -> None:
        self.learn(self._features(batch, note.offset, seed), np.zeros(len(y), np.int64), y, weight)


class TrunkGuide(Guide):
    """A guide that also hands the copies the features under its last layer."""

    def _run(self, features: Features, rows: np.ndarray) -> Arrays:
        seen: list[Any] = []
        head = trunk_head(self.members[0].module, self.target.outputs)
        with head.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
            (raw,) = super()._run(features, rows)
        if not seen or seen[-1].numel() != len(rows) * head.in_features:
            raise InputError("A shared trunk needs a last layer that runs once on each row.")
        return raw, to_numpy(seen[-1]).reshape(len(rows), -1)


def trunk_head(module: nn.Module, outputs: int) -> nn.Linear:
    """The layer that each band gets its own copy of. What feeds it is the trunk."""
    head = output_layer(module, outputs)
    if head is None:
        raise InputError(
            f"A shared trunk needs a module that ends in nn.Linear(features, {outputs})."
        )
    return head
