"""The drift tracker and the group guard."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import play
from torch_omni import SwapForecaster
from torch_omni.core.grid import make_grid
from torch_omni.metrics import GroupCalibrationError
from torch_omni.oracles.objectives import Mean
from torch_omni.swap import guard


def run(chances, groups, **options):
    y = torch.bernoulli(chances, generator=torch.Generator().manual_seed(0))
    torch.manual_seed(0)
    forecaster = SwapForecaster(nn.Linear(1, 1), groups=groups.shape[1], **options)
    return play(forecaster, torch.zeros(len(y), 1), y, batch=32, groups=groups), y


def four_groups(rows):
    return torch.eye(4)[torch.randint(4, (rows,), generator=torch.Generator().manual_seed(1))]


def test_the_tracker_follows_groups_that_drift_apart_and_costs_little_when_none_does():
    groups = four_groups(12_000)
    waves = torch.sin(torch.arange(12_000)[:, None] / 200 + torch.arange(4) * 1.6)
    for chances, most in (
        (0.5 + 0.4 * (waves * groups).sum(1), 0.9),
        (groups[:, 0] * 0 + 0.3, 1.01),
    ):
        runs = [run(chances, groups, tracker=on) for on in (True, False)]
        with_it, without = (((p - y) ** 2).mean() for p, y in runs)
        assert with_it < most * without


def test_the_guard_lowers_the_worst_groups_error_when_the_copies_are_too_slow():
    groups = four_groups(8000)
    chances = groups @ torch.tensor([0.2, 0.4, 0.6, 0.8])
    slow = {"tracker": False, "optimizer": lambda p: torch.optim.Adagrad(p, lr=1e-4)}
    sigmas = []
    for on in (True, False):
        p, y = run(chances, groups, guard=on, **slow)
        metric = GroupCalibrationError(4, grid=torch.tensor(make_grid("sin2", 32)))
        sigmas.append(metric(p, y, groups.bool())["sigma"].max())
    assert sigmas[0] < 8 < 20 < sigmas[1]


def test_the_guards_pressure_is_the_excess_of_the_worst_range_through_each_band():
    random, grid = np.random.default_rng(0), make_grid("sin2", 8)
    watcher = guard.GroupGuard(3, grid, Mean("sigmoid"))
    members, level = random.integers(0, 2, (500, 3)) * 1.0, random.integers(0, 8, 500)
    y = (random.random(500) < np.where(level < 4, 0.6, 0.4)) * 1.0
    watcher.update(members, level, y, np.ones(500))
    for group in range(3):
        p, inside = grid[level], members[:, group]
        spread = np.sqrt(inside @ (p * (1 - p)) + guard._VARIANCE_PRIOR)
        for band in range(8):
            sums = [
                (inside * (y - p))[(first <= level) & (level <= last)].sum() / spread
                for first in range(band + 1)
                for last in range(band, 8)
            ]
            up, down = (max(s - 2.5, 0) for s in (max(sums), -min(sums)))
            assert watcher.pressure[band, group] == pytest.approx(up - down)
    assert watcher.pressure.min() < 0 < watcher.pressure.max()
