"""Long streams, drift, and batches and groups of any size."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import logistic_stream, play, small_network, worst_sigma
from torch_omni import SwapForecaster
from torch_omni.networks import MLP


def run(chances, groups, batch=32, **options):
    y = torch.bernoulli(chances, generator=torch.Generator().manual_seed(0))
    torch.manual_seed(0)
    forecaster = SwapForecaster(nn.Linear(1, 1), groups=groups.shape[1], **options)
    return play(forecaster, torch.zeros(len(y), 1), y, batch=batch, groups=groups), y


def brier(p, y):
    return ((p - y) ** 2).mean()


def four_groups(rows):
    return torch.eye(4)[torch.randint(4, (rows,), generator=torch.Generator().manual_seed(1))]


def test_the_tracker_follows_groups_that_drift_apart_and_costs_little_when_none_does():
    groups = four_groups(12_000)
    waves = torch.sin(torch.arange(12_000)[:, None] / 200 + torch.arange(4) * 1.6)
    for chances, most in (
        (0.5 + 0.4 * (waves * groups).sum(1), 0.9),
        (groups[:, 0] * 0 + 0.3, 1.01),
    ):
        with_it, without = (brier(*run(chances, groups, tracker=on)) for on in (True, False))
        assert with_it < most * without


def test_the_guard_lowers_the_worst_groups_error_when_the_copies_are_too_slow():
    groups = four_groups(8000)
    chances = groups @ torch.tensor([0.2, 0.4, 0.6, 0.8])
    slow = {"tracker": False, "optimizer": lambda p: torch.optim.Adagrad(p, lr=1e-4)}
    on, off = (worst_sigma(*run(chances, groups, guard=g, **slow), groups) for g in (True, False))
    assert on < 8 < 20 < off


@pytest.mark.parametrize("rate", [0.5, 0.31])
def test_a_coin_stays_calibrated_on_the_default_grid_and_not_on_32_levels(rate):
    torch.manual_seed(0)
    x, y = torch.randn(200_000, 2), torch.full((200_000,), rate).bernoulli()
    fine, coarse = (worst_sigma(play(SwapForecaster(MLP(2), n), x, y, 256), y) for n in (None, 32))
    assert fine < 4 and coarse > 7


@pytest.mark.parametrize(("batch", "overlap"), [(4096, 0), (8192, 40), (512, 200), (8, 200)])
def test_no_batch_size_or_overlap_makes_the_forecasts_worse_than_the_guides(batch, overlap):
    x, y = logistic_stream(max(8 * batch, 2048))
    forecaster, excess = SwapForecaster(small_network(), groups=overlap), []
    for rows, labels in zip(x.split(batch), y.split(batch), strict=True):
        groups = (rows[:, :1] > -1).expand(-1, overlap) if overlap else None
        forecast = forecaster.predict(rows, groups=groups)
        forecaster.update(forecast, labels)
        excess.append((forecast.value - labels) ** 2 - (forecast.guide - labels) ** 2)
    assert torch.cat(excess).view(8, -1).mean(1).max() < 0.02


@pytest.mark.parametrize(
    ("batch", "overlap", "flips"), [(256, 8, 100), (2048, 64, 30), (16, 64, 300)]
)
def test_the_guard_does_not_wind_up_when_the_rate_flips_every_batch(batch, overlap, flips):
    chances = torch.tensor([0.1, 0.9]).repeat(flips // 2).repeat_interleave(batch)
    groups = torch.ones(len(chances), overlap)
    on, off = (brier(*run(chances, groups, batch, guard=guard)) for guard in (True, False))
    assert on < off + 0.01


def test_the_guard_is_steady_when_labels_come_five_batches_late():
    torch.manual_seed(0)
    y, held, values = torch.full((400, 32), 0.8).bernoulli(), [], []
    frozen = {"tracker": False, "optimizer": lambda p: torch.optim.Adagrad(p, lr=0)}
    forecaster = SwapForecaster(nn.Linear(1, 1), **frozen)
    for step in range(400):
        held.append(forecaster.predict(torch.zeros(32, 1), score=np.full(32, 0.5)))
        values.append(held[-1].value)
        if step >= 5:
            forecaster.update(held[step - 5], y[step - 5])
    assert (torch.cat(values[300:]) - 0.8).abs().mean() < 0.05
