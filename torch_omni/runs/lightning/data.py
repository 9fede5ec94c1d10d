"""A run's data, for a `Trainer`."""

from collections.abc import Iterator
from itertools import count
from typing import Any

from lightning.pytorch import LightningDataModule


class Steps:
    """A loader of nothing but step numbers.

    The module fetches each batch from the stream when it plays it. So Lightning's prefetch can
    neither lose a batch nor move an adversary early, and a checkpoint holds the exact position.
    """

    def __iter__(self) -> Iterator[int]:
        return count()

    def state_dict(self) -> dict[str, Any]:
        """Empty, but by having it the loader tells Lightning that it resumes in mid-epoch."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class StreamDataModule(LightningDataModule):
    """A table, images or an adversary, which an `OnlineModule` reads once and in order.

    Args:
        data: A path, a frame or a Dataset of images, as for `torch_omni.run`.
        **settings: The keys of `run` that describe the data, such as `target`, `drop`, `groups`
            and `batch_size`.
    """

    def __init__(self, data: Any = None, **settings: Any) -> None:
        super().__init__()
        self.settings = {"data": data, **settings}

    def train_dataloader(self) -> Steps:
        return Steps()
