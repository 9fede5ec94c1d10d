"""The built-in adversaries, by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch_omni.errors import InputError
from torch_omni.streams.adversaries.adaptive import Contrarian, WorstGroup
from torch_omni.streams.adversaries.interface import Adversary
from torch_omni.streams.adversaries.stochastic import AbruptDrift, GradualDrift, Linear, Nonlinear

BUILT_IN: dict[str, Callable[..., Adversary]] = {
    "contrarian": Contrarian,
    "worst_group": WorstGroup,
    "abrupt_drift": AbruptDrift,
    "gradual_drift": GradualDrift,
    "linear": Linear,
    "nonlinear": Nonlinear,
}


def make_adversary(name: str, args: Mapping[str, Any] | None = None, seed: int = 0) -> Adversary:
    """Build a built-in adversary.

    Args:
        name: contrarian, worst_group, abrupt_drift, gradual_drift, linear or nonlinear.
        args: `features` for any of them, and `period` for the two that drift.
        seed: Fixes its examples and labels.
    """
    make = BUILT_IN.get(str(name).replace("-", "_"))
    if make is None:
        raise InputError(f"Unknown adversary {name!r}. Choose from {', '.join(BUILT_IN)}.")
    args = args or {}
    known = [argument for argument in inspect.signature(make).parameters if argument != "seed"]
    if unknown := [argument for argument in args if argument not in known]:
        raise InputError(
            f"The {name} adversary has no argument {unknown[0]!r}. It takes {', '.join(known)}."
        )
    return make(**args, seed=seed)
