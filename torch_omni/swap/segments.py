"""Matrix products in which each row uses its own learner's weights."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np


class Segments:
    """Rows sorted by learner, so that each learner's rows are one slice.

    Attributes:
        order: The permutation that sorts the rows. All methods take and return sorted rows.
        learner: The learner of each sorted row.
    """

    def __init__(self, learner: np.ndarray, used: np.ndarray | None = None) -> None:
        """`used` lists learners in order, and may name some that have no row here."""
        self.order = learner.astype(np.uint16).argsort(kind="stable")  # A radix sort.
        self.learner = learner[self.order]
        self._used = np.bincount(learner).nonzero()[0] if used is None else used

    def _spans(self) -> Iterator[tuple[int, int, int]]:
        """Each used learner, with where its rows start and stop."""
        stops = self.learner.searchsorted(self._used, "right").tolist()
        return zip(self._used.tolist(), [0, *stops], stops, strict=False)

    @cached_property
    def position(self) -> np.ndarray:
        """Where each sorted row's learner stands in `used`."""
        return self._used.searchsorted(self.learner)

    @cached_property
    def _membership(self) -> np.ndarray:
        return (self._used[:, None] == self.learner).astype(np.float32)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each row its learner's part of `values` (learners, k), or one part for all."""
        if len(self._used) == 1:
            return values[self._used[0], None]
        # `take` is the faster way to gather, but first copies every learner's part.
        return (
            values.take(self.learner, 0)
            if len(values) < len(self.learner)
            else values[self.learner]
        )

    def multiply(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Map (rows, in) to (rows, out) with `weights` (learners, out, in)."""
        if len(self._used) == 1:
            return rows @ weights[self._used[0]].T
        if weights.shape[1] == 1:
            return np.vecdot(rows, self.spread(weights[:, 0]))[:, None]
        if weights.shape[2] == 1:
            return rows * self.spread(weights[:, :, 0])
        result = np.empty((len(rows), weights.shape[1]), rows.dtype)
        turned = weights.transpose(0, 2, 1)
        for index, start, stop in self._spans():
            rows[start:stop].dot(turned[index], result[start:stop])
        return result

    def totals(self, rows: np.ndarray) -> np.ndarray:
        """Sum (rows, k) by learner, to (used, k)."""
        return rows.sum(0, keepdims=True) if len(self._used) == 1 else self._membership @ rows

    def outer_products(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        """Write each learner's sum of left ⊗ right, flattened, into its row of `out`."""
        if left.shape[1] == 1 and len(self._used) > 1:
            out[...] = (self._membership * left[:, 0]) @ right
            return
        matrices = out.reshape(len(out), left.shape[1], right.shape[1])
        for matrix, (_, start, stop) in zip(matrices, self._spans(), strict=True):
            left[start:stop].T.dot(right[start:stop], matrix)
