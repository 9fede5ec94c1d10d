"""What the two finite-class forecasters share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_omni.core.arguments import count
from torch_omni.core.border import to_numpy
from torch_omni.core.draws import uniforms
from torch_omni.core.forecast import Forecast
from torch_omni.core.forecaster import Batch, Forecaster, draw
from torch_omni.core.grid import Bands, make_grid
from torch_omni.core.notes import Note
from torch_omni.errors import InputError
from torch_omni.minimax.game import solve_games


@dataclass(frozen=True)
class ClassValues(Note):
    """`values` is (batch, functions)."""

    values: np.ndarray


class MinimaxForecaster(Forecaster):
    """Plays the minimax mixture over a uniform grid. Its x is the class's values on each row."""

    def __init__(self, functions: int, horizon: int, levels: int, seed: int) -> None:
        super().__init__(Bands(make_grid("uniform", levels)), seed)
        self.functions, self.horizon = count("functions", functions), count("horizon", horizon)

    def _predict(self, batch: Batch) -> Forecast:
        x, name = batch.x, type(self).__name__
        if batch.score is not None:
            raise InputError(f"{name} takes no score. Its x is the values of the class.")
        if not isinstance(x, Tensor) or x.shape[1:] != (self.functions,):
            given = tuple(x.shape) if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise InputError(
                f"{name} takes the class's values as x, with shape (batch, {self.functions}), "
                f"not {given}."
            )
        values = to_numpy(x).astype(np.float64)
        self._check(values)
        mixture = solve_games(*self._weighted_losses(values))
        choice = draw(*mixture, uniforms(self.seed, batch.rounds), self._bands)
        return self._issue(batch, choice, ClassValues(values))

    def _update(self, forecast: Forecast, y: np.ndarray, weight: np.ndarray) -> None:
        assert isinstance(forecast.notes, ClassValues)
        values, levels = forecast.notes.values, forecast.level.tolist()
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
