"""The tasks of `conformal`: intervals for tables, and label sets for images."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.conformal import Interval, IntervalPredictor, LabelSet, SetPredictor, Threshold
from torch_omni.conformal.lean import Lean
from torch_omni.conformal.regressor import OnlineRegressor
from torch_omni.conformal.thresholds import ConformalPredictor
from torch_omni.core.forecast import Forecast
from torch_omni.core.inputs import to_numpy
from torch_omni.errors import InputError
from torch_omni.runs.task import Record, Task, shown_groups
from torch_omni.streams.examples import Examples, Stream

if TYPE_CHECKING:
    from torch_omni.runs.monitors import Monitor


class _ConformalTask(Task):
    kind = "conformal"
    size_name: Literal["width", "set size"]
    predictor: ConformalPredictor

    def learn(self, forecasts: list[Forecast], label: np.ndarray, weight: np.ndarray) -> None:
        assert isinstance(forecasts[0], Threshold)
        self.predictor.update(forecasts[0], label, weight)

    def _scored(self, forecast: Threshold, label: np.ndarray) -> Record:
        unit_score = self.predictor.unit_scores(forecast, np.nan_to_num(label))
        return {"level": to_numpy(forecast.level), "unit_score": to_numpy(unit_score)}

    def make_monitor(self, stream: Stream, seed: int) -> "Monitor":
        from torch_omni.runs.monitors import CoverageMonitor

        return CoverageMonitor(
            grid=torch.from_numpy(self.predictor.forecaster.points),
            num_groups=stream.audit_count,
            coverage=self.predictor.coverage,
            size_name=self.size_name,
        )

    def measure(self, record: dict[str, Tensor]) -> dict[str, object]:
        names = ("level", "covered", "size", "unbounded")
        return {"score": record["unit_score"], **{name: record[name] for name in names}}


class IntervalTask(_ConformalTask):
    """Intervals around the table's predictions, which may `lean`, or around a `regressor`'s."""

    file_name, size_name, outputs = "intervals.csv", "width", ("lower", "upper", "prediction")
    predictor: IntervalPredictor

    def __init__(
        self,
        predictor: IntervalPredictor,
        *,
        regressor: OnlineRegressor | None = None,
        lean: Lean | None = None,
    ) -> None:
        super().__init__()
        self.predictor, self.regressor, self.lean = predictor, regressor, lean

    def predict(self, examples: Examples) -> list[Forecast]:
        columns, helpers = examples.columns, []
        if self.regressor is not None:
            prediction, held = self.regressor.predict(examples.x)
            helpers.append(held)
        elif "high prediction" in columns:
            prediction = np.column_stack([columns["prediction"], columns["high prediction"]])
        else:
            prediction = columns["prediction"]
        groups = shown_groups(examples, self.predictor.forecaster.groups)
        spread = columns.get("spread")
        if self.lean is not None:
            sides, held = self.lean.predict(examples.x, prediction)
            spread = sides if spread is None else sides * spread[:, None]
            helpers.append(held)
        interval = self.predictor.predict(examples.x, prediction, spread=spread, groups=groups)
        return [interval, *helpers]

    def learn(self, forecasts: list[Forecast], label: np.ndarray, weight: np.ndarray) -> None:
        super().learn(forecasts, label, weight)
        if (helper := self.regressor or self.lean) is not None:
            helper.update(forecasts[1], label, weight)

    def record(self, examples: Examples, forecasts: list[Forecast]) -> Record:
        interval, label = forecasts[0], examples.label
        assert isinstance(interval, Interval)
        lower, upper = to_numpy(interval.lower), to_numpy(interval.upper)
        return {
            "lower": lower,
            "upper": upper,
            "prediction": to_numpy(interval.context["ends"]).mean(1),
            "covered": (lower <= label) & (label <= upper),
            "size": upper - lower,
            "unbounded": np.isinf(upper),
            **self._scored(interval, label),
        }


class SetTask(_ConformalTask):
    """Label sets for a frozen classifier. The oracle sees its probabilities, largest first."""

    file_name, size_name, outputs = "sets.csv", "set size", ("set", "size")
    predictor: SetPredictor

    def __init__(
        self, predictor: SetPredictor, classifier: nn.Module, class_names: Sequence[str]
    ) -> None:
        super().__init__()
        self.predictor, self.class_names = predictor, np.array(class_names, object)
        self.classifier = classifier

    def predict(self, examples: Examples) -> list[Forecast]:
        grid = self.predictor.forecaster.grid
        with torch.no_grad():
            logits = self.classifier(examples.x.to(grid))
        if logits.shape != (len(examples), len(self.class_names)):
            raise InputError(
                f"The classifier must return a logit for each of the {len(self.class_names)} "
                f"classes, but its output has shape {tuple(logits.shape)}."
            )
        chances = logits.double().softmax(1)
        groups = shown_groups(examples, self.predictor.forecaster.groups)
        return [self.predictor.predict(chances.sort(1, descending=True)[0], chances, groups=groups)]

    def record(self, examples: Examples, forecasts: list[Forecast]) -> Record:
        from torch_omni.report.text import spreadsheet_safe

        sets = forecasts[0]
        assert isinstance(sets, LabelSet)
        members, label = to_numpy(sets.members), np.nan_to_num(examples.label).astype(np.int64)
        names = [spreadsheet_safe("|".join(self.class_names[row])) for row in members]
        return {
            "set": np.array(names, object),
            "size": members.sum(1),
            "covered": members[np.arange(len(label)), label],
            "unbounded": members.all(1),
            **self._scored(sets, examples.label),
        }
