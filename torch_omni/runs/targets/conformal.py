"""The targets of `conformal`: intervals for tables, and label sets for images."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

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
from torch_omni.oracles.anatomy import private_copy
from torch_omni.runs.config import ConformalConfig
from torch_omni.runs.importing import build_network
from torch_omni.runs.targets import building
from torch_omni.runs.targets.base import (
    Record,
    Schema,
    Target,
    monitor_grid,
    monitor_level,
    shown_groups,
)
from torch_omni.streams.examples import Examples

if TYPE_CHECKING:
    from torch_omni.runs.monitors import Monitor


class _ConformalTarget(Target):
    config_type, kind, title = ConformalConfig, "conformal", "Coverage"
    size_name: Literal["width", "set size"]
    predictor: ConformalPredictor

    @classmethod
    def roles(cls, config: ConformalConfig) -> dict[str, str | None]:
        if len(config.prediction) > 2 or (config.spread and len(config.prediction) == 2):
            raise InputError("--prediction is one column, or two (low,high) without --spread.")
        ends = zip(("prediction", "high prediction"), config.prediction, strict=False)
        return {**dict(ends), "spread": config.spread}

    def learn(self, forecasts: list[Forecast], label: np.ndarray, weight: np.ndarray) -> None:
        assert isinstance(forecasts[0], Threshold)
        self.predictor.update(forecasts[0], label, weight)

    def _scored(self, forecast: Threshold, label: np.ndarray) -> Record:
        unit_score = self.predictor.unit_scores(forecast, np.nan_to_num(label))
        level = monitor_level(self.predictor.forecaster, forecast)
        return {"level": to_numpy(level), "unit_score": to_numpy(unit_score)}

    def make_monitor(self, schema: Schema, seed: int, distributed: bool) -> "Monitor":
        from torch_omni.runs.monitors import CoverageMonitor

        return CoverageMonitor(
            grid=monitor_grid(self.predictor.forecaster),
            num_groups=schema.audit_count,
            coverage=self.predictor.coverage,
            size_name=self.size_name,
            distributed=distributed,
        )

    def measure(self, record: dict[str, Tensor]) -> dict[str, object]:
        names = ("level", "covered", "size", "unbounded")
        return {"score": record["unit_score"], **{name: record[name] for name in names}}


class IntervalTarget(_ConformalTarget):
    """Intervals around the table's predictions, which may `lean`, or around a `regressor`'s."""

    name, size_name = "interval", "width"
    file_name, outputs = "intervals.csv", ("lower", "upper", "prediction")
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

    @classmethod
    def from_config(
        cls, config: ConformalConfig, schema: Schema, distributed: bool = False
    ) -> Self:
        if config.classifier is not None:
            raise InputError("--classifier gives label sets for images. A table gets intervals.")
        module = building.network(config, schema.shape, config.coverage)
        quantiles, leans = len(config.prediction) == 2, config.lean and len(config.prediction) == 1
        scaled = config.spread or leans
        predictor = IntervalPredictor(
            module,
            config.coverage,
            config.levels,
            score="quantile" if quantiles else "normalised" if scaled else "absolute",
            **building.swap_options(config, schema, distributed),
        )
        module = building.trainable(module, config, schema.shape)
        options = {"seed": config.seed, "distributed": distributed}
        if not config.prediction:
            return cls(predictor, regressor=OnlineRegressor(module, **options))
        return cls(predictor, lean=Lean(module, **options) if leans else None)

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
        interval = forecasts[0]
        assert isinstance(interval, Interval)
        lower, upper = to_numpy(interval.lower), to_numpy(interval.upper)
        return {
            "lower": lower,
            "upper": upper,
            "prediction": interval.ends.mean(1),
            "size": upper - lower,
            "unbounded": np.isinf(upper),
        }

    def score(self, forecasts: list[Forecast], label: np.ndarray) -> Record:
        interval = forecasts[0]
        assert isinstance(interval, Interval)
        covered = (to_numpy(interval.lower) <= label) & (label <= to_numpy(interval.upper))
        return {"covered": covered, **self._scored(interval, label)}


class LabelSetTarget(_ConformalTarget):
    """Label sets for a frozen classifier. The oracle sees its probabilities, largest first."""

    name, size_name = "label set", "set size"
    file_name, outputs = "sets.csv", ("set", "size")
    predictor: SetPredictor

    def __init__(
        self, predictor: SetPredictor, classifier: nn.Module, class_names: Sequence[str]
    ) -> None:
        super().__init__()
        self.predictor, self.class_names = predictor, np.array(class_names, object)
        self.classifier = classifier

    @classmethod
    def accepts(cls, config: Any, images: bool) -> bool:
        return images and super().accepts(config, images)

    @classmethod
    def image_labels(cls, config: ConformalConfig) -> dict[str, Any]:
        return {"multiclass": True}

    @classmethod
    def from_config(
        cls, config: ConformalConfig, schema: Schema, distributed: bool = False
    ) -> Self:
        if config.classifier is None:
            raise InputError("Label sets for images need a trained --classifier.")
        classes = schema.layout()["classes"]
        predictor = SetPredictor(
            building.network(config, (len(classes),), config.coverage),
            config.coverage,
            config.levels,
            score=config.set_score,
            **building.swap_options(config, schema, distributed),
        )
        classifier = build_network(config.classifier, {}, schema.shape, config.seed)
        return cls(predictor, private_copy(classifier), classes)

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
        members = to_numpy(sets.members)
        names = [spreadsheet_safe("|".join(self.class_names[row])) for row in members]
        return {"set": np.array(names, object), "size": members.sum(1), "unbounded": members.all(1)}

    def score(self, forecasts: list[Forecast], label: np.ndarray) -> Record:
        sets = forecasts[0]
        assert isinstance(sets, LabelSet)
        classes = np.nan_to_num(label).astype(np.int64)
        covered = to_numpy(sets.members)[np.arange(len(label)), classes]
        return {"covered": covered, **self._scored(sets, label)}
