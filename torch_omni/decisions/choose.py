"""From a forecast and a loss, however the loss is given, to an action."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_omni.decisions import losses
from torch_omni.decisions.custom import CustomLoss
from torch_omni.decisions.losses import Loss
from torch_omni.decisions.rules import Above, BestResponse, CostMatrix, Likeliest, Rule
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
# Other losses need more of the label's distribution than these forecasts tell.
_RULES: dict[str, dict[str, Callable[..., Rule]]] = {
    "multiclass": {"zero_one": Likeliest, "abstain:COST": Likeliest},
    "mean": {"squared": lambda: BestResponse(losses.SquaredLoss()), "above:THRESHOLD": Above},
}


def parse_loss(text: str) -> Loss:
    """Read a spelling such as "squared", "lp:3", "cost:1:5" or "v:0.3"."""
    return _parse(text, _SPELLINGS, f"Unknown loss {text!r}.")


def _parse(text: str, spellings: Mapping[str, Callable[..., Any]], refusal: str) -> Any:
    family, *arguments = text.strip().lower().split(":")
    for spelling, build in spellings.items():
        if spelling.split(":")[0] != family:
            continue
        try:
            numbers = [float(argument) for argument in arguments]
        except ValueError:
            numbers = None
        if numbers is None or len(numbers) != spelling.count(":"):
            raise InputError(f"Cannot read the loss {text!r}: write it as {spelling}.")
        built = build(*numbers)
        if any(map(math.isnan, numbers)):
            raise InputError(f"The loss {text!r} needs a number, not NaN.")
        return built
    raise InputError(f"{refusal} Choose from {', '.join(spellings)}.")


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


def _is_matrix(loss: Any) -> bool:
    return isinstance(loss, Tensor | np.ndarray | list | tuple | Mapping)


def as_rule(loss: Any, task: str) -> Rule:
    """What turns the forecasts of `task` into actions, for a loss or a cost matrix."""
    if task not in ("binary", *_RULES):
        raise InputError(f"task is binary, multiclass or mean, not {task!r}.")
    if _is_matrix(loss):
        return CostMatrix(loss, scalar=task != "multiclass")
    if task == "binary":
        return BestResponse(as_loss(loss))
    name = loss if isinstance(loss, str) else as_loss(loss).name
    return _parse(name, _RULES[task], f"The loss {name!r} does not apply to the {task} task.")


def _implied_task(loss: Any) -> str:
    for_classes = isinstance(loss, str) and loss.strip().lower().startswith(("zero_one", "abstain"))
    return "multiclass" if for_classes or _is_matrix(loss) else "binary"


def decide(p: Any, loss: Any, *, task: str | None = None) -> Tensor:
    """The best response k^ℓ(p): the action of least expected loss if the forecast is right.

    Args:
        p: Probabilities or means of any shape, or (..., classes) probability vectors. A
            `ClassForecast` or a `MeanForecast` can be given whole, and then sets `task`.
        loss: For probabilities, a `Loss`, a spelling that `parse_loss` reads, or any
            `function(y, action)`; the action lies in [0, 1]. For classes, "zero_one" or
            "abstain:COST", which give a class's number or −1. For means, "squared" or
            "above:THRESHOLD". For all three, a (classes, actions) matrix of costs, which gives an
            action's number; for a probability or a mean, its rows are the costs at y = 0 and 1.
        task: "binary", "multiclass" or "mean". By default a matrix or a loss for classes means
            multiclass, and any other loss binary.

    Example:
        >>> decide([[0.7, 0.2, 0.1], [0.9, 0.1, 0.0]], [[0, 1], [1, 1], [9, 1]])
        tensor([1, 0])
    """
    if hasattr(p, "task"):
        p, task = p.value, task or p.task
    task = task or _implied_task(loss)
    try:
        p = p if isinstance(p, Tensor) else torch.as_tensor(p, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"decide takes probabilities, such as forecast.value, not {type(p).__name__}."
        ) from error
    if not p.is_floating_point():
        p = p.to(torch.get_default_dtype())
    if task == "mean":
        if not p.isfinite().all():
            raise InputError("Forecasts of a mean must be finite.")
    elif not ((p >= 0) & (p <= 1)).all():
        raise InputError("Forecasts must lie in [0, 1], with no NaN.")
    if task == "multiclass" and (not p.ndim or ((p.sum(-1) - 1).abs() > 0.05).any()):
        raise InputError(
            "Class probabilities must sum to 1 along the last dimension. For probabilities of a "
            'yes or for means, pass task="binary" or task="mean".'
        )
    return as_rule(loss, task)(p)
