"""The guide: one instance of the module that learns from every row."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.core.inputs import to_numpy
from torch_omni.core.ranks import Arrays, Ranks
from torch_omni.errors import InputError
from torch_omni.oracles.anatomy import output_layer
from torch_omni.oracles.gradient import GradientLearner
from torch_omni.oracles.objectives import Objective
from torch_omni.swap.bank import Batch
from torch_omni.swap.gradient_bank import GradientBank


def trunk_head(module: nn.Module) -> nn.Linear:
    """The layer that each level gets its own copy of. What feeds it is the trunk."""
    head = output_layer(module)
    if head is None:
        raise InputError("A shared trunk needs a module that ends in nn.Linear(features, 1).")
    return head


class Guide(GradientBank):
    """A bank of one, which can also hand out the features under its last layer."""

    def __init__(
        self, learner: GradientLearner, objective: Objective, ranks: Ranks, shares_trunk: bool
    ) -> None:
        super().__init__([learner], "the guide", objective, ranks)
        self._head: str | None = None  # The name of the layer that the trunk feeds.
        if shares_trunk:
            self.layout = None
            head = trunk_head(learner.module)
            self._head = next(name for name, layer in learner.named_modules() if layer is head)

    def advise(self, batch: Batch, offset: np.ndarray) -> tuple[np.ndarray, Tensor | None]:
        """Return the raw output (batch,) and, with a shared trunk, features (batch, width)."""
        batch = _without_groups(batch)

        def compute(rows: np.ndarray) -> Arrays:
            first = np.zeros(len(rows), np.int64)
            if self._head is None:
                return (self.evaluate(batch, first, rows, offset[rows]),)
            seen: list[Any] = []
            head: Any = self.members[0].get_submodule(self._head)
            with head.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
                raw = self.evaluate(batch, first, rows, offset[rows])
            if not seen or seen[-1].numel() != len(rows) * head.in_features:
                raise InputError("A shared trunk needs a last layer that runs once on each row.")
            return raw, to_numpy(seen[-1]).reshape(len(rows), -1)

        raw, *features = self.ranks.by_rows(len(offset), compute)
        like = self.members[0].coefficients
        return raw, torch.from_numpy(features[0]).to(like) if features else None

    def teach(self, batch: Batch, offset: np.ndarray, y: np.ndarray, weight: np.ndarray) -> None:
        self.learn(_without_groups(batch), np.zeros(len(y), np.int64), offset, y, weight)


def _without_groups(batch: Batch) -> Batch:
    """The guide never sees groups, so that it stays the plain network to compare with."""
    return Batch(batch.x, batch.groups[:, :0], batch.rounds, batch.seed)
