"""Best actions for class probabilities and for means, and cost matrices for any forecast."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_omni.decisions.losses import Loss
from torch_omni.errors import InputError


class Rule(ABC):
    """Turns forecasts into actions."""

    @abstractmethod
    def __call__(self, forecast: Tensor) -> Tensor: ...

    def named(self, forecast: Tensor, classes: Sequence[str] = ()) -> np.ndarray:
        """The actions as a run reports them: by name, where they have one."""
        return self(forecast).numpy()

    def check(self, classes: Sequence[str]) -> None:  # noqa: B027 - most rules suit any classes
        """Refuse classes that `named` could not decide on."""


@dataclass(frozen=True)
class BestResponse(Rule):
    """What a `Loss` calls for."""

    loss: Loss

    def __call__(self, forecast: Tensor) -> Tensor:
        return self.loss.best_response(forecast)


@dataclass(frozen=True)
class Above(Rule):
    """Act (1) if the mean reaches `threshold`: acting gains the label and costs the threshold."""

    threshold: float

    def __call__(self, forecast: Tensor) -> Tensor:
        return (forecast >= self.threshold).long()


@dataclass(frozen=True)
class Likeliest(Rule):
    """The likeliest class, where a wrong one costs 1. Or −1, if it is cheaper to `abstain`."""

    abstain: float = math.inf

    def __call__(self, forecast: Tensor) -> Tensor:
        chance, best = forecast.max(-1)
        return best.masked_fill(1 - chance > self.abstain, -1)

    def named(self, forecast: Tensor, classes: Sequence[str] = ()) -> np.ndarray:
        return np.array([*classes, None], object)[self(forecast).numpy()]


class CostMatrix(Rule):
    """The action of least expected cost. Of equal ones, the first.

    Args:
        costs: (classes, actions) numbers, or {class: {action: cost}}.
        scalar: Whether a forecast is one number, a probability or a mean. The two rows are then
            the costs at a label of 0 and of 1, and the cost is linear in the label.
    """

    def __init__(self, costs: Any, scalar: bool = False) -> None:
        self.classes: list[str] = []
        self.actions: list[str] = []
        try:
            if isinstance(costs, Mapping):
                actions = list(dict.fromkeys(action for row in costs.values() for action in row))
                self.classes, self.actions = list(map(str, costs)), list(map(str, actions))
                costs = [[row[action] for action in actions] for row in costs.values()]
            self.costs = torch.as_tensor(costs, dtype=torch.float64)
        except (TypeError, ValueError, LookupError, RuntimeError) as error:
            raise InputError("A cost matrix needs a number for each class and action.") from error
        if self.costs.ndim != 2 or not self.costs.numel() or not self.costs.isfinite().all():
            raise InputError("A cost matrix is (classes, actions), and its costs are finite.")
        self._scalar = scalar
        if scalar:
            self.costs = self._rows_for(["0", "1"])

    def _rows_for(self, classes: Sequence[str]) -> Tensor:
        if not self.classes:
            return _with_rows(self.costs, len(classes))
        if absent := [name for name in classes if name not in self.classes]:
            raise InputError(f"The cost matrix has no row for the label {absent[0]!r}.")
        return self.costs[[self.classes.index(name) for name in classes]]

    def check(self, classes: Sequence[str]) -> None:
        if classes and not self._scalar:
            self._rows_for(classes)

    def __call__(self, forecast: Tensor) -> Tensor:
        if self._scalar:
            forecast = torch.stack([1 - forecast, forecast], -1)
        return _cheapest(forecast, _with_rows(self.costs, forecast.shape[-1]))

    def named(self, forecast: Tensor, classes: Sequence[str] = ()) -> np.ndarray:
        best = self(forecast) if self._scalar else _cheapest(forecast, self._rows_for(classes))
        return np.array(self.actions, object)[best.numpy()] if self.actions else best.numpy()


def _with_rows(costs: Tensor, rows: int) -> Tensor:
    if len(costs) != rows:
        raise InputError(f"The cost matrix has {len(costs)} rows, but there are {rows} classes.")
    return costs


def _cheapest(forecast: Tensor, costs: Tensor) -> Tensor:
    return (forecast.cpu().double() @ costs.cpu()).argmin(-1).to(forecast.device)
