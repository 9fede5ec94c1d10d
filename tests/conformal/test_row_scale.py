import numpy as np
import pytest
import torch

from torch_omni import IntervalPredictor, SetPredictor, ThresholdPredictor
from torch_omni.errors import InputError
from torch_omni.networks import Linear

ROWS = 4800
DRAW, NOISE = np.random.default_rng(0).random(ROWS), np.random.default_rng(1).normal(size=ROWS)


def thresholds(predictor, member, y, *arguments):
    x, issued = torch.tensor(np.column_stack([member, ~member])).float(), []
    for rows in np.arange(len(y)).reshape(-1, 32):
        groups = x[rows] if predictor.forecaster.groups else None
        issued.append(predictor.predict(x[rows], *(a[rows] for a in arguments), groups=groups))
        predictor.update(issued[-1], y[rows])
    return torch.cat([forecast.threshold for forecast in issued]).numpy()


@pytest.mark.parametrize("groups", [0, 2])
@pytest.mark.parametrize("factor", [1e-4, 100, 1e6])
def test_a_small_group_on_another_scale_gets_bounded_intervals_of_its_own_size(factor, groups):
    member = DRAW < 0.08
    scale = np.where(member, factor, 1)
    predictor = IntervalPredictor(Linear(2), groups=groups)
    radius = thresholds(predictor, member, NOISE * scale, np.zeros(ROWS)) / scale
    for rows in (member, ~member):
        assert (np.abs(NOISE) <= radius)[rows].mean() == pytest.approx(0.9, abs=0.03)
        assert np.median(radius[rows]) == pytest.approx(1.645, rel=0.25)
        assert np.isinf(radius[rows][100:]).mean() < 0.01


@pytest.mark.parametrize(("share", "groups"), [(0.3, 2), (0.08, 0)])
def test_exact_predictions_do_not_cost_the_other_rows_their_coverage(share, groups):
    active = share > DRAW
    y = active * (np.exp(5 + NOISE) - 150)
    radius = thresholds(IntervalPredictor(Linear(2), groups=groups), active, y, np.zeros(ROWS))
    assert 0.88 <= (np.abs(y) <= radius)[active].mean() <= 0.94
    assert np.median(radius[~active]) < 0.1


def test_signed_scores_and_label_sets_follow_the_row_too():
    member = DRAW < 0.1
    y = NOISE * np.where(member, 1000, 1)
    signed = thresholds(ThresholdPredictor(Linear(2), groups=2), member, y)
    chance = 1 / (1 + np.exp(NOISE + np.where(member, 0, -12)))
    chances = np.column_stack([chance, 1 - chance])
    odds = thresholds(SetPredictor(Linear(2), groups=2), member, np.zeros(ROWS), chances)
    for scores, threshold in ((y, signed), ((1 - chance) / chance, odds)):
        for rows in (member, ~member):
            assert (scores <= threshold)[rows].mean() == pytest.approx(0.9, abs=0.03)
            assert np.isinf(threshold[rows][100:]).mean() < 0.01


@pytest.mark.parametrize(("coverage", "needed"), [(0.5, 1), (0.9, 9), (0.99, 99)])
def test_intervals_are_unbounded_until_split_conformal_would_have_a_rank(coverage, needed):
    for labels in {max(needed - 1, 1), needed}:
        predictor = IntervalPredictor(Linear(2), coverage)
        first = predictor.predict(torch.ones(labels, 2), np.zeros(labels))
        predictor.update(first, NOISE[:labels])
        upper = predictor.predict(torch.ones(1, 2), [0]).upper.item()
        largest = np.abs(NOISE[:labels]).max()
        assert upper == (np.inf if labels < needed else pytest.approx(largest, rel=0.6))


def test_several_coverages_are_nested_and_each_holds_in_the_order_given():
    member, coverages = DRAW < 0.2, [0.9, 0.5, 0.88]
    y = NOISE * np.where(member, 30, 1)
    predictor = IntervalPredictor(Linear(2), coverages, groups=2)
    radius = thresholds(predictor, member, y, np.zeros(ROWS))
    assert (radius[:, 1] <= radius[:, 2]).all() and (radius[:, 2] <= radius[:, 0]).all()
    for rows in (member, ~member):
        assert (np.abs(y)[:, None] <= radius)[rows].mean(0) == pytest.approx(coverages, abs=0.03)
    interval = predictor.predict(torch.eye(2), [5, 5], groups=torch.eye(2))[1:]
    assert torch.equal(interval.upper, 5 + interval.threshold) and interval.lower.shape == (1, 3)


def test_several_coverages_give_nested_sets():
    predictor, x = SetPredictor(Linear(2), [0.3, 0.9]), torch.ones(64, 2)
    chances = torch.tensor(NOISE[:320]).reshape(64, 5).softmax(1)
    predictor.update(predictor.predict(x, chances), (5 * DRAW[:64]).astype(int))
    small, large = predictor.predict(x, chances).members.unbind(1)
    assert (small <= large).all() and small.sum() < large.sum() < large.numel()
    with pytest.raises(InputError, match=r"\(64, classes\), not \(5, 64\)"):
        predictor.predict(x, chances.T)


@pytest.mark.parametrize("coverage", [[], [0.5, 0.5], [0.5, 1], "most"])
def test_bad_coverages_are_refused(coverage):
    with pytest.raises(InputError, match="coverage"):
        IntervalPredictor(Linear(2), coverage)
