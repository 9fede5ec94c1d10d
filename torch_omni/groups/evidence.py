"""Evidence against calibration that is valid for rare events, small groups and any weights."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from torch_omni.errors import InputError

_NEWTON_STEPS = 30
_PEER_ROWS, _PEER_SETS = 100, 50


class Residuals(ABC):
    """Forecasts, labels and weights, each (rows,) float64, and what chance would do with them."""

    def __init__(self, forecast: Any, label: Any, weight: Any = None) -> None:
        self.forecast, self.label = np.asarray(forecast, float), np.asarray(label, float)
        weight = np.ones_like(self.label) if weight is None else np.asarray(weight, float)
        arrays = (self.forecast, self.label, weight)
        if {array.shape for array in arrays} != {(self.label.size,)}:
            shapes = ", ".join(str(array.shape) for array in arrays)
            raise InputError(f"forecast, label and weight must each be (rows,), not {shapes}.")
        if not all(np.isfinite(array).all() for array in arrays) or (weight < 0).any():
            raise InputError("forecast, label and weight must be finite, and weight at least 0.")
        self.weight = weight / (weight.max(initial=0) or 1)

    @abstractmethod
    def exponent(self, inside: np.ndarray) -> float:
        """An I such that chance gives the rows in this mask so large an error, in the direction
        seen, with probability at most exp(−I)."""

    @abstractmethod
    def terms(self, rows: np.ndarray) -> np.ndarray:
        """(k, len(rows)) terms, whose sums over a group `quick_exponent` takes."""

    @abstractmethod
    def quick_exponent(self, sums: np.ndarray) -> np.ndarray:
        """About `exponent`, for many groups at once: (groups,) from (k, groups)."""


class EventResiduals(Residuals):
    """Events with a stated chance: a label of 1, one class, or an interval that covers.

    The variance follows from the chance, and the bound from the exact distribution.

    Args:
        forecast: (rows,) probabilities.
        label: (rows,) whether each event happened.
        weight: (rows,) sample weights.
    """

    def __init__(self, forecast: Any, label: Any, weight: Any = None) -> None:
        super().__init__(forecast, label, weight)
        if any(((values < 0) | (values > 1)).any() for values in (self.forecast, self.label)):
            raise InputError("The chance of an event, and its label, must lie in [0, 1].")
        self._odds = log_odds(self.forecast)

    def exponent(self, inside: np.ndarray) -> float:
        weight, label = self.weight[inside], self.label[inside]
        direction = np.sign(weight @ (label - self.forecast[inside]))
        odds = self._odds[0][inside], self._odds[1][inside]
        return directed_exponent(direction * weight, label, odds)

    def terms(self, rows: np.ndarray) -> np.ndarray:
        chance, weight = self.forecast[rows], self.weight[rows]
        variance = weight**2 * np.maximum(chance * (1 - chance), 1e-6)
        return np.stack([weight * (self.label[rows] - chance), variance, variance * weight**2])

    def quick_exponent(self, sums: np.ndarray) -> np.ndarray:
        """Bennett's exponent, which allows for how few events a group may expect."""
        error, variance, fourth = sums
        events = np.maximum(_ratio(variance**2, fourth), 1e-9)
        excess = _ratio(np.abs(error), np.sqrt(variance * events))
        return np.maximum(events * ((1 + excess) * np.log1p(excess) - excess), 0)


class MeanResiduals(Residuals):
    """Real labels with a stated mean, and a variance that has to be estimated.

    For residuals r of mean zero, exp(t·Σr − t²·V/2) has expectation at most 1, where V is the
    sum of r² over the positive residuals plus the *expected* sum over the negative ones.
    So the exponent is (Σr)²/2V, and likewise with the signs exchanged. The expected sum
    is what a group has shown, or what rows with similar forecasts have, whichever is more: a group
    that happens to lack the rare large labels would otherwise look both biased and precise.

    Args:
        forecast: (rows,) means.
        label: (rows,) real numbers.
        weight: (rows,) sample weights.
    """

    def __init__(self, forecast: Any, label: Any, weight: Any = None) -> None:
        super().__init__(forecast, label, weight)
        residual = self.label - self.forecast
        # The unit cancels. A typical residual keeps squares within float32 at any scale.
        residual = (residual / _typical_size(residual)).clip(-1e12, 1e12)
        squares = np.stack([residual.clip(min=0), residual.clip(max=0)]) ** 2
        expected = self._expected_squares(residual, squares)
        self._terms = np.vstack([self.weight * residual, squares, expected])
        self._terms[1:] *= self.weight**2

    def _expected_squares(self, residual: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """(2, rows): the mean among each row's peers, or the table's at their scale if more."""
        if not len(residual):
            return squares
        sets = min(_PEER_SETS, max(1, len(residual) // _PEER_ROWS))
        edges = np.quantile(self.forecast, np.arange(1, sets) / sets)
        _, peers = np.unique(np.searchsorted(edges, self.forecast), return_inverse=True)
        scale = np.array([_typical_size(residual[peers == at]) for at in range(peers.max() + 1)])
        variance = scale[peers] ** 2
        standard = (squares / variance).mean(1, keepdims=True) * variance
        own = np.stack([np.bincount(peers, side) / np.bincount(peers) for side in squares])
        return np.maximum(own[:, peers], standard)

    def exponent(self, inside: np.ndarray) -> float:
        return float(self.quick_exponent(self._terms @ inside))

    def terms(self, rows: np.ndarray) -> np.ndarray:
        return self._terms[:, rows]

    def quick_exponent(self, sums: np.ndarray) -> np.ndarray:
        error, above, below, expected_above, expected_below = sums
        unseen = np.where(error > 0, expected_below - below, expected_above - above)
        return _ratio(error**2, 2 * (above + below + np.maximum(unseen, 0)))


def _typical_size(residual: np.ndarray) -> float:
    sizes = np.abs(residual[residual != 0])
    return float(np.median(sizes)) if len(sizes) else 1.0


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.inf)


def log_odds(score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log odds of a 1 and of a 0, each for testing whether that label came too often.

    A chance of exactly 0 is taken for a rounded one and raised, which can only weaken evidence.
    """

    def lenient(chance: np.ndarray) -> np.ndarray:
        floor = chance[chance > 0].min(initial=0.002) / 2
        raised = np.where(chance > 0, chance, floor)
        with np.errstate(divide="ignore"):
            return np.minimum(np.log(raised) - np.log1p(-raised), 700)

    return lenient(score), lenient(1 - score)


def chernoff_exponent(coefficient: np.ndarray, happened: np.ndarray, odds: np.ndarray) -> float:
    """An I with P(Σ coefficient·event ≥ the sum seen) ≤ exp(−I), for independent events.

    It is sup over t ≥ 0 of t·seen − log E exp(t·sum), with the exact expectation. Every t gives
    a valid bound, so stopping early costs only power.

    Args:
        coefficient: (rows,), not negative.
        happened: (rows,) zeros and ones.
        odds: (rows,) log odds of each event.
    """
    if not coefficient.any():
        return 0.0
    coefficient = coefficient / coefficient.max()
    seen, untilted = coefficient @ happened, np.logaddexp(0, odds)
    best, tilt, low, high = 0.0, 0.0, 0.0, np.inf
    for _ in range(_NEWTON_STEPS):
        tilted = odds + tilt * coefficient
        normaliser = np.logaddexp(0, tilted)
        best = max(best, tilt * seen - (normaliser - untilted).sum())
        chance = np.exp(tilted - normaliser)
        slope = seen - coefficient @ chance
        curvature = coefficient**2 @ (chance * (1 - chance)) + 1e-300
        if (slope <= 0 and tilt == 0) or slope**2 < 1e-4 * curvature * min(1, curvature):
            break
        low, high = (tilt, high) if slope > 0 else (low, tilt)
        # For rare events Newton's step overshoots wildly, so it is capped and bracketed.
        tilt = tilt + float(np.clip(slope / curvature, -tilt, 2 + tilt))
        if not low < tilt < high:
            tilt = (low + min(high, 2 * low + 2)) / 2
    return float(best)


def directed_exponent(
    coefficient: np.ndarray, label: np.ndarray, odds: tuple[np.ndarray, np.ndarray]
) -> float:
    """`chernoff_exponent` for Σ coefficient·label being large, with coefficients of either sign."""
    rising = coefficient > 0
    return chernoff_exponent(
        np.abs(coefficient), np.where(rising, label, 1 - label), np.where(rising, *odds)
    )
