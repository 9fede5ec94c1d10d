"""Vowpal Wabbit, through its Python API."""

from itertools import product

import numpy as np
import pandas as pd
import vowpalwabbit

from benchmarks.peers import Play
from benchmarks.tables import BATCH, Table, batches

_RATES = (0.03, 0.1, 0.25, 0.5, 1, 2, 5)
_LONGEST_PREFIX = 5000
_MOST_CROSSED = 32  # With more columns, their pairs are too many to learn or to afford.


def standardised(x: pd.DataFrame) -> pd.DataFrame:
    """Numbers in standard deviations from their mean so far, which suits a linear model."""
    numbers = x.select_dtypes("number")
    scaled = (numbers - numbers.expanding().mean()) / numbers.expanding().std()
    return x.assign(**scaled.fillna(0).clip(-5, 5))


def tuned(table: Table, x: pd.DataFrame) -> Play:
    """Choose the rate, and whether to cross the columns, on the first fifth of the rows.

    Those rows are then played again and count in the score, which favours this peer a little.
    """
    game, prefix = Game(table, x), min(len(x) // 5, _LONGEST_PREFIX)
    crossings = ("", "-q ::") if x.shape[1] <= _MOST_CROSSED else ("",)
    choices = [f"-b 22 -l {rate} {crossing}" for rate, crossing in product(_RATES, crossings)]

    def loss(flags: str) -> float:
        return ((game.play(flags, prefix) - table.labels[:prefix]) ** 2).sum()

    return lambda: game.play(min(choices, key=loss), len(x))


class Game:
    """A table as lines of Vowpal Wabbit's text format."""

    def __init__(self, table: Table, x: pd.DataFrame) -> None:
        numbers, y = x.select_dtypes("number").to_numpy(), table.labels
        categories = [x[name].cat.codes.tolist() for name in x.select_dtypes("category")]
        self._lines = []
        for at, row in enumerate(numbers):
            used = np.flatnonzero(row)
            pairs = zip(used.tolist(), row[used].tolist(), strict=True)
            words = [str(j) if value == 1 else f"{j}:{value:.5g}" for j, value in pairs]
            words += [f"c{j}={codes[at]}" for j, codes in enumerate(categories)]
            self._lines.append("| " + " ".join(words))
        self._centre, self._scale = 0.0, 1.0
        if table.task == "mean":
            self._centre, self._scale = y[:BATCH].mean(), y[: len(y) // 5].std()
            self._flags, labels = "", (y[:, 0] - self._centre) / self._scale
        elif table.task == "multiclass":
            self._flags = f"--oaa {y.shape[1]} --probabilities --loss_function logistic"
            labels = y.argmax(1) + 1
        else:
            self._flags, labels = "--loss_function logistic --link logistic", 2 * y[:, 0] - 1
        self._labelled = [f"{y:g} {line}" for y, line in zip(labels, self._lines, strict=True)]

    def play(self, flags: str, rows: int, batch: int = BATCH) -> np.ndarray:
        """(rows, outputs) a new model's forecasts of the first rows."""
        model, issued = vowpalwabbit.Workspace(f"--quiet {self._flags} {flags}".strip()), []
        for part in batches(rows, batch):
            issued += map(model.predict, self._lines[part])
            for line in self._labelled[part]:
                model.learn(line)
        model.finish()
        return self._centre + self._scale * np.array(issued).reshape(rows, -1)
