"""Keep every coordinate of a vector loss small at once."""

import math
from typing import Any

import numpy as np

from torch_omni.core.arguments import count, positive
from torch_omni.core.inputs import Rows, checked
from torch_omni.core.statistics import Statistics
from torch_omni.errors import InputError
from torch_omni.minimax.game import solve_games
from torch_omni.swap.tuning import minimax_rate

# Weights this far below the largest change nothing, and subnormal floats are very slow.
_LOWEST_LOGIT = -500.0


class AdversaryMovesFirst(Statistics):
    """The learner of Noarov, Pai and Roth (2021), for an adversary who chooses a binary label.

    It weights each coordinate by exp(η·its total loss), and plays the minimax mixture for the
    weighted loss. After T rounds the largest total is, in expectation, within 4C·√(T·ln d) of the
    sum of what each round would have cost had the adversary revealed its label's distribution.

    Args:
        coordinates: d, the length of the loss vector, or its shape.
        horizon: T, which sets η.
        loss_bound: C, the largest size of a loss.

    Attributes:
        totals: Each coordinate's loss so far, in float64.
        rate: η.

    Example:
        >>> learner = AdversaryMovesFirst(1, horizon=100)
        >>> learner.choose([[[0.0], [1.0]], [[1.0], [0.0]]])  # Matching pennies.
        array([0.5, 0.5])
    """

    def __init__(
        self, coordinates: int | tuple[int, ...], horizon: int, loss_bound: float = 1.0
    ) -> None:
        super().__init__()
        sizes = coordinates if isinstance(coordinates, tuple) else (coordinates,)
        shape = [count("coordinates", size) for size in sizes]
        self.loss_bound = positive("loss_bound", loss_bound)
        self.rate = minimax_rate(horizon, math.prod(shape), self.loss_bound)
        self.totals = np.zeros(shape)

    def choose(self, losses: Any) -> np.ndarray:
        """Map this round's losses (2 labels, actions, *coordinates) to a mixture (actions,)."""
        shape = np.shape(losses)
        if len(shape) < 2 or not shape[1]:
            raise InputError(f"losses must have shape (2, actions, *coordinates), not {shape}.")
        losses = self._checked("losses", losses, 2, shape[1])
        if_zero, if_one = losses.reshape(2, 1, shape[1], -1) @ self.weights().ravel()
        support, probabilities = solve_games(if_zero, if_one)
        return np.bincount(support[0], probabilities[0], minlength=shape[1])

    def suffer(self, loss: Any) -> None:
        """Add the loss (*coordinates) of the action that was drawn, at the label that came."""
        self.totals += self._checked("loss", loss)

    def weights(self, rows: Rows = slice(None)) -> np.ndarray:
        """The weights of `totals[rows]`, scaled so that the largest is 1.

        A loss with structure need not be written out for `choose`: weight it with these, and
        leave out the rows at which it is zero.
        """
        logits = self.totals[rows] * self.rate
        logits -= logits.max()
        return np.exp(np.maximum(logits, _LOWEST_LOGIT, out=logits), out=logits)

    def _checked(self, name: str, values: Any, *leading: int) -> np.ndarray:
        shape = (*leading, *self.totals.shape)
        return checked(name, values, shape, -self.loss_bound, self.loss_bound)
