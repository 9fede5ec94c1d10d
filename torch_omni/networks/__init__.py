"""Built-in networks. Each returns logits, one per row by default, and starts at zero."""

from torch_omni.networks.convolutional import CNN
from torch_omni.networks.dense import MLP, Linear
from torch_omni.networks.fourier import FourierMLP

__all__ = ["CNN", "MLP", "FourierMLP", "Linear"]
