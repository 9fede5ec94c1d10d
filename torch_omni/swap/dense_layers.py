"""The layers of the fast path, forward and backward, in NumPy."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.oracles.dropout import Masks
from torch_omni.swap.segments import Segments

# Maps the id of a parameter of the first copy to (copies, *shape), its value or gradient in all.
Stacked = dict[int, np.ndarray]
# Takes the slope above, the gradients to fill, and whether the slope below is wanted.
Back = Callable[[np.ndarray, Stacked, bool], np.ndarray]
Result = tuple[np.ndarray, Back]


class Pass(NamedTuple):
    """What the layers of one pass share. `masks` is None in evaluation mode."""

    values: Stacked
    segments: Segments
    masks: Masks | None
    dropouts: Iterator[int]


def _linear(layer: Any, x: np.ndarray, run: Pass) -> Result:
    segments, weight, bias = run.segments, layer._parameters["weight"], layer._parameters["bias"]
    output = segments.multiply(x, run.values[id(weight)])
    if bias is not None:
        output += segments.spread(run.values[id(bias)])

    def back(slope: np.ndarray, grads: Stacked, further: bool) -> np.ndarray:
        segments.outer_products(slope, x, grads[id(weight)])
        if bias is not None:
            grads[id(bias)][...] = segments.totals(slope)
        return (
            segments.multiply(slope, run.values[id(weight)].transpose(0, 2, 1))
            if further
            else slope
        )

    return output, back


def _layer_norm(layer: Any, x: np.ndarray, run: Pass) -> Result:
    segments, weight, bias = run.segments, layer.weight, layer.bias
    centred = x - x.mean(1, keepdims=True)
    inverse = (np.vecdot(centred, centred)[:, None] / x.shape[1] + layer.eps) ** -0.5
    unit = centred * inverse
    gain = 1 if weight is None else segments.spread(run.values[id(weight)])

    def back(slope: np.ndarray, grads: Stacked, further: bool) -> np.ndarray:
        if weight is not None:
            grads[id(weight)][...] = segments.totals(slope * unit)
        if bias is not None:
            grads[id(bias)][...] = segments.totals(slope)
        slope = slope * gain
        along = np.vecdot(slope, unit)[:, None] / x.shape[1]
        return (slope - slope.mean(1, keepdims=True) - unit * along) * inverse

    return unit * gain + (0 if bias is None else segments.spread(run.values[id(bias)])), back


def _scaled(x: np.ndarray, factor: Any) -> Result:
    return x * factor, lambda slope, *_: slope * factor


def _dropout(layer: Any, x: np.ndarray, run: Pass) -> Result:
    if run.masks is None:
        return _scaled(x, 1)
    return _scaled(x, run.masks(next(run.dropouts), x.shape[1:], layer.p)[run.segments.rows])


def _through_torch(forward: Callable[..., Tensor], backward: Callable[..., Tensor]) -> Any:
    def activation(layer: Any, x: np.ndarray, run: Pass) -> Result:
        given = torch.from_numpy(x)
        return forward(given).numpy(), lambda s, *_: backward(torch.from_numpy(s), given).numpy()

    return activation


LAYERS: dict[type, Callable[[Any, np.ndarray, Pass], Result]] = {
    nn.Linear: _linear,
    nn.LayerNorm: _layer_norm,
    nn.Dropout: _dropout,
    nn.ReLU: lambda layer, x, run: (np.maximum(x, 0), lambda slope, *_: slope * (x > 0)),
    nn.LeakyReLU: lambda layer, x, run: _scaled(
        x, np.where(x > 0, x.dtype.type(1), layer.negative_slope)
    ),
    nn.Tanh: lambda layer, x, run: (np.tanh(x), lambda slope, *_: slope * (1 - np.tanh(x) ** 2)),
    nn.SiLU: _through_torch(nn.functional.silu, torch.ops.aten.silu_backward),
    nn.GELU: _through_torch(nn.functional.gelu, torch.ops.aten.gelu_backward),
}
