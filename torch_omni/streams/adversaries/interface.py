"""The other player of the online protocol."""

import copy
import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_omni.core.arguments import count
from torch_omni.core.border import to_numpy
from torch_omni.errors import CheckpointError


@dataclass(frozen=True)
class Mixture:
    """The distribution of one round's forecast: `levels` and `probabilities`, both (k,)."""

    levels: np.ndarray
    probabilities: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.levels @ self.probabilities)


class Adversary(ABC):
    """Chooses each example and the chance that its label is 1.

    A round calls `example`, `groups`, `probability` and `observe`, in that order. The level that
    the forecaster drew is passed only to the last, when the label is already fixed.

    Args:
        features: The length of x.
        group_names: A name for each membership that `groups` returns.
        seed: Fixes `random` and the labels' draws.

    Attributes:
        random: A NumPy generator for the adversary's own use. It is saved with the run.
    """

    def __init__(self, features: int, group_names: Sequence[str] = (), *, seed: int = 0) -> None:
        self.features, self.group_names = count("features", features), list(group_names)
        self.seed = int(seed)
        self.random = np.random.default_rng(self.seed % 2**64)

    @abstractmethod
    def example(self, round: int) -> np.ndarray:
        """The next x, with shape (features,)."""

    def groups(self, x: np.ndarray) -> np.ndarray:
        """Whether x is in each named group, with shape (groups,)."""
        return np.zeros(0, bool)

    @abstractmethod
    def probability(self, round: int, x: np.ndarray, mixture: Mixture) -> float:
        """The chance that the label is 1. Return 0 or 1 to choose the label outright."""

    def observe(self, x: np.ndarray, forecast: float, label: float) -> None:  # noqa: B027
        """Take note of a finished round. Only an adversary with a memory needs to."""

    def state_dict(self) -> dict[str, Any]:
        """The generator and every public attribute. Override both methods to save other objects."""
        attributes, arrays = {}, {}
        for name, value in vars(self).items():
            if name == "random" or name.startswith("_"):
                continue
            if isinstance(value, np.ndarray):
                arrays[name] = torch.from_numpy(value.copy())
            else:
                attributes[name] = _plain(value, f"{type(self).__name__}.{name}")
        random = json.dumps(self.random.bit_generator.state)
        return {"random": random, "attributes": attributes, "arrays": arrays}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.random.bit_generator.state = json.loads(state["random"])
        vars(self).update(copy.deepcopy(state["attributes"]))
        vars(self).update({name: to_numpy(saved).copy() for name, saved in state["arrays"].items()})


def _plain(value: Any, name: str) -> Any:
    """A copy of `value` that a checkpoint can hold."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Tensor):
        return value.detach().clone()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (list, tuple):
        return type(value)(_plain(item, name) for item in value)
    if type(value) is dict:
        return {_plain(key, name): _plain(item, name) for key, item in value.items()}
    raise CheckpointError(
        f"{name} holds a {type(value).__name__}, which cannot be saved. Start its name with an "
        "underscore, and override state_dict and load_state_dict if it changes during play."
    )
