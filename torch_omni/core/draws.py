"""Random numbers keyed by round, so that batching, resuming and sharding cannot change them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_MASK = 2**64 - 1
_GOLDEN = 0x9E3779B97F4A7C15


def _scramble(z: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser, on uint64."""
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


def uniforms(seed: int, rounds: np.ndarray, stream: int = 0) -> np.ndarray:
    """Return one number in [0, 1) for each round. Streams are independent of each other."""
    key = (seed * 0xD1342543DE82EF95 + (stream + 1) * 0xAF251AF3B0F025B5) & _MASK
    return (_scramble(rounds.astype(np.uint64) * _GOLDEN + key) >> 11) * 2.0**-53


def sample(probabilities: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Pick a column in each row of `probabilities` (batch, k) by inverting its distribution."""
    cumulative = probabilities.cumsum(1)
    return (cumulative <= draws[:, None] * cumulative[:, -1:]).sum(1)


@contextmanager
def private_rng(*key: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's global generators from `key` inside the block, and restore them after it."""
    seed = 0
    for part in key:
        seed = ((seed ^ (seed >> 29)) * 0xD1342543DE82EF95 + (int(part) + 1) * _GOLDEN) & _MASK
    seed ^= seed >> 32
    if device is None or device.type == "cpu":
        state = torch.get_rng_state()
        torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            torch.set_rng_state(state)
        return
    with torch.random.fork_rng([device], device_type=device.type):
        torch.default_generator.manual_seed(seed)
        generator = torch.Generator(device).manual_seed(seed)
        torch.get_device_module(device).set_rng_state(generator.get_state(), device)
        yield
