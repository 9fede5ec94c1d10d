"""Turn the user's module into a guide and copies."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn, optim

from torch_omni.core.draws import private_rng
from torch_omni.core.inputs import Inputs, count_rows, map_tensors
from torch_omni.core.ranks import Ranks
from torch_omni.core.targets import Mean, Target
from torch_omni.errors import InputError
from torch_omni.oracles.anatomy import (
    drop_final_sigmoid,
    has_lazy_layers,
    private_copy,
    silence,
)
from torch_omni.oracles.calling import call_module
from torch_omni.oracles.gradient import GradientLearner, OptimizerFactory
from torch_omni.oracles.interface import Oracle
from torch_omni.oracles.replay import ReplayLearner
from torch_omni.swap.copies import Copies, NoCopies, OracleCopies
from torch_omni.swap.guide import Guide, TrunkGuide, trunk_head
from torch_omni.swap.module_copies import ModuleCopies
from torch_omni.swap.replay import Ensemble, Replay

# Replay leaves a copy's module little to find, so at full scale its steps would mostly add noise.
_SCALE_AFTER_REPLAY = 0.2


@dataclass
class Builder:
    """The choices that shape the learners. They wait here while a lazy module has no shapes."""

    module: nn.Module
    target: Target
    copies: int
    groups: int
    ranks: Ranks
    guide: bool = True
    shared_trunk: str | None = None
    optimizer: OptimizerFactory | None = None
    guide_optimizer: OptimizerFactory | None = None
    replay: bool | Ensemble = False

    def __post_init__(self) -> None:
        self.module = private_copy(self.module)
        if self.shared_trunk not in (None, "trained", "frozen"):
            raise InputError(f"shared_trunk is 'trained' or 'frozen', not {self.shared_trunk!r}.")
        if self.shared_trunk and not (self.guide or isinstance(self.module, Oracle)):
            raise InputError("A shared trunk belongs to the guide, so it needs guide=True.")
        if self.replay and not (self.guide and isinstance(self.target, Mean)):
            raise InputError("Replay trains a guide for means, so not an Oracle or a quantile.")
        if self.target.sigmoid:
            drop_final_sigmoid(self.module)

    def discover_shapes(self, x: Inputs, like: Tensor, seed: int) -> None:
        """Run a lazy module once."""
        shape = (count_rows(x), *self.target.shape)
        with torch.no_grad(), private_rng(seed):
            call_module(self.module.to(like), map_tensors(torch.clone, x), shape)
        if has_lazy_layers(self.module):
            raise InputError("A lazy layer of the module was not reached by its forward pass.")

    def build_copies(self, like: Tensor) -> Copies:
        """The copies, with the dtype and device of `like`."""
        if not self.copies:
            return NoCopies([])
        if isinstance(self.module, Oracle):
            oracles = (private_copy(self.module) for _ in range(self.copies))
            return OracleCopies(oracles, self.target)
        template, scale, outputs = self.module.to(like), 1.0, self.target.outputs
        if self.shared_trunk:
            template = private_copy(trunk_head(template, outputs)).requires_grad_(True)
        if self.guide:
            # A zero scale would also start at no correction, but it stalls the module's gradient.
            scale = 1.0 if silence(template := private_copy(template), outputs) else 0.0
            scale *= _SCALE_AFTER_REPLAY if self.replay else 1
        make = self.optimizer or self._adagrad(corrects=self.guide)
        start = like.new_tensor([scale, 0.0, 1.0] + [0.0] * self.groups).repeat(outputs)
        learners = (
            GradientLearner(private_copy(template), make, start) for _ in range(self.copies)
        )
        return ModuleCopies(learners, self.target, self.ranks, corrects=self.guide)

    def build_guide(self, like: Tensor) -> Guide:
        """The guide, which takes the module itself."""
        module, outputs = self.module.to(like), self.target.outputs
        if self.shared_trunk == "frozen":
            trunk_head(module.requires_grad_(False), outputs).requires_grad_(True)
        learner = self._guide_learner(module, like)
        if self.shared_trunk == "frozen":
            learner.keep_in_evaluation_mode()
        columns = self.replay.columns if isinstance(self.replay, Ensemble) else None
        kind = TrunkGuide if self.shared_trunk else Guide
        return kind(learner, self.target.joint, self.ranks, columns)

    def build_replay(self, like: Tensor, seed: int) -> Replay:
        slow, fast, target = self.module, [], self.target.joint
        if isinstance(self.replay, Ensemble):
            slow, learner = (
                self.replay.slow,
                self._guide_learner(private_copy(self.replay.fast), like),
            )
            fast.append(Guide(learner, target, self.ranks))
        return Replay(ReplayLearner(private_copy(slow).to(like), seed=seed), fast, target)

    def _guide_learner(self, module: nn.Module, like: Tensor) -> GradientLearner:
        make = self.guide_optimizer or self.optimizer or self._adagrad(corrects=False)
        start = like.new_tensor([1.0, 0.0, 1.0]).repeat(self.target.outputs)
        return GradientLearner(module.to(like), make, start)

    def _adagrad(self, corrects: bool) -> OptimizerFactory:
        rate, accumulator = self.target.rates[self.target.link][corrects]
        return partial(optim.Adagrad, lr=rate, initial_accumulator_value=accumulator)
