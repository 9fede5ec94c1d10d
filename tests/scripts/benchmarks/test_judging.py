from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from benchmarks.judging import Judge, intersections, single_groups, worst_sigma
from benchmarks.tables import Table


def test_the_worst_sigma_is_the_largest_residual_over_any_group_and_range_of_forecasts():
    random = np.random.default_rng(0)
    p, y = random.integers(1, 10, 300) / 10, random.integers(2, size=300)
    groups, variance = random.random((4, 300)) < 0.5, p * (1 - p)
    slow = max(
        abs((y - p)[group & (low <= p) & (p <= high)].sum()) / variance[group].sum() ** 0.5
        for group in groups
        for low, high in combinations_with_replacement(np.unique(p), 2)
    )
    assert worst_sigma(p, y, variance, groups) == pytest.approx(slow)


def test_a_bias_that_cancels_on_every_group_shows_on_an_intersection():
    random = np.random.default_rng(0)
    a, b = random.random((2, 4000)) < 0.5
    groups = single_groups(pd.DataFrame({"a": a, "b": b, "id": np.arange(4000).astype(str)}))
    crossed, half = intersections(groups), np.full(4000, 0.5)
    assert (len(groups), len(crossed)) == (5, 4)
    assert worst_sigma(half, a ^ b, half / 2, groups) < 3
    assert worst_sigma(half, a ^ b, half / 2, crossed) > 30


def test_labels_drawn_from_the_forecasts_score_as_chance(tmp_path):
    judge, forecasts = Judge(Table("xor", tmp_path)), np.full((6000, 1), 0.2)
    assert judge.score(forecasts).groups > 30
    chance = judge.by_chance(forecasts, 0)
    assert chance.groups < 4 and chance.loss == pytest.approx(0.16, abs=0.01)
