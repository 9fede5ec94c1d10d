"""The losses that oracles minimise. Means and quantiles differ in nothing else."""

from abc import ABC, abstractmethod

import numpy as np

from torch_omni.errors import InputError


class Objective(ABC):
    """A link from a network's raw output to [0, 1], and the loss on that raw output.

    Attributes:
        sigmoid: Whether the link is the sigmoid. Otherwise it is the identity, clipped.
        unit: Roughly the raw change that does what one logit does.
    """

    def __init__(self, link: str) -> None:
        if link not in ("sigmoid", "identity"):
            raise InputError(f"Unknown link {link!r}. Use 'sigmoid' or 'identity'.")
        self.link, self.sigmoid = link, link == "sigmoid"
        self.unit = 1.0 if self.sigmoid else 0.2

    def output(self, raw: np.ndarray) -> np.ndarray:
        if self.sigmoid:
            return 0.5 + 0.5 * np.tanh(0.5 * raw)
        return np.minimum(np.maximum(raw, 0.0), 1.0)

    def raw(self, output: np.ndarray) -> np.ndarray:
        if not self.sigmoid:
            return output
        inside = np.clip(output, 1e-4, 1 - 1e-4)
        return np.log(inside / (1 - inside))

    @abstractmethod
    def loss(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The loss of each row."""

    @abstractmethod
    def slope(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The derivative of `loss` in `raw`."""

    @abstractmethod
    def residual(self, output: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Averages to zero when `output` is calibrated, and is positive when it is too low."""

    @abstractmethod
    def variance(self, output: np.ndarray) -> np.ndarray:
        """The variance of `residual` when `output` is calibrated."""


class Mean(Objective):
    """The log loss on the sigmoid link, or the paper's squared loss on the identity link."""

    def loss(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, raw) - y * raw if self.sigmoid else (raw - y) ** 2

    def slope(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.output(raw) - y if self.sigmoid else 2 * (raw - y)

    def residual(self, output: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - output

    def variance(self, output: np.ndarray) -> np.ndarray:
        return output * (1 - output)

    def response(self, output: np.ndarray) -> np.ndarray:
        """How fast the expected residual falls as the raw output rises."""
        return self.variance(output) if self.sigmoid else np.ones_like(output)


class Quantile(Objective):
    """The pinball loss of the raw output. A monotone link does not change what it elicits."""

    def __init__(self, link: str, quantile: float) -> None:
        super().__init__(link)
        if not 0 < quantile < 1:
            raise InputError(f"The quantile must lie strictly between 0 and 1, not {quantile}.")
        self.quantile = quantile

    def loss(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (raw - self.raw(y)) * self.slope(raw, y)

    def slope(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (self.raw(y) <= raw) - self.quantile

    def residual(self, output: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.quantile - (y <= output)

    def variance(self, output: np.ndarray) -> np.ndarray:
        return np.full_like(output, self.quantile * (1 - self.quantile))


def make_objective(link: str, quantile: float | None) -> Objective:
    return Mean(link) if quantile is None else Quantile(link, quantile)
