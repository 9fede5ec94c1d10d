"""The fast path: all copies of a dense network in one array, stepped in one AdaGrad call."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor, nn, optim
from torch.optim.adagrad import adagrad

from torch_omni.oracles.closure import FIRST_GROUP, GAIN, SCALE, SHIFT
from torch_omni.oracles.gradient import GradientLearner
from torch_omni.oracles.objectives import Objective
from torch_omni.protocol.team import Team
from torch_omni.swap.bank import Batch
from torch_omni.swap.dense_layout import Layout
from torch_omni.swap.segments import Segments


def _through_torch(operation: Callable[..., Tensor]) -> Callable[..., np.ndarray]:
    return lambda *arrays: operation(*map(torch.from_numpy, arrays)).numpy()


# name: (function of the input, gradient given the gradient above and the input)
_ACTIVATIONS: dict[str | None, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]] = {
    None: (lambda a: a, lambda grad, a: grad),
    "relu": (lambda a: np.maximum(a, 0), lambda grad, a: grad * (a > 0)),
    "tanh": (np.tanh, lambda grad, a: grad * (1 - np.tanh(a) ** 2)),
    "silu": (_through_torch(nn.functional.silu), _through_torch(torch.ops.aten.silu_backward)),
    "gelu": (_through_torch(nn.functional.gelu), _through_torch(torch.ops.aten.gelu_backward)),
}


@dataclass
class _Layer:
    """Where a linear layer lies in a learner's row, and a (learners, out, in) view of it."""

    weight: np.ndarray
    weight_at: slice
    bias: np.ndarray | None
    bias_at: slice | None
    activation: str | None


class StackedLearners:
    """Holds the learners' parameters and AdaGrad sums as rows of two arrays.

    The learners' own tensors become views of those rows, so this holds no state of its own,
    and saved state is the same on either path.
    """

    @staticmethod
    def supports(learner: GradientLearner) -> bool:
        optimizer, groups = learner.optimizer, learner.optimizer.param_groups
        return (
            type(optimizer) is optim.Adagrad
            and len(groups) == 1
            and len(groups[0]["params"]) == len(learner.trainable)
            and not groups[0]["lr_decay"]
            and learner.coefficients.dtype in (torch.float32, torch.float64)
        )

    @torch.inference_mode(False)
    def __init__(self, learners: list[GradientLearner], layout: Layout) -> None:
        first = learners[0]
        edges = [0, *accumulate(p.numel() for p in first.trainable)]
        places = [slice(start, stop) for start, stop in pairwise(edges)]
        values = first.coefficients.new_empty(len(learners), edges[-1])
        sums, steps = torch.empty_like(values), torch.empty(len(learners), len(places))
        for row, learner in enumerate(learners):
            for column, (parameter, at) in enumerate(zip(learner.trainable, places, strict=True)):
                state = learner.optimizer.state[parameter]
                parameter.data = values[row, at].view_as(parameter).copy_(parameter.data)
                state["sum"] = sums[row, at].view_as(parameter).copy_(state["sum"])
                state["step"] = steps[row, column].copy_(state["step"])
        self._value_rows, self._sum_rows, self._steps = list(values), list(sums), steps.numpy()
        self._settings = first.optimizer.param_groups[0]
        array = values.numpy()
        place = {id(p): at for p, at in zip(first.trainable, places, strict=True)}

        def locate(name: str, activation: str | None) -> _Layer:
            linear = first.module.get_submodule(name)
            assert isinstance(linear, nn.Linear)
            weight_at, bias_at = place[id(linear.weight)], place.get(id(linear.bias))
            weight = array[:, weight_at].reshape(len(learners), *linear.weight.shape)
            bias = None if bias_at is None else array[:, bias_at]
            return _Layer(weight, weight_at, bias, bias_at, activation)

        self._chains = [[locate(*layer) for layer in layout.layers]]
        if layout.skip is not None:
            self._chains.append([locate(layout.skip, None)])
        self._coefficients_at = place[id(first.coefficients)]
        self._coefficients = array[:, self._coefficients_at]
        self._group_weights = self._coefficients[:, None, FIRST_GROUP:]
        self._grow_gradients(1)
        self._unused_step = torch.ones(())  # It only matters with lr_decay.

    def _grow_gradients(self, rows: int) -> None:
        gradients = self._value_rows[0].new_empty(rows, len(self._value_rows[0]))
        self._gradients, self._gradient_rows = gradients.numpy(), list(gradients)

    def _forward(
        self, batch: Batch, segments: Segments, rows: np.ndarray, lead: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[list[tuple[np.ndarray, np.ndarray]]]]:
        """Return raw outputs, f(x), the groups, and each layer's input and pre-activation."""
        dtype = self._coefficients.dtype
        x = batch.x.numpy()[rows].astype(dtype, copy=False)
        output, tapes = np.zeros(len(rows), dtype), []
        for chain in self._chains:
            hidden, tape = x, []
            for layer in chain:
                before = segments.multiply(hidden, layer.weight)
                if layer.bias is not None:
                    before += layer.bias[segments.learner]
                tape.append((hidden, before))
                hidden = _ACTIVATIONS[layer.activation][0](before)
            output += hidden[:, 0]
            tapes.append(tape)
        affine = self._coefficients[segments.learner, :FIRST_GROUP]
        raw = affine[:, SCALE] * output + affine[:, SHIFT] + affine[:, GAIN] * lead
        groups = batch.groups[rows].astype(dtype, copy=False)
        if groups.size:
            raw += segments.multiply(groups, self._group_weights)[:, 0]
        return raw, output, groups, tapes

    @np.errstate(all="ignore")  # The bank reports what is not finite.
    def evaluate(
        self, batch: Batch, learner: np.ndarray, rows: np.ndarray, lead: np.ndarray
    ) -> np.ndarray:
        segments = Segments(learner)
        raw = np.empty(len(rows))
        order = segments.order
        raw[order] = self._forward(batch, segments, rows[order], lead[order])[0]
        return raw

    @np.errstate(all="ignore")
    def learn(
        self,
        batch: Batch,
        learner: np.ndarray,
        lead: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
        objective: Objective,
        team: Team,
    ) -> int | None:
        """Step each learner on its rows. If a gradient is not finite, return whose, and stop."""
        used = sorted(set(learner.tolist()))
        if len(used) > len(self._gradients):
            self._grow_gradients(min(2 * len(used), len(self._value_rows)))
        gradients = self._gradients[: len(used)]
        share = team.share(len(y))
        segments = Segments(learner[share], used)
        rows = share[segments.order]
        raw, output, groups, tapes = self._forward(batch, segments, rows, lead[rows])
        slope = (weight[rows] * objective.slope(raw, y[rows])).astype(gradients.dtype)
        terms = np.column_stack([output, np.ones_like(output), lead[rows].astype(slope.dtype)])
        coefficients = gradients[:, self._coefficients_at]
        coefficients[:, :FIRST_GROUP] = segments.totals(slope[:, None] * terms)
        if groups.shape[1]:
            segments.outer_products(slope[:, None], groups, coefficients[:, FIRST_GROUP:])
        top = (slope * self._coefficients[segments.learner, SCALE])[:, None]
        for chain, tape in zip(self._chains, tapes, strict=True):
            grad = top
            for layer, (hidden, before) in zip(reversed(chain), reversed(tape), strict=True):
                grad = _ACTIVATIONS[layer.activation][1](grad, before)
                segments.outer_products(grad, hidden, gradients[:, layer.weight_at])
                if layer.bias_at is not None:
                    gradients[:, layer.bias_at] = segments.totals(grad)
                if layer is not chain[0]:
                    grad = segments.multiply(grad, layer.weight.transpose(0, 2, 1))
        if team.size > 1:
            team.add_up(torch.from_numpy(gradients))
        # AdaGrad squares the gradient, so its square must be finite too.
        finite = np.isfinite(np.vecdot(gradients, gradients))
        if not finite.all():
            return used[finite.argmin()]
        self._step(used)
        return None

    def _step(self, used: list[int]) -> None:
        self._steps[used] += 1
        adagrad(
            [self._value_rows[index] for index in used],
            self._gradient_rows[: len(used)],
            [self._sum_rows[index] for index in used],
            [self._unused_step] * len(used),
            fused=True,
            **{key: self._settings[key] for key in _ADAGRAD_SETTINGS},
        )


_ADAGRAD_SETTINGS = ("lr", "weight_decay", "lr_decay", "eps", "maximize")
