"""The tracker's signal for sudden changes."""

import numpy as np
import pytest
from scipy.special import expit, logit

from torch_omni.core.forecaster import Batch
from torch_omni.core.targets import Mean
from torch_omni.swap.offsets import Advice
from torch_omni.swap.tracker import DriftTracker

BATCH = 32


def losses(rates, start, jumps, delay=0):
    """Each batch's Brier score, of the tracker over a constant forecast of `start`."""
    tracker, random = DriftTracker(1, Mean("sigmoid"), jumps), np.random.default_rng(0)
    batch = Batch(None, np.arange(BATCH), None, np.ones((BATCH, 1), np.float32))
    scores, waiting = [], []
    for rate in rates:
        advice, note = tracker.advise(batch, Advice(np.full(BATCH, logit(start))), 0)
        y = (random.random(BATCH) < rate) * 1.0
        scores.append(np.mean((expit(advice.offset) - y) ** 2))
        waiting.append((note, y))
        if len(waiting) > delay:
            tracker.update(batch, *waiting.pop(0), np.ones(BATCH), 0)
    return np.array(scores)


def test_the_first_sudden_change_is_followed_from_the_next_batch():
    rates = [0.05] * 100 + [0.6] * 2
    with_jumps, without = (losses(rates, 0.05, jumps) for jumps in (True, False))
    assert with_jumps[100] == pytest.approx(without[100], abs=0.01)
    assert with_jumps[101] < 0.35 < without[101]


@pytest.mark.parametrize("rate", [0.01, 0.5])
def test_independent_rows_cost_next_to_nothing(rate):
    with_jumps, without = (losses([rate] * 500, rate, jumps).mean() for jumps in (True, False))
    assert with_jumps < 1.005 * without


@pytest.mark.parametrize(
    ("rates", "delay"), [([0.1, 0.9] * 200, 0), (([0.1] * 8 + [0.9] * 8) * 25, 7)]
)
def test_changes_that_are_over_before_they_are_seen_soon_mislead_no_more(rates, delay):
    assert losses(rates, 0.5, True, delay)[100:].mean() < 0.26
