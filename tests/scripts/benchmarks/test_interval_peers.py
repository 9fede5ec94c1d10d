import numpy as np
import pytest
from benchmarks.intervals import adaptive_by_group, judge


def test_winklers_score_charges_twenty_times_a_miss_and_skips_unbounded_rows():
    ends, y = np.tile([-1.0, 1.0], (1000, 1)), np.zeros(1000)
    ends[900:], y[500:600] = [-np.inf, np.inf], 3
    members = np.column_stack([np.arange(1000) >= 500, np.arange(1000) // 100 == 5])
    assert judge(ends, y, members) == pytest.approx([0.9, 0.1, 2, 2 + 40 / 4, 0.1])


def test_adaptive_inference_covers_each_group_without_looking_ahead():
    random = np.random.default_rng(0)
    loud = random.random(3200) < 0.3
    members, y = np.column_stack([loud, ~loud]), random.normal(size=3200) * (1 + 9 * loud)
    changed = np.where(np.arange(3200) < 1600, y, 0)
    ends, other = (adaptive_by_group(0 * y, labels, members, 0.1) for labels in (y, changed))
    assert judge(ends[1600:], y[1600:], members[1600:])[1] < 0.03
    assert np.array_equal(ends[:1632], other[:1632])
