"""Networks for rows of features."""

from collections.abc import Sequence

from torch import Tensor, nn


def zeroed_output(in_features: int, outputs: int = 1, bias: bool = True) -> nn.Linear:
    layer = nn.Linear(in_features, outputs, bias=bias)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Linear(nn.Module):
    """A linear function of (batch, ...) inputs with `in_features` numbers per row."""

    def __init__(self, in_features: int, outputs: int = 1) -> None:
        super().__init__()
        self.head = zeroed_output(in_features, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(x.flatten(1))


class MLP(nn.Module):
    """ReLU layers beside a linear skip, so that each feature has a direct weight."""

    def __init__(self, in_features: int, hidden: Sequence[int] = (32,), outputs: int = 1) -> None:
        super().__init__()
        widths = [in_features, *hidden]
        self.skip = zeroed_output(in_features, outputs, bias=False)
        self.body = nn.Sequential()
        for before, after in zip(widths, hidden, strict=False):
            self.body.extend([nn.Linear(before, after), nn.ReLU()])
        self.head = zeroed_output(widths[-1], outputs)

    def forward(self, x: Tensor) -> Tensor:
        x = x.flatten(1)
        return self.head(self.body(x)) + self.skip(x)
