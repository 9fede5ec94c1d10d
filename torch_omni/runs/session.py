"""The online protocol. This is the one place that orders predict, score and learn."""

from collections import deque
from typing import Any

import numpy as np
import torch

from torch_omni.conformal import Interval, LabelSet
from torch_omni.core.forecast import Forecast
from torch_omni.runs.task import Record, Task
from torch_omni.streams.examples import Examples, Stream

_FORECAST_TYPES = {kind.__name__: kind for kind in (Forecast, Interval, LabelSet)}
_Pending = tuple[list[Forecast], np.ndarray, np.ndarray]


class Session:
    """Plays a task against a stream, one batch at a time.

    Args:
        stream: The examples.
        task: The forecaster.
        batch_size: Rows that are forecast before any of their labels is used.
        label_delay: A label is held back until this many later rows have been forecast.
    """

    def __init__(self, stream: Stream, task: Task, batch_size: int, label_delay: int = 0) -> None:
        self.stream, self.task = stream, task
        self.batch_size, self.label_delay = batch_size, label_delay
        self.rounds = 0
        self._resolved = 0
        self._pending: deque[_Pending] = deque()
        self._weight_sum, self._weighted_rows = 0.0, 0

    def next_batch(self) -> Examples | None:
        """Fetch examples. If this fails, the session is still whole and can be saved."""
        return self.stream.next_batch(self.batch_size)

    def play(self, examples: Examples) -> Record:
        """Forecast the batch, note the result as issued, then learn from the labels now due."""
        forecasts = self.task.predict(examples)
        examples = self.stream.reveal(examples, forecasts[0])
        record = {
            "round": np.arange(self.rounds, self.rounds + len(examples)),
            "label": examples.label,
            "audited": examples.audited,
            **examples.columns,
            **self.task.record(examples, forecasts),
        }
        self.rounds += len(examples)
        labelled = ~np.isnan(examples.label)
        weight = self._learning_weights(labelled * examples.columns.get("weight", 1.0))
        self._pending.append((forecasts, np.where(labelled, examples.label, 0), weight))
        self._learn_until(self.rounds - self.label_delay)
        return record

    def _learning_weights(self, weight: np.ndarray) -> np.ndarray:
        """Weights relative to their mean so far, so that their unit is not a learning rate."""
        self._weight_sum += float(weight.sum())
        self._weighted_rows += int(np.count_nonzero(weight))
        return weight * (self._weighted_rows / self._weight_sum) if self._weight_sum else weight

    def _learn_until(self, stop: int) -> None:
        while (due := stop - self._resolved) > 0:
            forecasts, label, weight = self._pending.popleft()
            if due < len(label):
                self._pending.appendleft(([f[due:] for f in forecasts], label[due:], weight[due:]))
                forecasts, label, weight = [f[:due] for f in forecasts], label[:due], weight[:due]
            self.task.learn(forecasts, label, weight)
            self._resolved += len(label)

    def state_dict(self) -> dict[str, Any]:
        return {
            "stream": self.stream.state_dict(),
            "task": self.task.state_dict(),
            "rounds": self.rounds,
            "resolved": self._resolved,
            "weights": [self._weight_sum, self._weighted_rows],
            "pending": [
                {
                    "forecasts": [[type(held).__name__, vars(held)] for held in forecasts],
                    "label": torch.tensor(label),
                    "weight": torch.tensor(weight),
                }
                for forecasts, label, weight in self._pending
            ],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stream.load_state_dict(state["stream"])
        self.task.load_state_dict(state["task"])
        self.rounds, self._resolved = state["rounds"], state["resolved"]
        self._weight_sum, self._weighted_rows = state["weights"]
        self._pending = deque(
            (
                [_FORECAST_TYPES[name](**fields) for name, fields in entry["forecasts"]],
                entry["label"].numpy(),
                entry["weight"].numpy(),
            )
            for entry in state["pending"]
        )


def join_records(records: list[Record]) -> Record:
    return {name: np.concatenate([record[name] for record in records]) for name in records[0]}
