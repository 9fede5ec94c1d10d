"""The cost of a round, as ratios of things timed in turn."""

import gzip
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

import torch_omni
from benchmarks.methods import ours, wabbit
from benchmarks.tables import SETTINGS, Table
from torch_omni import SwapForecaster
from torch_omni.core.inputs import map_tensors
from torch_omni.networks import CNN

Round = Callable[[Tensor, Tensor], None]
REPEATS = 15


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def mlp() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(190, 64), nn.ReLU(), nn.Linear(64, 1))


class Alone:
    """The module predicting, then learning, with the guide's optimiser."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.optimizer = torch.optim.Adagrad(module.parameters(), 0.07, initial_accumulator_value=1)

    def __call__(self, x: Tensor, y: Tensor) -> None:
        with torch.no_grad():
            self.module(x).sigmoid()
        self.optimizer.zero_grad()
        logits = self.module(x)[:, 0]
        nn.functional.binary_cross_entropy_with_logits(logits, y, reduction="sum").backward()
        self.optimizer.step()


def playing(forecaster: SwapForecaster) -> Round:
    return lambda x, y: forecaster.update(forecaster.predict(x), y)


def compare(first: Round, second: Round, shape: tuple[int, ...], rounds: int) -> list[str]:
    """The median ratio of the two times, and each one's time for a round."""
    torch.manual_seed(0)
    x = 0.3 * torch.randn(rounds * (REPEATS + 1), *shape)
    y = torch.bernoulli(x.flatten(2)[..., :30].sum(2).sigmoid())

    def timer(play: Round) -> Callable[[], float]:
        batches = cycle(zip(x, y, strict=True))
        return lambda: seconds(lambda: [play(*next(batches)) for _ in range(rounds)]) / rounds

    return _in_turn(timer(first), timer(second), lambda value: f"{value * 1e6:,.0f} µs")


def _in_turn(
    first: Callable[[], float],
    second: Callable[[], float],
    show: Callable[[float], str],
    repeats: int = REPEATS,
) -> list[str]:
    pairs = [(first(), second()) for _ in range(repeats + 1)][1:]  # The first pair warms up.
    ratio = median(one / other for one, other in pairs)
    return [
        f"{ratio:.2f}×",
        " against ".join(show(median(own)) for own in zip(*pairs, strict=True)),
    ]


def _state_bytes(*states: Any) -> int:
    sizes: list[int] = []
    map_tensors(lambda tensor: sizes.append(tensor.nbytes), states)
    return sum(sizes)


def _loop_seconds_per_row(table: Table, folder: Path) -> Callable[[], float]:
    """The difference between a whole run and a short one, which leaves start-up out."""
    short, lines = folder / "short.csv", gzip.decompress(table.path.read_bytes()).splitlines(True)
    short.write_bytes(b"".join(lines[:5001]))

    def run(path: Path) -> None:
        out, quiet = tempfile.mkdtemp(dir=folder), {"progress": False}
        torch_omni.run(
            path, out=out, wandb={"mode": "offline"}, trainer=quiet, **SETTINGS[table.name]
        )

    rows = len(table.examples) - 5000
    return lambda: (seconds(partial(run, table.path)) - seconds(partial(run, short))) / rows


def ratios(table: Table) -> Iterator[list[str]]:
    yield ["Measure", "Ratio", "Measured"]
    for batch, rounds in ((1, 500), (32, 100)):
        for guide in (True, False):
            both = playing(SwapForecaster(mlp(), guide=guide)), Alone(mlp())
            name = (
                f"Batch {batch}, {'with' if guide else 'without'} the guide, against the MLP alone"
            )
            yield [name, *compare(*both, (batch, 190), rounds)]
    many, few = (playing(SwapForecaster(mlp(), levels)) for levels in (1024, 16))
    yield ["1,024 levels against 16, batch 1", *compare(many, few, (1, 190), 500)]

    rows = len(table.examples)
    speeds = _in_turn(
        lambda: rows / seconds(ours(table, 0, 256)),
        lambda: rows / seconds(wabbit(table, 256)),
        "{:,.0f}".format,
    )
    yield [f"Rows a second at batch 256 on `{table.name}`, against Vowpal Wabbit", *speeds]
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    with tempfile.TemporaryDirectory() as folder:
        loop = _in_turn(
            _loop_seconds_per_row(table, Path(folder)),
            lambda: seconds(ours(table, 0, 32)) / rows,
            lambda value: f"{value * 1e6:.0f} µs a row",
            repeats=5,
        )
    yield ["The whole `run` loop against the bare forecaster, batch 32", *loop]

    shared, alone = SwapForecaster(CNN(), shared_trunk="trained"), Alone(CNN())
    name = "The CNN with a shared trunk against that CNN alone"
    yield [f"{name}, time", *compare(playing(shared), alone, (32, 1, 28, 28), 30)]
    held = _state_bytes(shared.state_dict())
    needed = _state_bytes(alone.module.state_dict(), alone.optimizer.state_dict())
    sizes = f"{held / 1e3:,.0f} kB against {needed / 1e3:,.0f} kB"
    yield [f"{name}, weights and optimiser state", f"{held / needed:.2f}×", sizes]
