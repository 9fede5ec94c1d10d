"""Online regression oracles: the learners that the swap reduction holds copies of."""

from torch_omni.oracles.interface import Oracle
from torch_omni.oracles.linear import ProjectedGradient, VovkAzouryWarmuth

__all__ = ["Oracle", "ProjectedGradient", "VovkAzouryWarmuth"]
