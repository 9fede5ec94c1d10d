"""Best responses to a loss known only as a callable."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_omni.decisions.losses import Loss
from torch_omni.errors import InputError

_STEPS = 10_000


class CustomLoss(Loss):
    """Any `function(y, action)`, on tensors or on floats, minimised over 0, 0.0001, …, 1.

    Each action's expected loss is a line in p, so the best response is read off the lower
    envelope of those lines. That needs no convexity. Actions of non-finite loss are never taken.
    """

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function = function
        actions = torch.arange(_STEPS + 1, dtype=torch.float64) / _STEPS
        if_zero, if_one = (self(torch.full_like(actions, y), actions) for y in (0, 1))
        usable = if_zero.isfinite() & if_one.isfinite()
        if not usable.any():
            raise InputError(f"The loss {self.name} is not finite for any action in [0, 1].")
        lines, switches = _lower_envelope(if_zero[usable], (if_one - if_zero)[usable])
        self._actions = actions[usable][lines]
        self._switches = torch.tensor(switches, dtype=torch.float64)

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __call__(self, y: Tensor, action: Tensor) -> Tensor:
        y, action = torch.broadcast_tensors(y, action)
        try:
            values = self.function(y, action)
        except (TypeError, ValueError, RuntimeError):
            # `if`, `max` and `math` refuse tensors, so ask again one number at a time.
            pairs = zip(y.flatten().tolist(), action.flatten().tolist(), strict=True)
            values = action.new_tensor([self._on_floats(*pair) for pair in pairs]).view(y.shape)
        values = torch.as_tensor(values, dtype=action.dtype, device=action.device)
        if values.shape != action.shape:
            raise InputError(
                f"The loss {self.name} must return one value per action, with no reduction; "
                f"it gave shape {tuple(values.shape)} for {tuple(action.shape)}."
            )
        return values

    def _on_floats(self, y: float, action: float) -> float:
        try:
            return float(self.function(y, action))
        except (ValueError, ArithmeticError):  # such as math.log(0)
            return float("inf")
        except TypeError as error:
            raise InputError(f"Cannot call {self.name}(y, action): {error}") from error

    def best_response(self, p: Tensor) -> Tensor:
        line = torch.bucketize(p.double().contiguous(), self._switches.to(p.device), right=True)
        return self._actions.to(p)[line]


def _lower_envelope(intercepts: Tensor, slopes: Tensor) -> tuple[list[int], list[float]]:
    """The lines that are lowest as p rises, and the p at which each gives way to the next."""
    intercept, slope = intercepts.tolist(), slopes.tolist()
    order = sorted(range(len(slope)), key=lambda line: (-slope[line], intercept[line]))
    lines, starts = [order[0]], [-float("inf")]
    for line in order[1:]:
        if slope[line] == slope[lines[-1]]:
            continue
        while True:
            start = (intercept[line] - intercept[lines[-1]]) / (slope[lines[-1]] - slope[line])
            if start > starts[-1] or len(lines) == 1:
                break
            del lines[-1], starts[-1]
        lines.append(line)
        starts.append(start)
    return lines, starts[1:]
