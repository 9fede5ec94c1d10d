"""What a run does with each batch: the part in which `run` and `conformal` differ."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor, nn

from torch_omni.core.forecast import Forecast
from torch_omni.core.inputs import to_numpy
from torch_omni.streams.examples import Examples, Stream

if TYPE_CHECKING:
    from torch_omni.runs.monitors import Monitor

# One array per name, each with a row per example.
Record = dict[str, np.ndarray]


class Task(nn.Module, ABC):
    """A forecaster together with its helpers, its output file and its measurements.

    Attributes:
        kind: "forecast" or "conformal".
        file_name: The CSV file with a line per row.
        outputs: The names in a record that make up a prediction.
    """

    kind: str
    file_name: str
    outputs: tuple[str, ...]

    @abstractmethod
    def predict(self, examples: Examples) -> list[Forecast]:
        """Forecast a batch, without a look at its labels. The main forecast comes first."""

    @abstractmethod
    def learn(self, forecasts: list[Forecast], label: np.ndarray, weight: np.ndarray) -> None:
        """Resolve forecasts. A row with no label has weight 0."""

    @abstractmethod
    def record(self, examples: Examples, forecasts: list[Forecast]) -> Record:
        """The `outputs`, and whatever else `measure` needs."""

    @abstractmethod
    def make_monitor(self, stream: Stream, seed: int) -> "Monitor": ...

    @abstractmethod
    def measure(self, record: dict[str, Tensor]) -> dict[str, object]:
        """The monitor's arguments for labelled rows, besides round, weight and groups."""


def shown_groups(examples: Examples, count: int) -> np.ndarray | None:
    """The memberships for a forecaster that takes `count` groups, which may be none."""
    return examples.groups if count else None


def as_float64(tensor: Tensor) -> np.ndarray:
    return to_numpy(tensor).astype(np.float64)
