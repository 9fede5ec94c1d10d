"""Each method as a function that plays a table and returns its forecasts.

Inputs are put in each library's own format beforehand, so that timing leaves that out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import vowpalwabbit
from river import linear_model, optim

from benchmarks.tables import Table
from torch_omni import PlainForecaster, SwapForecaster
from torch_omni.runs.importing import build_network

Play = Callable[[], np.ndarray]


def ours(table: Table, seed: int, batch: int, plain: bool = False, **options: Any) -> Play:
    examples = table.examples
    module = build_network(None, {}, examples.x.shape[1:], seed)
    if plain:
        forecaster = PlainForecaster(module, seed=seed)
    else:
        forecaster = SwapForecaster(module, groups=examples.groups.shape[1], seed=seed, **options)
    batches = [examples.slice(start, start + batch) for start in range(0, len(examples), batch)]

    def play() -> np.ndarray:
        issued = []
        for rows in batches:
            groups = None if plain else rows.groups
            forecast = forecaster.predict(rows.x, groups=groups, score=rows.columns.get("score"))
            forecaster.update(forecast, rows.label)
            issued.append((forecast.guide if plain else forecast.value).numpy())
        return np.concatenate(issued).astype(np.float64)

    return play


def sparse_rows(table: Table) -> list[dict[int, float]]:
    """The features, and a score's logit, which torch_omni takes as an offset."""
    features = table.examples.x.numpy()
    if (score := table.examples.columns.get("score")) is not None:
        features = np.column_stack([features, np.log(score / (1 - score))])
    return [{int(j): float(row[j]) for j in np.flatnonzero(row)} for row in features]


def _delayed(
    rows: list[Any], labelled: list[Any], batch: int, predict: Callable, learn: Callable
) -> Play:
    def play() -> np.ndarray:
        issued = []
        for start in range(0, len(rows), batch):
            issued += [predict(row) for row in rows[start : start + batch]]
            for example in labelled[start : start + batch]:
                learn(example)
        return np.array(issued)

    return play


def wabbit(table: Table, batch: int) -> Play:
    model = vowpalwabbit.Workspace("--loss_function logistic --link logistic --quiet")
    lines = [
        "| " + " ".join(str(j) if value == 1 else f"{j}:{value:.5g}" for j, value in row.items())
        for row in sparse_rows(table)
    ]
    labelled = [
        f"{2 * y - 1:.0f} {line}" for y, line in zip(table.examples.label, lines, strict=True)
    ]
    return _delayed(lines, labelled, batch, model.predict, model.learn)


def river(table: Table, batch: int) -> Play:
    model = linear_model.LogisticRegression(optim.AdaGrad(0.1))
    rows = sparse_rows(table)
    labelled = list(zip(rows, (table.examples.label == 1).tolist(), strict=True))
    return _delayed(
        rows,
        labelled,
        batch,
        lambda row: model.predict_proba_one(row)[True],
        lambda example: model.learn_one(*example),
    )
