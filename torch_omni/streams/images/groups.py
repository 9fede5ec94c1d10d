"""Groups of images. They are shown to the forecaster, so none may be made from the label."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
import pyarrow.compute as pc
import torch

from torch_omni.streams.tables.text import to_mask

MAX_VALUES = 20
MAX_INTERSECTIONS = 200
FEATURE_GROUPS = ("dark images", "bright images", "low-contrast images", "high-contrast images")


@dataclass(frozen=True)
class Condition:
    """A column equals `value`, or lies in [low, high), or, with none of them set, is missing."""

    column: str
    value: str | None = None
    low: float | None = None
    high: float | None = None

    def __str__(self) -> str:
        if self.low is None and self.high is None:
            return f"{self.column}={'(missing)' if self.value is None else self.value}"
        if self.high is None:
            return f"{self.column}>={self.low:.10g}"
        return f"{'' if self.low is None else f'{self.low:.10g}<='}{self.column}<{self.high:.10g}"

    def holds(self, cells: Any) -> np.ndarray:
        """Mask of shape (n,), for numbers in NumPy or categories in Arrow."""
        if not isinstance(cells, np.ndarray):
            return to_mask(cells.is_null() if self.value is None else pc.equal(cells, self.value))
        if self.low is None and self.high is None:
            return np.isnan(cells)
        low = -np.inf if self.low is None else self.low
        return (cells >= low) & (cells < (np.inf if self.high is None else self.high))


Group = tuple[Condition, ...]


def find_table_groups(columns: Mapping[str, Any], notes: list[str]) -> list[Group]:
    """A group for each column's values or quartiles, then the largest intersections of two."""
    conditions = [_conditions(name, cells, notes) for name, cells in columns.items()]
    masks = {one: one.holds(columns[one.column]) for own in conditions for one in own}
    sizes = {
        (first, second): size
        for left, right in combinations(conditions, 2)
        for first, second in product(left, right)
        if (size := np.count_nonzero(masks[first] & masks[second]))
    }
    largest = set(sorted(sizes, key=lambda pair: -sizes[pair])[:MAX_INTERSECTIONS])
    if len(largest) < len(sizes):
        notes.append(f"Only the {len(largest)} largest of {len(sizes)} intersections are groups.")
    singles: list[Group] = [(one,) for one, mask in masks.items() if mask.any()]
    return singles + [pair for pair in sizes if pair in largest]


def table_membership(groups: Sequence[Group], columns: Mapping[str, Any]) -> np.ndarray:
    """Booleans of shape (n, len(groups)), for at least one group."""
    masks = {one: one.holds(columns[one.column]) for one in set().union(*groups)}
    return np.stack([np.all([masks[one] for one in group], axis=0) for group in groups], axis=1)


def measure_features(images: torch.Tensor) -> np.ndarray:
    """The mean and the standard deviation of each image's pixels, shape (n, 2)."""
    # NumPy's sums do not depend on the number of threads, so neither does a borderline image.
    pixels = images.flatten(1).numpy()
    return np.stack([pixels.mean(1), pixels.std(1)], axis=1).astype(np.float64)


def feature_membership(images: torch.Tensor, medians: Sequence[float]) -> np.ndarray:
    """Booleans of shape (n, 4), in the order of `FEATURE_GROUPS`."""
    dark, flat = (measure_features(images) < np.array(medians)).T
    return np.stack([dark, ~dark, flat, ~flat], axis=1)


def _conditions(name: str, cells: Any, notes: list[str]) -> list[Condition]:
    if isinstance(cells, np.ndarray):
        quartiles = np.nanquantile(cells, [0.25, 0.5, 0.75], method="higher")
        # A value that fills the lowest quarter gets a bin of its own.
        lowest = np.nanmin(cells)
        edges = np.unique(np.maximum(quartiles, cells[cells > lowest].min())).tolist()
        bins = [Condition(name, None, low, high) for low, high in pairwise([None, *edges, None])]
        return [*bins, Condition(name)]
    counts = pc.value_counts(cells.drop_null()).to_pylist()
    if len(counts) > MAX_VALUES:
        notes.append(
            f"Only the {MAX_VALUES} commonest of {name}'s {len(counts)} values are groups."
        )
    commonest = sorted(counts, key=lambda entry: (-entry["counts"], entry["values"]))[:MAX_VALUES]
    values = sorted(entry["values"] for entry in commonest)
    return [*(Condition(name, value) for value in values), Condition(name)]
