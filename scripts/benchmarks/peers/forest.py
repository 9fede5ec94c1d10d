"""river's adaptive random forest, with its default settings."""

import numpy as np
import pandas as pd
from river.forest import ARFClassifier, ARFRegressor

from benchmarks.peers import Play
from benchmarks.tables import Table, batches

_LEAST_CHANCE = 1e-3


def forest(table: Table, x: pd.DataFrame, seed: int) -> Play:
    if table.task == "mean":
        # The regressor's leaves are linear models, which need numbers of a modest size.
        x = pd.get_dummies(x, dtype=float)
        x = ((x - x.expanding().mean()) / x.expanding().std()).fillna(0)
        model, y = ARFRegressor(seed=seed), table.labels[:, 0].tolist()
    else:
        model = ARFClassifier(nominal_attributes=list(x.select_dtypes("category")), seed=seed)
        binary = table.task == "binary"
        y = (table.labels[:, 0].astype(int) if binary else table.labels.argmax(1)).tolist()
    rows = x.to_dict("records")

    def predict(row: dict[str, object]) -> np.ndarray:
        if table.task == "mean":
            return np.array([model.predict_one(row)])
        votes, outputs = model.predict_proba_one(row), table.labels.shape[1]
        chances = np.array([votes.get(k, 0) for k in range(max(2, outputs))]) + _LEAST_CHANCE
        return (chances / chances.sum())[-outputs:]

    def play() -> np.ndarray:
        issued = []
        for batch in batches(len(rows)):
            issued += map(predict, rows[batch])
            for row, label in zip(rows[batch], y[batch], strict=True):
                model.learn_one(row, label)
        return np.array(issued)

    return play
