"""What the two finite-class forecasters share."""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from torch_omni.core.arguments import count
from torch_omni.core.forecast import Forecast
from torch_omni.core.forecaster import Answer, Forecaster, Question
from torch_omni.core.inputs import to_numpy
from torch_omni.errors import InputError
from torch_omni.minimax.game import solve_games


class MinimaxForecaster(Forecaster):
    """Plays the minimax mixture over a uniform grid. Its x is the class's values on each row."""

    def __init__(self, functions: int, horizon: int, levels: int, seed: int) -> None:
        super().__init__("uniform", levels, seed)
        self.functions, self.horizon = count("functions", functions), count("horizon", horizon)

    def _answer(self, question: Question) -> Answer:
        x, name = question.x, type(self).__name__
        if question.score is not None:
            raise InputError(f"{name} takes no score. Its x is the values of the class.")
        if not isinstance(x, Tensor) or x.shape[1:] != (self.functions,):
            given = tuple(x.shape) if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise InputError(
                f"{name} takes the class's values as x, with shape (batch, {self.functions}), "
                f"not {given}."
            )
        values = to_numpy(x).astype(np.float64)
        self._check(values)
        support, probabilities = solve_games(*self._weighted_losses(values))
        return Answer(support, probabilities, context={"values": torch.from_numpy(values)})

    def _learn(self, forecast: Forecast, y: np.ndarray, weight: np.ndarray) -> None:
        values, levels = to_numpy(forecast.context["values"]), forecast.level.tolist()
        for row in zip(values, levels, y.tolist(), weight.tolist(), strict=True):
            self._suffer(*row)

    @abstractmethod
    def _check(self, values: np.ndarray) -> None:
        """Refuse values (batch, functions) that the guarantee does not cover."""

    @abstractmethod
    def _weighted_losses(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each level's weighted loss if the label is 0 and if it is 1, both (batch, levels)."""

    @abstractmethod
    def _suffer(self, values: np.ndarray, level: int, label: float, weight: float) -> None:
        """Add one row's loss vector. `values` is (functions,)."""
