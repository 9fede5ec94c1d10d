"""Play an adversary as a stream."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_omni.core.arguments import count
from torch_omni.core.border import to_numpy
from torch_omni.core.draws import uniforms
from torch_omni.core.forecast import Forecast
from torch_omni.core.inputs import checked
from torch_omni.errors import CheckpointError, InputError
from torch_omni.streams.adversaries.interface import Adversary, Mixture
from torch_omni.streams.examples import Examples, Stream

# The forecaster often has the same seed. On one of its streams, labels would follow its draws.
_LABEL_STREAM = 1_000


class AdversaryStream(Stream):
    """`rounds` examples from an adversary. They have no labels until `reveal`.

    `reveal` also adds the column "probability", the chance with which each label was drawn.
    Within a batch, the adversary knows the history only up to the batch's start.
    """

    def __init__(self, adversary: Adversary, rounds: int) -> None:
        if not isinstance(adversary, Adversary):
            raise InputError(f"Pass an instance of Adversary, not {adversary!r}.")
        self.adversary = adversary
        self.total_rows = self._rounds = count("rounds", rounds)
        self.shape = (adversary.features,)
        self.group_count = len(adversary.group_names)
        self.audit_count = 1 + self.group_count
        self._issued = self._revealed = 0

    def next_batch(self, size: int) -> Examples | None:
        if self._revealed < self._issued:
            raise InputError("An adversary cannot be read ahead. Reveal the last batch first.")
        adversary, first = self.adversary, self._issued
        size = min(count("size", size), self._rounds - first)
        if size <= 0:
            return None
        rows = [adversary.example(round_) for round_ in range(first, first + size)]
        x = self._checked("example", rows, (size, *self.shape)).astype(np.float32)
        rows = [adversary.groups(row) for row in x.astype(np.float64)]
        groups = self._checked("groups", rows, (size, self.group_count), 0, 1)
        audited = np.ones((size, self.audit_count), bool)
        audited[:, 1:] = groups > 0
        self._issued += size
        return Examples(first, torch.from_numpy(x), np.full(size, np.nan), groups, audited)

    def reveal(self, examples: Examples, forecast: Forecast) -> Examples:
        first, size = examples.first_round, len(examples)
        if (first, first + size) != (self._revealed, self._issued) or len(forecast) != size:
            raise InputError("reveal takes the latest batch, once, with a forecast for each row.")
        adversary, rounds = self.adversary, np.arange(first, first + size)
        x = examples.x.numpy().astype(np.float64)
        grid = to_numpy(forecast.grid).astype(np.float64)
        # Fresh arrays, so that nothing leads from a mixture back to the forecast and its draw.
        levels = grid[to_numpy(forecast.support)]
        probabilities = to_numpy(forecast.probabilities).astype(np.float64)
        chosen = [
            adversary.probability(first + row, x[row], Mixture(levels[row], probabilities[row]))
            for row in range(size)
        ]
        chance = self._checked("probability", chosen, (size,), 0, 1)
        label = (uniforms(adversary.seed, rounds, _LABEL_STREAM) < chance).astype(np.float64)
        for played in zip(x, forecast.value.tolist(), label.tolist(), strict=True):
            adversary.observe(*played)
        self._revealed = self._issued
        return replace(examples, label=label, columns={"probability": chance})

    def _checked(self, method: str, rows: Any, shape: tuple[int, ...], *range_: int) -> np.ndarray:
        return checked(f"{type(self.adversary).__name__}.{method}", rows, shape, *range_)

    def group_names(self) -> list[str]:
        return ["everyone", *self.adversary.group_names]

    def state_dict(self) -> dict[str, Any]:
        if self._revealed < self._issued:
            raise CheckpointError("An adversary cannot be saved between a batch and its labels.")
        return {
            "kind": type(self.adversary).__name__,
            "rounds": self._issued,
            "adversary": self.adversary.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        kind = type(self.adversary).__name__
        if self._issued:
            raise CheckpointError("Only a stream that has not started can load a state.")
        if state["kind"] != kind:
            raise CheckpointError(f"The saved adversary is {state['kind']}, not {kind}.")
        self.adversary.load_state_dict(state["adversary"])
        self._issued = self._revealed = state["rounds"]
