"""A bank of modules trained by gradient descent: the plain path, which suits any module."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any, Self

import numpy as np
import torch

from torch_omni.core.draws import private_rng
from torch_omni.core.inputs import take_rows
from torch_omni.core.ranks import Ranks
from torch_omni.oracles.adagrad import is_plain_adagrad
from torch_omni.oracles.anatomy import ends_in_sigmoid
from torch_omni.oracles.gradient import GradientLearner
from torch_omni.oracles.objectives import Objective
from torch_omni.swap.bank import Bank, Batch, split_by_learner
from torch_omni.swap.dense_layout import find_layout
from torch_omni.swap.stacked import StackedLearners
from torch_omni.swap.summing import sum_over_ranks

SIGMOID_WARNING = (
    "The module ends in a sigmoid, but the forecaster expects a logit and applies its own. "
    "Remove that sigmoid, or pass link='identity'."
)


class GradientBank(Bank):
    """Runs each learner through autograd and its own optimiser, unless a fast path fits."""

    members: list[GradientLearner]

    def __init__(
        self, learners: Iterable[GradientLearner], label: str, objective: Objective, ranks: Ranks
    ) -> None:
        super().__init__(learners, label)
        self.objective = objective
        self.ranks = ranks
        self.layout = find_layout(self.members[0].module)
        self._stacked: StackedLearners | None = None
        self._looked_for_sigmoid = not objective.sigmoid

    def _fast_path(self, batch: Batch) -> StackedLearners | None:
        if self.layout is None or not self.layout.fits(batch.x):
            return None
        first = self.members[0]
        if self._stacked is None and is_plain_adagrad(first.optimizer, first.trainable):
            self._stacked = StackedLearners(self.members, self.layout)
        return self._stacked

    @np.errstate(all="ignore")  # What is not finite is reported, with its round.
    def _evaluate(
        self, batch: Batch, learner: np.ndarray, rows: np.ndarray, lead: np.ndarray
    ) -> np.ndarray:
        if stacked := self._fast_path(batch):
            return stacked.evaluate(batch, learner, rows, lead)
        raw = np.empty(len(rows))
        device = self.members[0].coefficients.device
        with torch.no_grad(), private_rng(batch.seed, batch.rounds[0], device=device):
            for index, at in split_by_learner(learner):
                x, groups = take_rows(batch.x, rows[at]), batch.groups[rows[at]]
                raw[at] = self.members[index](x, lead[at], groups)[0]
        return raw

    @np.errstate(all="ignore")
    def learn(
        self, batch: Batch, learner: np.ndarray, lead: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> None:
        if stacked := self._fast_path(batch):
            failed = stacked.learn(batch, learner, lead, y, weight, self.objective, self.ranks)
            if failed is not None:
                raise self.diverged(failed, batch.rounds[learner == failed][0], "gradient")
            return
        if not self._looked_for_sigmoid:
            self._look_for_sigmoid(batch)

        def backward(index: int, rows: np.ndarray) -> float:
            member = self.members[index]
            member.clear_gradients()
            total = 0.0
            mine = rows if self.ranks.size == 1 else rows[owners[rows] == self.ranks.rank]
            if len(mine):
                key = (batch.seed, batch.rounds[mine[0]], index, len(self))
                with member.learning(len(mine)), private_rng(*key, device=device):
                    raw, back = member(take_rows(batch.x, mine), lead[mine], batch.groups[mine])
                    back(weight[mine] * self.objective.slope(raw, y[mine]))
                total = float(weight[mine] @ self.objective.loss(raw, y[mine]))
            if self.ranks.size > 1:
                leader = int(np.bincount(owners[rows]).argmax())
                total = sum_over_ranks(member, total, leader, self.ranks)
            return total

        owners, device = self.ranks.owners(len(y)), self.members[0].coefficients.device
        lessons = list(split_by_learner(learner))
        try:
            # No learner steps until every gradient is known to be sound.
            for index, rows in lessons:
                backward(index, rows)
                if not self.members[index].gradient_is_finite():
                    raise self.diverged(index, batch.rounds[rows[0]], "gradient")
            for index, rows in lessons:
                self.members[index].step(partial(backward, index, rows))
        finally:
            for index, _ in lessons:
                self.members[index].clear_gradients()

    def _look_for_sigmoid(self, batch: Batch) -> None:
        self._looked_for_sigmoid = True
        member = self.members[0]
        with torch.enable_grad(), private_rng(0, device=member.coefficients.device):
            output = member.evaluate(take_rows(batch.x, np.arange(1)), 1)
        if ends_in_sigmoid(output):
            warnings.warn(SIGMOID_WARNING, stacklevel=1)

    # The fast path shares memory with the learners. Whatever replaces their tensors drops it,
    # and the next call builds it again.

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self._stacked = None
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._stacked = None
        super()._load_from_state_dict(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_stacked": None}
