"""The interface for learners that are not trained by gradient descent."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from torch_omni.core.inputs import Inputs


class Oracle(nn.Module, ABC):
    """An online regression learner, the paper's 𝒜.

    `SwapForecaster` makes one deep copy per level. Keep state in buffers, or in
    `get_extra_state`, so that it is saved with the forecaster.
    """

    @abstractmethod
    def predict(self, x: Inputs) -> Tensor:
        """Return (batch,) predictions without changing anything. The caller clips to [0, 1]."""

    @abstractmethod
    def update(self, x: Inputs, y: Tensor, weight: Tensor) -> None:
        """Learn from float64 labels and positive weights, both (batch,)."""
