"""AdaGrad's step as one call of torch's fused kernel.

At these sizes, the bookkeeping in `torch.optim` costs more than the arithmetic.
"""

from typing import Any

import torch
from torch import Tensor, optim

_SETTINGS = ("lr", "weight_decay", "lr_decay", "eps", "maximize")
_ANY_STEP = torch.ones(())  # The count of steps only matters with lr_decay.


def is_plain_adagrad(optimizer: optim.Optimizer, parameters: list[Any]) -> bool:
    """Whether `fused_step` does all that `optimizer` would do to `parameters`."""
    groups = optimizer.param_groups
    return (
        type(optimizer) is optim.Adagrad
        and len(groups) == 1
        and len(groups[0]["params"]) == len(parameters)
        and not groups[0]["lr_decay"]
        and not (optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks)
        and parameters[0].dtype in (torch.float32, torch.float64)
        and all(p.is_cpu and p.dtype == parameters[0].dtype for p in parameters)
    )


def fused_step(
    values: list[Tensor], gradients: list[Tensor], sums: list[Tensor], group: dict[str, Any]
) -> None:
    """Step `values` and their `sums` of squared gradients in place, with a group's settings."""
    steps = [_ANY_STEP] * len(values)
    torch._fused_adagrad_(values, gradients, sums, steps, **{key: group[key] for key in _SETTINGS})


def try_fused_step(optimizer: optim.Optimizer, parameters: list[Any]) -> bool:
    """Take the step of `optimizer`, or return False if the kernel cannot."""
    if not is_plain_adagrad(optimizer, parameters):
        return False
    moved = [p for p in parameters if p.grad is not None]
    gradients, states = [p.grad for p in moved], [optimizer.state[p] for p in moved]
    sums = [state["sum"] for state in states]
    # The kernel walks all three through memory together.
    if any(t.is_sparse or not t.is_contiguous() for t in (*moved, *gradients, *sums)):
        return False
    with torch.no_grad():
        fused_step(moved, gradients, sums, optimizer.param_groups[0])
    for state in states:
        state["step"].numpy()[...] += 1
    return True
