"""Estimators for river."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

try:
    from river import base
except ModuleNotFoundError as error:
    raise ImportError('These estimators need: pip install "torch-omni[river]"') from error

from torch_omni.compat.unnamed import UnnamedRows
from torch_omni.core.arguments import count
from torch_omni.errors import InputError
from torch_omni.runs.online import OnlineModel

__all__ = ["OmniClassifier", "OmniRegressor"]


class _OmniEstimator(base.Estimator):
    _task: str

    def __init__(
        self,
        groups: Sequence[str] | None = None,
        network: Any = None,
        replay: bool | None = None,
        max_pending: int = 10_000,
        seed: int = 0,
    ) -> None:
        self.groups = groups
        self.network = network
        self.replay = replay
        self.max_pending = max_pending
        self.seed = seed
        settings = {"groups": groups, "network": network, "replay": replay, "seed": seed or 0}
        self._rows = UnnamedRows(
            settings | {"task": self._task}, count("max_pending", max_pending, 1)
        )
        # For a classifier: the label behind each of the model's classes, once it has come.
        self._labels: dict[int, Any] = {}

    @property
    def model(self) -> OnlineModel | None:
        """The model inside, for its `metrics` and `summary`. None before the first row."""
        return self._rows.model


class OmniClassifier(_OmniEstimator, base.Classifier):
    """Class probabilities that are calibrated on the groups of every feature.

    Features may be numbers, text or dates, and need no scaling. Each forecast is held until
    `learn_one` gets the same x, or the same `id`, so a late label teaches the copy that made it.

    Args:
        groups: Features to calibrate on, with their intersections. By default each on its own.
        network: As for a run.
        replay: As for a run. False is the lean learner.
        max_pending: How many forecasts are held for their labels. Beyond that the oldest goes.
        seed: Fixes the network's start and every draw.
    """

    _task = "binary"

    @property
    def _multiclass(self) -> bool:
        return True

    def learn_one(self, x: dict[Any, Any], y: Any, w: float = 1.0, id: Hashable = None) -> None:
        if y is None or y != y:
            raise InputError("learn_one needs a label, but y is missing.")
        number = self._number_of(y)
        if number == len(self._labels) == 2:
            self._rows.restart(task="multiclass")
        self._rows.learn(x, number, w, id)
        self._labels.setdefault(number, y)

    def _number_of(self, y: Any) -> int:
        for number, label in self._labels.items():
            if label == y:
                return number
        if not self._labels:
            return int(y == 1)
        return min(set(range(len(self._labels) + 1)) - self._labels.keys())

    def predict_proba_one(
        self, x: dict[Any, Any], id: Hashable = None, **_: Any
    ) -> dict[Any, float]:
        return self._chances(x, id, "predict_proba_one")

    def predict_one(self, x: dict[Any, Any], id: Hashable = None, **_: Any) -> Any:
        chances = self._chances(x, id, "predict_one")
        return max(chances, key=chances.__getitem__)

    def _chances(self, x: dict[Any, Any], id: Hashable, asker: str) -> dict[Any, float]:
        outputs, labels = self._rows.forecast(x, id, asker), self._labels
        if "forecast" not in outputs:
            chances = {y: outputs.get(f"forecast_{number}", 0.0) for number, y in labels.items()}
            total = sum(chances.values())
            return {
                y: chance / total if total else 1 / len(labels) for y, chance in chances.items()
            }
        if len(labels) < 2 and all(label == number for number, label in labels.items()):
            labels = {0: False, 1: True} | labels
        if len(labels) == 1:
            return dict.fromkeys(labels.values(), 1.0)
        return {labels[0]: 1 - outputs["forecast"], labels[1]: outputs["forecast"]}


class OmniRegressor(_OmniEstimator, base.Regressor):
    """Means that are unbiased on the groups of every feature. See `OmniClassifier` for the rest."""

    _task = "mean"

    def learn_one(self, x: dict[Any, Any], y: Any, w: float = 1.0, id: Hashable = None) -> None:
        if y is None or not math.isfinite(y):
            raise InputError(f"learn_one needs a finite label, but y is {y}.")
        self._rows.learn(x, float(y), w, id)

    def predict_one(self, x: dict[Any, Any], id: Hashable = None, **_: Any) -> float:
        return self._rows.forecast(x, id, "predict_one")["forecast"]
