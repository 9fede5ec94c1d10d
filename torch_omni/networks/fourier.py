"""A network for tables that is trained by replay."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

_MOST_FREQUENCIES = 4
_MOST_WAVES = 128
_WAVE_SIZE = 0.5
_WAVE_DECAY = 0.7  # Each octave is smaller than the last, so that smooth fits come first.
_INDICATOR_SIZE = 0.2
_STALE_EVERY = 7
_FULL_SHRINK_INPUTS = 1200


class FourierMLP(nn.Module):
    """Maps (batch, in_features) to (batch, outputs), with sines and cosines of the ranks.

    Args:
        in_features: The number of inputs.
        outputs: The number of outputs.
        ranks: The inputs that lie in [-1, 1] and get Fourier features: fewer each if there are
            many. The inputs before them are mostly indicators, which are easy to memorise, so
            they are scaled down.
        recent: The inputs that are 0 when a run is served frozen. Training sets them to 0 in a
            share of the rows, so that the network also learns to do without them.
        hidden: The widths of the hidden layers.
    """

    frequencies: Tensor
    phases: Tensor
    sizes: Tensor

    def __init__(
        self,
        in_features: int,
        outputs: int = 1,
        ranks: range = range(0),
        recent: range = range(0),
        hidden: Sequence[int] = (64, 64),
    ) -> None:
        super().__init__()
        self._ranks, self._recent = (slice(part.start, part.stop) for part in (ranks, recent))
        count = min(_MOST_FREQUENCIES, _MOST_WAVES // max(1, 2 * len(ranks)))
        octaves = torch.arange(count).repeat(2)[:, None]
        wave_sizes = (_WAVE_SIZE * _WAVE_DECAY**octaves).repeat_interleave(len(ranks))
        sizes = torch.cat([torch.ones(in_features), wave_sizes])
        sizes[: ranks.start] = _INDICATOR_SIZE
        constants = {
            "frequencies": math.pi / 2 * 2.0**octaves,
            "phases": torch.tensor([0.0] * count + [math.pi / 2] * count)[:, None],
            "sizes": sizes,
        }
        for name, constant in constants.items():
            self.register_buffer(name, constant, persistent=False)
        widths = [len(sizes), *hidden]
        self.layers = nn.ModuleList(map(nn.Linear, widths, [*hidden, outputs]))
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        waves = torch.addcmul(self.phases, x[:, None, self._ranks], self.frequencies).sin()
        x = torch.cat([x, waves.flatten(1)], dim=1).mul_(self.sizes)
        if self.training:
            # Replay has drawn the rows at random already.
            x[_STALE_EVERY - 1 :: _STALE_EVERY, self._recent] = 0
        *body, head = self.layers
        for layer in body:
            x = layer(x).relu_()
        return head(x)

    @torch.no_grad()
    def shrink_inputs(self, amount: float) -> None:
        """A group lasso step, which drops the inputs that do not help. Replay calls it.

        The root mean square of each input's weights falls by `amount`, and stops at 0. It falls
        by less in a narrow table, where few inputs can seem to help by chance.
        """
        weight = next(self.parameters())
        amount *= min(1.5, (weight.shape[1] / _FULL_SHRINK_INPUTS) ** 0.5)
        size = weight.square().mean(0).sqrt_()
        weight.mul_(1 - amount / size.clamp_(min=amount))
