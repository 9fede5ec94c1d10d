"""The task of `run`: probabilities."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_omni.core.forecast import Forecast
from torch_omni.core.forecaster import Forecaster
from torch_omni.core.inputs import to_numpy
from torch_omni.runs.task import Record, Task, as_float64, shown_groups
from torch_omni.streams.examples import Examples, Stream
from torch_omni.swap import PlainForecaster, SwapForecaster

if TYPE_CHECKING:
    from torch_omni.runs.monitors import Monitor


class ForecastTask(Task):
    """Runs a forecaster beside the plain network, which is its guide unless `plain` is given.

    Args:
        forecaster: One that is not a `SwapForecaster` takes the audited groups as its class.
        plain: The baseline for a forecaster with no guide.
        baselines: Which of "plain" and "score" there are to measure.
    """

    kind, file_name, outputs = "forecast", "forecasts.csv", ("forecast",)

    def __init__(
        self,
        forecaster: Forecaster,
        plain: PlainForecaster | None = None,
        baselines: tuple[str, ...] = (),
    ) -> None:
        super().__init__()
        self.forecaster, self.plain, self.baselines = forecaster, plain, baselines

    def predict(self, examples: Examples) -> list[Forecast]:
        forecaster, score = self.forecaster, examples.columns.get("score")
        if isinstance(forecaster, SwapForecaster):
            groups = shown_groups(examples, forecaster.groups)
            forecasts = [forecaster.predict(examples.x, score=score, groups=groups)]
        else:
            forecasts = [forecaster.predict(torch.from_numpy(examples.audited).float())]
        if self.plain is not None:
            forecasts.append(self.plain.predict(examples.x, score=score))
        return forecasts

    def learn(self, forecasts: list[Forecast], label: np.ndarray, weight: np.ndarray) -> None:
        self.forecaster.update(forecasts[0], label, weight)
        if self.plain is not None:
            self.plain.update(forecasts[1], label, weight)

    def record(self, examples: Examples, forecasts: list[Forecast]) -> Record:
        record = {"forecast": self.forecaster.points[to_numpy(forecasts[0].level)]}
        if (plain := forecasts[-1].guide) is not None:
            record["plain"] = as_float64(plain)
        if examples.x.ndim == 2:
            record["features"] = examples.x.numpy()
        return record

    def make_monitor(self, stream: Stream, seed: int) -> "Monitor":
        from torch_omni.runs.monitors import ForecastMonitor

        return ForecastMonitor(
            grid=torch.from_numpy(self.forecaster.points),
            num_groups=stream.audit_count,
            num_features=stream.shape[0] if len(stream.shape) == 1 else None,
            baselines=self.baselines,
            seed=seed,
        )

    def measure(self, record: dict[str, Tensor]) -> dict[str, object]:
        return {
            "forecast": record["forecast"],
            "label": record["label"],
            "features": record.get("features"),
            "baselines": {name: record[name] for name in self.baselines},
        }
