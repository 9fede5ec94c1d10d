"""The fast path: all copies of a dense network in one array, stepped in one AdaGrad call."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.core.ranks import Ranks
from torch_omni.oracles.adagrad import fused_step
from torch_omni.oracles.closure import FIRST_GROUP, GAIN, SCALE, SHIFT
from torch_omni.oracles.gradient import GradientLearner
from torch_omni.oracles.objectives import Objective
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


# Up to this many learners, one product of all rows with all of them beats gathering weights.
_FEW_LEARNERS = 64
# Each hidden layer's input and its output before the activation.
_Tape = list[tuple[np.ndarray, np.ndarray]]
T = TypeVar("T")


@dataclass
class _Layer:
    """Where a linear layer lies in a learner's row, and a (learners, out, in) view of it."""

    weight: np.ndarray
    weight_at: slice
    bias: np.ndarray | None = None
    bias_at: slice | None = None
    activation: str | None = None


class StackedLearners:
    """Holds the learners' parameters and AdaGrad sums as rows of two arrays.

    The learners' own tensors become views of those rows, so this holds no state of its own,
    and saved state is the same on either path. The arithmetic is in NumPy, whose calls cost a
    fraction of torch's at these sizes.
    """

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
        self._values, self._sums, self._steps = values.numpy(), sums.numpy(), steps.numpy()
        self._gradients = np.empty_like(self._values[:1])
        self._remembered_input: Tensor | None = None
        self._remembered: dict[object, object] = {}
        self._settings = first.optimizer.param_groups[0]
        place = {id(p): at for p, at in zip(first.trainable, places, strict=True)}

        def locate(name: str, activation: str | None = None) -> _Layer:
            linear = first.module.get_submodule(name)
            assert isinstance(linear, nn.Linear)
            weight_at, bias_at = place[id(linear.weight)], place.get(id(linear.bias))
            weight = self._values[:, weight_at].reshape(len(learners), *linear.weight.shape)
            bias = None if bias_at is None else self._values[:, bias_at]
            return _Layer(weight, weight_at, bias, bias_at, activation)

        self._chain = [locate(*layer) for layer in layout.layers]
        self._skip = None if layout.skip is None else locate(layout.skip)
        start, stop = place[id(first.coefficients)].start, place[id(first.coefficients)].stop
        self._affine_at, groups_at = (
            slice(start, start + FIRST_GROUP),
            slice(start + FIRST_GROUP, stop),
        )
        self._affine = self._values[:, self._affine_at]
        self._groups = _Layer(self._values[:, None, groups_at], groups_at)

    def _once(self, batch: Batch, key: object, compute: Callable[[], T]) -> T:
        """Compute once for a batch's search and its update, unless a step comes between."""
        if batch.x is not self._remembered_input:
            self._remembered_input, self._remembered = batch.x, {}
        if key not in self._remembered:
            self._remembered[key] = compute()
        return cast(T, self._remembered[key])

    def _direct(
        self, layer: _Layer, inputs: np.ndarray, batch: Batch, learner: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """The output of a layer that maps the batch's own `inputs` straight to one number."""
        if len(self._values) > _FEW_LEARNERS:
            output = np.vecdot(inputs[rows], layer.weight[learner, 0])
        else:
            products = self._once(batch, id(layer), lambda: inputs @ layer.weight[:, 0].T)
            output = products[rows, learner]
        return output if layer.bias is None else output + layer.bias[learner, 0]

    def _network(
        self, batch: Batch, segments: Segments, rows: np.ndarray
    ) -> tuple[np.ndarray, _Tape]:
        """Return f(x) of the sorted `rows`, and what its gradient needs."""
        x, tape = batch.array, []
        output = np.zeros(len(rows), x.dtype)
        if self._chain:
            hidden = x.take(rows, 0)
            for layer in self._chain:
                before = segments.multiply(hidden, layer.weight)
                if layer.bias is not None:
                    before += segments.spread(layer.bias)
                tape.append((hidden, before))
                hidden = _ACTIVATIONS[layer.activation][0](before)
            output = hidden[:, 0]
        if self._skip is not None:
            output = output + self._direct(self._skip, x, batch, segments.learner, rows)
        return output, tape

    def _forward(
        self, batch: Batch, segments: Segments, rows: np.ndarray, lead: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, _Tape]:
        """Return the raw outputs of the sorted `rows`, with what `_network` gives."""
        network = partial(self._network, batch, segments, rows)
        # A lone learner's rows are in order, so a full count of them is the whole batch.
        whole = len(self._values) == 1 and len(rows) == len(batch.rounds)
        output, tape = self._once(batch, "network", network) if whole else network()
        affine = segments.spread(self._affine)
        raw = affine[:, SCALE] * output + affine[:, SHIFT] + affine[:, GAIN] * lead
        if batch.groups.size:
            raw += self._direct(self._groups, batch.groups, batch, segments.learner, rows)
        return raw, output, tape

    def evaluate(
        self, batch: Batch, learner: np.ndarray, rows: np.ndarray, lead: np.ndarray
    ) -> np.ndarray:
        segments = Segments(learner)
        raw, order = np.empty(len(rows)), segments.order
        raw[order] = self._forward(batch, segments, rows[order], lead[order])[0]
        return raw

    def learn(
        self,
        batch: Batch,
        learner: np.ndarray,
        lead: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
        objective: Objective,
        ranks: Ranks,
    ) -> int | None:
        """Step each learner on its rows. If a gradient is not finite, return whose, and stop."""
        used = np.bincount(learner).nonzero()[0]
        if len(used) > len(self._gradients):
            self._gradients = np.empty_like(self._values[: 2 * len(used)])
        gradients, x = self._gradients[: len(used)], batch.array
        share = ranks.share(len(y))
        segments = Segments(learner[share], used)
        rows = share[segments.order]
        raw, output, tape = self._forward(batch, segments, rows, lead[rows])
        # Row k of `slopes` holds the loss's slope for each row that learner k was given.
        slope = (weight[rows] * objective.slope(raw, y[rows])).astype(x.dtype)
        slopes = np.zeros((len(used), len(y)), x.dtype)
        slopes[segments.position, rows] = slope
        terms = np.zeros((len(y), FIRST_GROUP), x.dtype)
        terms[rows, SCALE], terms[:, SHIFT], terms[:, GAIN] = output, 1, lead
        gradients[:, self._affine_at] = slopes @ terms
        if batch.groups.size:
            gradients[:, self._groups.weight_at] = slopes @ batch.groups
        if (skip := self._skip) is not None:
            slopes *= self._affine[used, SCALE, None]
            gradients[:, skip.weight_at] = slopes @ x
            if skip.bias_at is not None:
                gradients[:, skip.bias_at] = slopes.sum(1, keepdims=True)
        grad = (slope * self._affine[segments.learner, SCALE])[:, None]
        for layer, (hidden, before) in zip(reversed(self._chain), reversed(tape), strict=True):
            grad = _ACTIVATIONS[layer.activation][1](grad, before)
            segments.outer_products(grad, hidden, gradients[:, layer.weight_at])
            if layer.bias_at is not None:
                gradients[:, layer.bias_at] = segments.totals(grad)
            if layer is not self._chain[0]:
                grad = segments.multiply(grad, layer.weight.transpose(0, 2, 1))
        if ranks.size > 1:
            ranks.add_up(torch.from_numpy(gradients))
        # AdaGrad squares the gradient, so its square must be finite too.
        finite = np.isfinite(np.vecdot(gradients, gradients))
        if not finite.all():
            return int(used[finite.argmin()])
        self._step(used.tolist())
        return None

    def _step(self, used: list[int]) -> None:
        """One fused call, with one tensor for each run of neighbouring learners."""
        self._remembered_input, self._remembered = None, {}
        breaks = [k for k in range(1, len(used)) if used[k] != used[k - 1] + 1]
        values, gradients, sums = [], [], []
        for start, stop in pairwise([0, *breaks, len(used)]):
            run = slice(used[start], used[stop - 1] + 1)
            self._steps[run] += 1
            values.append(torch.from_numpy(self._values[run]))
            gradients.append(torch.from_numpy(self._gradients[start:stop]))
            sums.append(torch.from_numpy(self._sums[run]))
        fused_step(values, gradients, sums, self._settings)
