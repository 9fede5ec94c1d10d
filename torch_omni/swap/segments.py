"""Matrix products in which each row uses its own copy's weights."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np


class Segments:
    """Pairs of a copy and a row, sorted by copy, so that each copy's rows are one slice.

    Attributes:
        order: The permutation that sorts the pairs. All methods take and return sorted pairs.
        copy, rows: The sorted pairs.
        used: The copies, in order. It may be given, and may then name some with no row here.
    """

    def __init__(self, copy: np.ndarray, rows: np.ndarray, used: np.ndarray | None = None) -> None:
        self.order = copy.astype(np.uint16).argsort(kind="stable")  # A radix sort, to MAX_LEVELS.
        self.copy, self.rows = copy[self.order], rows[self.order]
        self.used = np.bincount(copy).nonzero()[0] if used is None else used

    @cached_property
    def spans(self) -> list[tuple[int, int, int]]:
        """Each used copy, with where its rows start and stop."""
        stops = self.copy.searchsorted(self.used, "right").tolist()
        return list(zip(self.used.tolist(), [0, *stops], stops, strict=False))

    def parts(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each copy that has rows, with those rows."""
        return ((index, self.rows[start:stop]) for index, start, stop in self.spans if stop > start)

    @cached_property
    def _membership(self) -> np.ndarray:
        return (self.used[:, None] == self.copy).astype(np.float32)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each pair its copy's part of `values` (copies, ...), or one part for all."""
        if len(self.used) == 1:
            return values[self.used[0], None]
        # `take` is the faster way to gather, but first copies every part.
        return values.take(self.copy, 0) if len(values) < len(self.copy) else values[self.copy]

    def multiply(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Map (pairs, in) to (pairs, out) with `weights` (copies, out, in)."""
        if len(self.used) == 1:
            return rows @ weights[self.used[0]].T
        if weights.shape[1] == 1:
            return np.vecdot(rows, self.spread(weights[:, 0]))[:, None]
        if weights.shape[2] == 1:
            return rows * self.spread(weights[:, :, 0])
        result = np.empty((len(rows), weights.shape[1]), np.result_type(rows, weights))
        turned = weights.transpose(0, 2, 1)
        for index, start, stop in self.spans:
            rows[start:stop].dot(turned[index], result[start:stop])
        return result

    def totals(self, rows: np.ndarray) -> np.ndarray:
        """Sum (pairs, k) by copy, to (used, k)."""
        if len(self.used) > 1:
            return self._membership @ rows
        return rows if len(rows) == 1 else np.add.reduce(rows, keepdims=True)

    def outer_products(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        """Write each copy's sum of left ⊗ right into its matrix of `out` (used, left, right)."""
        if left.shape[1] == 1 and len(self.used) > 1:
            out[:, 0] = (self._membership * left[:, 0]) @ right
            return
        spans = self.spans if len(self.used) > 1 else [(0, 0, len(left))]
        for matrix, (_, start, stop) in zip(out, spans, strict=True):
            if matrix.flags.c_contiguous:
                left[start:stop].T.dot(right[start:stop], matrix)
            else:
                matrix[...] = left[start:stop].T @ right[start:stop]
