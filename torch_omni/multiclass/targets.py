"""The guide learns all classes at once. The copies learn each class against the rest."""

from dataclasses import replace

import numpy as np

from torch_omni.core.forecaster import Batch
from torch_omni.core.targets import Mean, Target
from torch_omni.swap.offsets import Advice, FixedOffset

_LEAST = 1e-7


class Softmax(Mean):
    """The cross-entropy of K logits. Labels are (batch, K) and sum to 1."""

    def __init__(self, classes: int) -> None:
        self.shape = (classes,)
        super().__init__("sigmoid")

    def output(self, raw: np.ndarray) -> np.ndarray:
        odds = np.exp(raw - raw.max(-1, keepdims=True))
        return odds / odds.sum(-1, keepdims=True)

    def raw(self, output: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(output, 1e-4 / self.outputs))

    def loss(self, raw: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y * (np.logaddexp.reduce(raw, -1, keepdims=True) - raw)


class Classes(Mean):
    """K probabilities, each with a logit of its own."""

    def __init__(self, classes: int) -> None:
        self.shape, self._softmax = (classes,), Softmax(classes)
        super().__init__("sigmoid")

    @property
    def joint(self) -> Target:
        return self._softmax

    def aim(self, raw: np.ndarray, stake: np.ndarray) -> np.ndarray:
        """Both are kept, since the reduction has yet to shift the logits."""
        return np.array([raw, stake])


class OneAgainstRest(FixedOffset):
    """Turns the guide's softmax logits into each class's own log odds."""

    def advise(self, batch: Batch, advice: Advice, seed: int) -> tuple[Advice, None]:
        chances = self.target.joint.output(advice.offset).clip(_LEAST, 1 - _LEAST)
        return replace(advice, offset=np.log(chances / (1 - chances))), None
