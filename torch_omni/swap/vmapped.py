"""Run all the chosen copies of a module in one call, with `vmap`."""

import copy
import warnings

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from torch_omni.core.border import to_tensor
from torch_omni.core.draws import private_rng
from torch_omni.core.inputs import Inputs, map_tensors
from torch_omni.core.ranks import Ranks
from torch_omni.oracles.calling import call_module
from torch_omni.oracles.dropout import RowDropout
from torch_omni.oracles.gradient import GradientLearner
from torch_omni.swap.backend import Backend
from torch_omni.swap.copies import Features
from torch_omni.swap.segments import Segments

_FEWEST_COPIES = 4  # Fewer are faster one by one.
_MOST_WEIGHTS = 2**16  # And so are larger modules, whose weights would be stacked for each call.


class VmapBackend(Backend):
    """Uses `vmap` wherever a trial has shown that it gives the same results as one by one."""

    def __init__(self, learners: list[GradientLearner], ranks: Ranks, logits: bool) -> None:
        super().__init__(learners, ranks, logits)
        self.verdicts: dict[bool, bool] = {}  # By whether the copies are training.

    def _outputs(self, features: Features, segments: Segments, training: bool) -> Tensor:
        used = [self.learners[index] for index, _ in segments.parts()]
        if len(used) >= _FEWEST_COPIES and not any(learner.hooked for learner in used):
            if training not in self.verdicts:
                self.verdicts[training] = self._trial(features, training)
            if self.verdicts[training]:
                return _together(self.learners, features, segments, training)
        return super()._outputs(features, segments, training)

    def _trial(self, features: Features, training: bool) -> bool:
        """Whether the module runs under `vmap`, keeps no state and ignores padding rows."""
        module = self.learners[0].module
        weights = sum(parameter.numel() for parameter in module.parameters())
        sparse = any(getattr(layer, "sparse", False) is True for layer in module.modules())
        if not 0 < weights <= _MOST_WEIGHTS or sparse or (training and list(module.buffers())):
            return False
        twin = copy.deepcopy(self.learners[0])
        with torch.no_grad(), private_rng(0):
            for parameter in twin.module.parameters():  # A zeroed last layer would hide a fault.
                parameter.add_(torch.empty_like(parameter).uniform_(-0.1, 0.1))
        rows = np.arange(4) % len(features.rounds)
        segments, before = Segments(np.array([0, 0, 0, 1]), rows), _attributes(twin.module)
        try:
            with warnings.catch_warnings(record=True, action="always") as slow, torch.enable_grad():
                batched = _together([twin, twin], features, segments, training)
                if training and batched.requires_grad:
                    batched.sum().backward()
                alone = Backend([twin, twin], Ranks())._outputs(features, segments, training)
        except Exception:  # Whatever vmap cannot do is done one by one, which names real faults.
            return False
        unchanged = not slow and before == _attributes(twin.module)
        return unchanged and torch.allclose(batched, alone, 1e-3, 1e-5)


def _attributes(module: nn.Module) -> list[str]:
    """The module's own attributes, in which a counter or a cache would show."""
    usual = vars(nn.Module()).keys() - {"_buffers"}
    return [repr([v for k, v in vars(m).items() if k not in usual]) for m in module.modules()]


def _together(
    learners: list[GradientLearner], features: Features, segments: Segments, training: bool
) -> Tensor:
    """Cut each copy's rows into tiles of one size, padded by repeats, and map over the tiles."""
    size = -(-len(segments.rows) // len(list(segments.parts())))
    tiles = [(i, at, stop) for i, start, stop in segments.spans for at in range(start, stop, size)]
    owners, starts, stops = np.array(tiles).T
    places = starts[:, None] + np.arange(size)
    first = learners[0]
    rows = to_tensor(segments.rows[np.minimum(places, stops[:, None] - 1)], first.coefficients)
    held = [learners[owner].tensors() for owner in owners.tolist()]
    stacked = {name: torch.stack([one[name] for one in held]) for name in held[0]}
    shape = (size, *features.offset.shape[1:])

    def run(tensors: dict[str, Tensor], x: Inputs, rows: Tensor) -> Tensor:
        def f(*args: Inputs, **kwargs: Inputs) -> Tensor:
            return functional_call(first.module, tensors, args, kwargs)

        if not training:
            return call_module(first.module, x, shape, f)
        with first.learning(size), RowDropout(features.masks, rows):
            return call_module(first.module, x, shape, f)

    outputs = vmap(run)(stacked, map_tensors(lambda tensor: tensor[rows], features.x), rows)
    return outputs.flatten(0, 1)[to_tensor(np.flatnonzero(places < stops[:, None]), rows)]
