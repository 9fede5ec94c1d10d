"""The base of every forecaster: checks, the draw, and the record of rounds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.core.draws import sample, uniforms
from torch_omni.core.forecast import Forecast
from torch_omni.core.grid import GridSpec, make_grid
from torch_omni.core.inputs import (
    Inputs,
    checked,
    count_rows,
    memberships,
    own_inputs,
    to_numpy,
)
from torch_omni.core.ledger import Ledger
from torch_omni.errors import CheckpointError, InputError

STATE_VERSION = 1


@dataclass
class Question:
    """A checked batch: `x`, `rounds` and `score` (batch,), and `members` (batch, 1 + groups)."""

    x: Inputs
    rounds: np.ndarray
    score: np.ndarray | None
    members: np.ndarray


@dataclass
class Answer:
    """A mixture for each row: `support` and `probabilities`, both (batch, k).

    A forecaster that draws in its own way also sets `level` and `copy`, both (batch,).
    `context` holds tensors with one row per example, and comes back in `_learn`.
    """

    support: np.ndarray
    probabilities: np.ndarray
    level: np.ndarray | None = None
    copy: np.ndarray | None = None
    guide: np.ndarray | None = None
    context: dict[str, Any] = field(default_factory=dict)


class Forecaster(nn.Module, ABC):
    """Forecasts with `predict`, then learns with `update`. Subclasses supply the two hooks."""

    grid: Tensor

    def __init__(self, grid: GridSpec, levels: int | None, seed: int, groups: int = 0) -> None:
        super().__init__()
        if groups < 0:
            raise InputError(f"groups counts the groups, so it cannot be {groups}.")
        self.seed = int(seed)
        self.groups = groups
        # The buffer follows `.to(...)` and sets the dtype and device of forecasts.
        # The arithmetic uses the float64 points, whatever the buffer becomes.
        self.points = make_grid(grid, levels)
        self.register_buffer("grid", torch.tensor(self.points).float(), persistent=False)
        self._ledger = Ledger()

    @property
    def rounds(self) -> int:
        """How many rows have been forecast."""
        return self._ledger.issued

    def predict(self, x: Inputs, *, score: Any = None, groups: Any = None) -> Forecast:
        """Forecast a batch. Nothing learned changes; only the count of rounds moves on.

        Args:
            x: (batch, ...) a tensor, or a dict or tuple of tensors.
            score: (batch,) an existing model's probabilities, to be repaired.
            groups: (batch, groups) memberships in [0, 1], if the forecaster was given `groups`.
        """
        grid = self.grid
        size = count_rows(x)
        x = own_inputs(x, grid)
        if groups is None and self.groups:
            raise InputError(f"Pass groups with shape {(size, self.groups)} to predict.")
        if groups is not None and not self.groups:
            raise InputError("To pass groups to predict, build the forecaster with groups=<count>.")
        rounds = np.arange(self.rounds, self.rounds + size)
        answer = self._answer(
            Question(
                x,
                rounds,
                None if score is None else checked("score", score, (size,), 0, 1),
                memberships(groups, size, self.groups),
            )
        )
        level = self._draw(answer, rounds) if answer.level is None else answer.level
        self._ledger.issued += size

        def whole(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(grid.device)

        def real(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(grid.device, grid.dtype)

        return Forecast(
            value=real(self.points[level]),
            level=whole(level),
            copy=whole(level if answer.copy is None else answer.copy),
            round=whole(rounds),
            support=whole(answer.support),
            probabilities=real(answer.probabilities),
            grid=grid,
            guide=None if answer.guide is None else real(answer.guide),
            context=answer.context,
        )

    def update(self, forecast: Forecast, y: Any, weight: Any = None) -> None:
        """Learn from the labels of a forecast, however long ago it was made.

        Args:
            forecast: From `predict`, whole or indexed. Each row can be resolved once.
            y: (batch,) labels in [0, 1].
            weight: (batch,) non-negative weights. A row of weight 0 is resolved but not learned.
        """
        if not isinstance(forecast, Forecast) or forecast.grid.shape[0] != len(self.points):
            raise InputError("update takes a Forecast that this forecaster's predict returned.")
        size = len(forecast)
        labels = checked("y", y, (size,), 0, 1)
        weights = np.ones(size) if weight is None else checked("weight", weight, (size,), 0)
        spans = self._ledger.check(to_numpy(forecast.round))
        if weight is not None and not weights.all():
            kept = np.flatnonzero(weights)
            forecast, labels, weights = forecast[kept], labels[kept], weights[kept]
        if len(labels):
            self._learn(forecast, labels, weights)
        self._ledger.close(spans)

    def _draw(self, answer: Answer, rounds: np.ndarray) -> np.ndarray:
        """(batch,) a level from each row's mixture."""
        column = sample(answer.probabilities, uniforms(self.seed, rounds))
        return answer.support[np.arange(len(rounds)), column]

    @abstractmethod
    def _answer(self, question: Question) -> Answer:
        """Choose each row's mixture, and change nothing."""

    @abstractmethod
    def _learn(self, forecast: Forecast, y: np.ndarray, weight: np.ndarray) -> None:
        """Learn from checked float64 labels and positive weights, both (batch,)."""

    def train(self, mode: bool = True) -> Self:
        """Do nothing: modules are in evaluation mode in `predict`, training mode in `update`."""
        return self

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self.grid = torch.tensor(self.points).to(self.grid)  # Round once, from float64.
        return self

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "points": torch.tensor(self.points),
            "seed": self.seed,
            "issued": self._ledger.issued,
            "resolved": torch.tensor(self._ledger.edges, dtype=torch.int64),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["version"] > STATE_VERSION:
            raise CheckpointError("This state was saved by a newer torch_omni. Upgrade to load it.")
        points = to_numpy(state["points"])
        if points.shape != self.points.shape or not np.allclose(points, self.points, 0, 1e-12):
            raise CheckpointError("The saved forecaster has another grid than this one.")
        self.seed = state["seed"]
        self._ledger = Ledger(state["issued"], state["resolved"].tolist())
