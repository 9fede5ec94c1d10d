"""Online regression oracles: the learners that the swap reduction holds copies of."""

from torch_omni.oracles.interface import Oracle

__all__ = ["Oracle"]
