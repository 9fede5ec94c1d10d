"""Typed records with one entry per row, which travel with a forecast until its label comes."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torch_omni.core.border import to_numpy
from torch_omni.core.inputs import map_leaves


class Note:
    """The base of dataclasses whose arrays and tensors all have the batch as first dimension."""

    kinds: ClassVar[dict[str, type["Note"]]] = {}

    def __init_subclass__(cls) -> None:
        Note.kinds[cls.__name__] = cls  # The name is part of the saved format.

    def select(self, rows: np.ndarray) -> Self:
        return type(self)(**select_rows(vars(self), rows))


def select_rows(tree: Any, rows: np.ndarray) -> Any:
    """The given rows of each note, array and tensor in nested containers."""

    def select(leaf: Any) -> Any:
        if isinstance(leaf, Note):
            return leaf.select(rows)
        return leaf[rows] if isinstance(leaf, np.ndarray | Tensor) else leaf

    return map_leaves(select, tree)


def to_plain(tree: Any) -> Any:
    """Turn notes and arrays into dicts and tensors, which `weights_only` loading accepts."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Note):
            return {"__note__": type(leaf).__name__, **to_plain(vars(leaf))}
        return {"__array__": torch.tensor(leaf)} if isinstance(leaf, np.ndarray) else leaf

    return map_leaves(convert, tree)


def from_plain(tree: Any) -> Any:
    """The inverse of `to_plain`."""
    if type(tree) in (tuple, list):
        return type(tree)(map(from_plain, tree))
    if not isinstance(tree, Mapping):
        return tree
    if "__array__" in tree:
        return to_numpy(tree["__array__"])
    fields = {key: from_plain(value) for key, value in tree.items()}
    return Note.kinds[fields.pop("__note__")](**fields) if "__note__" in fields else fields
