import math

import pytest

from torch_omni.core.grid import MAX_LEVELS
from torch_omni.errors import InputError
from torch_omni.swap.tuning import levels_for, minimax_rate


@pytest.mark.parametrize(
    ("reduction", "quantile", "root"),
    [
        ("stationary", False, 4),
        ("stationary", True, 4),
        ("hedge", False, 3),
        ("hedge", True, 3),
        ("finite", False, 2),
        ("v", False, 2),
    ],
)
def test_the_grid_has_the_fewest_steps_that_reach_the_root_of_the_horizon(
    reduction, quantile, root
):
    for horizon in [*range(1, 1400), 10**6 - 1, 10**6, 10**6 + 1]:
        steps = levels_for(horizon, reduction, quantile) - 1
        assert (steps - 1) ** root < horizon <= steps**root


def test_a_vast_horizon_gets_the_largest_grid():
    assert levels_for(10**18, "hedge") == MAX_LEVELS


def test_the_minimax_rate_gives_the_theorems_bound():
    rate = minimax_rate(500, 40, 2.0)
    potential_bound = math.log(40) / rate + 4 * rate * 2.0**2 * 500
    assert potential_bound == pytest.approx(4 * 2.0 * math.sqrt(500 * math.log(40)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0, "hedge"), "horizon"), ((10, "greedy"), "greedy"), ((10, "v", True), "hedge, stationary")],
)
def test_impossible_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        levels_for(*arguments)
