"""A small network for images."""

from collections.abc import Sequence

from torch import Tensor, nn

from torch_omni.networks.dense import zeroed_output

_POOLED_SIDE = 7


class CNN(nn.Module):
    """Strided convolutions and one hidden layer, for (batch, in_channels, height, width)."""

    def __init__(
        self,
        in_channels: int = 1,
        channels: Sequence[int] = (16, 32),
        hidden: int = 64,
        outputs: int = 1,
    ) -> None:
        super().__init__()
        widths = [in_channels, *channels]
        self.convolutions = nn.Sequential()
        for before, after in zip(widths, channels, strict=False):
            self.convolutions.extend([nn.Conv2d(before, after, 5, stride=2, padding=2), nn.ReLU()])
        self.pool = nn.AdaptiveAvgPool2d(_POOLED_SIDE)
        self.body = nn.Sequential(
            nn.Flatten(),
            nn.Linear(widths[-1] * _POOLED_SIDE**2, hidden),
            nn.LayerNorm(hidden),
            nn.ReLU(),
        )
        self.head = zeroed_output(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        maps = self.convolutions(x)
        if maps.shape[-2:] != (_POOLED_SIDE, _POOLED_SIDE):
            maps = self.pool(maps)
        return self.head(self.body(maps))
