"""Turn the user's module into a guide and a bank of copies."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor, nn, optim

from torch_omni.core.ranks import Ranks
from torch_omni.errors import InputError
from torch_omni.oracles.anatomy import drop_final_sigmoid, private_copy, silence
from torch_omni.oracles.gradient import GradientLearner, OptimizerFactory
from torch_omni.oracles.objectives import Mean, Objective, Quantile
from torch_omni.swap.gradient_bank import GradientBank
from torch_omni.swap.guide import Guide, trunk_head

# AdaGrad on the summed loss, as (rate, first accumulator): for a module that learns from
# scratch, and for a copy that only corrects the guide.
_ADAGRAD = {
    (Mean, "sigmoid"): ((0.07, 1.0), (0.035, 4.0)),
    (Mean, "identity"): ((0.03, 4.0), (0.005, 4.0)),
    (Quantile, "sigmoid"): ((0.07, 4.0), (0.01, 4.0)),
    (Quantile, "identity"): ((0.015, 2.0), (0.003, 4.0)),
}


def default_optimizer(objective: Objective, corrects: bool) -> OptimizerFactory:
    rate, accumulator = _ADAGRAD[type(objective), objective.link][corrects]
    return partial(optim.Adagrad, lr=rate, initial_accumulator_value=accumulator)


@dataclass
class Assembly:
    """The choices that shape the learners. They wait here while a lazy module has no shapes."""

    module: nn.Module
    objective: Objective
    levels: int
    groups: int
    guide: bool
    shared_trunk: str | None
    optimizer: OptimizerFactory | None
    guide_optimizer: OptimizerFactory | None
    ranks: Ranks

    def __post_init__(self) -> None:
        if self.shared_trunk not in (None, "trained", "frozen"):
            raise InputError(f"shared_trunk is 'trained' or 'frozen', not {self.shared_trunk!r}.")
        if self.shared_trunk and not self.guide:
            raise InputError("A shared trunk belongs to the guide, so it needs guide=True.")
        if self.objective.sigmoid:
            drop_final_sigmoid(self.module)

    def build_copies(self, like: Tensor) -> GradientBank:
        """The copies, with the dtype and device of `like`."""
        module = self.module.to(like)
        template, scale = module, 1.0
        if self.guide:
            template = private_copy(trunk_head(module) if self.shared_trunk else module)
            if self.shared_trunk:
                template.requires_grad_(True)
            # A zero scale would also start at no correction, but it stalls the module's gradient.
            scale = 1.0 if silence(template) else 0.0
        make = self.optimizer or default_optimizer(self.objective, corrects=self.guide)
        learners = [
            GradientLearner(
                private_copy(template), make, groups=self.groups, scale=scale, like=like
            )
            for _ in range(self.levels)
        ]
        return GradientBank(learners, "copy {}", self.objective, self.ranks)

    def build_guide(self, like: Tensor) -> Guide:
        """The guide, which takes the module itself."""
        module = self.module.to(like)
        if self.shared_trunk == "frozen":
            module.requires_grad_(False)
            trunk_head(module).requires_grad_(True)
        make = self.guide_optimizer or self.optimizer or default_optimizer(self.objective, False)
        learner = GradientLearner(module, make, groups=0, scale=1.0, like=like)
        if self.shared_trunk == "frozen":
            learner.keep_in_evaluation_mode()
        return Guide(learner, self.objective, self.ranks, bool(self.shared_trunk))
