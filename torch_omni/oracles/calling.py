"""Call a user's module on a batch, and say what is wrong if that fails."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torch_omni.core.inputs import Inputs
from torch_omni.errors import InputError


def call_module(
    module: nn.Module, x: Inputs, shape: tuple[int, ...], run: Callable[..., Any] | None = None
) -> Tensor:
    """Return f(x) with `shape`, which is (rows,) or (rows, outputs). `run` stands in for f."""
    run = run or module
    try:
        if isinstance(x, Tensor) or _takes_one_argument(module):
            output = run(x)
        else:
            output = run(**x) if isinstance(x, Mapping) else run(*x)
    except (RuntimeError, TypeError, ValueError, IndexError, KeyError) as error:
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        name = type(module).__name__
        raise InputError(f"{name} failed on a batch of {shape[0]}: {cause}") from error
    return shaped(output, shape, module)


def shaped(output: object, shape: tuple[int, ...], source: nn.Module) -> Tensor:
    """Return `output` with `shape`, or say why it does not fit."""
    name = type(source).__name__
    if not isinstance(output, Tensor):
        raise InputError(f"{name} must return a tensor, not {type(output).__name__}.")
    # A bare squeeze() drops the dimension of a batch of one.
    if output.shape not in (shape, (*shape, 1), shape[shape[0] == 1 :]):
        wanted = f"one number per row, shape {shape} or {(*shape, 1)}"
        wanted = wanted if len(shape) == 1 else f"a logit for each class, shape {shape}"
        raise InputError(f"{name} must return {wanted}, not {tuple(output.shape)}.")
    return output.reshape(shape)


def _takes_one_argument(module: nn.Module) -> bool:
    """Whether a dict or tuple goes to `forward` whole, and not as separate arguments."""
    try:
        parameters = inspect.signature(module.forward).parameters.values()
    except ValueError:  # Traced modules have no signature.
        return True
    return sum(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters) <= 1
