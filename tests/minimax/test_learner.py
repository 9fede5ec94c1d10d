import math

import numpy as np
import pytest

from torch_omni.errors import InputError
from torch_omni.minimax import AdversaryMovesFirst
from torch_omni.minimax.game import solve_games


def tangents(random, actions):
    """Every action is on the envelope, which makes the search as long as it can be."""
    points = random.random(actions)
    return np.stack([points**2, (1 - points) ** 2])


GAMES = {
    "generic": lambda random, actions: random.standard_normal((2, actions)),
    "tied": lambda random, actions: random.integers(-2, 3, (2, actions)).astype(float),
    "tangents": tangents,
    "concurrent": lambda random, actions: np.outer([-0.3, 0.7], random.standard_normal(actions)),
    "nil": lambda random, actions: np.zeros((2, actions)),
}


@pytest.mark.parametrize("kind", GAMES)
def test_the_game_is_solved_as_well_as_by_linear_programming_at_any_scale(kind, game_value):
    random = np.random.default_rng(0)
    for actions in [1, 2, 3, 5, 8, 40, 300] * 6:
        losses = GAMES[kind](random, actions)
        scaled = losses[:, None] * np.array([1e-200, 1, 1e100])[:, None]
        value = game_value(losses)
        for support, probabilities in zip(*solve_games(*scaled), strict=True):
            assert probabilities.min() >= 0 and probabilities.sum() == pytest.approx(1)
            assert (losses[:, support] @ probabilities).max() == pytest.approx(value, abs=1e-6)


def test_the_learner_plays_the_minimax_mixture_for_exponential_weights(game_value):
    random = np.random.default_rng(0)
    learner, totals = AdversaryMovesFirst((2, 3), horizon=30, loss_bound=2), np.zeros(6)
    for _ in range(30):
        losses = random.uniform(-2, 2, (2, 5, 2, 3))
        weights = np.exp(math.sqrt(math.log(6) / (4 * 30 * 2**2)) * totals)
        weighted = losses.reshape(2, 5, 6) @ (weights / weights.sum())
        mixture = learner.choose(losses)
        assert (weighted @ mixture).max() == pytest.approx(game_value(weighted), abs=1e-7)
        loss = losses[random.integers(2), random.choice(5, p=mixture)]
        learner.suffer(loss)
        totals += loss.ravel()


def test_the_largest_total_stays_within_the_regret_bound():
    # A coordinate for each sign of each group's bias. An adversary who moves first, with chance
    # z, is answered by playing 1 with chance z, so every round's value is 0.
    rounds, groups, random = 4000, 4, np.random.default_rng(0)
    learner = AdversaryMovesFirst((groups, 2), rounds)
    residual = np.array([[0.0, -1.0], [1.0, 0.0]])  # (label, action)
    blind = np.zeros((groups, 2))
    for _ in range(rounds):
        members = random.random(groups) < 0.5
        losses = residual[:, :, None, None] * np.outer(members, [1, -1])
        mixture = learner.choose(losses)
        label = int(members[0] or mixture[1] < 0.2)
        learner.suffer(losses[label, random.choice(2, p=mixture)])
        blind += losses[label].mean(0)
    assert learner.totals.max() <= 4 * math.sqrt(rounds * math.log(2 * groups)) < blind.max()


def test_weights_stay_finite_far_beyond_the_horizon():
    learner = AdversaryMovesFirst(2, horizon=1)
    for _ in range(3000):
        learner.suffer([1.0, -1.0])
    np.testing.assert_allclose(learner.weights(), [1, 0], atol=1e-100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda learner: learner.choose(np.zeros(3)), "shape"),
        (lambda learner: learner.choose(np.zeros((2, 0, 3))), "shape"),
        (lambda learner: learner.choose(np.zeros((3, 4, 3))), "shape"),
        (lambda learner: learner.suffer([0.5, 0, 1.5]), "outside"),
        (lambda learner: learner.suffer([0.5, 0, math.nan]), "not finite"),
    ],
)
def test_bad_losses_are_refused_and_change_nothing(call, message):
    learner = AdversaryMovesFirst(3, horizon=10)
    with pytest.raises(InputError, match=message):
        call(learner)
    assert not learner.totals.any()
