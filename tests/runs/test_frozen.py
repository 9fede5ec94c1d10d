"""A frozen default must not suffer for having learned from recent labels and rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from torch_omni import OnlineModel

LEARNED, BATCH = 3200, 32


@pytest.fixture(scope="module")
def table():
    """A hidden level wanders. Recent labels give it away, and a frozen model cannot know it."""
    random, level = np.random.default_rng(0), np.zeros(2 * LEARNED)
    for row in range(1, len(level)):
        level[row] = 0.99 * level[row - 1] + 0.25 * random.normal()
    x, z = random.normal(size=(2, len(level)))
    y = random.random(len(level)) < expit(level + 3 * x * z + x)
    return pd.DataFrame({"x": x, "z": z, "price": level + 2 * random.normal(size=len(level))}), y


def trained(table, **settings):
    (rows, y), model = table, OnlineModel(preview=table[0][:1000], **settings)
    for start in range(0, LEARNED, BATCH):
        ids = model.predict(rows[start : start + BATCH])["id"]
        model.update(ids, y[start : start + BATCH])
    return model


@pytest.fixture(scope="module")
def default(table):
    return trained(table)


def test_frozen_it_is_about_as_good_as_the_learner_without_those_features(table, default):
    rows, y = (part[LEARNED:] for part in table)
    ours, lean = (
        np.mean((model.peek(rows)["forecast"] - y) ** 2)
        for model in (default, trained(table, replay=False))
    )
    assert ours < 1.05 * lean  # Where the level stood when they froze is worth about as much.


def test_the_parts_that_follow_the_latest_labels_count_only_while_labels_come(table, default):
    rows, changed = table[0][-BATCH:], OnlineModel.from_state_dict(default.state_dict())
    forecaster = changed.learner.target.forecaster
    forecaster.tracker.residuals += 5
    forecaster.replay.fast[0][0].coefficients.data += 1
    assert np.array_equal(changed.peek(rows)["forecast"], default.peek(rows)["forecast"])
    twin = OnlineModel.from_state_dict(default.state_dict())
    assert np.abs(changed.predict(rows)["forecast"] - twin.predict(rows)["forecast"]).mean() > 0.02
