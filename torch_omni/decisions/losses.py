"""Losses ℓ(y, a) of a binary label and an action in [0, 1], with closed-form best responses."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_omni.errors import InputError

LOG_LOSS_MARGIN = 1e-4


class Loss(ABC):
    """A loss ℓ(y, a) and its best response k(p) = argmin_a (1 − p)·ℓ(0, a) + p·ℓ(1, a).

    Where actions 0 and 1 tie, the built-in losses take 1, as the paper does.
    """

    @property
    def name(self) -> str:
        """The key in metrics. For a built-in loss, `parse_loss` reads it back."""
        return type(self).__name__

    @abstractmethod
    def __call__(self, y: Tensor, action: Tensor) -> Tensor:
        """The loss of each action, elementwise."""

    @abstractmethod
    def best_response(self, p: Tensor) -> Tensor:
        """The action of least expected loss when y ~ Bernoulli(p), in the shape of `p`."""


def _spell(family: str, *parameters: float) -> str:
    return ":".join([family, *(f"{value:.15g}" for value in parameters)])


def _step(p: Tensor, threshold: float) -> Tensor:
    return (p >= threshold).to(p.dtype)


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """(y − a)². The best response is the forecast."""

    @property
    def name(self) -> str:
        return "squared"

    def __call__(self, y: Tensor, action: Tensor) -> Tensor:
        return (y - action).square()

    def best_response(self, p: Tensor) -> Tensor:
        return p.clone()


@dataclass(frozen=True)
class AbsoluteLoss(Loss):
    """|y − a|. The best response is the likelier label."""

    @property
    def name(self) -> str:
        return "absolute"

    def __call__(self, y: Tensor, action: Tensor) -> Tensor:
        return (y - action).abs()

    def best_response(self, p: Tensor) -> Tensor:
        return _step(p, 0.5)


@dataclass(frozen=True)
class LpLoss(Loss):
    """|y − a|^power. The best response has odds (p / (1 − p))^(1 / (power − 1))."""

    power: float

    def __post_init__(self) -> None:
        if not 1 <= self.power < math.inf:
            raise InputError(f"The Lp loss needs a finite power of at least 1, not {self.power}.")

    @property
    def name(self) -> str:
        return _spell("lp", self.power)

    def __call__(self, y: Tensor, action: Tensor) -> Tensor:
        return (y - action).abs().pow(self.power)

    def best_response(self, p: Tensor) -> Tensor:
        if self.power == 1:
            return _step(p, 0.5)
        return torch.sigmoid(torch.logit(p) / (self.power - 1))


@dataclass(frozen=True)
class LogLoss(Loss):
    """Cross-entropy. Actions are clipped to [1e-4, 1 − 1e-4], so a wrong 0 or 1 costs 9.2."""

    @property
    def name(self) -> str:
        return "log"

    def __call__(self, y: Tensor, action: Tensor) -> Tensor:
        safe = action.clamp(LOG_LOSS_MARGIN, 1 - LOG_LOSS_MARGIN)
        return -(y * safe.log() + (1 - y) * (-safe).log1p())

    def best_response(self, p: Tensor) -> Tensor:
        return p.clone()


@dataclass(frozen=True)
class HingeLoss(Loss):
    """max(0, 1 − (2y − 1)(2a − 1)): the action a stands for the margin 2a − 1."""

    @property
    def name(self) -> str:
        return "hinge"

    def __call__(self, y: Tensor, action: Tensor) -> Tensor:
        return (1 - (2 * y - 1) * (2 * action - 1)).clamp(min=0)

    def best_response(self, p: Tensor) -> Tensor:
        return _step(p, 0.5)


@dataclass(frozen=True)
class CostSensitiveLoss(Loss):
    """The cost of acting (a = 1) when y = 0, or of not acting when y = 1.

    An action between 0 and 1 is the chance of acting. The best response acts from
    p = false_positive / (false_positive + false_negative) upward.
    """

    false_positive: float
    false_negative: float

    def __post_init__(self) -> None:
        costs = (self.false_positive, self.false_negative)
        if not (min(costs) >= 0 and 0 < sum(costs) < math.inf):
            raise InputError(f"Costs must be finite, non-negative and not both 0; got {costs}.")

    @property
    def name(self) -> str:
        return _spell("cost", self.false_positive, self.false_negative)

    def __call__(self, y: Tensor, action: Tensor) -> Tensor:
        return self.false_positive * (1 - y) * action + self.false_negative * y * (1 - action)

    def best_response(self, p: Tensor) -> Tensor:
        return _step(p, self.false_positive / (self.false_positive + self.false_negative))


def _check_threshold(threshold: float) -> None:
    if not 0 <= threshold <= 1:
        raise InputError(f"A loss's threshold must lie in [0, 1], not {threshold}.")


@dataclass(frozen=True)
class VShapedLoss(Loss):
    """(v − y)·sign(a − v) with sign(0) = 1, for v = `threshold`. It is proper, so k(p) = p."""

    threshold: float

    def __post_init__(self) -> None:
        _check_threshold(self.threshold)

    @property
    def name(self) -> str:
        return _spell("v", self.threshold)

    def __call__(self, y: Tensor, action: Tensor) -> Tensor:
        return (self.threshold - y) * (2 * _step(action, self.threshold) - 1)

    def best_response(self, p: Tensor) -> Tensor:
        return p.clone()


@dataclass(frozen=True)
class TruncLoss(Loss):
    """(v − y)(2a − 1), for v = `threshold`: the convex loss of the paper's lower bound.

    At its best response it equals the V-shaped loss of the forecast.
    """

    threshold: float

    def __post_init__(self) -> None:
        _check_threshold(self.threshold)

    @property
    def name(self) -> str:
        return _spell("trunc", self.threshold)

    def __call__(self, y: Tensor, action: Tensor) -> Tensor:
        return (self.threshold - y) * (2 * action - 1)

    def best_response(self, p: Tensor) -> Tensor:
        return _step(p, self.threshold)
