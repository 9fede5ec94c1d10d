"""Seeded games whose forecasts were recorded from the first release, in transcripts.json."""

from functools import partial

import torch
from torch import nn

from tests.support import logistic_stream, small_network
from torch_omni import (
    FiniteClassForecaster,
    PlainForecaster,
    ProjectedGradient,
    SwapForecaster,
    VForecaster,
    VovkAzouryWarmuth,
)

X, Y = logistic_stream(192)
PLAIN = {"tracker": False, "guard": False}


def normed():
    first, _, last = small_network()
    return nn.Sequential(first, nn.BatchNorm1d(8), nn.Softplus(), last)


def swap(module, **options):
    return SwapForecaster(module.double(), **PLAIN, **options)


GAMES = {
    "levels": lambda: swap(small_network(), levels=32, groups=2),
    "grid": lambda: swap(small_network(), grid="sin2", link="identity"),
    "horizon": lambda: swap(small_network(), horizon=5000, guide=False),
    "batch norm": lambda: swap(normed(), levels=8, optimizer=partial(torch.optim.Adam, lr=0.01)),
    "trunk": lambda: swap(normed(), levels=8, shared_trunk="trained"),
    "quantile": lambda: swap(small_network(), levels=16, quantile=0.8),
    "stationary": lambda: swap(small_network(), reduction="stationary"),
    "paper": lambda: SwapForecaster.from_paper(small_network().double(), 10_000),
    "ridge": lambda: SwapForecaster.from_paper(VovkAzouryWarmuth(4), 10_000),
    "projected": lambda: SwapForecaster(ProjectedGradient(4), 12),
    "plain": lambda: PlainForecaster(small_network().double()),
    "finite": lambda: FiniteClassForecaster(4, 400),
    "v": lambda: VForecaster(4, 400),
}


def transcript(name):
    forecaster, levels = GAMES[name](), []
    x = (X > 0).float() if name in ("finite", "v") else X
    for rows, y in zip(x.split(16), Y.split(16), strict=True):
        forecast = forecaster.predict(rows, groups=rows[:, 2:] > 0 if forecaster.groups else None)
        forecaster.update(forecast, y)
        levels += forecast.level.tolist()
    return levels
