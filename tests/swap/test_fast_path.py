from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.nn import functional

from tests.support import flatten, logistic_stream, play
from torch_omni import SwapForecaster
from torch_omni.networks import MLP, Linear
from torch_omni.swap.dense_layout import find_layout

X, Y = logistic_stream(260)


class Typical(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(4, 6), nn.Linear(6, 1)

    def forward(self, x):
        return self.second(functional.relu(self.first(x))).squeeze(-1)


class Scaled(Typical):
    def forward(self, x):
        return 2 * self.second(self.first(x))


class Modal(Typical):
    def forward(self, x):
        return self.second(self.first(x + 1 if self.training else x))


class Counted(Typical):
    calls = 0

    def forward(self, x):
        self.calls += 1
        return self.second(self.first(x))


class Unused(Typical):
    def forward(self, x):
        return self.second(torch.cat([x, x[:, :2]], 1))


def chain(*activations):
    layers = [nn.Linear(4, 5, bias=False)]
    for activation in activations:
        layers += [activation, nn.Linear(5, 5)]
    return nn.Sequential(*layers, nn.Linear(5, 1))


def hooked():
    module = Typical()
    module.first.register_forward_hook(lambda _, inputs, output: output * 2)
    return module


def tied():
    layer = nn.Linear(4, 4)
    return nn.Sequential(layer, nn.ReLU(), layer, nn.Linear(4, 1))


@pytest.mark.parametrize(
    ("build", "options", "batch"),
    [
        (lambda: nn.Linear(4, 1), {}, 1),
        (lambda: Linear(4), {"link": "identity"}, 16),
        (lambda: MLP(4, (7, 3)), {}, 16),
        (Typical, {"guide": False}, 5),
        (Typical, {"reduction": "stationary", "horizon": 100}, 64),
        (Typical, {"shared_trunk": "trained"}, 16),
        (Typical, {"quantile": 0.8}, 16),
        (Typical, {"optimizer": partial(optim.Adagrad, lr=0.02, weight_decay=0.1)}, 16),
        (lambda: chain(nn.Tanh(), nn.GELU(), nn.SiLU()), {}, 16),
    ],
)
def test_the_fast_path_agrees_with_the_plain_one(build, options, batch):
    torch.manual_seed(0)
    module = build().double()
    fast, plain = (SwapForecaster(module, levels=6, groups=2, **options) for _ in range(2))
    for bank in filter(None, (plain.copies, plain.guide)):
        bank.layout = None
    y = 0.1 + 0.8 * Y * X[:, 3].sigmoid()
    extras = {"groups": X[:, 2:] > 0, "score": X[:, 2].sigmoid()}
    assert torch.equal(play(fast, X, y, batch, **extras), play(plain, X, y, batch, **extras))
    assert fast.copies._stacked is not None and plain.copies._stacked is None
    states = [flatten(one.state_dict()) for one in (fast, plain)]
    assert states[0].keys() == states[1].keys()
    for key, value in states[0].items():
        if isinstance(value, list):
            pair = [torch.tensor(state[key], dtype=torch.float64) for state in states]
            assert torch.allclose(*pair, atol=1e-8), key
        else:
            assert value == pytest.approx(states[1][key]), key


def test_work_kept_from_a_forecast_is_never_stale():
    torch.manual_seed(0)
    module = MLP(4).double()
    fast, plain = (SwapForecaster(module, levels=6) for _ in range(2))
    plain.copies.layout = plain.guide.layout = None
    x = X[:32].double()
    for forecaster in (fast, plain):
        first, second, third = (forecaster.predict(x * k) for k in (1, 2, 3))
        forecaster.update(third, Y[:32])
        forecaster.update(first[8:], Y[8:32])
        fourth = forecaster.predict(x)
        forecaster.update(second, Y[:32])
        forecaster.update(fourth, Y[:32])
    for pair in zip(fast.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(*pair)


@pytest.mark.parametrize(
    "build",
    [
        Scaled,
        Modal,
        Counted,
        Unused,
        hooked,
        tied,
        lambda: chain(nn.Dropout()),
        lambda: chain(nn.LeakyReLU()),
        lambda: chain(nn.GELU("tanh")),
        lambda: chain(nn.ReLU()).requires_grad_(False),
        lambda: nn.Sequential(nn.ReLU(), nn.Linear(4, 1)),
        lambda: nn.Sequential(nn.Linear(4, 2), nn.Flatten(0)),
    ],
)
def test_a_module_that_does_anything_else_takes_the_plain_path(build):
    assert find_layout(build()) is None


def test_an_optimiser_that_the_fast_path_lacks_takes_the_plain_path():
    for optimizer in (optim.Adam, partial(optim.Adagrad, lr_decay=0.1)):
        forecaster = SwapForecaster(Typical(), levels=4, optimizer=optimizer)
        play(forecaster, X[:16], Y[:16])
        assert forecaster.copies._stacked is None
