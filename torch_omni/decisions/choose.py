"""From a forecast and a loss, however the loss is given, to an action."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_omni.decisions import losses
from torch_omni.decisions.custom import CustomLoss
from torch_omni.decisions.losses import Loss
from torch_omni.errors import InputError

LossLike = Loss | str | Callable[[Any, Any], Any]

_SPELLINGS: dict[str, Callable[..., Loss]] = {
    "squared": losses.SquaredLoss,
    "absolute": losses.AbsoluteLoss,
    "log": losses.LogLoss,
    "hinge": losses.HingeLoss,
    "lp:POWER": losses.LpLoss,
    "cost:FALSE_POSITIVE:FALSE_NEGATIVE": losses.CostSensitiveLoss,
    "v:THRESHOLD": losses.VShapedLoss,
    "trunc:THRESHOLD": losses.TruncLoss,
}


def parse_loss(text: str) -> Loss:
    """Read a spelling such as "squared", "lp:3", "cost:1:5" or "v:0.3"."""
    family, *arguments = text.strip().lower().split(":")
    for spelling, build in _SPELLINGS.items():
        if spelling.split(":")[0] != family:
            continue
        try:
            numbers = [float(argument) for argument in arguments]
        except ValueError:
            numbers = None
        if numbers is None or len(numbers) != spelling.count(":"):
            raise InputError(f"Cannot read the loss {text!r}: write it as {spelling}.")
        return build(*numbers)
    raise InputError(f"Unknown loss {text!r}. Choose from {', '.join(_SPELLINGS)}.")


def as_loss(loss: LossLike) -> Loss:
    """Turn a spelling or a callable into a `Loss`. Keep the result to tabulate a callable once."""
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str):
        return parse_loss(loss)
    if isinstance(loss, type):
        raise InputError(f"Pass an instance of the loss, {loss.__name__}(...), not its class.")
    if callable(loss):
        return CustomLoss(loss)
    raise InputError(f"A loss is a Loss, a name or a callable, not {type(loss).__name__}.")


def decide(p: Tensor | float, loss: LossLike) -> Tensor:
    """The best response k^ℓ(p): the action in [0, 1] of least expected loss if y ~ Bernoulli(p).

    Args:
        p: Forecasts in [0, 1], of any shape. The result has the same shape.
        loss: A `Loss`, a spelling that `parse_loss` reads, or any `function(y, action)`.
    """
    try:
        p = p if isinstance(p, Tensor) else torch.as_tensor(p, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"decide takes probabilities, such as forecast.value, not {type(p).__name__}."
        ) from error
    if not p.is_floating_point():
        p = p.to(torch.get_default_dtype())
    if not ((p >= 0) & (p <= 1)).all():
        raise InputError("Forecasts must lie in [0, 1], with no NaN.")
    return as_loss(loss).best_response(p)
