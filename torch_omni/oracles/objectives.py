"""The losses that oracles minimise. Means and quantiles differ in nothing else."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_omni.errors import InputError


class Objective(ABC):
    """A link from a network's raw output to [0, 1], and the loss on that raw output."""

    #: A small but noticeable change of the raw output.
    nudge = 0.06

    def output(self, raw: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(raw, 0.0), 1.0)

    def raw(self, output: np.ndarray) -> np.ndarray:
        return output

    @abstractmethod
    def loss(self, raw: Tensor, y: Tensor) -> Tensor:
        """The loss of each row."""

    @abstractmethod
    def slope(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The derivative of `loss` in `raw`."""

    def residual(self, output: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Averages to zero when `output` is calibrated, and is positive when it is too low."""
        return y - output

    def variance(self, output: np.ndarray) -> np.ndarray:
        """The variance of `residual` when `output` is calibrated."""
        return output * (1 - output)

    def response(self, output: np.ndarray) -> np.ndarray:
        """How fast the expected residual falls as the raw output rises."""
        return np.ones_like(output)


class LogLoss(Objective):
    """The sigmoid link with the log loss."""

    nudge = 0.3

    def output(self, raw: np.ndarray) -> np.ndarray:
        return 0.5 + 0.5 * np.tanh(0.5 * raw)

    def raw(self, output: np.ndarray) -> np.ndarray:
        inside = np.clip(output, 1e-4, 1 - 1e-4)
        return np.log(inside / (1 - inside))

    def loss(self, raw: Tensor, y: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(raw, y, reduction="none")

    def slope(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.output(raw) - y

    def response(self, output: np.ndarray) -> np.ndarray:
        return self.variance(output)


class SquaredLoss(Objective):
    """The identity link with the squared loss, as in the paper."""

    def loss(self, raw: Tensor, y: Tensor) -> Tensor:
        return (raw - y) ** 2

    def slope(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 2 * (raw - y)


class PinballLoss(Objective):
    """The identity link with the pinball loss, which elicits a quantile."""

    nudge = 0.02

    def __init__(self, quantile: float) -> None:
        if not 0 < quantile < 1:
            raise InputError(f"The quantile must lie strictly between 0 and 1, not {quantile}.")
        self.quantile = quantile

    def loss(self, raw: Tensor, y: Tensor) -> Tensor:
        return torch.where(y > raw, self.quantile * (y - raw), (1 - self.quantile) * (raw - y))

    def slope(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -self.residual(raw, y)

    def residual(self, output: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.quantile - (y <= output)

    def variance(self, output: np.ndarray) -> np.ndarray:
        return np.full_like(output, self.quantile * (1 - self.quantile))


def make_objective(loss: str, quantile: float | None) -> Objective:
    if quantile is not None:
        return PinballLoss(quantile)
    if loss not in ("log", "squared"):
        raise InputError(f"Unknown loss {loss!r}. Use 'log' or 'squared'.")
    return LogLoss() if loss == "log" else SquaredLoss()
