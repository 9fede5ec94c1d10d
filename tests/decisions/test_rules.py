import numpy as np
import pytest
import torch
from torch import nn

from torch_omni import MeanForecaster, MulticlassForecaster, decide
from torch_omni.errors import InputError

RANDOM = np.random.default_rng(0)
P = RANDOM.dirichlet(np.ones(4), 50)


def test_a_cost_matrix_gives_the_action_of_least_expected_cost():
    costs = RANDOM.normal(size=(4, 6))
    best = [min(range(6), key=lambda a: sum(p[k] * costs[k][a] for k in range(4))) for p in P]
    assert decide(P, costs).tolist() == best


def test_the_named_losses_for_classes_agree_with_their_matrices():
    wrong = 1 - np.eye(4)
    assert torch.equal(decide(P, "zero_one"), decide(P, wrong))
    cautious = decide(P, "abstain:0.5")
    assert torch.equal(cautious % 5, decide(P, np.c_[wrong, np.full(4, 0.5)])) and -1 in cautious


def test_a_mean_settles_costs_that_are_linear_in_the_label():
    means = [-40.0, 549.0, 551.0]
    for loss in ("above:550", [[0, 550], [0, 549]]):
        assert decide(means, loss, task="mean").tolist() == [0, 0, 1]
    assert decide(means, "squared", task="mean").tolist() == means


def test_a_whole_forecast_says_which_losses_apply():
    x = torch.ones(2, 1)
    mean = MeanForecaster(nn.Linear(1, 1)).predict(x, score=[-5, 7])
    classes = MulticlassForecaster(nn.Linear(1, 3), 3).predict(x)
    assert decide(mean, "above:0").tolist() == [0, 1]
    for forecast in (mean, classes):
        with pytest.raises(InputError, match="does not apply"):
            decide(forecast, "absolute")


@pytest.mark.parametrize(
    ("p", "loss", "message"),
    [
        (P, np.ones((3, 2)), "3 rows, but there are 4"),
        (P, [[1, 2], [3]], "a number for each"),
        (P, np.full((4, 2), np.nan), "finite"),
        (P / 2, "zero_one", "sum to 1"),
    ],
)
def test_a_mistake_is_named(p, loss, message):
    with pytest.raises(InputError, match=message):
        decide(p, loss)
