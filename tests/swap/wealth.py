"""The guard's accounts, as its proof keeps them."""

from torch_omni.swap.guard import _income


def given(guard):
    """All the wealth that the bettors have been given, which bounds what they can cost."""
    bettors = guard.wealth[0].size // len(guard._first_wealth)
    return float(guard.share * bettors * guard._first_wealth.sum() * _income(guard.settled).sum())
