"""Built-in networks. Each returns one logit per row and starts at zero."""

from torch_omni.networks.convolutional import CNN
from torch_omni.networks.dense import MLP, Linear

__all__ = ["CNN", "MLP", "Linear"]
