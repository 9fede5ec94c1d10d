"""Streams that make their own examples, and may react to the forecaster."""

from torch_omni.streams.adversaries.catalogue import make_adversary
from torch_omni.streams.adversaries.interface import Adversary, Mixture
from torch_omni.streams.adversaries.stream import AdversaryStream

__all__ = ["Adversary", "AdversaryStream", "Mixture", "make_adversary"]
