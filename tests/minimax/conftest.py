import numpy as np
import pytest
from scipy.optimize import linprog


@pytest.fixture
def game_value():
    """The value of a (labels, actions) game, by linear programming."""

    def solve(losses):
        labels, actions = losses.shape
        result = linprog(
            np.r_[np.zeros(actions), 1],
            A_ub=np.column_stack([losses, -np.ones(labels)]),
            b_ub=np.zeros(labels),
            A_eq=[np.r_[np.ones(actions), 0]],
            b_eq=[1],
            bounds=[(0, None)] * actions + [(None, None)],
        )
        return result.fun

    return solve
