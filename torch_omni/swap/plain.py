"""The module trained alone, to compare with."""

from typing import Any

import numpy as np
import torch
from torch import nn

from torch_omni.core.forecast import Forecast
from torch_omni.core.forecaster import Answer, Question
from torch_omni.core.inputs import to_numpy
from torch_omni.errors import InputError
from torch_omni.oracles.interface import Oracle
from torch_omni.swap.assembly import Assembly
from torch_omni.swap.bank import Batch
from torch_omni.swap.forecaster import SwapForecaster
from torch_omni.swap.stationary import nearest_level


class PlainForecaster(SwapForecaster):
    """A guide with no copies: plain online learning, with no calibration guarantee.

    `forecast.guide` is the module's prediction, and `forecast.value` the nearest level.
    It takes the options of `SwapForecaster` that concern the grid and the guide.
    """

    def __init__(self, module: nn.Module, levels: int | None = None, **options: Any) -> None:
        if isinstance(module, Oracle):
            raise InputError("PlainForecaster trains a module. An Oracle can be run as it is.")
        super().__init__(module, levels, guide=True, tracker=False, guard=False, **options)

    def _build(self, assembly: Assembly) -> None:
        self.guide = assembly.build_guide(self.grid)

    def _answer(self, question: Question) -> Answer:
        batch, offset = self._prepare(question)
        assert self.guide is not None
        output = self._objective.output(self.guide.advise(batch, offset)[0])
        level = nearest_level(self.points, output)
        context = {"x": question.x, "offset": torch.from_numpy(offset)}
        return Answer(level[:, None], np.ones((len(level), 1)), level, None, output, context)

    def _learn(self, forecast: Forecast, y: np.ndarray, weight: np.ndarray) -> None:
        x, rounds = self._moved(forecast.context["x"]), to_numpy(forecast.round)
        assert self.guide is not None
        batch = Batch(x, np.empty((len(y), 0)), rounds, self.seed)
        self.guide.teach(batch, to_numpy(forecast.context["offset"]), y, weight)
