from functools import partial

import pytest
import torch
from torch import nn, optim

from tests.support import logistic_stream, play, small_network, snapshot
from torch_omni import SwapForecaster, check_oracle
from torch_omni.errors import DivergenceError, InputError
from torch_omni.networks import CNN, MLP, Linear

X, Y = logistic_stream(2560)
TOKENS = (X[:, :1] * 2).round().clamp(-4, 4).long() + 4


class Custom(nn.Module):
    """`function(layers, x)` as a module."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(self.layers, x)


class TwoArguments(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(4, 1)

    def forward(self, left, right):
        return self.head(torch.cat([left, right], 1))


def stack(*layers):
    return nn.Sequential(nn.Linear(4, 8), *layers, nn.ReLU(), nn.Linear(8, 1))


def embedding():
    return nn.Sequential(nn.Embedding(9, 3, sparse=True), nn.Flatten(), nn.Linear(3, 1))


def lazy():
    return nn.Sequential(nn.LazyLinear(8), nn.LazyBatchNorm1d(), nn.ReLU(), nn.LazyLinear(1))


def half_frozen():
    # Wide enough that its random features still carry the signal.
    module = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 1))
    module[0].requires_grad_(False)
    return module


def transformer(batch_first=True):
    layer = nn.TransformerEncoderLayer(2, 1, 8, batch_first=batch_first, norm_first=True)
    return nn.Sequential(layer, nn.Flatten(), nn.Linear(4, 1))


def lstm():
    layers = nn.LSTM(2, 8, batch_first=True), nn.Linear(8, 1)
    return Custom(lambda m, x: m[1](m[0](x)[0][:, -1]), *layers)


SPLIT = {"left": X[:, :2], "right": X[:, 2:]}
NETWORKS = {
    "linear": (lambda: Linear(4), X),
    "mlp": (lambda: MLP(4), X),
    "cnn": (lambda: CNN(1, (4,), 8), X[:, 0].reshape(-1, 1, 1, 1).expand(-1, 1, 6, 6)),
    "batch norm": (lambda: stack(nn.BatchNorm1d(8)), X),
    "dropout": (lambda: stack(nn.Dropout(0.2)), X),
    "lstm": (lstm, X.reshape(-1, 2, 2).flip(1)),
    "transformer": (transformer, X.reshape(-1, 2, 2)),
    "sparse embedding": (embedding, TOKENS),
    "lazy": (lazy, X),
    "half frozen": (half_frozen, X),
    "dict": (lambda: Custom(lambda m, x: m[0](x["left"]), nn.Linear(2, 1)), SPLIT),
    "tuple": (lambda: Custom(lambda m, x: m[0](x[0]), nn.Linear(2, 1)), (X[:, :2], TOKENS)),
    "dict as keywords": (TwoArguments, SPLIT),
    "tuple as arguments": (TwoArguments, tuple(SPLIT.values())),
    "bare squeeze": (lambda: Custom(lambda m, x: m[0](x).squeeze(), nn.Linear(4, 1)), X),
    "no last linear layer": (lambda: Custom(lambda m, x: m[0](x).sum(1), nn.Linear(4, 2)), X),
    "no parameters": (lambda: Custom(lambda m, x: x[:, 0]), X),
    "float64": (lambda: stack().double(), X.double()),
    "final sigmoid": (lambda: nn.Sequential(stack(), nn.Sigmoid(), nn.Flatten(0)), X),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_network_passes_the_check_and_learns_in_batches_and_row_by_row(name):
    torch.manual_seed(0)
    build, x = NETWORKS[name]
    module = build()
    check_oracle(module, x)
    forecaster = SwapForecaster(module, levels=6)
    values = play(forecaster, x, Y, batch=64)
    assert ((values - Y)[1600:] ** 2).mean() < 0.21  # A constant gets 0.25.
    assert play(forecaster, x, Y[:3], batch=1).shape == (3,)


@pytest.mark.parametrize(
    "optimizer",
    [
        optim.Adam,
        optim.RMSprop,
        optim.Adafactor,
        optim.SparseAdam,
        partial(optim.LBFGS, max_iter=2),
    ],
)
def test_any_optimiser_takes_dense_and_sparse_gradients(optimizer):
    forecaster = SwapForecaster(embedding(), levels=3, optimizer=optimizer)
    before = forecaster.predict(TOKENS).guide
    play(forecaster, TOKENS[:128], Y[:128], batch=64)
    assert ((forecaster.predict(TOKENS).guide - Y) ** 2).mean() < ((before - Y) ** 2).mean()


def test_frozen_parameters_never_move():
    module = half_frozen()
    forecaster = SwapForecaster(module, levels=4, optimizer=optim.AdamW)
    play(forecaster, X[:64], Y[:64])
    for learner in (*forecaster.guide, *forecaster.copies):
        assert torch.equal(learner.module[0].weight, module[0].weight)


@pytest.mark.parametrize("name", ["batch norm", "no last linear layer"])
def test_copies_start_at_no_correction(name):
    forecast = SwapForecaster(NETWORKS[name][0](), levels=64).predict(X[:50] / 4)
    assert torch.allclose(forecast.mean, forecast.guide, atol=1e-5)


def test_a_lazy_module_takes_its_shapes_from_saved_state():
    original = SwapForecaster(lazy(), levels=4)
    play(original, X[:64], Y[:64])
    restored = SwapForecaster(lazy(), levels=4)
    restored.load_state_dict(original.state_dict())
    assert torch.equal(play(original, X[:64], Y[:64]), play(restored, X[:64], Y[:64]))


@pytest.mark.parametrize("optimizer", [None, optim.Adam])
def test_to_moves_parameters_optimiser_state_and_held_forecasts(optimizer):
    forecaster = SwapForecaster(small_network(), levels=4, optimizer=optimizer)
    play(forecaster, X[:64], Y[:64])
    held = forecaster.predict(X[:8])
    forecaster.to(torch.float64).update(held, Y[:8])
    assert play(forecaster, X[:32], Y[:32]).dtype == torch.float64
    assert forecaster.grid.tolist() == forecaster.points.tolist()
    states = forecaster.guide[0].optimizer.state.values()
    assert {v.dtype for s in states for k, v in s.items() if k != "step"} == {torch.float64}


@pytest.mark.parametrize("mode", ["trained", "frozen"])
def test_a_shared_trunk_is_held_once(mode):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(4, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 1))
    forecaster = SwapForecaster(module, levels=6, shared_trunk=mode)
    values = play(forecaster, X, Y, batch=32)
    assert ((values - Y)[320:] ** 2).mean() < 0.2
    assert all(type(copy.module) is nn.Linear for copy in forecaster.copies)
    assert any(copy.module.weight.any() for copy in forecaster.copies)
    unchanged = snapshot(forecaster.guide[0].module[:3]) == snapshot(module[:3])
    assert unchanged == (mode == "frozen")


def test_a_sigmoid_that_cannot_be_removed_is_named():
    module = Custom(lambda m, x: m[0](x).sigmoid().squeeze(1), nn.Linear(4, 1))
    with pytest.warns(UserWarning, match="ends in a sigmoid"):
        play(SwapForecaster(module, levels=2), X[:8], Y[:8])
    check_oracle(module, X, link="identity")


def test_divergence_names_the_round_and_the_copy_and_steps_nothing():
    forecaster = SwapForecaster(small_network(), levels=4, guide=False)
    play(forecaster, X[:32], Y[:32])
    forecast = forecaster.predict(X[:8])
    broken = forecast.copy[0].item()
    forecaster.copies[broken].module[0].weight.data.fill_(float("nan"))
    before = snapshot(forecaster)
    with pytest.raises(DivergenceError, match=f"round 32, the gradient of copy {broken}"):
        forecaster.update(forecast, Y[:8])
    assert snapshot(forecaster) == before
    with pytest.raises(DivergenceError, match=rf"round 4\d, the output of copy {broken}"):
        forecaster.predict(X[:8])


class Counting(nn.Linear):
    def __init__(self):
        super().__init__(4, 1)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        return super().forward(x)


def with_head(function):
    return Custom(function, nn.Linear(4, 1))


@pytest.mark.parametrize(
    ("module", "x", "cause"),
    [
        (nn.Linear(4, 2), X, "one number per row"),
        (nn.Linear(5, 1), X, "shapes cannot be multiplied"),
        (nn.LSTM(4, 1), X, "must return a tensor, not tuple"),
        (with_head(lambda m, x: m[0](x).detach()), X, "No gradient"),
        (with_head(lambda m, x: m[0](x).sigmoid()), X, "ends in a sigmoid"),
        (with_head(lambda m, x: m[0](x - x.mean(0))), X, "depends on other rows"),
        (with_head(lambda m, x: m[0](nn.functional.dropout(x))), X, "random in evaluation"),
        (with_head(lambda m, x: m[0](x.log())), X, "NaN"),
        (Counting(), X, "changes its own state"),
        (transformer(batch_first=False), X.reshape(-1, 2, 2), "batch_first"),
        (nn.Linear, X, "nn.Module instance"),
    ],
)
def test_the_check_says_what_is_wrong(module, x, cause):
    rng = torch.get_rng_state()
    with pytest.raises(InputError, match=cause):
        check_oracle(module, x)
    assert torch.equal(rng, torch.get_rng_state())
